"""The solver for a fine matrix that is not symmetric: MUMPS's LU factor, with refinement."""

from dataclasses import replace

import numpy as np

from dolfinx_soc._solvers.convergence import Accuracy, Solution
from dolfinx_soc._solvers.factor import FactorCost
from dolfinx_soc._solvers.system import FineSystem, ordering_for
from dolfinx_soc._support import (
    MumpsFactor,
    NotDefiniteError,
    Report,
    allreduce,
    lu,
    memory,
    options,
    petsc,
)

#: The most steps of refinement. Rounding in a factor is mended by then, or not at all.
_REFINEMENTS = 8


class LUSolver:
    """Solves with an LU factor, whose analysis is kept for new values of the same entries.

    The factor exchanges no rows, so that it does not depend on the units of the equations. What
    that costs in accuracy is measured, by a step of refinement for each factor's first load.
    """

    def __init__(self, system: FineSystem, report: Report):
        self.system = system
        self._report = report
        self._factor: MumpsFactor | None = None
        self._is_current = False
        self._rounding: float | None = None  # the relative error of the factor's first solution

    @property
    def is_regular(self) -> bool:
        """Whether the matrix has a factor, which it has not if a pivot is zero."""
        try:
            self._factored()
        except NotDefiniteError:
            return False
        return True

    @property
    def is_stable(self) -> bool:
        """Whether the determinant is positive. If not, a mode of the matrix grows."""
        return self._factored().has_positive_determinant

    def prepare(self) -> None:
        """Factor the matrix, unless that is done.

        Raises:
            NotDefiniteError: If it is singular, or its determinant is negative.
        """
        if not self.is_stable:
            raise self.system.refusal()

    def solve(
        self, loads: np.ndarray, accuracy: Accuracy, is_transposed: bool = False
    ) -> list[Solution]:
        """Solve with the matrix or its transpose, for loads shaped (load, row).

        Raises:
            NotDefiniteError: If a pivot is zero.
        """
        x = self._factored().solve(loads, is_transposed)
        if self._rounding is None:
            self._rounding = self._refine(x[:1].copy(), loads[:1], is_transposed) or None
        error = self._rounding or 0.0
        for _ in range(_REFINEMENTS):
            if not error > accuracy.aim:
                break
            before = error
            if not (error := self._refine(x, loads, is_transposed)) < before / 2:
                break
        return [Solution(row, [error], error <= accuracy.enough) for row in x]

    def follow(self) -> None:
        """Take up new values in the same entries of the matrix."""
        self.system = replace(self.system)  # without its cached diagonal
        self._is_current = False
        self._rounding = None

    def destroy(self) -> None:
        """Free the factor, which is made anew if it is needed."""
        if self._factor:
            self._factor.destroy()
        self._factor = None

    def _factored(self) -> MumpsFactor:
        """The factor of the matrix's present values. A zero pivot raises `NotDefiniteError`."""
        system = self.system
        if self._factor and not self._is_current:
            self._factor.factorize()
            if self._factor.status < 0:
                self.destroy()
        if self._factor is None:
            cure = "Use a coarser mesh, or more machines"
            nbytes = 2 * FactorCost.of(system).nbytes
            memory.require(system.comm, nbytes, "An LU factor of the fine matrix", cure)
            with self._report.phase("factor"):
                self._factor = lu(system.matrix, options.FINE, ordering_for(system))
        if self._factor is None:
            raise system.refusal()
        self._is_current = True
        return self._factor

    def _refine(self, x: np.ndarray, loads: np.ndarray, is_transposed: bool) -> float:
        """Refine solutions, shaped (load, row), in place. Returns the largest relative change."""
        residuals = loads - petsc.multiply(self.system.matrix, x, is_transposed)
        corrections = self._factored().solve(residuals, is_transposed)
        squares = np.array([corrections, x]) ** 2 @ abs(self.system.diagonal)
        changes, sizes = allreduce(self.system.comm, squares)
        x += corrections
        return float((changes / (sizes + 1e-300)).max(initial=0) ** 0.5)
