"""The driver of every run in time, for an operator's model and a parametric one alike."""

from mpi4py import MPI

import numpy as np

from dolfinx_soc._dynamics.ports import Ports
from dolfinx_soc._dynamics.projection import Projection, project_in_mass
from dolfinx_soc._dynamics.promises import scales_of
from dolfinx_soc._dynamics.system import Steps
from dolfinx_soc._support import agreed, from_root, memory

#: The steps in a *stretch*. Only each stretch's first state is kept, and the others are redone.
_STRETCH = 128


class Trajectory:
    """A finished run of a projected system. Its construction and its methods are collective.

    Args:
        comm: The ranks that make the run together.
        projection: The system.
        ports: Its inputs and outputs.
        steps: The signals, the step and the order.
        start: The first coefficients, with the axes (order, functions). The default is rest.
        signals_before: The Dirichlet inputs' signals before the first step. The default is zero.
        epsilon: The basis's compression error, or zero if it resolves all its modes.
        error_observer: The observer for `phase_errors`, with the axes (outputs, coordinates).

    Attributes:
        start: The first state, with the axes (order, coordinates).
        observed: The outputs, or with none the inputs' work, as (steps, outputs).
        outputs: The outputs alone, with the axes (steps, outputs).
        scales: The scale of the errors in each column of `observed`.
        amplitudes: For order 2, the most that inertia has moved each coordinate from its rest.
        phase_errors: The peak that each row of the error observer sees of that motion.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        projection: Projection,
        ports: Ports,
        steps: Steps,
        start: np.ndarray | None = None,
        *,
        signals_before: np.ndarray | None = None,
        epsilon: float = 0.0,
        error_observer: np.ndarray | None = None,
    ):
        _, _, B, C, D = projection.matrices
        _require_memory(comm, len(steps.signals), B, C)
        self.projection = projection
        self._comm = comm
        self._steps = steps
        self._system = system = projection.system
        self.start = np.zeros((steps.order, len(B))) if start is None else system.enter(start)
        self._kicks = self._kicks_of_supports(ports.conditions, signals_before)
        self._starts = [self.start]
        self._latest = (-1, np.empty(0))
        self.amplitudes = np.zeros(len(B))
        with agreed(comm):
            self._step = system.step(steps.dt, steps.order, steps.damping, epsilon)
            self.observed, self.phase_errors = self._observe(error_observer)
            if D.any():
                self.observed += steps.signals @ D.T
            if ports.outputs_at_rest.any():
                self.observed += ports.outputs_at_rest
        self.outputs = self.observed[:, : len(C)]
        self.scales = comm.bcast(scales_of(self.observed))

    def coefficients(self, index: int) -> np.ndarray:
        """The projection's coefficients at the end of a step."""
        return from_root(self._comm, self._coefficients, index)

    def measure_phase_errors(self, error_observer: np.ndarray) -> np.ndarray:
        """Repeat the run, and return the `phase_errors` that another error observer sees."""
        with agreed(self._comm):
            return self._observe(error_observer)[1]

    def _kicks_of_supports(
        self, conditions: np.ndarray, before: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The blows that the jumps of Dirichlet inputs give through the damper βK, if any.

        Returns:
            The jumps as (steps, conditions), and the velocity that a unit jump adds as
            (conditions, coordinates).
        """
        beta = self._steps.damping.beta
        if not beta or not len(conditions):
            return None
        M, _, B, _, _ = self.projection.matrices
        blows = project_in_mass(self._comm, M, self.projection.definite, beta * B[:, conditions])
        first = 0.0 if before is None else before[None]
        jumps = np.diff(self._steps.signals[:, conditions], axis=0, prepend=first)
        return jumps, self._system.enter(blows.T)

    def _observe(self, error_observer: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Take all steps. Returns C c after each, and the phase errors."""
        observer = self._system.observer
        outputs = np.empty((len(self._steps.signals), len(observer)))
        phase_errors = np.zeros(len(observer))
        for stretch, first in enumerate(range(0, len(outputs), _STRETCH)):
            rests, states = self._march(stretch)
            self._starts[stretch + 1 :] = [states[-1].copy()]
            outputs[first : first + _STRETCH] = states[:, 0] @ observer.T
            if self._steps.order == 2:
                inertial = rests - states[:, 0] - self._steps.damping.beta * states[:, 1]
                self.amplitudes = np.maximum(self.amplitudes, np.abs(inertial).max(axis=0))
                if error_observer is not None:
                    seen = np.abs(inertial @ error_observer.T).max(axis=0)
                    phase_errors = np.maximum(phase_errors, seen)
        return outputs, phase_errors

    def _coefficients(self, index: int) -> np.ndarray:
        stretch, offset = divmod(index, _STRETCH)
        if stretch != self._latest[0]:
            self._latest = stretch, self._march(stretch)[1]
        return self._system.leave(self._latest[1][offset, 0])

    def _march(self, stretch: int) -> tuple[np.ndarray, np.ndarray]:
        """The rest position for each step of a stretch, and the state after each step."""
        state = self._starts[stretch]
        first = stretch * _STRETCH
        rests = self._steps.signals[first : first + _STRETCH] @ self._system.statics.T
        states = np.empty((len(rests), *state.shape))
        for i, rest in enumerate(rests):
            if self._kicks:
                jumps, velocities = self._kicks
                state = np.array([state[0], state[1] + jumps[first + i] @ velocities])
            state = self._step(state, rest)
            states[i] = state
        return rests, states


def _require_memory(comm: MPI.Comm, steps: int, B: np.ndarray, C: np.ndarray) -> None:
    """Refuse a run whose outputs and kept states would not fit into memory."""
    observed = len(C) or B.shape[1]
    nbytes = 8.0 * (steps * observed + (4 * steps / _STRETCH + 4 * _STRETCH) * len(B))
    job = f"A transient of {steps} steps and {len(C)} outputs"
    memory.require(comm, nbytes, job, "Take fewer steps at a time, or fewer outputs")
