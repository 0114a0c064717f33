"""A compression: plan, build, check, and at most one remedy. Only a user's `tol` keeps going."""

from dataclasses import replace

import numpy as np

from dolfinx_soc._fine import FineProblem
from dolfinx_soc._model import GalerkinModel, Options
from dolfinx_soc._partition import even_partition
from dolfinx_soc._planning.plan import POOR, build_first, default_target, first_plan, remedy
from dolfinx_soc._planning.probes import is_dependent, localization_error, rounding_error
from dolfinx_soc._support import tuning, warn

#: The share of a solution that rounding may take without a warning.
_ROUNDING = 1e-2
#: A `tol` is given up after this many remedies in a row without gain.
_TRIES = 2
#: A remedy has no gain if it leaves this share of the error.
_NO_GAIN = 0.8


def build_model(fine: FineProblem, options: Options, layers: int | None) -> GalerkinModel:
    """Build and check a model, with the user's layers or with chosen ones."""
    return check_and_mend(*build_first(first_plan(fine, options, layers)))


def on_finer_cells(model: GalerkinModel, for_modes: bool = False) -> GalerkinModel | None:
    """Rebuild a model on the finest default partition.

    Returns None if the model is stale, or did not take a coarser default partition.

    A model that is only `for_modes` is not probed or mended: eigenvalues have their own check.
    """
    fine = model.fine
    options = model.options
    if options.finest_cells is None or fine.is_stale():
        return None
    partition = even_partition(fine.V.mesh, options.finest_cells)
    finer = FineProblem(fine.forms, partition, model.unknowns.periodic)
    layers = int(model.layers.max()) if options.has_fixed_layers else None
    # With a shift, an eigenvalue may be a small difference of large energies.
    target = tuning.target_for_modes if for_modes and not fine.shift else None
    plan = first_plan(finer, replace(options, finest_cells=None), layers, target)
    return build_first(plan)[0] if for_modes else check_and_mend(*build_first(plan))


def check_and_mend(model: GalerkinModel, residuals: np.ndarray) -> GalerkinModel:
    """Probe a model whose patches have these residuals, mend it if need be, and warn."""
    tol = model.options.tol
    target = model.target
    has_fixed_layers = model.options.has_fixed_layers
    if has_fixed_layers and is_dependent(model):  # which is all that can be mended then
        target = default_target(model.unknowns)
    error = localization_error(model, target)
    stalls = 0
    while error > target and stalls < _TRIES and (plan := remedy(model, residuals, error)):
        other, residuals = GalerkinModel.build(plan, model, residuals)
        before = error
        error = localization_error(other, target)
        stalls = stalls + 1 if POOR > error > _NO_GAIN * before else 0
        model, error = (other, error) if tol or error <= before else (model, before)
        if not tol:
            break
    if warning := _warning_for(model, error):
        warn(warning)
    # What could not be reached is not tried for again after an update.
    return model if has_fixed_layers else model.with_target(max(target, error))


def _warning_for(model: GalerkinModel, error: float) -> str | None:
    """The text of a warning about a finished basis with this error, or None if it is sound."""
    tol = model.options.tol
    if (rounding := rounding_error(model)) > _ROUNDING:
        return (
            f"The fine matrix is so ill-conditioned that rounding alone may change solutions by "
            f"{rounding:.0%}. Use a coarser fine mesh, a lower element degree, or a larger shift."
        )
    if tol and error > tol:
        cause = "More layers do not lower it, or do not fit in memory"
        if model.problem.accuracy:
            cause = "More samples do not lower it"
        elif model.is_global:
            cause = "The basis is global, so that is rounding"
        return (
            f"The basis has an error of {error:.1e} where `tol` is {tol:.1e}. {cause}. "
            "Pass a larger `tol`, or iterate with solve(L, rtol=...)."
        )
    if tol or error <= POOR:
        return None
    cure = "`solve` iterates that away, but other results have it. For a better basis pass `tol`"
    if model.options.has_fixed_layers:
        cure = "Compress with more `layers`, or leave `layers` out to have them chosen"
    return (
        f"The basis is {'nearly dependent' if is_dependent(model) else 'poor'}: localization "
        f"causes a relative energy error of at least {error:.1e}. {cure}."
    )
