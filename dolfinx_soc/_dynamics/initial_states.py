"""The initial state of a parametric model's run, and what it costs that the model holds only some.

A model holds what its inputs cause, and so may miss most of another field. Its outputs are mostly
right even so, since it holds their adjoints, and the missed part decays. So a state that is missed
is not refused. It is left to decay on the fine mesh and in the model, and the two are compared.
"""

import math
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_soc._dynamics.interface import Steps
from dolfinx_soc._dynamics.projection import Matrices, project_in_mass
from dolfinx_soc._evaluation import SmallSolver, shifted
from dolfinx_soc._solvers import PROMISED
from dolfinx_soc._support import collective, require_same, warn

#: Each time at which the two are compared is at most this many times the last.
_RATIO = 8
#: The implicit Euler steps that reach it.
_STEPS = 4
#: Those steps average over time, and so may show only this share of the error's peak.
_SEEN = 0.5
_CURE = (
    "since it holds only what its inputs cause. Start from `model.solve` or an earlier run, or add "
    "an input whose steady state this field is."
)


class OnMesh(Protocol):
    """A parametric model's space on its mesh. A *motion* is a field less the state of rest."""

    comm: MPI.Comm

    def functions(self, coefficients: np.ndarray) -> list[fem.Function]:
        """A function for each column of coefficients."""

    def subtract(self, u: fem.Function, coefficients: np.ndarray) -> np.ndarray:
        """A user's initial field on the unknowns, less a function of the space."""

    def momenta(self, mu: np.ndarray, x: np.ndarray) -> np.ndarray:
        """ΦᵀMx, on every rank."""

    def relative_misfit(
        self,
        mu: np.ndarray,
        shift: float,
        x: np.ndarray,
        coefficients: np.ndarray,
        rest: np.ndarray,
    ) -> float:
        """What some coefficients miss of a motion x around the rest, in K + shift M."""

    def decay(self, mu: np.ndarray, x: np.ndarray, shift: float, steps: int) -> np.ndarray:
        """A motion x after some implicit Euler steps of 1 / shift, on the fine mesh."""

    def outputs(self, mu: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Those of a motion x, on every rank."""


_Fields = TypeVar("_Fields", bound=OnMesh)


def require_mesh(fields: _Fields | None, name: str) -> _Fields:
    """Refuse a call or an argument of this name on a parametric model that was loaded."""
    if fields is None:
        raise ValueError(
            f"A loaded model has no mesh, which `{name}` needs. Build it with `parametric`."
        )
    return fields


class _Errors(NamedTuple):
    """Those that an initial state causes, with a first axis for some times."""

    times: np.ndarray
    outputs: np.ndarray
    fields: np.ndarray  # relative, in energy


class InitialState:
    """The user's first field of a run, in a model's space. Its calls are collective.

    Args:
        fields: That space on the mesh.
        solver: The model's.
        mu: The parameters.
        matrices: For those, without the lifting.
        rest: The coefficients of the state of rest, with the lifting.
        steps: The run.

    Attributes:
        coefficients: Those that are nearest in the mass to the field less the rest.
    """

    def __init__(
        self,
        fields: OnMesh,
        solver: SmallSolver,
        mu: np.ndarray,
        matrices: Matrices,
        rest: np.ndarray,
        steps: Steps,
    ):
        self._fields = fields
        self._solver = solver
        self._mu = mu
        self._matrices = matrices
        self._rest = rest
        self._steps = steps
        with collective(fields.comm):
            require_same(fields.comm, mu=mu.tolist(), dt=steps.dt, signals=len(steps.signals))
            self._motion = fields.subtract(steps.initial[0], rest)
            momenta = fields.momenta(mu, self._motion)[1:]
            self.coefficients = project_in_mass(MPI.COMM_SELF, matrices.M, matrices.K, momenta)
            self._missed = self._misfit(1 / steps.dt, self._motion, self.coefficients)

    def check_outputs(self, scales: np.ndarray) -> None:
        """Warn if what is missed changes an output by too much of its scale."""
        if self._missed <= PROMISED:
            return
        if (worst := (self._errors.outputs / scales).max()) > _SEEN * PROMISED:
            warn(
                f"The outputs are about {worst:.1%} off. The model misses {self._missed:.1%} of "
                f"the initial state, {_CURE}"
            )

    def check_field(self, index: int) -> None:
        """Warn if too much of what is missed is left at the end of a step."""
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
    def _errors(self) -> _Errors:
        """By a fine factor for each of a few times, from the first step's end to the last one's."""
        M, _, _, C, _ = self._matrices
        count = max(len(self._steps.signals), 1)
        times = self._steps.dt * np.geomspace(1, count, 1 + math.ceil(math.log(count, _RATIO)))
        outputs = []
        fields = []
        with collective(self._fields.comm):
            for shift in _STEPS / times:
                fine = self._fields.decay(self._mu, self._motion, shift, _STEPS)
                factor = self._solver.factor(self._mu, shifted(shift))
                small = self.coefficients
                for _ in range(_STEPS):
                    small = factor.solve(np.r_[0, shift * (M @ small)][:, None])[1:, 0]
                outputs.append(np.abs(self._fields.outputs(self._mu, fine) - C @ small))
                fields.append(self._misfit(shift, fine, small))
        return _Errors(times, np.array(outputs), np.array(fields))

    def _misfit(self, shift: float, motion: np.ndarray, coefficients: np.ndarray) -> float:
        lifted = np.r_[0, coefficients]
        return self._fields.relative_misfit(self._mu, shift, motion, lifted, self._rest)
