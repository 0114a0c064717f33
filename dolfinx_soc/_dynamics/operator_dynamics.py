"""The dynamics of a compressed operator, which gains functions as its runs need them."""

from collections.abc import Callable

import numpy as np

from dolfinx_soc._dynamics import frequencies
from dolfinx_soc._dynamics.interface import Stepped, Steps
from dolfinx_soc._dynamics.ports import Ports
from dolfinx_soc._dynamics.projection import Projection
from dolfinx_soc._dynamics.reduction import Reduction
from dolfinx_soc._dynamics.system import Damping
from dolfinx_soc._dynamics.transients import stepped
from dolfinx_soc._fine import values_of
from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._support import agreed, warn


class OperatorDynamics:
    """The `Dynamics` of a model with ports.

    Args:
        model: The operator's.
        ports: Its inputs and outputs.
        finer: Gives the model on a finer default partition, if there is one.
    """

    def __init__(
        self, model: GalerkinModel, ports: Ports, finer: Callable[[], GalerkinModel | None]
    ):
        self.comm = model.comm
        self.shape = len(ports.outputs), len(ports.inputs)
        self._finer = finer
        with model.options.report.phase("reduce"):
            self._reduction = Reduction(model, ports)

    @property
    def size(self) -> int:
        """The number of functions so far."""
        return self._reduction.size

    @property
    def conditions(self) -> np.ndarray:
        """Which inputs are Dirichlet conditions."""
        return self._reduction.conditions

    @property
    def outputs_at_rest(self) -> np.ndarray:
        """Those at zero signals."""
        return self._reduction.outputs_at_rest

    def require_order(self, order: int) -> None:
        """It takes both."""

    def whole(self) -> Projection:
        """On the finest default partition, since it may be used for any frequency."""
        self._has_refined()
        return self._reduction.for_all_times()

    def transient(self, steps: Steps, changed: Projection | None) -> Stepped:
        """With more functions where the first run is in doubt."""
        signals, dt, order, damping, initial = steps
        with agreed(self.comm):
            unknowns = self._reduction.model.unknowns
            fields = np.array([values_of(unknowns, u, "initial") for u in initial])
        projection = None
        for is_careful in (False, True):
            reduction, before = self._reduction, projection
            if changed or order == 2:
                projection = changed or reduction.for_frequencies(0)
            else:
                projection = reduction.for_steps(dt, fields, is_careful)
            if projection is before:
                break
            outputs, field, doubt = stepped(
                reduction, projection, signals, dt, order, damping, fields
            )
            if not doubt or changed or (order == 2 and not self._has_refined()):
                break
        if doubt:
            warn(doubt)
        return Stepped(outputs, lambda index: reduction.model.unknowns.function(*field(index)))

    def harmonic(
        self, omegas: np.ndarray, order: int, damping: Damping, changed: Projection | None
    ) -> np.ndarray:
        """Likewise."""
        stiffness, mass = frequencies.factors(omegas, order, damping)
        while order == 2 and (
            doubt := self._reduction.resolution.doubt_of_responses(omegas, -mass / stiffness)
        ):
            if changed or not self._has_refined():
                warn(doubt)
                break
        reduction, highest = self._reduction, np.abs(omegas).max(initial=0) * (order == 1)
        projection = changed or reduction.for_frequencies(highest)
        responses = frequencies.responses(
            self.comm, projection, self.conditions, omegas, order, damping
        )
        if order == 1:
            frequencies.warn_if_faint(self.comm, projection, omegas, responses, reduction.noise())
        return responses

    def _has_refined(self) -> bool:
        """Move to a finer default partition, if there is one."""
        finer, self._finer = self._finer(), lambda: None
        if finer:
            self._reduction = Reduction(finer, self._reduction.ports)
        return finer is not None
