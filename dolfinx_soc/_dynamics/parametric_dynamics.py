"""A parametric model at some parameters, in time: of order 1 with a `dt`, and 2 with `modes`."""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_soc._dynamics.diffusion import Diffusion
from dolfinx_soc._dynamics.interface import Stepped
from dolfinx_soc._dynamics.projection import Projection
from dolfinx_soc._dynamics.small_model import SmallModel
from dolfinx_soc._dynamics.system import Damping, Steps
from dolfinx_soc._dynamics.vibration import Vibration
from dolfinx_soc._evaluation import ModeSolver, TimeScales


class ParametricDynamics:
    """The `Dynamics` of a model at some parameters. Only fields need more than this process.

    Args:
        model: The parametric model at those parameters.
        scales: The times that the model was built for, if it has diffusion.
        modes: The model's solver for its modes, if it has vibration.
    """

    def __init__(self, model: SmallModel, scales: TimeScales | None, modes: ModeSolver | None):
        self.comm: MPI.Comm = MPI.COMM_SELF
        self._model = model
        self.size = len(model.B)
        self.ports = model.ports
        self._by_order: dict[int, Diffusion | Vibration] = {}
        if scales:
            self._by_order[1] = Diffusion(model, scales)
        if modes:
            self._by_order[2] = Vibration(model, modes)

    def require_order(self, order: int) -> None:
        """Refuse an order in time that the model was not built for."""
        if order == 2 and 2 not in self._by_order:
            raise ValueError(
                "This model is built for diffusion, and holds no waves. Pass order=1, or for "
                "vibration pass `modes` to `parametric`."
            )
        if order == 1 and 1 not in self._by_order:
            raise ValueError(
                "This model is built for vibration. Pass order=2, or for diffusion pass the "
                "shortest step to `parametric` as `dt`."
            )

    def whole(self) -> Projection:
        """The system with all the model's functions."""
        return self._whole

    def transient(self, steps: Steps, changed: Projection | None) -> Stepped:
        """Step through time, and warn if the result may be off."""
        return self._by_order[steps.order].transient(steps, changed)

    def harmonic(
        self, omegas: np.ndarray, order: int, damping: Damping, changed: Projection | None
    ) -> np.ndarray:
        """The responses as (frequencies, outputs, inputs), with a warning if they may be off."""
        return self._by_order[order].harmonic(omegas, damping, changed)

    @cached_property
    def _whole(self) -> Projection:
        shift = max(runs.shift for runs in self._by_order.values())
        return self._model.whole(shift)
