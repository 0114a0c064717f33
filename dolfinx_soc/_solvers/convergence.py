"""The one driver of CG: it steps on the error e of a solution x until that is small enough.

A penalty or a Robin term can give a solution so much energy that any error inside is small beside
it. So an error counts both in energy and in the nodal values, relative to their spread:

    max(‖e‖_A / ‖x‖_A, ‖e‖ / ‖x - mean(x)‖) ≤ aim.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_soc._fine import Lifting
from dolfinx_soc._solvers.conjugate_gradients import ErrorBounds
from dolfinx_soc._solvers.system import FineSystem
from dolfinx_soc._support import NotConvergedError, allreduce

#: The spread of a nearly constant solution is taken as this share of its size.
_LEAST_SPREAD = 1e-3
#: Rounding leaves this share of x·diag(A)x in any energy.
_ROUNDING = 1e-16
#: Added to a norm, this keeps a division by it finite.
_TINY = 1e-150
#: The relative error that a solution does not exceed without a warning.
PROMISED = 1e-2
#: The relative error for an operator like M + τK. A user's time loop adds it up over the steps, and
#: divides it by τ to find a velocity. Such an operator is well conditioned, so the digits are
#: cheap.
TIME_STEP = 1e-8
#: The default limit on CG steps: some forty times what a benchmark needs for nine digits.
MOST_STEPS = 1000
#: At this estimated error CG may stop with no upper bound, or with one that is still far off, as
#: for elements with hourglass modes. CG overlooks soft modes for a while, but not for this many
#: digits.
TRUSTED_ERROR = 1e-8
#: CG's recurred residual counts as the true one if they differ by less than this share. That share
#: causes at most ten times the residual's own error, for any condition number up to 1e14.
_DRIFT = 1e-6
#: The true residual has to confirm CG's recurrence to within this factor.
_DIGIT = 10


class ReferenceNorms:
    """The norms of a solution, against which its errors are measured.

    Args:
        system: The matrix A.
        x: The solution's values on the free rows.
        product: Ax.
        lifting: The lifting of the solution's Dirichlet values.

    Attributes:
        energy: The solution's energy norm, but no less than rounding leaves of a constant's.
        size: The Euclidean norm of x.
        spread: The Euclidean norm of x less its mean.
        rounding: About the relative error that rounding in A causes, with any solver.
    """

    def __init__(self, system: FineSystem, x: np.ndarray, product: np.ndarray, lifting: Lifting):
        lifted = x @ lifting.load if np.ndim(lifting.load) else 0.0
        sums = np.array([x @ product, lifted, x @ (system.diagonal * x), x.sum(), x @ x])
        free, lifted, on_diagonal, total, square = allreduce(system.comm, sums)
        self._noise = _ROUNDING * (on_diagonal + lifting.energy)
        self.energy = float(np.sqrt(max(free - 2 * lifted + lifting.energy, self._noise))) + _TINY
        self.rounding = float(_ROUNDING * on_diagonal / (abs(free) + _TINY**2))
        self.size = float(np.sqrt(square)) + _TINY
        variation = np.sqrt(max(square - total**2 / max(system.rows.num_free, 1), 0))
        self.spread = max(float(variation), _LEAST_SPREAD * self.size)

    def relative(self, squares: np.ndarray) -> tuple[float, float]:
        """Turn an error's squared energy and Euclidean norms into its two relative errors."""
        return float(squares[0] ** 0.5 / self.energy), float(squares[1] ** 0.5 / self.spread)

    def allowed(self, limit: float) -> np.ndarray:
        """The squared energy and Euclidean norms of an error whose relative size is `limit`."""
        return (limit * np.array([self.energy, self.spread])) ** 2

    def lacks_energy(self) -> bool:
        """Whether the solution's energy is mere rounding, as a constant's or rigid motion's is."""
        return self.energy**2 < 10 * self._noise


class Accuracy(NamedTuple):
    """What a solve is asked for. Errors are relative, in energy and in the values."""

    aim: float
    enough: float  # accepted where rounding or the steps stop a solve short of the aim
    max_steps: int = MOST_STEPS


class Solution(NamedTuple):
    """The outcome of a solve."""

    x: np.ndarray
    errors: list[float]  # about the relative error at the start, and after each step
    is_accurate: bool

    @property
    def num_steps(self) -> int:
        """The number of CG steps. A solve with a factor counts as one."""
        return len(self.errors) - 1

    def accurate_x(self, cure: str = "Use a coarser mesh, or a lower contrast") -> np.ndarray:
        """Return x, or raise `NotConvergedError` with a cure if it is not accurate."""
        if not self.is_accurate:
            raise NotConvergedError(self.failure(cure))
        return self.x

    def failure(self, cure: str) -> str:
        """The message for a solve that has not converged, ending with a cure."""
        return (
            f"CG did not converge: after {self.num_steps} steps the relative error is about "
            f"{self.errors[-1]:.1e}. {cure}."
        )


def converge(
    bounds: ErrorBounds, x: np.ndarray, load: np.ndarray, lifting: Lifting, accuracy: Accuracy
) -> Solution:
    """Step on the error of x until it is about the aim, and by the upper bound no more than 1%.

    CG's recurrence keeps falling after the true residual has stopped. Where the two differ, the
    true one has to confirm it, and CG restarts from that one while it gains.

    Args:
        bounds: The bounds for the residual of x.
        x: The start.
        load: The right-hand side, with the lifting's load included.
        lifting: The lifting of the Dirichlet values.
        accuracy: When to stop.
    """
    system = bounds.system
    aim, enough, max_steps = accuracy
    limit = max(aim, PROMISED)
    errors: list[float] = []
    before = np.inf
    while True:
        for _ in bounds:
            norms = ReferenceNorms(system, x + bounds.correction, load - bounds.residual, lifting)
            errors.append(max(norms.relative(bounds.guess)))
            is_safe = errors[-1] <= max(aim, enough) and (
                errors[-1] <= TRUSTED_ERROR or bounds.lacks_at_most(norms.allowed(limit))
            )
            if (is_safe and errors[-1] <= aim) or len(errors) > max_steps:
                break
        x = x + bounds.correction
        if not is_safe or not bounds.num_steps:
            return Solution(x, errors, is_safe)
        residual = load - system.times(x)
        if _agree(system, bounds.residual, residual):
            return Solution(x, errors, True)

        bounds = bounds.restart(residual)
        norms = ReferenceNorms(system, x + bounds.correction, load - bounds.residual, lifting)
        in_energy, in_values = norms.relative(bounds.guess)
        errors[-1] = error = max(in_energy, in_values)
        if error <= min(_DIGIT * aim, limit) or len(errors) > max_steps or not error < before / 2:
            # Rounding may take the values' spread but not the energy, or the other way round.
            least = in_values * norms.spread / norms.size if norms.lacks_energy() else in_energy
            is_accurate = min(least, error) <= _DIGIT * enough and error <= limit
            return Solution(x + bounds.correction, errors, is_accurate)
        before = errors.pop()


def _agree(system: FineSystem, recurred: np.ndarray, true: np.ndarray) -> bool:
    """Whether two residuals differ by no more than a trace, with each row in its own units."""
    squares = np.array([true - recurred, true]) ** 2
    drift, size = allreduce(system.comm, squares @ (1 / system.diagonal))
    return bool(drift < _DRIFT**2 * size)
