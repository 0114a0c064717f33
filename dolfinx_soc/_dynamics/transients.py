"""Transients of a reduction, and their checks."""

import numpy as np
from scipy.signal import lfilter

from dolfinx_soc._dynamics.fine_check import FineCheck, Trials
from dolfinx_soc._dynamics.frequencies import Verdict
from dolfinx_soc._dynamics.interface import Steps
from dolfinx_soc._dynamics.modal import ModalSystem
from dolfinx_soc._dynamics.pade import PadeSystem
from dolfinx_soc._dynamics.projection import Projection, project_in_mass
from dolfinx_soc._dynamics.reduction import Reduction
from dolfinx_soc._dynamics.system import ENOUGH, NEGLIGIBLE, PROMISES, Run, Trajectory, scales_of
from dolfinx_soc._support import agreed, from_root

#: A run is tried at shifts s that are at most this factor apart.
_SHIFT_RATIO = 20
#: But it is tried at no more than so many.
_MOST_SHIFTS = 4
#: Inexact steps leave this share of an initial state, however fast it decays.
_STEPPING = 2e-4
#: On random problems the error of a vibration is half of its estimate, and rarely more than twice.
_MARGIN = 2
#: The most modes that one check examines.
_MOST_MODES = 256


class Transient:
    """A reduction's run, from some fields on the degrees of freedom or with none from rest.

    Attributes:
        outputs: One row for each step. With no outputs, they are the inputs' work.
        missed: The share of the initial state that the projection lacks.
    """

    def __init__(
        self, reduction: Reduction, projection: Projection, steps: Steps, fields: np.ndarray
    ):
        self.projection = projection
        self._reduction = reduction
        self._comm = comm = reduction.model.comm
        self._steps = steps
        self._fields = fields
        signals, dt, order, damping, _ = steps
        M, _, B, C, _ = projection.matrices
        Trajectory.require_memory(comm, len(signals), B, C)
        self._system = system = projection.system
        self._state = np.zeros((order, len(B)))
        self.missed = 0.0
        self._kicks = None
        if len(fields):
            coefficients, fractions = reduction.state(projection, fields)
            self._state = system.enter(coefficients)
            self.missed = fractions.max()
        if damping.beta and len(conditions := reduction.conditions):
            # Through the damper βK, a jump of a support is a blow.
            before = reduction.signals_of(fields[0]) if len(fields) else np.zeros(len(conditions))
            blows = project_in_mass(comm, M, projection.definite, damping.beta * B[:, conditions])
            jumps = np.diff(signals[:, conditions], axis=0, prepend=before[None])
            self._kicks = jumps, system.enter(blows.T)
        self._run = Run(dt, max(len(signals), 1), damping, reduction.resolution.epsilon)
        self._trajectory, self.outputs, _ = self._march()
        self._scales = comm.bcast(scales_of(self.outputs))

    def field(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns and the Dirichlet values after a step."""
        coefficients = from_root(self._comm, self._trajectory.coefficients, index)
        return self._reduction.field(self.projection, coefficients, self._steps.signals[index])

    def distance(self, other: "Transient") -> float:
        """The largest difference from another run's outputs, over the error that they may have."""
        gaps = np.abs(self.outputs - other.outputs).max(axis=0) / self._scales
        return self._comm.bcast(gaps.max() / (ENOUGH * PROMISES[self._steps.order]))

    def check_decay(self, check: FineCheck, turn: int) -> Verdict:
        """By the Laplace transform, which at s tells of the run after about the time 1/|s|.

        The shifts are complex, since the model is built to be right at real ones. For order 2 one
        real shift sees the slowest motion, and `check_phases` the rest.
        """
        signals, dt, order, (alpha, beta), _ = self._steps
        count = min(1 + int(np.ceil(np.log(len(signals)) / np.log(_SHIFT_RATIO))), _MOST_SHIFTS)
        times = dt * np.geomspace(len(signals), 1, count if order == 1 else 1)
        shifts = 2 ** (turn * 0.6180339887 % 1) / (2 * times)
        rows = np.array([_strongest_signals(signals, np.exp(-s * dt)) for s in shifts])
        if order == 1:
            momentum = self._reduction.momentum(self._fields[0]) if len(self._fields) else None
            trials = Trials(np.ones(len(shifts), complex), shifts * (1 + 2j), rows, momentum)
        else:
            trials = Trials(1 + beta * shifts, shifts * (shifts + alpha), rows)
        limits = PROMISES[order] * self._scales
        changes, functions = check.estimate_errors(self.projection, trials, NEGLIGIBLE * limits)
        return Verdict(float((changes / (ENOUGH * limits)).max()), np.vstack(functions))

    def check_steps(self) -> float:
        """What inexact steps may leave of the initial state, over the error that is allowed."""
        if self.projection.is_exact_in_time or not len(self._fields) or self._steps.order == 2:
            return 0.0
        system = self._system
        shift = 1 / (self._run.dt * self._run.steps)

        def left() -> np.ndarray:
            return system.norms(self._state, shift) * system.dual_norms(system.observer, shift)

        return float((_STEPPING * from_root(self._comm, left) / self._scales).max() / PROMISES[1])

    def check_phases(self, check: FineCheck) -> Verdict:
        """By the phase that each mode loses. Only for those that matter is its error measured."""
        system = self._system
        resolution = self._reduction.resolution
        nothing = np.empty((0, self._reduction.model.unknowns.size))
        if isinstance(system, PadeSystem):
            excess = self._phase_excess(system.phase_error_observer(self._run))
            if excess > 1 and (sharper := resolution.sharpen(0.0)) < self._run.epsilon:
                excess = self._phase_excess(
                    system.phase_error_observer(self._run._replace(epsilon=sharper))
                )
            return Verdict(excess, nothing)

        assert isinstance(system, ModalSystem)
        # A Galerkin value λ is too high by at most ελ of itself, and by the localization error.
        values = np.abs(system.values) + 1e-300
        shifted = system.shifted
        errors = shifted * (self._run.epsilon * shifted + self._reduction.model.target**2)

        def fractions() -> np.ndarray:
            with np.errstate(over="ignore"):
                return self._run.out_of_phase(values, errors / (2 * values))

        if (excess := self._phase_excess(system.observer * fractions())) <= 1:
            return Verdict(excess, nothing)
        amplitudes = self._trajectory.amplitudes
        weights = amplitudes * np.abs(system.observer / self._scales[:, None]).max(axis=0)
        held = resolution.sharpen(0.0) * shifted
        chosen = self._comm.bcast(_select_largest(weights * fractions()))
        if not len(chosen):
            return Verdict(excess, nothing)
        modes = system.leave(np.eye(len(values))[:, chosen]).T
        found, functions, shapes = check.examine_modes(self.projection, shifted[chosen], modes)
        errors[chosen] = np.minimum(found / np.maximum(1 - held[chosen], 0.1), errors[chosen])
        misshapen = np.abs(shapes / self._scales).max(axis=1) * amplitudes[chosen]
        excess = self._phase_excess(system.observer * fractions())
        excess += _MARGIN * np.linalg.norm(misshapen) / PROMISES[2]
        # Only where the basis holds all lower modes does such a function bring a mode closer.
        is_worth = _select_largest(
            ((weights * fractions())[chosen] + misshapen) * (held[chosen] < 1)
        )
        return Verdict(self._comm.bcast(excess), functions[self._comm.bcast(is_worth)])

    def _phase_excess(self, error_observer: np.ndarray | None) -> float:
        if error_observer is None:
            return np.inf
        wrong = (self._march(error_observer)[2] / self._scales).max(initial=0)
        return self._comm.bcast(_MARGIN * wrong / PROMISES[2])

    def _march(
        self, error_observer: np.ndarray | None = None
    ) -> tuple[Trajectory, np.ndarray, np.ndarray]:
        """The states, the outputs, and the peaks that an error observer sees."""
        signals, dt, order, damping, _ = self._steps
        D = self.projection.matrices.D
        at_rest = self._reduction.outputs_at_rest
        with agreed(self._comm):
            step = self._system.step(dt, order, damping, self._run.epsilon)
            trajectory = Trajectory(self._system, step, self._state, signals, self._kicks)
            outputs, phase_errors = trajectory.observe(error_observer, damping.beta)
            if D.any():
                outputs += signals @ D.T
            if at_rest.any():
                outputs += at_rest
        return trajectory, outputs, phase_errors


def _strongest_signals(signals: np.ndarray, kept: float) -> np.ndarray:
    """The row at which the signals' fading mean is largest, as the step that would give it."""
    means = lfilter([1 - kept], [1, -kept], signals, axis=0) / (1 - kept ** len(signals))
    return means[np.einsum("ij,ij->i", means, means).argmax()]


def _select_largest(errors: np.ndarray) -> np.ndarray:
    """The fewest modes without whose errors the others' are negligible, or as many as may be."""
    order = np.argsort(errors)
    is_needed = np.sqrt(np.cumsum(errors[order] ** 2)) > NEGLIGIBLE * PROMISES[2]
    return order[is_needed][::-1][:_MOST_MODES]
