"""Conjugate gradients (CG) on the residual of a solution, between two bounds for its error.

For Ae = r the energy of the iterate rises to that of e, and so bounds it from below. With a
preconditioner B, what is left of r causes at most the energy r·Br / λ, where λ is the least
eigenvalue of BA. See Strakoš and Tichý, BIT 45 (2005).
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from dolfinx_soc._solvers.system import FineSystem
from dolfinx_soc._support import allreduce, dot, stop_if_interrupted

#: An approximate inverse of A, for residuals shaped (row,) or (vector, row).
Inverse = Callable[[np.ndarray], np.ndarray]

#: A lower bound that reaches this share of the upper one is as sharp as any caller needs.
_SHARP = 0.9
#: The fewest steps of an estimate, since CG may pause before it finds a soft mode.
_FEWEST_STEPS = 6
#: The most CG steps that an estimate is worth.
_MOST_STEPS = 300
#: The factor by which a calibration reduces its residual. Noise has a part in every mode, and by
#: then CG has met the modes that B is poor for.
_TRIAL = 1e-7


class Preconditioner:
    """A smoother, balanced by a coarse level (Mandel, Commun. Numer. Methods Eng. 9, 1993).

    With the smoother S and the coarse solve Q, it is B = Q + (I - QA) S (I - AQ).

    Args:
        system: The matrix A.
        smoother: The fine level S.
        coarse: The Galerkin solve Q in a coarse space, if there is one.
        lowest: The least eigenvalue λ of BA, or zero if it is not known.
        monitor: A function that is called with each CG step's number and residual norm.
    """

    def __init__(
        self,
        system: FineSystem,
        smoother: Inverse,
        coarse: Inverse | None = None,
        lowest: float = 0.0,
        monitor: Callable[[int, float], None] | None = None,
    ):
        self.system = system
        self.smoother = smoother
        self.coarse = coarse
        self.lowest = lowest
        self.monitor = monitor

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """Compute Br, for residuals shaped (row,) or (vector, row). B is symmetric."""
        if self.coarse is None:
            return self.smooth(residual)
        z = self.coarse(residual)
        return self.balance(z + self.smooth(residual - self.system.times(z)), residual)

    def smooth(self, residual: np.ndarray) -> np.ndarray:
        """Compute Sr, the fine level alone, without any part in the null space."""
        return self.system.on_range(self.smoother, residual)

    def balance(self, z: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Compute z + Q(r - Az), the Galerkin solution among z plus the coarse functions."""
        return z if self.coarse is None else z + self.coarse(residual - self.system.times(z))

    def smooth_deflated(self, load: np.ndarray) -> np.ndarray:
        """Compute (I - QA) S (I - AQ) b, which is orthogonal to the coarse space in energy."""
        assert self.coarse is not None
        z = self.smooth(load - self.system.times(self.coarse(load)))
        return z - self.coarse(self.system.times(z))

    def calibrate(self, max_steps: int) -> int:
        """Set `lowest` from a CG solve for noise, if that ends within `max_steps`.

        Returns the number of steps taken.
        """
        system = self.system
        noise = np.random.default_rng(system.comm.rank).normal(size=len(system.diagonal))
        load = noise * system.diagonal**0.5
        bounds = ErrorBounds(
            self, system.null_space.remove_net_force(load) if system.null_space else load
        )
        if bounds.reduce_by(_TRIAL, max_steps):
            self.lowest = bounds.least_ritz_value()
        return bounds.num_steps


