"""What the two ways to solve M c″ + (αM + βK) c′ + K c = B s, y = C c have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from dolfinx_soc._solvers import PROMISED
from dolfinx_soc._support import memory

#: Takes a state, and the rest position for the step's signals, to the next state. A state has a
#: row for the position and, for order 2, one for the velocity.
Step = Callable[[np.ndarray, np.ndarray], np.ndarray]
#: For each order in time, the error that an output does not exceed without a word.
PROMISES = {1: PROMISED, 2: 0.05}
#: An estimated error may be this share of the promised one.
ENOUGH = 1 / 3
#: An error below this share is not worth mending.
NEGLIGIBLE = 1 / 20


def scales_of(outputs: np.ndarray) -> np.ndarray:
    """What errors are judged by: each column's peak, but no less than a tenth of the highest."""
    peaks = np.maximum(outputs.max(axis=0, initial=0), -outputs.min(axis=0, initial=0))
    return np.maximum(peaks, peaks.max(axis=0, initial=0) / 10 + 1e-300)


def by_parts(real_map: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    """A real linear map of rows that may be complex."""
    if not np.iscomplexobj(rows):
        return real_map(np.ascontiguousarray(rows))
    real, imaginary = np.split(real_map(np.ascontiguousarray(np.vstack([rows.real, rows.imag]))), 2)
    return real + 1j * imaginary


class Damping(NamedTuple):
    """Rayleigh's: αM + βK. For a frequency response each may be an array."""

    alpha: Any
    beta: Any

    def decay(self, values: np.ndarray) -> np.ndarray:
        """The rate at which the modes with these eigenvalues ring down."""
        return (self.alpha + self.beta * values) / 2


class Run(NamedTuple):
    """A second-order transient, as far as its accuracy depends on it."""

    dt: float
    steps: int
    damping: Damping
    epsilon: float  # the compression error

    def out_of_phase(self, values: np.ndarray, detuning: np.ndarray) -> np.ndarray:
        """How much of a mode's vibration is out of phase before it ends, or the run does.

        Its frequency is too high by the share `detuning`.
        """
        detuning = np.minimum(detuning, 1)
        radians = np.sqrt(values) / (self.damping.decay(values) + 1 / (self.dt * self.steps))
        # In a run that is shorter than a radian, inertia has moved a mode only so far.
        moved = np.minimum(values * (self.dt * self.steps) ** 2 / 2, 1)
        return np.minimum(detuning * np.maximum(radians, 1), 2) * moved


class System(Protocol):
    """A model in coordinates of its own.

    Attributes:
        forces: B.
        statics: (K + σM)⁻¹B, where σ is the operator's shift.
        observer: C.
    """

    forces: np.ndarray
    statics: np.ndarray
    observer: np.ndarray

    def enter(self, coefficients: np.ndarray) -> np.ndarray:
        """Rows of coefficients in these coordinates."""

    def leave(self, position: np.ndarray) -> np.ndarray:
        """The reverse of `enter`."""

    def step(self, dt: float, order: int, damping: Damping, epsilon: float) -> Step:
        """A time step under constant signals. Modes beyond the compression error matter less."""

    def responses(self, stiffness: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """C (stiffness K + mass M)⁻¹ B for each of some pairs of factors, as a first axis."""

    def norms(self, positions: np.ndarray, shift: float) -> np.ndarray:
        """The norm of each row in K + σM + shift M."""

    def dual_norms(self, rows: np.ndarray, shift: float) -> np.ndarray:
        """For each load or observer, its largest product with a position of length 1."""

    def solve(self, stiffness: np.ndarray, mass: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """(stiffness K + mass M)⁻¹b for each row, all in the model's own coefficients."""


class Trajectory:
    """The outputs after each step. States are kept now and then, and the others are redone.

    Args:
        system: The model.
        step: For it.
        state: The first.
        signals: One row per step.
        kicks: One row per step, and what each of its entries adds to the velocity before the step.

    Attributes:
        start: The first state.
        amplitudes: For order 2, the most that inertia has moved each coordinate from its rest.
    """

    _RUN = 128

    def __init__(
        self,
        system: System,
        step: Step,
        state: np.ndarray,
        signals: np.ndarray,
        kicks: tuple[np.ndarray, np.ndarray] | None = None,
    ):
        self._system = system
        self._step = step
        self._signals = signals
        self._kicks = kicks
        self.start = state
        self._starts = [state]
        self._latest = (-1, np.empty(0))
        self.amplitudes = np.zeros(state.shape[1])

    @classmethod
    def require_memory(cls, comm: MPI.Comm, steps: int, B: np.ndarray, C: np.ndarray) -> None:
        """Refuse one that would not fit. With no outputs, it observes the inputs' work."""
        observed = len(C) or B.shape[1]
        nbytes = 8.0 * (steps * observed + (4 * steps / cls._RUN + 4 * cls._RUN) * len(B))
        job = f"A transient of {steps} steps and {len(C)} outputs"
        memory.require(comm, nbytes, job, "Take fewer steps at a time, or fewer outputs")

    def observe(
        self, error_observer: np.ndarray | None = None, beta: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, and the most that an error observer sees of the motion due to inertia."""
        observer = self._system.observer
        outputs = np.empty((len(self._signals), len(observer)))
        phase_errors = np.zeros(len(observer))
        for run, first in enumerate(range(0, len(outputs), self._RUN)):
            rests, states = self._march(run)
            self._starts[run + 1 :] = [states[-1].copy()]
            outputs[first : first + self._RUN] = states[:, 0] @ observer.T
            if states.shape[1] == 2:
                inertial = rests - states[:, 0] - beta * states[:, 1]
                self.amplitudes = np.maximum(self.amplitudes, np.abs(inertial).max(axis=0))
                if error_observer is not None:
                    phase_errors = np.maximum(
                        phase_errors, np.abs(inertial @ error_observer.T).max(axis=0)
                    )
        return outputs, phase_errors

    def coefficients(self, index: int) -> np.ndarray:
        """The position at the end of a step that has been observed."""
        run, offset = divmod(index, self._RUN)
        if run != self._latest[0]:
            self._latest = run, self._march(run)[1]
        return self._system.leave(self._latest[1][offset, 0])

    def _march(self, run: int) -> tuple[np.ndarray, np.ndarray]:
        state = self._starts[run]
        first = run * self._RUN
        rests = self._signals[first : first + self._RUN] @ self._system.statics.T
        states = np.empty((len(rests), *state.shape))
        for i, rest in enumerate(rests):
            if self._kicks:
                state = np.array([state[0], state[1] + self._kicks[0][first + i] @ self._kicks[1]])
            states[i] = state = self._step(state, rest)
        return rests, states
