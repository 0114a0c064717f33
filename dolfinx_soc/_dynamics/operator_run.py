"""A run of an operator's reduced model, and its checks on the fine mesh."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from dolfinx_soc._dynamics.fine_check import FineCheck, Trials, Verdict
from dolfinx_soc._dynamics.ladder import ladder
from dolfinx_soc._dynamics.modal import ModalSystem
from dolfinx_soc._dynamics.pade import PadeSystem
from dolfinx_soc._dynamics.projection import Projection
from dolfinx_soc._dynamics.promises import ENOUGH, NEGLIGIBLE, PROMISES
from dolfinx_soc._dynamics.reduction import Reduction
from dolfinx_soc._dynamics.system import Steps
from dolfinx_soc._dynamics.trajectory import Trajectory
from dolfinx_soc._support import from_root

#: The ratio of the neighbouring shifts at which a run is tried, unless those would be too many.
_SHIFT_RATIO = 20
#: The most shifts at which a run is tried.
_MOST_SHIFTS = 4
#: Each turn moves the shifts by this share of an octave, the golden ratio, so that none recurs.
_GOLDEN = 0.6180339887
#: Inexact steps leave this share of an initial state, however fast it decays.
_STEPPING = 2e-4
#: The factor on a vibration's estimated error. On random problems the true error is half of the
#: estimate, and rarely more than twice.
_MARGIN = 2
#: The most modes that one check examines.
_MOST_MODES = 256


class RunVerdict(NamedTuple):
    """The outcome of the checks of a run's decay and of its phases."""

    has_passed: bool
    phase_excess: float  # the estimated error from the phases, over the allowed one
    functions: np.ndarray  # that would mend the run, with the axes (functions, unknowns)


