"""A fine problem with its measurements, and the space in which its patches are posed.

Here that is the fine space itself. `SampledProblem` is the other kind, with the same interface.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._basis import Blocks, CoarseSpace
from dolfinx_soc._fine import FineProblem, Lifting, Measurements, Numbering, Polynomials
from dolfinx_soc._model.dirichlet_correctors import (
    DirichletCorrector,
    cells_where,
    split_into_local_loads,
)
from dolfinx_soc._model.estimators import Estimator, NeumannEstimator
from dolfinx_soc._model.neumann import NeumannProblems
from dolfinx_soc._patches import LocalLoads, Method, Request, Swept, sweep_patches
from dolfinx_soc._solvers import FineSolver, FineSystem, Rows, Schwarz, Workload
from dolfinx_soc._support import Report, agreed, anywhere, petsc


@dataclass(frozen=True)
class Options:
    """What `compress` was asked for. It stays the same for an operator's whole life."""

    polynomials: Polynomials
    method: Method
    report: Report
    tol: float | None
    has_fixed_layers: bool  # the user's, in place of chosen ones
    may_enrich: bool  # whether the measurements may get soft modes
    finest_cells: float | None = None  # the finest default partition, if a coarser one was taken


class MeasuredProblem:
    """The matrix A and the measurements C. Models that differ only in their basis share one.

    Attributes:
        is_local: Whether a patch depends on the matrix in its own cells alone, and holds any load
            there. Only then can single patches be rebuilt, or get further measurements.
        accuracy: The share of a solution's energy norm that the patches' space may miss, if any.
    """

    is_local = True
    accuracy: float | None = None

    def __init__(self, fine: FineProblem, measurements: Measurements, options: Options):
        self.fine = fine
        self.measurements = measurements
        self.options = options
        self.system = FineSystem(fine.matrix, Rows.of(fine, options.polynomials.with_rotations))

    def with_same_matrix(self, fine: FineProblem) -> "MeasuredProblem":
        """Copy this problem, for a fine one that differs at most in its Dirichlet rows."""
        problem = copy.copy(self)
        problem.fine = fine
        return problem

    def with_similar_matrix(self, fine: FineProblem) -> "MeasuredProblem":
        """Copy this problem, for a matrix so close that the same smoother and bounds serve it."""
        problem = self.with_same_matrix(fine)
        problem.system = replace(self.system, matrix=fine.matrix)
        return problem

    def with_accuracy(self, share: float) -> "MeasuredProblem | None":
        """Return None: the fine space misses nothing, so no space is more accurate."""
        return None

    @property
    def numbering(self) -> Numbering:
        """The unknowns in which patches are posed."""
        return self.fine.unknowns

    def sweep(self, request: Request) -> Swept:
        """Solve the patches of a request, and return their functions."""
        return self._sweep_on(self.fine.matrix, self.measurements, request)

    def _sweep_on(self, matrix: PETSc.Mat, measurements: Measurements, request: Request) -> Swept:
        """Solve the patches of a request, with this matrix and these measurements."""
        method = self.options.method
        report = self.options.report
        return sweep_patches(matrix, self.fine.order, measurements, method, report, request)

    def local_loads_for_basis(self, load: np.ndarray) -> LocalLoads | None:
        """Split a load for the basis's own patch solves to serve, or return None if it is zero."""
        return (
            split_into_local_loads(self.fine.unknowns, load)
            if anywhere(self.fine.comm, load.any())
            else None
        )

    def dirichlet_corrector(
        self,
        lifting: Lifting,
        earlier: DirichletCorrector | None,
        correctors: Callable[[LocalLoads], Blocks],
    ) -> DirichletCorrector:
        """Compute the corrector of some Dirichlet values, on the patches whose load is new."""
        unknowns = self.fine.unknowns
        load = np.asarray(lifting.load)
        if earlier is None:
            return DirichletCorrector.of(load, correctors(split_into_local_loads(unknowns, load)))
        is_stale = cells_where(unknowns, load != earlier.load) | earlier.is_stale
        fresh = correctors(split_into_local_loads(unknowns, load, is_stale))
        return DirichletCorrector.of(load, fresh, earlier._replace(is_stale=is_stale))

    def fine_solver(self, system: FineSystem, coarse: CoarseSpace) -> FineSolver:
        """Make a fine solver for A, with or without its shift, with a basis as its coarse level."""
        return FineSolver(system, self.options.report, Workload.MANY, lambda: coarse.apply)

    def smooth(self, residual: np.ndarray) -> np.ndarray:
        """Apply the fine level of the two-level method: solves on overlapping coarse cells."""
        return self._schwarz(residual)

    def smoother_for(self, system: FineSystem) -> Callable[[np.ndarray], np.ndarray]:
        """Build the Schwarz smoother of another matrix on the unknowns."""
        with self.options.report.phase("schwarz"):
            return Schwarz(system.matrix, self.fine.unknowns)

    @property
    def estimator(self) -> Estimator:
        """The estimator that bounds the errors of Galerkin solutions."""
        return NeumannEstimator(lambda: self._neumann)

    def has_singular_neumann_problem(self) -> bool:
        """Whether a Neumann problem is singular, so that nothing vouches for a local basis."""
        return anywhere(self.fine.comm, self._neumann.is_singular())

    @cached_property
    def _schwarz(self) -> Callable[[np.ndarray], np.ndarray]:
        return self.smoother_for(self.system)

    @cached_property
    def _neumann(self) -> NeumannProblems:
        with self.options.report.phase("bound"):
            return NeumannProblems(self.fine, self.measurements)

    def remove_measured_part(self, load: np.ndarray) -> np.ndarray:
        """Subtract from a load the combination Cᵀg that fits it best inside each cell."""
        g = petsc.multiply(self._fit, load)
        return load - petsc.multiply(self.measurements.matrix, g, transpose=True)

    @cached_property
    def _fit(self) -> PETSc.Mat:
        """The matrix that takes a load to the g of its least-squares fit Cᵀg inside each cell."""
        unknowns = self.fine.unknowns
        weights = petsc.diagonal(self.fine.matrix) ** -0.5
        fits = {}
        with agreed(unknowns.comm):
            for cell, moments in self.measurements.moments.items():
                closure, sharing = unknowns.closures[cell]
                weight = weights[closure[sharing == 1] - unknowns.start]
                rows = moments.rows[:, sharing == 1] * weight / moments.norms[:, None]
                fits[cell] = np.zeros_like(moments.rows)
                if rows.size:
                    inverse = np.linalg.pinv(rows.T, rcond=1e-7)
                    fits[cell][:, sharing == 1] = inverse * weight / moments.norms[:, None]
        return self.measurements.like_matrix(fits)
