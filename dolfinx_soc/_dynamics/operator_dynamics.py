"""The dynamics of a compressed operator, which gains functions as its runs need them."""

from collections.abc import Callable

import numpy as np

from dolfinx_soc._dynamics import frequencies
from dolfinx_soc._dynamics.fine_check import FineCheck
from dolfinx_soc._dynamics.frequencies import check_sweep
from dolfinx_soc._dynamics.interface import Stepped, Steps
from dolfinx_soc._dynamics.ports import Ports
from dolfinx_soc._dynamics.projection import Projection
from dolfinx_soc._dynamics.reduction import Reduction
from dolfinx_soc._dynamics.system import PROMISES, Damping
from dolfinx_soc._dynamics.transients import Transient
from dolfinx_soc._fine import values_of
from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._support import agreed, warn

#: A result is mended at most so often.
_TURNS = 8
#: Up to this ελ, with ε the compression error, an eigenvalue λ is within a few percent.
_WELL_RESOLVED = 0.3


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
        self._check = FineCheck(self._reduction)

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
        self._refine()
        return self._reduction.for_all_times()

    def transient(self, steps: Steps, changed: Projection | None) -> Stepped:
        """It is checked and mended, unless the matrices are the user's."""
        with agreed(self.comm):
            unknowns = self._reduction.model.unknowns
            fields = np.array([values_of(unknowns, u, "initial") for u in steps.initial])
        if changed:
            run = Transient(self._reduction, changed, steps, fields)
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
        outputs = run.outputs[:, : len(run.projection.matrices.C)]
        unknowns = self._reduction.model.unknowns
        return Stepped(outputs, lambda index: unknowns.function(*run.field(index)))

    def harmonic(
        self, omegas: np.ndarray, order: int, damping: Damping, changed: Projection | None
    ) -> np.ndarray:
        """The responses, checked and mended unless the matrices are the user's."""
        factors = frequencies.factors(omegas, order, damping)
        highest = np.abs(omegas).max(initial=0) * (order == 1)
        if order == 2 and not changed and self._is_beyond_basis(np.abs(factors[1] / factors[0])):
            self._refine()
        for turn in range(_TURNS + 1):
            projection = changed or self._reduction.for_frequencies(highest)
            responses, resonance = frequencies.responses(
                self.comm, projection, self.conditions, omegas, order, damping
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

    def _run_and_check(self, steps: Steps, fields: np.ndarray) -> tuple[Transient, str | None]:
        """With any warning. Remedies that serve every input come before the run's own."""
        before = None
        is_careful = False
        best: tuple[float, Transient] | None = None
        for turn in range(_TURNS + 1):
            reduction = self._reduction
            if steps.order == 1:
                projection = reduction.for_steps(steps.dt, fields, is_careful)
            else:
                projection = reduction.for_frequencies(0)
            run = Transient(reduction, projection, steps, fields)
            if not run.outputs.size:
                return run, None
            decay = run.check_decay(self._check, turn)
            # For faint outputs the transform overstates the error. How far they moved does not.
            is_settled = decay.excess <= 1 or (before is not None and run.distance(before) <= 1)
            phases = run.check_phases(self._check) if steps.order == 2 else decay._replace(excess=0)
            if is_settled and phases.excess <= 1:
                are_steps_off = run.check_steps() > 1
                return run, "An output" + _unsettled_warning(1, False) if are_steps_off else None
            # A new function may add a mode that rings with the steps.
            if best is None or phases.excess <= best[0]:
                best = phases.excess, run
            before = None
            if turn == _TURNS:
                break
            if steps.order == 1 and not is_careful:
                is_careful = True
                if reduction.for_steps(steps.dt, fields, is_careful) is not projection:
                    continue
            if phases.excess > 1 and self._refine():
                continue
            failed = [
                v.functions
                for v, is_fine in ((decay, is_settled), (phases, phases.excess <= 1))
                if not is_fine
            ]
            if not reduction.add_functions(np.vstack(failed)):
                break
            before = run
        warning = "An output" + _unsettled_warning(steps.order, phases.excess > 1)
        if steps.order == 2 and not projection.is_exact_in_time:
            warning += " A model of this size is not diagonalised, so a shorter `dt` may help too."
        return best[1] if best else run, warning

    def _is_beyond_basis(self, shifts: np.ndarray) -> bool:
        """Whether waves with these ω² are so short that finer coarse cells serve them better."""
        enough = _WELL_RESOLVED / max(
            shifts.max(initial=0) + self._reduction.model.fine.shift, 1e-300
        )
        return self._reduction.resolution.sharpen(enough) > enough

    def _refine(self) -> bool:
        """Move to a finer default partition, if there is one."""
        finer = self._finer()
        self._finer = lambda: None
        if finer:
            self._reduction = Reduction(finer, self._reduction.ports)
            self._check = FineCheck(self._reduction)
        return finer is not None


def _unsettled_warning(order: int, is_for_waves: bool) -> str:
    """The end of a warning."""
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
