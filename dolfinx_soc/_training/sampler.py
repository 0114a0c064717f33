"""Solving a family's fine problems, one matrix after another, with one kept analysis."""

import numpy as np

from dolfinx_soc._evaluation import STIFFNESS, shifted
from dolfinx_soc._fine import require_definite
from dolfinx_soc._host import inspection
from dolfinx_soc._solvers import Accuracy, FineSolver, Rows, System, Workload
from dolfinx_soc._support import NotDefiniteError, Report, anywhere
from dolfinx_soc._terms import Family, FineMatrix

#: A sample's own error, as a share of the model's `tol`.
_SAMPLE_ERROR = 1e-2
#: That error is relative to a solution's whole energy. Where most of that may cancel, as an offset
#: does, the error is smaller by this factor.
_IF_CANCELLING = 1e-4
#: A sample that stays this far off shows a singular form.
_SINGULAR = 1e-2


class Sampler:
    """The fine solver for any matrix of a family. A refusal names the parameters.

    Args:
        family: The problems. A stiffness that is not symmetric and definite is refused.
        tol: The model's.
        report: For the log.

    Attributes:
        lifting: The solution for the Dirichlet values alone, for the middle parameters.
    """

    def __init__(self, family: Family, tol: float, report: Report):
        self.family = family
        self._report = report
        self.tol = tol
        self._may_have_offset = family.principal is not None
        self._solver: FineSolver | None = None
        self._current: FineMatrix | None = None
        self._require_definite()
        middle = self.matrix(family.ranges.middle)
        self.lifting = np.zeros(family.unknowns.size)
        if anywhere(family.comm, family.dirichlet.any()):
            (self.lifting,) = self.solve(family.ranges.middle, middle, -middle.coupling[None])

    def matrix(self, mu: np.ndarray, shift: float = 0.0) -> FineMatrix:
        """K + shift M for some parameters. One whose diagonal is not positive is refused."""
        matrix = self.family.matrix(mu, shifted(shift))
        if anywhere(self.family.comm, not (matrix.diagonal > 0).all()):
            raise self.refusal(mu)
        return matrix

    def solve(
        self, mu: np.ndarray, matrix: FineMatrix, loads: np.ndarray, may_cancel: bool = False
    ) -> np.ndarray:
        """A solution for each row of loads, with a `matrix` for the parameters μ.

        They get more digits if their differences are wanted, which `may_cancel`.
        """
        share = _SAMPLE_ERROR * (_IF_CANCELLING if may_cancel or self._may_have_offset else 1)
        accuracy = Accuracy(max(share * self.tol, 1e-13), _SINGULAR)
        try:
            solutions = self._solver_for(matrix).solve(loads, accuracy)
        except NotDefiniteError:
            raise self.refusal(mu) from None
        if not all(solution.is_accurate for solution in solutions):
            raise self.refusal(mu)
        return np.array([solution.x for solution in solutions]).reshape(loads.shape)

    def release(self) -> None:
        """Give back the memory of the fine solver, which is built anew if it is needed."""
        if self._solver:
            self._solver.destroy()
            self._solver.system.matrix.destroy()
        self._solver = self._current = None

    def refusal(self, mu: np.ndarray) -> NotDefiniteError:
        """What to raise where the fine matrix is not definite."""
        values = ", ".join(f"{self.family.ranges.label(i)} = {x:.4g}" for i, x in enumerate(mu[:8]))
        return NotDefiniteError(
            f"The form is singular or not positive definite for {values}{', …' * (len(mu) > 8)}. "
            "Narrow the ranges, so that its coefficients stay positive, and hold every part of the "
            "domain by a boundary condition."
        )

    def _solver_for(self, matrix: FineMatrix) -> FineSolver:
        family = self.family
        if self._solver is None:
            room = family.matrix(family.box.trial_point(), dict.fromkeys(family.operators, 1.0))
            rows = Rows(family.form, family.unknowns.V, family.unknowns.num_fine, family.unknowns)
            self._solver = FineSolver(System(room.to_petsc(), rows), self._report, Workload.FEW)
        if matrix is not self._current:
            self._current = None
            matrix.copy_to(self._solver.system.matrix)
            self._solver.follow()
            self._current = matrix
        return self._solver

    def _require_definite(self) -> None:
        family = self.family
        # Not in the middle, where a term that is not symmetric may vanish.
        mu = family.box.trial_point()
        matrix = self._solver_for(family.matrix(mu, {STIFFNESS: 1.0})).system.matrix
        try:
            require_definite(matrix, family.unknowns, inspection.operator_order(family.form))
        except NotDefiniteError:
            if not family.operators[STIFFNESS].is_symmetric:
                raise
            raise self.refusal(mu) from None
