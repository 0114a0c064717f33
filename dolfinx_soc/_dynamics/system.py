"""The reduced system M c″ + (αM + βK) c′ + K c = B s, y = C c, and the steps asked of it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from dolfinx import fem

#: Takes a state, and the rest position for the step's signals, to the next state. A state has a
#: row for the position and, for order 2, one for the velocity.
Step = Callable[[np.ndarray, np.ndarray], np.ndarray]
#: A loss factor of the size of rounding, which keeps an undamped resonance finite. The response's
#: imaginary part is then this factor over the distance from the resonance.
LEAST_LOSS = 1e-15


class Damping(NamedTuple):
    """Rayleigh's damping αM + βK. For a frequency response, α and β have an axis of frequencies."""

    alpha: Any
    beta: Any

    def decay(self, values: np.ndarray) -> np.ndarray:
        """The rate (α + βλ) / 2 at which the mode of each eigenvalue λ rings down."""
        return (self.alpha + self.beta * values) / 2


class Steps(NamedTuple):
    """The arguments of a transient."""

    signals: np.ndarray  # with the axes (steps, inputs)
    dt: float
    order: int
    damping: Damping
    initial: Sequence[fem.Function]  # none, the field, or the field and its velocity

    @property
    def duration(self) -> float:
        """The time that the run lasts, and at least one step."""
        return self.dt * max(len(self.signals), 1)

    def out_of_phase(self, values: np.ndarray, detuning: np.ndarray) -> np.ndarray:
        """The share of each mode's vibration that gets out of phase before it or the run ends.

        Args:
            values: The modes' eigenvalues.
            detuning: The share by which each mode's frequency is too high.
        """
        detuning = np.minimum(detuning, 1)
        radians = np.sqrt(values) / (self.damping.decay(values) + 1 / self.duration)
        # In a run that is shorter than a radian, inertia has moved a mode only so far.
        moved = np.minimum(values * self.duration**2 / 2, 1)
        return np.minimum(detuning * np.maximum(radians, 1), 2) * moved


class ReducedSystem(Protocol):
    """A model's matrices, in the coordinates in which it takes steps and finds responses.

    A *position* is a vector in those coordinates. The shift σ makes K + σM definite.

    Attributes:
        forces: B, with the axes (coordinates, inputs).
        statics: (K + σM)⁻¹B, with the axes (coordinates, inputs).
        observer: C, with the axes (outputs, coordinates).
    """

    forces: np.ndarray
    statics: np.ndarray
    observer: np.ndarray

    def enter(self, coefficients: np.ndarray) -> np.ndarray:
        """The position of each row of the model's coefficients."""

    def leave(self, position: np.ndarray) -> np.ndarray:
        """The model's coefficients for a position, or for each column of positions."""

    def step(self, dt: float, order: int, damping: Damping, epsilon: float) -> Step:
        """The time step under constant signals. Eigenvalues beyond 1 / `epsilon` matter less."""

    def responses(self, stiffness: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """C (κK + mM)⁻¹ B for each pair of factors κ and m, as (pairs, outputs, inputs)."""

    def norms(self, positions: np.ndarray, shift: float) -> np.ndarray:
        """The norm of each row of positions in K + (σ + shift) M."""

    def dual_norms(self, rows: np.ndarray, shift: float) -> np.ndarray:
        """The norm of each row of loads or observers in the inverse of K + (σ + shift) M."""

    def solve(self, stiffness: np.ndarray, mass: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """(κK + mM)⁻¹b for each κ, m and row b of loads, in the model's own coefficients."""


def by_parts(real_map: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Apply a real linear map to rows that may be complex, by their real and imaginary parts."""
    if not np.iscomplexobj(rows):
        return real_map(np.ascontiguousarray(rows))
    real, imaginary = np.split(real_map(np.ascontiguousarray(np.vstack([rows.real, rows.imag]))), 2)
    return real + 1j * imaginary
