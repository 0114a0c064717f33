"""The protocols of the dynamics behind a `ReducedModel`, and of a parametric model's mesh."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_soc._dynamics.ports import Ports
from dolfinx_soc._dynamics.projection import Projection
from dolfinx_soc._dynamics.system import Damping, Steps


class Stepped(NamedTuple):
    """The outputs of a finished transient, and a way to its fields."""

    outputs: np.ndarray  # with the axes (steps, outputs)
    function: Callable[[int], fem.Function]  # the field after a step


class Dynamics(Protocol):
    """An operator with its ports, or a parametric model at some parameters.

    Where a method takes `changed`, that is the user's own system in the space of `whole`.

    Attributes:
        comm: The ranks that make each run together.
    """

    comm: MPI.Comm

    @property
    def size(self) -> int:
        """The number of functions that the model has so far."""

    @property
    def ports(self) -> Ports:
        """The inputs and outputs."""

    def require_order(self, order: int) -> None:
        """Refuse an order in time that the model is not made for. It does not communicate."""

    def whole(self) -> Projection:
        """The projection with the functions for every time scale, whose matrices the user gets."""

    def transient(self, steps: Steps, changed: Projection | None) -> Stepped:
        """Step through time, and warn if the result may be off."""

    def harmonic(
        self, omegas: np.ndarray, order: int, damping: Damping, changed: Projection | None
    ) -> np.ndarray:
        """The responses as (frequencies, outputs, inputs), with a warning if they may be off."""


class OnMesh(Protocol):
    """A parametric model's space on its mesh. A *motion* is a field less the state of rest."""

    comm: MPI.Comm

    def functions(self, mu: np.ndarray, coefficients: np.ndarray) -> list[fem.Function]:
        """A function for each column of coefficients, with the Dirichlet values for μ."""

    def subtract(self, u: fem.Function, coefficients: np.ndarray) -> np.ndarray:
        """A user's initial field on the unknowns, less a function of the space."""

    def momenta(self, mu: np.ndarray, x: np.ndarray) -> np.ndarray:
        """ΦᵀMx for a motion x and the space's functions Φ, on every rank."""

    def relative_misfit(
        self,
        mu: np.ndarray,
        shift: float,
        x: np.ndarray,
        coefficients: np.ndarray,
        rest: np.ndarray,
    ) -> float:
        """The share of a motion x that some coefficients miss, in the norm of K + shift M."""

    def decay(self, mu: np.ndarray, x: np.ndarray, shift: float, steps: int) -> np.ndarray:
        """A motion x after some implicit Euler steps of 1 / shift, on the fine mesh."""

    def outputs(self, mu: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The outputs of a motion x, on every rank."""


_Fields = TypeVar("_Fields", bound=OnMesh)


def require_mesh(fields: _Fields | None, name: str) -> _Fields:
    """The model's space on its mesh. A loaded model has none, and its use `name` is refused."""
    if fields is None:
        raise ValueError(
            f"A loaded model has no mesh, which `{name}` needs. Build it with `parametric`."
        )
    return fields
