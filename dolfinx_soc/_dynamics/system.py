"""What the two ways to solve M c″ + (αM + βK) c′ + K c = B s, y = C c have in common."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

#: Takes a state, and the rest position for the step's signals, to the next state. A state has a
#: row for the position and, for order 2, one for the velocity.
Step = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Damping(NamedTuple):
    """Rayleigh's: αM + βK."""

    alpha: float
    beta: float


class System(Protocol):
    """A model in coordinates of its own.

    Attributes:
        statics: K⁻¹B.
        observer: C.
    """

    statics: np.ndarray
    observer: np.ndarray

    def enter(self, coefficients: np.ndarray) -> np.ndarray:
        """Rows of coefficients in these coordinates."""

    def leave(self, position: np.ndarray) -> np.ndarray:
        """The reverse of `enter`."""

    def step(self, dt: float, order: int, damping: Damping) -> Step:
        """A time step under constant signals."""

    def response(self, stiffness: complex, mass: complex) -> np.ndarray:
        """C (stiffness K + mass M)⁻¹ B."""


class Trajectory:
    """The outputs after each step. States are kept now and then, and the others are redone."""

    _RUN = 128

    def __init__(self, system: System, step: Step, state: np.ndarray, signals: np.ndarray):
        self._system, self._step, self._signals = system, step, signals
        self._starts, self.outputs = [], np.empty((len(signals), len(system.observer)))
        self._latest: tuple[int, np.ndarray] = (-1, np.empty(0))
        for run, first in enumerate(range(0, len(signals), self._RUN)):
            self._starts.append(state)
            state = self._march(run)
            self.outputs[first : first + self._RUN] = self._latest[1] @ system.observer.T

    @classmethod
    def nbytes(cls, steps: int, size: int, outputs: int) -> float:
        """The memory that one takes."""
        return 8.0 * (steps * outputs + (2 * steps / cls._RUN + 2 * cls._RUN) * size)

    def coefficients(self, index: int) -> np.ndarray:
        """The position at the end of a step."""
        run, offset = divmod(index, self._RUN)
        if run != self._latest[0]:
            self._march(run)
        return self._system.leave(self._latest[1][offset])

    def _march(self, run: int) -> np.ndarray:
        state = self._starts[run]
        positions = self._signals[run * self._RUN : (run + 1) * self._RUN] @ self._system.statics.T
        for row in positions:
            state = self._step(state, row)
            row[:] = state[0]
        self._latest = run, positions
        return state
