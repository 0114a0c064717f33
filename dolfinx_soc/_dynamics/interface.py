"""What a `ReducedModel` asks of the functions behind it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_soc._dynamics.projection import Projection
from dolfinx_soc._dynamics.system import Damping


class Steps(NamedTuple):
    """What a transient is asked for."""

    signals: np.ndarray
    dt: float
    order: int
    damping: Damping
    initial: Sequence[fem.Function]  # none, the field, or the field and its velocity


class Stepped(NamedTuple):
    """A finished transient."""

    outputs: np.ndarray
    function: Callable[[int], fem.Function]  # the field after a step


class Dynamics(Protocol):
    """An operator with its ports, or a parametric model at some parameters.

    Where a method takes `changed`, that is the user's own system in the space of `whole`.

    Attributes:
        comm: The ranks that make each run together.
        shape: The numbers of outputs and of inputs.
    """

    comm: MPI.Comm
    shape: tuple[int, int]

    @property
    def size(self) -> int:
        """The number of functions so far."""

    @property
    def conditions(self) -> np.ndarray:
        """Which inputs are Dirichlet conditions, by their position."""

    @property
    def outputs_at_rest(self) -> np.ndarray:
        """Those at zero signals."""

    def require_order(self, order: int) -> None:
        """Refuse an order in time that it is not made for. It does not communicate."""

    def whole(self) -> Projection:
        """With the functions for any use of the matrices."""

    def transient(self, steps: Steps, changed: Projection | None) -> Stepped:
        """Step through time, and warn if the result may be off."""

    def harmonic(
        self, omegas: np.ndarray, order: int, damping: Damping, changed: Projection | None
    ) -> np.ndarray:
        """The responses, indexed [frequency, output, input], likewise."""
