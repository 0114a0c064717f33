"""The initial state of a parametric model's run, and the error from what the model misses of it.

A model holds what its inputs cause, and so may miss most of another field. Its outputs are mostly
right even so, since it holds their adjoints, and the missed part decays. So a state that is missed
is not refused. It is left to decay on the fine mesh and in the model, and the two are compared.
"""

import math
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_soc._dynamics.interface import require_mesh
from dolfinx_soc._dynamics.ladder import ladder
from dolfinx_soc._dynamics.projection import project_in_mass
from dolfinx_soc._dynamics.small_model import SmallModel
from dolfinx_soc._dynamics.system import Steps
from dolfinx_soc._solvers import PROMISED
from dolfinx_soc._support import collective, require_same, warn

#: The largest ratio of neighbouring times at which the fine mesh and the model are compared.
_RATIO = 8
#: The implicit Euler steps that reach each time of comparison.
_STEPS = 4
#: Implicit Euler steps average over time, and so may show only this share of an error's peak.
_SEEN = 0.5
_CURE = (
    "since it holds only what its inputs cause. Start from `model.solve` or an earlier run, or add "
    "an input whose steady state this field is."
)


class _DecayErrors(NamedTuple):
    """The errors that an initial state causes at some times, which are the first axis."""

    times: np.ndarray
    outputs: np.ndarray
    fields: np.ndarray  # relative, in energy


def project_states(model: SmallModel, steps: Steps, promise: float) -> np.ndarray:
    """The coefficients of a vibration's initial field and velocity, as (2, functions).

    What the model misses of the two never decays, and so gets a warning beyond the share `promise`.
    The call is collective.
    """
    fields = require_mesh(model.fields, "initial")
    with collective(fields.comm):
        states = [_project(model, steps, order) for order in range(2)]
        for name, (motion, coefficients), rest, shift in zip(
            ("field", "velocity"), states, (model.rest, 0 * model.rest), _shifts(steps), strict=True
        ):
            lifted = np.r_[0, coefficients]
            if (missed := fields.relative_misfit(model.mu, shift, motion, lifted, rest)) > promise:
                warn(
                    f"The model misses {missed:.0%} of the initial {name}, and the run may be as "
                    "far off. Start from its modes, from `model.solve` or from an earlier run, or "
                    "build it with more `modes`."
                )
    return np.array([coefficients for _, coefficients in states])


def _shifts(steps: Steps) -> tuple[float, float]:
    """The shifts s for which K + sM measures what is missed of a field, and of a velocity.

    A field counts by its energy and by its mass over the whole run, and a velocity by its mass.
    """
    return steps.duration**-2, (1e3 / steps.dt) ** 2


def _project(model: SmallModel, steps: Steps, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The motion of the initial field or velocity, and its nearest coefficients in the mass."""
    fields = require_mesh(model.fields, "initial")
    require_same(fields.comm, mu=model.mu.tolist(), dt=steps.dt, signals=len(steps.signals))
    motion = fields.subtract(steps.initial[order], model.rest * (order == 0))
    momenta = fields.momenta(model.mu, motion)[1:]
    M, K, *_ = model.matrices
    if floating := model.solver.projected.floating:
        K = K + floating.traces.least_shift(model.solver.projected.tape.values(model.mu)) * M
    return motion, project_in_mass(MPI.COMM_SELF, M, K, momenta)


class InitialState:
    """The user's first field of a run of order 1, in a model's space. Its calls are collective.

    Attributes:
        coefficients: Of the function that is nearest in the mass to the field less the rest.
    """

    def __init__(self, model: SmallModel, steps: Steps):
        self._fields = require_mesh(model.fields, "initial")
        self._model = model
        self._mu = model.mu
        self._steps = steps
        with collective(self._fields.comm):
            self._motion, self.coefficients = _project(model, steps, 0)
            self._missed = self._misfit(1 / steps.dt, self._motion, self.coefficients)

    def check_outputs(self, scales: np.ndarray) -> None:
        """Warn if the missed part of the state changes an output by too much of its scale."""
        if self._missed <= PROMISED:
            return
        if (worst := (self._errors.outputs / scales).max()) > _SEEN * PROMISED:
            warn(
                f"The outputs are about {worst:.1%} off. The model misses {self._missed:.1%} of "
                f"the initial state, {_CURE}"
            )

    def check_field(self, index: int) -> None:
        """Warn if too much of the missed part of the state is left at the end of a step."""
        if self._missed <= PROMISED:
            return
        times, _, errors = self._errors
        time = (index + 1) * self._steps.dt
        if (error := np.interp(math.log(time), np.log(times), errors)) > PROMISED:
            warn(
                f"This field is about {error:.1%} off in energy. The model misses "
                f"{self._missed:.1%} of the initial state, {_CURE}"
            )

    @cached_property
    def _errors(self) -> _DecayErrors:
        """Compare the state's decay on the fine mesh and in the model, at a few times."""
        M, _, _, C, _ = self._model.matrices
        count = max(len(self._steps.signals), 1)
        times = self._steps.dt * ladder(1, count, _RATIO)
        outputs = []
        fields = []
        with collective(self._fields.comm):
            for shift in _STEPS / times:
                fine = self._fields.decay(self._mu, self._motion, shift, _STEPS)
                factor = self._model.solver.shifted_factor(self._mu, shift)
                small = self.coefficients
                for _ in range(_STEPS):
                    small = factor.solve(np.r_[0, shift * (M @ small)][:, None])[1:, 0]
                outputs.append(np.abs(self._fields.outputs(self._mu, fine) - C @ small))
                fields.append(self._misfit(shift, fine, small))
        return _DecayErrors(times, np.array(outputs), np.array(fields))

    def _misfit(self, shift: float, motion: np.ndarray, coefficients: np.ndarray) -> float:
        """The share of a motion that some coefficients miss, in the norm of K + shift M."""
        lifted = np.r_[0, coefficients]
        return self._fields.relative_misfit(self._mu, shift, motion, lifted, self._model.rest)
