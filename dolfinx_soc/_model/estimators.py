"""Cheap bounds for the error of a Galerkin solution, none of which factors the fine matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._model.neumann import NeumannProblems
from dolfinx_soc._solvers import ErrorBounds, Preconditioner, System
from dolfinx_soc._support import allreduce, dot, linalg, petsc

#: The Neumann solutions come free with the upper bound, and are the search directions while a step
#: finds this share of what that bound allows. At high contrast Schwarz needs far fewer steps.
_GOOD_STEP = 0.2


class Estimator(ABC):
    """What bounds the error of a Galerkin solution.

    Attributes:
        lowest: The least eigenvalue of the smoother times A, or zero if that is not known.
    """

    lowest = 0.0

    @abstractmethod
    def bounds(self, smoother: Preconditioner, residual: np.ndarray, is_brief: bool) -> ErrorBounds:
        """For a residual that the basis does not see. Brief ones set up no solver of their own."""

    @abstractmethod
    def passes_at_once(self, system: System, residual: np.ndarray, squares: np.ndarray) -> bool:
        """Whether a bound that needs no solve is within some squared norms."""

    @abstractmethod
    def weights(self, system: System) -> np.ndarray:
        """For each unknown, about the energy of the error that a unit residual there causes."""

    @abstractmethod
    def softness(self, smoother: Preconditioner) -> np.ndarray | float:
        """For each owned coarse cell, the largest wᵀdiag(A)w / wᵀAw among what the basis misses."""

    @abstractmethod
    def softest_function(
        self, system: System, mass: PETSc.Mat, start: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """About a bound for wᵀMw / wᵀAw among what the basis misses, and a w that is near it."""


class NeumannEstimator(Estimator):
    """By the constrained Neumann problems, which it factors when they are first needed."""

    def __init__(self, problems: Callable[[], NeumannProblems]):
        self._problems = problems

    def bounds(self, smoother: Preconditioner, residual: np.ndarray, is_brief: bool) -> ErrorBounds:
        """Their solutions are the first search directions too."""
        return _NeumannBounds(self._problems(), smoother, residual, is_brief)

    def passes_at_once(self, system: System, residual: np.ndarray, squares: np.ndarray) -> bool:
        """By each problem's softest mode."""
        return bool((allreduce(system.comm, self._problems().at_most(residual)) <= squares).all())

    def weights(self, system: System) -> np.ndarray:
        """By each problem's softest mode."""
        return self._problems().worst_weights[0]

    def softness(self, smoother: Preconditioner) -> np.ndarray | float:
        """Among the functions with zero moments."""
        return self._problems().softness()

    def softest_function(
        self, system: System, mass: PETSc.Mat, start: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """By the power method on them."""
        problems = self._problems()
        return linalg.power_iteration(
            lambda x: problems.join(problems.solve(petsc.multiply(mass, x))[1]),
            start,
            steps=7,
            norm=lambda x: dot(system.comm, x, petsc.multiply(mass, x)) ** 0.5,
        )


class MultigridEstimator(Estimator):
    """By a calibrated cycle of multigrid, for coarse cells that are too large to factor."""

    def __init__(self, lowest: float):
        self.lowest = lowest

    def bounds(self, smoother: Preconditioner, residual: np.ndarray, is_brief: bool) -> ErrorBounds:
        """Those of plain CG."""
        return ErrorBounds(smoother, residual, is_galerkin=True)

    def passes_at_once(self, system: System, residual: np.ndarray, squares: np.ndarray) -> bool:
        """It has no such bound."""
        return False

    def weights(self, system: System) -> np.ndarray:
        """Those of Jacobi's method."""
        return 1 / system.diagonal

    def softness(self, smoother: Preconditioner) -> np.ndarray | float:
        """One number for all, by the power method."""
        comm = smoother.system.comm
        diagonal = smoother.system.diagonal
        largest, _ = linalg.power_iteration(
            lambda x: smoother.smooth_deflated(diagonal * x),
            np.random.default_rng(comm.rank).normal(size=len(diagonal)) / np.sqrt(diagonal),
            steps=4,
            norm=lambda x: dot(comm, diagonal * x, x) ** 0.5,
        )
        return largest

    def softest_function(
        self, system: System, mass: PETSc.Mat, start: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """It knows no bound that is cheaper than the eigenvalue itself."""
        return np.inf, start


class _NeumannBounds(ErrorBounds):
    """CG whose upper bound comes from the Neumann problems. It holds unless the basis is poor."""

    def __init__(
        self,
        problems: NeumannProblems,
        smoother: Preconditioner,
        residual: np.ndarray,
        is_brief: bool,
    ):
        super().__init__(smoother, residual, is_galerkin=True)
        self._problems = problems
        self._is_brief = is_brief
        self._is_gaining = True

    @property
    def guess(self) -> np.ndarray:
        """The upper bound, until the smoother takes over."""
        return self._at_most if self._is_gaining or self._is_brief else super().guess

    def restart(self, residual: np.ndarray) -> ErrorBounds:
        """Bounds of this kind for another residual."""
        return _NeumannBounds(self._problems, self.preconditioner, residual, self._is_brief)

    @property
    def _at_most(self) -> np.ndarray:
        return self._local_solutions[0]

    @cached_property
    def _local_solutions(self) -> tuple[np.ndarray, np.ndarray]:
        """The squared norms of the Neumann solutions, and they."""
        energies, solutions = self._problems.solve(self.residual)
        squares = np.array([energies.sum(), solutions @ solutions])
        return allreduce(self.system.comm, squares), solutions

    def _step(self) -> bool:
        if self._is_gaining:
            (bound, _), solutions = self._local_solutions
            z = self.preconditioner.balance(self._problems.join(solutions), self.residual)
            if self._step_along(z) < _GOOD_STEP * bound:
                self._is_gaining = False
                self._previous_weight = np.inf  # CG starts afresh
        elif self._is_brief or not super()._step():
            return False
        vars(self).pop("_local_solutions", None)
        return True
