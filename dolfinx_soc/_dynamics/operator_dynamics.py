"""The dynamics of a compressed operator, which gains functions as its runs need them."""

from collections.abc import Callable, Iterator

import numpy as np

from dolfinx_soc._dynamics import frequencies
from dolfinx_soc._dynamics.fine_check import FineCheck
from dolfinx_soc._dynamics.interface import Stepped
from dolfinx_soc._dynamics.operator_run import OperatorRun, RunVerdict
from dolfinx_soc._dynamics.port_columns import PortColumns
from dolfinx_soc._dynamics.ports import Ports
from dolfinx_soc._dynamics.projection import Projection
from dolfinx_soc._dynamics.promises import PROMISES
from dolfinx_soc._dynamics.reduction import Reduction
from dolfinx_soc._dynamics.sweep_check import check_sweep
from dolfinx_soc._dynamics.system import Damping, Steps
from dolfinx_soc._fine import values_of
from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._support import agreed, warn

#: The most times that one result is mended.
_TURNS = 8
#: Up to this ελ, with ε the compression error, an eigenvalue λ is within a few percent.
_WELL_RESOLVED = 0.3


class OperatorDynamics:
    """The `Dynamics` of a compressed operator with inputs and outputs.

    Args:
        model: The operator's fine problem and basis.
        columns: The inputs and outputs.
        finer: Gives the model on a finer default partition, if there is one.
    """

    def __init__(
        self, model: GalerkinModel, columns: PortColumns, finer: Callable[[], GalerkinModel | None]
    ):
        self.comm = model.comm
        self._finer = finer
        with model.options.report.phase("reduce"):
            self._reduction = Reduction(model, columns)
        self._check = FineCheck(self._reduction)

    @property
    def size(self) -> int:
        """The number of functions that the model has so far."""
        return self._reduction.size

    @property
    def ports(self) -> Ports:
        """The inputs and outputs."""
        return self._reduction.ports

    def require_order(self, order: int) -> None:
        """Refuse nothing, since an operator's model has both orders in time."""

    def whole(self) -> Projection:
        """The projection for every time scale, on the finest default partition."""
        self._refine()
        return self._reduction.for_all_times()

    def transient(self, steps: Steps, changed: Projection | None) -> Stepped:
        """Step through time. The run is checked and mended, unless the matrices are the user's."""
        with agreed(self.comm):
            unknowns = self._reduction.model.unknowns
            fields = np.array([values_of(unknowns, u, "initial") for u in steps.initial])
        if changed:
            run = OperatorRun(self._reduction, changed, steps, fields)
            warning = None
        else:
            run, warning = self._run_and_check(steps, fields)
        # Diffusion soon forgets what is missing, and the check has seen the rest.
        kept = np.exp(-steps.dt / self._reduction.resolution.epsilon) if changed else 0
        if (missed := run.missed * (kept if steps.order == 1 else 1)) > PROMISES[1]:
            warning = (
                f"The basis misses {missed:.1%} of the initial state, which is too rough for it. "
                "Smooth it, or compress with more coarse cells."
            )
        if warning:
            warn(warning)
        unknowns = self._reduction.model.unknowns
        return Stepped(run.trajectory.outputs, lambda index: unknowns.function(*run.field(index)))

    def harmonic(
        self, omegas: np.ndarray, order: int, damping: Damping, changed: Projection | None
    ) -> np.ndarray:
        """The responses as (frequencies, outputs, inputs).

        They are checked and mended, unless the matrices are the user's.
        """
        factors = frequencies.factors(omegas, order, damping)
        highest = np.abs(omegas).max(initial=0) * (order == 1)
        if order == 2 and not changed and self._is_beyond_basis(np.abs(factors[1] / factors[0])):
            self._refine()
        for turn in range(_TURNS + 1):
            projection = changed or self._reduction.for_frequencies(highest)
            responses, resonance = frequencies.responses(
                self.comm, projection, self.ports, omegas, order, damping
            )
            if changed or not responses.size:
                break
            verdict = check_sweep(
                self._check, projection, omegas, factors, responses, PROMISES[order], turn
            )
            if verdict.excess <= 1:
                break
            if turn == _TURNS or not self._reduction.add_functions(verdict.functions):
                if resonance is None:
                    waves = self._is_beyond_basis(-(factors[1] / factors[0]).real)
                    warn(
                        f"From ω = {verdict.where:.3g} the response"
                        + _unsettled_warning(order, waves)
                    )
                break
        if resonance is not None:
            frequencies.warn_of_resonance(resonance)
        return responses

    def _run_and_check(self, steps: Steps, fields: np.ndarray) -> tuple[OperatorRun, str | None]:
        """The first run that passes its checks, or else the best one, with any warning's text."""
        best = None
        least_excess = np.inf
        for run, verdict in self._attempts(steps, fields):
            if verdict.has_passed:
                are_steps_off = run.stepping_excess() > 1
                return run, "An output" + _unsettled_warning(1, False) if are_steps_off else None
            # The last run need not be the best: a new function may add a mode that rings.
            if best is None or verdict.phase_excess <= least_excess:
                best = run
                least_excess = verdict.phase_excess
        warning = "An output" + _unsettled_warning(steps.order, verdict.phase_excess > 1)
        if steps.order == 2 and not run.projection.is_exact_in_time:
            warning += " A model of this size is not diagonalised, so a shorter `dt` may help too."
        return best or run, warning

    def _attempts(
        self, steps: Steps, fields: np.ndarray
    ) -> Iterator[tuple[OperatorRun, RunVerdict]]:
        """Yield checked runs, and mend the model after each, until no remedy or turn is left."""
        earlier = None
        for turn in range(_TURNS + 1):
            if steps.order == 1:
                projection = self._reduction.for_steps(steps.dt, fields, is_careful=turn > 0)
            else:
                projection = self._reduction.for_frequencies(0)
            run = OperatorRun(self._reduction, projection, steps, fields)
            verdict = run.check(self._check, turn, earlier)
            yield run, verdict
            if turn == _TURNS:
                return
            if self._mend_for_all_inputs(steps, fields, projection, verdict):
                earlier = None
            elif self._reduction.add_functions(verdict.functions):
                earlier = run
            else:
                return

    def _mend_for_all_inputs(
        self, steps: Steps, fields: np.ndarray, failed: Projection, verdict: RunVerdict
    ) -> bool:
        """Add shifts for diffusion, or finer coarse cells for waves. Returns whether it could."""
        if steps.order == 1:
            return self._reduction.for_steps(steps.dt, fields, is_careful=True) is not failed
        return verdict.phase_excess > 1 and self._refine()

    def _is_beyond_basis(self, shifts: np.ndarray) -> bool:
        """Whether waves with these ω² are so short that finer coarse cells serve them better."""
        enough = _WELL_RESOLVED / max(
            shifts.max(initial=0) + self._reduction.model.fine.shift, 1e-300
        )
        return self._reduction.resolution.sharpen(enough) > enough

    def _refine(self) -> bool:
        """Move to a finer default partition. Returns whether there was one."""
        finer = self._finer()
        self._finer = lambda: None
        if finer:
            self._reduction = Reduction(finer, self._reduction.columns)
            self._check = FineCheck(self._reduction)
        return finer is not None


def _unsettled_warning(order: int, is_for_waves: bool) -> str:
    """The words after the subject, in the warning that a result has failed its check."""
    if is_for_waves:
        return (
            f" may be more than {PROMISES[order]:.0%} off: it has waves that are too short for the "
            "basis. Smooth the signals or add damping, or compress with more coarse cells."
        )
    return (
        f" may be more than {PROMISES[order]:.0%} off, and further functions did not settle it. "
        "Perhaps so little of the response reaches any output that it is lost in the model's "
        "error. Add an output nearer to the inputs to judge them by, or look at longer times."
    )
