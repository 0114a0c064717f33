"""A measured problem with its patches in a sampled subspace, and multigrid as its smoother."""

from dataclasses import replace
from functools import cached_property

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._basis import FactoredBlocks, Subspace, symmetrized
from dolfinx_soc._fine import FineProblem, Measurements, Numbering, rigid_motions, stacked
from dolfinx_soc._model.measured_problem import MeasuredProblem, Options
from dolfinx_soc._patches import Request, Shares, Swept, sweep_patches
from dolfinx_soc._sampling import Multigrid, sampled_subspace
from dolfinx_soc._support import dot, petsc


class SampledProblem(MeasuredProblem):
    """A and C, with local bases P for the ideal space. Whatever is dear waits until it is needed.

    Args:
        fine: A.
        measurements: C.
        options: Of the operator.
        accuracy: The share of a solution's energy norm that P may miss.
    """

    def __init__(
        self, fine: FineProblem, measurements: Measurements, options: Options, accuracy: float
    ):
        super().__init__(fine, measurements, options)
        self.accuracy = accuracy

    def with_other_matrix(self, fine: FineProblem) -> "SampledProblem":
        """The same measurements for another matrix, with its own multigrid."""
        return SampledProblem(fine, self.measurements, self.options, self.accuracy)

    def with_accuracy(self, share: float) -> "SampledProblem":
        """This problem, to be sampled again with a share of the error."""
        problem = SampledProblem(self.fine, self.measurements, self.options, share * self.accuracy)
        problem.smoother = self.smoother
        return problem

    @cached_property
    def smoother(self) -> Multigrid:
        """A cycle of multigrid, which costs far less than exact solves on large coarse cells."""
        with self.options.report.phase("multigrid"):
            return Multigrid(self.fine.matrix, self.fine.unknowns, self._motions)

    @property
    def numbering(self) -> Numbering:
        """That of the subspace."""
        return self._subspace

    def sweep(self, request: Request) -> Swept:
        """Solve some patches: for the basis, or else for loads, which need samples of their own."""
        if request.loads is None:
            subspace = self._subspace
        else:
            subspace = self._sampled(self._with_loads(request.loads))
            rows = {cell: subspace.restricted(cell, x) for cell, x in request.loads.rows.items()}
            request = replace(request, loads=request.loads._replace(rows=rows))
        with self.options.report.phase("project"):
            rows = symmetrized(subspace.functions, subspace.projected(self.fine.matrix)) / 2
            matrix = petsc.to_petsc(self.fine.comm, rows, subspace.size)
            measurements = subspace.measured(self.measurements)
        with petsc.destroying(matrix):
            method, report = self.options.method, self.options.report
            swept = sweep_patches(matrix, self.fine.order, measurements, method, report, request)
            if request.with_basis and swept.coarse_rows is None:
                swept = swept._replace(coarse_rows=swept.basis.galerkin(matrix, swept.basis))
        return swept._replace(
            basis=FactoredBlocks(subspace, swept.basis),
            correctors=FactoredBlocks(subspace, swept.correctors),
        )

    def lift(self, load: np.ndarray, dirichlet: np.ndarray) -> np.ndarray:
        """The solution for Dirichlet data and their load, more accurate than a sample."""
        fine, aim = self.fine, self.accuracy / 10
        x = self.smoother.solve(load, aim)
        # On the unknowns alone it falls to zero at the boundary, and so has far too much energy.
        error = aim * abs(dot(fine.comm, x, load)) ** 0.5
        while (share := aim * fine.energy_norm(x, dirichlet) / error) < 0.5:
            x += self.smoother.solve(load - petsc.multiply(fine.matrix, x), max(share, aim))
            error *= max(share, aim)
        return x

    @cached_property
    def _subspace(self) -> Subspace:
        return self._sampled(self.measurements.matrix)

    @property
    def _motions(self) -> np.ndarray:
        return rigid_motions(self.fine.unknowns, self.options.polynomials.with_rotations)

    def _sampled(self, sources: PETSc.Mat) -> Subspace:
        fine, multigrid, report = self.fine, self.smoother, self.options.report
        with report.phase("sample"):
            return sampled_subspace(
                fine.matrix, fine.unknowns, sources, self._motions, multigrid, self.accuracy, report
            )

    def _with_loads(self, loads: Shares) -> PETSc.Mat:
        """The measurements and some loads, one per row."""
        unknowns = self.fine.unknowns
        blocks = [(x, np.arange(*unknowns.offsets[c : c + 2])) for c, x in loads.rows.items()]
        rows = [petsc.to_scipy(self.measurements.matrix), stacked(blocks, unknowns.offsets[-1])]
        return petsc.to_petsc(unknowns.comm, sp.csr_array(sp.vstack(rows)), unknowns.size)
