"""A fine problem with its measurements, and the solvers that need no basis."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._fine import FineProblem, Measurements, Numbering, Polynomials
from dolfinx_soc._model.neumann import NeumannProblems
from dolfinx_soc._model.schwarz import Schwarz
from dolfinx_soc._patches import Method, Request, Swept, sweep_patches
from dolfinx_soc._support import Report, agreed, petsc


@dataclass(frozen=True)
class Options:
    """What `compress` was asked for. It stays the same for an operator's whole life."""

    polynomials: Polynomials
    method: Method
    report: Report
    tol: float | None
    may_enrich: bool  # the measurements, with soft modes
    finest_cells: float | None = None  # the finest default partition, if a coarser one was taken


class MeasuredProblem:
    """A and C. Models that differ only in their basis share one, with its factorisations."""

    def __init__(self, fine: FineProblem, measurements: Measurements, options: Options):
        self.fine, self.measurements, self.options = fine, measurements, options

    def with_same_matrix(self, fine: FineProblem) -> "MeasuredProblem":
        """This, for a problem that differs at most in its Dirichlet rows."""
        problem = copy.copy(self)
        problem.fine = fine
        return problem

    def with_other_matrix(self, fine: FineProblem) -> "MeasuredProblem":
        """The same measurements for another matrix, with none of the factorisations."""
        return MeasuredProblem(fine, self.measurements, self.options)

    @property
    def numbering(self) -> Numbering:
        """The unknowns in which patches are posed."""
        return self.fine.unknowns

    def sweep(self, request: Request) -> Swept:
        """Solve some patches."""
        method, report = self.options.method, self.options.report
        return sweep_patches(
            self.fine.matrix, self.fine.order, self.measurements, method, report, request
        )

    @cached_property
    def smoother(self) -> Callable[[np.ndarray], np.ndarray]:
        """The fine level of the preconditioner: solves on overlapping coarse cells."""
        with self.options.report.phase("schwarz"):
            return Schwarz(self.fine.matrix, self.fine.unknowns)

    @cached_property
    def neumann(self) -> NeumannProblems:
        """The solves that bound errors."""
        with self.options.report.phase("bound"):
            return NeumannProblems(self.fine, self.measurements)

    def unmeasured(self, load: np.ndarray) -> np.ndarray:
        """A load, less the combination of measurements that fits it best inside each cell."""
        g = petsc.multiply(self._fit, load)
        return load - petsc.multiply(self.measurements.matrix, g, transpose=True)

    @cached_property
    def _fit(self) -> PETSc.Mat:
        unknowns, weights = self.fine.unknowns, petsc.diagonal(self.fine.matrix) ** -0.5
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
