"""The error estimator: conjugate gradients on a residual, between two bounds.

The energy of the CG iterate rises to that of the error, and so bounds it from below. The
constrained Neumann problems on what is left of the residual bound the rest from above; or on
large coarse cells, multigrid does. Each caller iterates until its own question is answered.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._support import allreduce, dot

#: The Neumann solutions come free with the upper bound, and are the search directions while a step
#: finds this share of what that bound allows. At high contrast Schwarz needs far fewer steps.
_GOOD_STEP = 0.2
#: Bounds in this ratio are as sharp as any caller needs.
_SHARP = 0.9
#: CG may pause for a few steps before it finds a soft mode. No estimate is worth more than these.
_FEWEST_STEPS, _MOST_STEPS = 6, 300


class ErrorBounds:
    """The error e for which Ae is some residual. Iterating over this object takes CG steps.

    Args:
        model: Whose basis is the coarse level.
        residual: Ae.
        is_galerkin: Whether the basis does not see the residual, as for a Galerkin solution.
        use_smoother: Whether to precondition with the smoother at once, as many steps should.

    Attributes:
        correction: The iterate, which tends to e.
        residual: What it leaves of the residual.
        num_steps: So far.
    """

    def __init__(
        self,
        model: GalerkinModel,
        residual: np.ndarray,
        is_galerkin: bool = False,
        use_smoother: bool = False,
    ):
        self._model, self._comm = model, model.comm
        self._multigrid = model.multigrid
        self._use_smoother = use_smoother or self._multigrid is not None
        self.correction, self.residual, self._found = np.zeros_like(residual), residual, 0.0
        if not is_galerkin:
            self.correction = model.coarse.apply(residual)
            self.residual = residual - model.times(self.correction)
            self._found = abs(dot(self._comm, self.correction, residual))
        self.num_steps = 0
        self._history: list[tuple[float, float]] = []
        self._direction: np.ndarray | float = 0.0
        self._previous = np.inf

    def __iter__(self) -> Iterator["ErrorBounds"]:
        """Yield the present state, and the one after each step until the residual is zero."""
        yield self
        while self._step():
            yield self

    @property
    def lower(self) -> float:
        """The energy norm of the iterate, which is below that of e."""
        return self._found**0.5

    @property
    def upper(self) -> float:
        """An energy norm that e does not exceed, unless the basis is poor."""
        return float(np.sqrt(self._found + self._at_most[0]))

    @property
    def cell_energies(self) -> np.ndarray:
        """Each owned coarse cell's part in the upper bound for what the iterate lacks."""
        return self._neumann[1]

    @property
    def guess(self) -> np.ndarray:
        """About the squared energy and Euclidean norms of what the iterate lacks."""
        return self._smoothed[0] if self._use_smoother else self._neumann[0]

    @property
    def has_settled(self) -> bool:
        """Whether the later half of the steps has added little, in energy and in the values."""
        if self._multigrid and self.lower >= _SHARP * self.upper:
            return True
        if self.num_steps < _FEWEST_STEPS or self.num_steps >= _MOST_STEPS:
            return self.num_steps >= _MOST_STEPS
        (found, size), latest = self._history[(self.num_steps - 1) // 2], self._history[-1]
        return found > _SHARP * latest[0] and size > latest[1] / 2

    def lacks_at_most(self, squares: np.ndarray) -> bool:
        """Whether what the iterate lacks surely has no larger squared norms, as in `guess`."""
        if not self._multigrid and "_neumann" not in vars(
            self
        ):  # a cruder bound may spare the solve
            crude = allreduce(self._comm, self._model.problem.neumann.at_most(self.residual))
            if (crude <= squares).all():
                return True
        return bool((self._at_most <= squares).all())

    def compared_with(self, limit: float) -> float:
        """The upper bound once it is below a limit, or else the lower one once it is sharp."""
        for _ in self:
            if self.upper <= limit:
                return self.upper
            if self.lower >= _SHARP * self.upper or self.has_settled:
                break
        return self.lower

    @property
    def _at_most(self) -> np.ndarray:
        """Bounds for the squared norms that `guess` estimates."""
        if self._multigrid:
            return self._smoothed[0] / self._multigrid.lowest ** np.array([1, 2])
        return self._neumann[0]

    @cached_property
    def _neumann(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The squared norms of the Neumann solutions, each cell's energy, and the solutions."""
        energies, solutions = self._model.problem.neumann.solve(self.residual)
        return (
            allreduce(self._comm, np.array([energies.sum(), solutions @ solutions])),
            energies,
            solutions,
        )

    @cached_property
    def _smoothed(self) -> tuple[np.ndarray, np.ndarray]:
        """The squared norms of the preconditioned residual, and it."""
        z = self._balanced(self._model.problem.smoother(self.residual))
        return abs(allreduce(self._comm, np.array([self.residual @ z, z @ z]))), z

    def _balanced(self, z: np.ndarray) -> np.ndarray:
        # The residual is included, or rounding would let the basis's part of it grow.
        return self._model.improved(z, self.residual)

    def _step(self) -> bool:
        neumann = None if self._use_smoother else self._model.problem.neumann
        weight = self.guess[0]
        if not weight > 0:
            return False
        z = self._balanced(neumann.joined(self._neumann[2])) if neumann else self._smoothed[1]
        self._direction = direction = z + (weight / self._previous) * self._direction
        product = self._model.times(direction)
        curvature = dot(self._comm, direction, product)
        if curvature < 0:
            raise self._model.refusal()
        length = dot(self._comm, self.residual, direction) / curvature if curvature else 0.0
        self.correction = self.correction + length * direction
        self.residual = self.residual - length * product
        self._found, self._previous = self._found + length**2 * curvature, weight
        if neumann and length**2 * curvature < _GOOD_STEP * weight:
            self._use_smoother, self._previous = True, np.inf
        self.num_steps += 1
        self._history.append((self._found, dot(self._comm, self.correction, self.correction)))
        for stale in ("_neumann", "_smoothed"):
            vars(self).pop(stale, None)
        return bool(neumann or curvature)
