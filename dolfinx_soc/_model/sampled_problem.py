"""A measured problem with its patches in a sampled subspace, and multigrid as its smoother."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._basis import Blocks, CoarseSpace, FactoredBlocks, Subspace, add_transpose
from dolfinx_soc._fine import (
    FineProblem,
    Lifting,
    Measurements,
    Numbering,
    rigid_motions,
    stack_blocks,
)
from dolfinx_soc._model.dirichlet_correctors import DirichletCorrector
from dolfinx_soc._model.estimators import Estimator, MultigridEstimator
from dolfinx_soc._model.measured_problem import MeasuredProblem, Options
from dolfinx_soc._patches import LocalLoads, Request, Swept
from dolfinx_soc._sampling import sample_subspace
from dolfinx_soc._solvers import Accuracy, FineSolver, FineSystem, Workload
from dolfinx_soc._support import petsc, tuning


class SampledProblem(MeasuredProblem):
    """A and C, with local bases P for the ideal space. P is sampled when it is first needed.

    Args:
        fine: The fine problem, with the matrix A.
        measurements: The measurements C.
        options: The operator's options.
        accuracy: The share of a solution's energy norm that P may miss.
    """

    is_local = False  # every sample depends on the whole matrix
    accuracy: float

    def __init__(
        self, fine: FineProblem, measurements: Measurements, options: Options, accuracy: float
    ):
        super().__init__(fine, measurements, options)
        self.accuracy = accuracy
        self._sampler = FineSolver(self.system, options.report, Workload.SAMPLES)

    def with_accuracy(self, share: float) -> "SampledProblem":
        """Copy this problem, to be sampled again with a share of the present error."""
        problem = copy.copy(self)
        problem.accuracy = share * self.accuracy
        vars(problem).pop("_subspace", None)
        return problem

    @property
    def numbering(self) -> Numbering:
        """The coordinates of the sampled subspace, in which patches are posed."""
        return self._subspace

    def sweep(self, request: Request) -> Swept:
        """Solve a request's patches in the subspace. Loads get a subspace of their own."""
        if request.loads is None:
            subspace = self._subspace
        else:
            subspace = self._sample(self._with_loads(request.loads))
            rows = {cell: subspace.restrict(cell, x) for cell, x in request.loads.rows.items()}
            request = replace(request, loads=request.loads._replace(rows=rows))
        with self.options.report.phase("project"):
            rows = add_transpose(subspace.functions, subspace.project_matrix(self.fine.matrix)) / 2
            matrix = petsc.to_petsc(self.fine.comm, rows, subspace.size)
            measurements = subspace.project_measurements(self.measurements)
        with petsc.destroying(matrix):
            swept = self._sweep_on(matrix, measurements, request)
            if request.with_basis and swept.coarse_rows is None:
                swept = swept._replace(coarse_rows=swept.basis.galerkin(matrix, swept.basis))
        return swept._replace(
            basis=FactoredBlocks(subspace, swept.basis),
            correctors=FactoredBlocks(subspace, swept.correctors),
        )

    def local_loads_for_basis(self, load: np.ndarray) -> LocalLoads | None:
        """Return None, since the basis's samples do not hold a load's correctors."""
        return None

    def dirichlet_corrector(
        self,
        lifting: Lifting,
        earlier: DirichletCorrector | None,
        correctors: Callable[[LocalLoads], Blocks],
    ) -> DirichletCorrector:
        """Solve for some Dirichlet values on the fine mesh, more accurately than for a sample."""
        load = np.asarray(lifting.load)
        # The corrector is made once, so its upper bound is to reach the aim, not its estimate.
        aim = self.accuracy / 10 * self._sampler.calibrate().lowest ** 0.5
        accuracy = Accuracy(aim, self.accuracy)
        return DirichletCorrector(
            load, self._sampler.solve(0 * load[None], accuracy, lifting)[0].accurate_x()
        )

    def fine_solver(self, system: FineSystem, coarse: CoarseSpace) -> FineSolver:
        """Make a fine solver with a basis as its coarse level, and the samples' multigrid."""
        report = self.options.report
        cycle = self._sampler.calibrate
        return FineSolver(system, report, Workload.MANY, lambda: coarse.apply, cycle)

    def smooth(self, residual: np.ndarray) -> np.ndarray:
        """Apply a multigrid cycle, which costs far less than exact solves on large coarse cells."""
        return self._sampler.calibrate().smooth(residual)

    def smoother_for(self, system: FineSystem) -> Callable[[np.ndarray], np.ndarray]:
        """Build a multigrid cycle for another matrix on the unknowns."""
        return FineSolver(system, self.options.report, Workload.SAMPLES).calibrate().smoother

    @property
    def estimator(self) -> Estimator:
        """The Neumann estimator, or the multigrid one where the coarse cells are too large."""
        if self.fine.unknowns.nodes_across > tuning.neumann_nodes_across:
            return MultigridEstimator(self._sampler.calibrate().lowest)
        return super().estimator

    def has_singular_neumann_problem(self) -> bool:
        """Return False, since factoring the Neumann problems may cost more than sampling."""
        return False

    @cached_property
    def _subspace(self) -> Subspace:
        return self._sample(self.measurements.matrix)

    def _sample(self, sources: PETSc.Mat) -> Subspace:
        """Sample local bases for the solutions of some loads, one in each row of `sources`."""
        unknowns = self.fine.unknowns
        report = self.options.report
        motions = unknowns.pick(rigid_motions(unknowns.V, self.options.polynomials.with_rotations))
        self._sampler.calibrate()
        with report.phase("sample"):
            return sample_subspace(self._sampler, unknowns, sources, motions, self.accuracy, report)

    def _with_loads(self, loads: LocalLoads) -> PETSc.Mat:
        """Stack the measurements and some local loads, as the rows of one matrix."""
        unknowns = self.fine.unknowns
        blocks = [(x, np.arange(*unknowns.offsets[c : c + 2])) for c, x in loads.rows.items()]
        rows = [
            petsc.to_scipy(self.measurements.matrix),
            stack_blocks(blocks, unknowns.offsets[-1]),
        ]
        return petsc.to_petsc(unknowns.comm, sp.csr_array(sp.vstack(rows)), unknowns.size)