class OperatorRun:
    """A trajectory in one of a reduction's projections.

    Args:
        reduction: The fine problem and its ports.
        projection: The system.
        steps: The signals, the step and the order.
        fields: The initial state, as (order, degrees of freedom). With no rows it is the rest.

    Attributes:
        missed: The share of the initial state that the projection lacks.
    """

    def __init__(
        self, reduction: Reduction, projection: Projection, steps: Steps, fields: np.ndarray
    ):
        self.projection = projection
        self._reduction = reduction
        self._comm = reduction.model.comm
        self._steps = steps
        self._fields = fields
        self._epsilon = reduction.resolution.epsilon
        self._no_functions = np.empty((0, reduction.model.unknowns.size))
        self.missed = 0.0
        start = None
        before = None
        if len(fields):
            start, fractions = reduction.state(projection, fields)
            before = reduction.signals_of(fields[0])
            self.missed = fractions.max()
        self.trajectory = Trajectory(
            self._comm,
            projection,
            reduction.ports,
            steps,
            start,
            signals_before=before,
            epsilon=self._epsilon,
        )
        self._scales = self.trajectory.scales

    def field(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The values of the unknowns, and the Dirichlet values, at the end of a step."""
        coefficients = self.trajectory.coefficients(index)
        return self._reduction.field(self.projection, coefficients, self._steps.signals[index])

    def check(self, check: FineCheck, turn: int, earlier: "OperatorRun | None") -> RunVerdict:
        """Check the run's decay, and for order 2 its phases.

        Args:
            check: The fine problem.
            turn: How often the run has been mended. Each turn tries other shifts.
            earlier: The same run before the functions of its check were added, if they were.
        """
        if not self.trajectory.observed.size:
            return RunVerdict(True, 0.0, self._no_functions)
        decay = self._check_decay(check, turn)
        # For faint outputs the transform overstates the error. How far they moved does not.
        is_settled = decay.excess <= 1 or (earlier is not None and self._distance(earlier) <= 1)
        phases = Verdict(0.0, self._no_functions)
        if self._steps.order == 2:
            phases = self._check_phases(check)
        failed = [] if is_settled else [decay.functions]
        if not phases.excess <= 1:
            failed.append(phases.functions)
        return RunVerdict(not failed, phases.excess, np.vstack([self._no_functions, *failed]))

    def stepping_excess(self) -> float:
        """What inexact steps may leave of the initial state, over the error that is allowed."""
        is_exposed = len(self._fields) and self._steps.order == 1 and self.trajectory.observed.size
        if self.projection.is_exact_in_time or not is_exposed:
            return 0.0
        system = self.projection.system
        shift = 1 / self._steps.duration

        def most_output() -> np.ndarray:
            length = system.norms(self.trajectory.start, shift)
            return length * system.dual_norms(system.observer, shift)

        left = _STEPPING * from_root(self._comm, most_output)
        return float((left / self._scales).max() / PROMISES[1])

    def _distance(self, other: "OperatorRun") -> float:
        """The largest difference from another run's outputs, over the error that they may have."""
        gaps = np.abs(self.trajectory.observed - other.trajectory.observed).max(axis=0)
        return self._comm.bcast(
            (gaps / self._scales).max() / (ENOUGH * PROMISES[self._steps.order])
        )

    def _check_decay(self, check: FineCheck, turn: int) -> Verdict:
        """Estimate the error from the Laplace transform, which at s tells of the time 1/|s|.

        The shifts s are complex, since the model is built to be right at real ones. For order 2 one
        real shift sees the slowest motion, and `_check_phases` sees the faster ones.
        """
        signals, dt, order, (alpha, beta), _ = self._steps
        spans = ladder(1, len(signals), _SHIFT_RATIO, _MOST_SHIFTS)[::-1]
        times = dt * (spans if order == 1 else spans[:1])
        shifts = 2 ** (turn * _GOLDEN % 1) / (2 * times)
        rows = np.array([_strongest_signals(signals, np.exp(-s * dt)) for s in shifts])
        if order == 1:
            momentum = self._reduction.momentum(self._fields[0]) if len(self._fields) else None
            trials = Trials(np.ones(len(shifts), complex), shifts * (1 + 2j), rows, momentum)
        else:
            trials = Trials(1 + beta * shifts, shifts * (shifts + alpha), rows)
        limits = PROMISES[order] * self._scales
        changes, functions = check.estimate_errors(self.projection, trials, NEGLIGIBLE * limits)
        return Verdict(float((changes / (ENOUGH * limits)).max()), np.vstack(functions))

    def _check_phases(self, check: FineCheck) -> Verdict:
        """Estimate the error of a vibration from the phase that each of its modes loses."""
        system = self.projection.system
        if isinstance(system, ModalSystem):
            return self._check_modes(check, system)
        assert isinstance(system, PadeSystem)
        excess = self._phase_excess(system.phase_error_observer(self._steps, self._epsilon))
        if excess > 1 and (sharper := self._reduction.resolution.sharpen(0.0)) < self._epsilon:
            excess = self._phase_excess(system.phase_error_observer(self._steps, sharper))
        return Verdict(excess, self._no_functions)

    def _check_modes(self, check: FineCheck, system: ModalSystem) -> Verdict:
        """Bound each eigenvalue's error, and measure it for those modes whose bounds matter."""
        # A Galerkin value λ is too high by at most ελ of itself, and by the localization error.
        values = np.abs(system.values) + 1e-300
        shifted = system.shifted
        errors = shifted * (self._epsilon * shifted + self._reduction.model.target**2)

        def fractions() -> np.ndarray:
            with np.errstate(over="ignore"):
                return self._steps.out_of_phase(values, errors / (2 * values))

        if (excess := self._phase_excess(system.observer * fractions())) <= 1:
            return Verdict(excess, self._no_functions)
        amplitudes = self.trajectory.amplitudes
        weights = amplitudes * np.abs(system.observer / self._scales[:, None]).max(axis=0)
        held = self._reduction.resolution.sharpen(0.0) * shifted
        chosen = self._comm.bcast(_select_largest(weights * fractions()))
        if not len(chosen):
            return Verdict(excess, self._no_functions)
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
        """The error that an observer sees, over the allowed one. With no observer it is ∞."""
        if error_observer is None:
            return np.inf
        wrong = (self.trajectory.measure_phase_errors(error_observer) / self._scales).max(initial=0)
        return self._comm.bcast(_MARGIN * wrong / PROMISES[2])


def _strongest_signals(signals: np.ndarray, kept: float) -> np.ndarray:
    """The signals' largest fading mean, as the constant signals that would give it.

    The mean keeps the share `kept` of its value in each step.
    """
    means = lfilter([1 - kept], [1, -kept], signals, axis=0) / (1 - kept ** len(signals))
    return means[np.einsum("ij,ij->i", means, means).argmax()]


def _select_largest(errors: np.ndarray) -> np.ndarray:
    """The indices of the fewest errors without which the others are negligible, up to a limit."""
    order = np.argsort(errors)
    is_needed = np.sqrt(np.cumsum(errors[order] ** 2)) > NEGLIGIBLE * PROMISES[2]
    return order[is_needed][::-1][:_MOST_MODES]
