"""Cheap bounds for the error of a Galerkin solution, none of which factors the fine matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._model.neumann import NeumannProblems
from dolfinx_soc._solvers import ErrorBounds, FineSystem, Preconditioner
from dolfinx_soc._support import allreduce, dot, linalg, petsc

#: The Neumann solutions, which come free with the upper bound, are the search directions while a
#: step finds this share of what that bound allows. At high contrast Schwarz needs far fewer steps.
_GOOD_STEP = 0.2


class Estimator(ABC):
    """A way to bound the error of a Galerkin solution without a fine solve.

    Attributes:
        lowest: The least eigenvalue of the smoother times A, or zero if that is not known.
    """

    lowest = 0.0

    @abstractmethod
    def bounds(self, smoother: Preconditioner, residual: np.ndarray, is_brief: bool) -> ErrorBounds:
        """Start the error bounds for a residual that is orthogonal to the basis.

        With `is_brief`, they set up no solver of their own.
        """

    @abstractmethod
    def passes_at_once(self, system: FineSystem, residual: np.ndarray, squares: np.ndarray) -> bool:
        """Whether a bound that needs no solve is within a squared energy and Euclidean norm."""

    @abstractmethod
    def weights(self, system: FineSystem) -> np.ndarray:
        """For each unknown, about the energy of the error that a unit residual there causes."""

    @abstractmethod
    def softness(self, smoother: Preconditioner) -> np.ndarray | float:
        """For each owned coarse cell, the largest wᵀdiag(A)w / wᵀAw among what the basis misses."""

    @abstractmethod
    def softest_function(
        self, system: FineSystem, mass: PETSc.Mat, start: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Estimate the largest wᵀMw / wᵀAw among what the basis misses, with a w near it."""


class NeumannEstimator(Estimator):
    """Bounds from the constrained Neumann problems, which are factored when first needed."""

    def __init__(self, problems: Callable[[], NeumannProblems]):
        self._problems = problems

    def bounds(self, smoother: Preconditioner, residual: np.ndarray, is_brief: bool) -> ErrorBounds:
        """Start CG with the Neumann solutions as its upper bound and its first directions."""
        return _NeumannBounds(self._problems(), smoother, residual, is_brief)

    def passes_at_once(self, system: FineSystem, residual: np.ndarray, squares: np.ndarray) -> bool:
        """Whether the bound from each cell's softest mode is within the squared norms."""
        return bool((allreduce(system.comm, self._problems().at_most(residual)) <= squares).all())

    def weights(self, system: FineSystem) -> np.ndarray:
        """For each unknown, the energy that a unit residual causes in its cells' softest modes."""
        return self._problems().worst_weights[0]

    def softness(self, smoother: Preconditioner) -> np.ndarray | float:
        """For each owned coarse cell, the largest wᵀdiag(A)w / wᵀAw among w with zero moments."""
        return self._problems().softness()

    def softest_function(
        self, system: FineSystem, mass: PETSc.Mat, start: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Find the largest wᵀMw / wᵀAw, and its w, by the power method on the Neumann problems."""
        problems = self._problems()
        return linalg.power_iteration(
            lambda x: problems.join(problems.solve(petsc.multiply(mass, x))[1]),
            start,
            steps=7,
            norm=lambda x: dot(system.comm, x, petsc.multiply(mass, x)) ** 0.5,
        )


class MultigridEstimator(Estimator):
    """Bounds from a calibrated multigrid cycle, for coarse cells that are too large to factor."""

    def __init__(self, lowest: float):
        self.lowest = lowest

    def bounds(self, smoother: Preconditioner, residual: np.ndarray, is_brief: bool) -> ErrorBounds:
        """Start plain CG, whose upper bound comes from the cycle's least eigenvalue."""
        return ErrorBounds(smoother, residual, is_galerkin=True)

    def passes_at_once(self, system: FineSystem, residual: np.ndarray, squares: np.ndarray) -> bool:
        """Return False, since multigrid gives no bound without a cycle."""
        return False

    def weights(self, system: FineSystem) -> np.ndarray:
        """Return 1 / diag(A), the weights of Jacobi's method."""
        return 1 / system.diagonal

    def softness(self, smoother: Preconditioner) -> np.ndarray | float:
        """The largest wᵀdiag(A)w / wᵀAw outside the basis, as one number for all coarse cells."""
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
        self, system: FineSystem, mass: PETSc.Mat, start: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Return infinity and the start: multigrid has no bound cheaper than the eigenvalue."""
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
        """The error's squared norms: the Neumann bounds, or the smoother's once it takes over."""
        return self._at_most if self._is_gaining or self._is_brief else super().guess

    def restart(self, residual: np.ndarray) -> ErrorBounds:
        """Start new bounds for another residual, with the same Neumann problems."""
        return _NeumannBounds(self._problems, self.preconditioner, residual, self._is_brief)

    @property
    def _at_most(self) -> np.ndarray:
        return self._local_solutions[0]

    @cached_property
    def _local_solutions(self) -> tuple[np.ndarray, np.ndarray]:
        """The Neumann solutions' summed energy and squares, and the solutions themselves."""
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