class ErrorBounds:
    """Bounds for the error e with Ae = r. Iterating over this object takes CG steps on e.

    Args:
        preconditioner: The preconditioner B, with the matrix A.
        residual: The residual r.
        is_galerkin: Whether r is orthogonal to the coarse space already.

    Attributes:
        correction: The iterate, which tends to e.
        residual: What the iterate leaves of r.
        num_steps: The number of steps taken so far.
    """

    def __init__(
        self, preconditioner: Preconditioner, residual: np.ndarray, is_galerkin: bool = False
    ):
        self.preconditioner = preconditioner
        self.system = system = preconditioner.system
        self.correction = np.zeros_like(residual)
        self.residual = residual
        self.num_steps = 0
        self._found = 0.0  # the energy of the iterate
        if preconditioner.coarse and not is_galerkin:
            self.correction = preconditioner.coarse(residual)
            self.residual = residual - system.times(self.correction)
            self._found = abs(dot(system.comm, self.correction, residual))
        self._direction: np.ndarray | float = 0.0
        self._previous_weight = np.inf
        self._lengths: list[float] = []
        self._ratios: list[float] = []

    def __iter__(self) -> Iterator["ErrorBounds"]:
        """Yield the present state, and the one after each step until the residual is zero."""
        self._show()
        yield self
        while self.guess[0] > 0 and self._step():
            stop_if_interrupted(self.system.comm)
            self._show()
            yield self

    @property
    def lower(self) -> float:
        """The energy norm of the iterate, which is below that of e."""
        return self._found**0.5

    @property
    def upper(self) -> float:
        """An upper bound for the energy norm of e."""
        return float(np.sqrt(self._found + self._at_most[0]))

    @property
    def guess(self) -> np.ndarray:
        """Estimates of the squared energy norm and Euclidean norm of e less the iterate."""
        return self._preconditioned[0]

    def lacks_at_most(self, squares: np.ndarray) -> bool:
        """Whether e less the iterate is surely within a squared energy and Euclidean norm."""
        return bool((self._at_most <= squares).all())

    def compare_with(self, limit: float) -> float:
        """Step until the energy norm of e is shown to be below a limit, or has settled.

        Returns the upper bound in the first case, and the lower bound in the second.
        """
        history = []
        for _ in self:
            if self.upper <= limit:
                return self.upper
            if self.lower >= _SHARP * self.upper or self.num_steps >= _MOST_STEPS:
                break
            history.append((self._found, dot(self.system.comm, self.correction, self.correction)))
            if self.num_steps >= _FEWEST_STEPS:
                # The later half of the steps must add little, in energy and in the values.
                found, size = history[(self.num_steps + 1) // 2]
                if found > _SHARP * self._found and size > history[-1][1] / 2:
                    break
        return self.lower

    @property
    def has_settled(self) -> bool:
        """Whether `compare_with` has ended with a value, and not by a stall or a breakdown."""
        return self.num_steps < _MOST_STEPS and bool(np.isfinite(self.guess[0]))

    def reduce_by(self, factor: float, max_steps: int) -> bool:
        """Step until √(r·Br) has fallen by a factor. Returns whether `max_steps` were enough."""
        enough = factor**2 * self.guess[0]
        for _ in self:
            if self.guess[0] <= enough or self.num_steps >= max_steps:
                break
        return bool(self.guess[0] <= enough)

    def least_ritz_value(self) -> float:
        """The least Ritz value of BA from the steps' Lanczos matrix, or 1 before any step."""
        lengths = np.abs(self._lengths)
        ratios = np.array(self._ratios[1:])
        if not len(lengths):
            return 1.0
        diagonal = 1 / lengths
        diagonal[1:] += ratios / lengths[:-1]
        values = eigvalsh_tridiagonal(diagonal, np.sqrt(ratios) / lengths[:-1])
        return float(np.clip(values[0], 0, 1))

    def restart(self, residual: np.ndarray) -> "ErrorBounds":
        """Start new bounds for another residual, with the same preconditioner."""
        return ErrorBounds(self.preconditioner, residual)

    def _show(self) -> None:
        """Pass the step's number and residual norm to the monitor, if there is one."""
        if monitor := self.preconditioner.monitor:
            monitor(self.num_steps, dot(self.system.comm, self.residual, self.residual) ** 0.5)

    @property
    def _at_most(self) -> np.ndarray:
        """Upper bounds for the squared energy norm and Euclidean norm of e less the iterate."""
        lowest = self.preconditioner.lowest
        return self.guess / np.array([lowest, lowest**2]) if lowest else np.full(2, np.inf)

    @cached_property
    def _preconditioned(self) -> tuple[np.ndarray, np.ndarray]:
        """The pair (r·z, z·z), and z = Br itself, for the present residual r."""
        # The residual is included, or rounding would let its coarse part grow.
        z = self.preconditioner.balance(self.preconditioner.smooth(self.residual), self.residual)
        return abs(allreduce(self.system.comm, np.array([self.residual @ z, z @ z]))), z

    def _step(self) -> bool:
        """Take the next step. Returns whether there was a direction to take."""
        return self._step_along(self._preconditioned[1]) > 0

    def _step_along(self, z: np.ndarray) -> float:
        """Minimise along z, made conjugate to the last direction. Returns the energy found."""
        weight = self.guess[0]
        ratio = weight / self._previous_weight
        direction = z + ratio * self._direction
        product = self.system.times(direction)
        sums = np.array([direction @ product, direction @ self.residual])
        curvature, slope = allreduce(self.system.comm, sums)
        if curvature < 0:
            raise self.system.refusal()
        length = slope / curvature if curvature else 0.0
        self.correction = self.correction + length * direction
        self.residual = self.residual - length * product
        self._found += length * slope
        self._direction = direction
        self._previous_weight = weight
        self.num_steps += 1
        if length:
            self._lengths.append(length)
            self._ratios.append(ratio)
        vars(self).pop("_preconditioned", None)
        return length * slope
