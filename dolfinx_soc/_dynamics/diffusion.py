"""Runs of order 1 in a parametric model at some parameters.

Its matrices are too large to diagonalise for each trial of an optimiser. So a run takes a rational
Krylov space within them, which is then exact in time.
"""

import math
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_soc._dynamics import frequencies
from dolfinx_soc._dynamics.initial_states import InitialState
from dolfinx_soc._dynamics.interface import Stepped
from dolfinx_soc._dynamics.krylov import KrylovSpaces
from dolfinx_soc._dynamics.ladder import RATIO, ladder
from dolfinx_soc._dynamics.projection import Projection
from dolfinx_soc._dynamics.promises import scales_of
from dolfinx_soc._dynamics.small_model import SmallModel
from dolfinx_soc._dynamics.system import Damping, ReducedSystem, Steps
from dolfinx_soc._evaluation import TimeScales
from dolfinx_soc._solvers import PROMISED
from dolfinx_soc._support import warn

#: The share by which a step may be below the model's, as one from a difference of times may be.
_SLACK = 1e-6


class Diffusion:
    """The runs and frequency responses of M c′ + K c = B s.

    Args:
        model: The parametric model at some parameters.
        scales: The times that the model was built for.

    Attributes:
        shift: A multiple of M that makes K definite.
    """

    def __init__(self, model: SmallModel, scales: TimeScales):
        self._model = model
        self._scales = scales
        self._static = model.solver.shifted_factor(model.mu, 0.0)
        self.shift = self._static.shift and max(self._static.shift, scales.shifts[0])

    def transient(self, steps: Steps, changed: Projection | None) -> Stepped:
        """Step through time, and warn of a step below the model's or of faint outputs."""
        dt = steps.dt
        if dt < (1 - _SLACK) * self._scales.step:
            warn(
                f"The step {dt:.3g} is below the {self._scales.step:.3g} that the model is for, "
                "and the outputs may be more than 1% off. Pass a smaller `dt` to `parametric`."
            )
        model = self._model
        initial = InitialState(model, steps) if steps.initial else None
        start = initial.coefficients if initial else None
        projection = changed or (self._for_inputs if start is None else self._spaces.project(start))
        trajectory = model.run(projection, steps, None if start is None else start[None])
        if trajectory.outputs.size:
            most = _most_output(projection.system, trajectory.start, steps)
            self._warn_if_faint(most / trajectory.scales)
            if initial:
                initial.check_outputs(trajectory.scales)
        return model.stepped(trajectory, steps.signals, initial.check_field if initial else None)

    def harmonic(
        self, omegas: np.ndarray, damping: Damping, changed: Projection | None
    ) -> np.ndarray:
        """The responses as (frequencies, outputs, inputs), with a warning above π / dt."""
        if (highest := np.abs(omegas).max(initial=0)) * self._scales.step > math.pi:
            warn(
                f"ω = {highest:.3g} is above π / dt for the step that the model was built for, and "
                "the response may be more than 1% off. Pass a smaller `dt` to `parametric`."
            )
        projection = changed or self._for_inputs
        responses, _ = frequencies.responses(
            MPI.COMM_SELF, projection, self._model.ports, omegas, 1, damping
        )
        if responses.size:
            system = projection.system
            lowest = np.abs(omegas).min()
            most = np.outer(
                system.dual_norms(system.observer, lowest),
                system.dual_norms(system.forces.T, lowest),
            )
            self._warn_if_faint(
                most.ravel() / scales_of(np.abs(responses).reshape(len(omegas), -1))
            )
        return responses

    def _warn_if_faint(self, fractions: np.ndarray) -> None:
        """Warn if an output is lost in the model's error.

        Args:
            fractions: The most that a field of the response's energy could give each output, over
                that output's scale.
        """
        if self._model.error**2 * fractions.max() > PROMISED:
            warn(
                f"The outputs may be more than {PROMISED:.0%} off, since so little of the response "
                "reaches any of them that they are lost in the model's error. Add an output nearer "
                "to the inputs to judge them by, look at longer times, or pass a smaller `tol`."
            )

    @cached_property
    def _for_inputs(self) -> Projection:
        """The projection for runs that start from rest."""
        return self._spaces.project(None)

    @cached_property
    def _spaces(self) -> KrylovSpaces:
        return KrylovSpaces(self._model, self._scales, self._static, self.shift)


def _most_output(system: ReducedSystem, state: np.ndarray, steps: Steps) -> np.ndarray:
    """The most that a field with a run's energy could give each output, over any span of time.

    Over a span, an input acts by its largest mean, so a pulse has little part in a slow motion.
    """
    count = len(steps.signals)
    impulses = np.cumsum(np.abs(np.vstack([0 * steps.signals[:1], steps.signals])), axis=0)
    most = np.zeros(len(system.observer))
    for span in ladder(1, count, RATIO**2).astype(int):
        shift = 1 / (steps.dt * span)
        means = (impulses[span:] - impulses[:-span]).max(axis=0) / span
        length = np.linalg.norm(means * system.dual_norms(system.forces.T, shift))
        length += system.norms(state, shift)[0]
        most = np.maximum(most, length * system.dual_norms(system.observer, shift))
    return most
