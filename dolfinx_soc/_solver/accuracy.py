"""Building a basis, and mending or growing it until the probes are content."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import shortest_path

from dolfinx_soc._fine import FineProblem, Polynomials, measure, require_room, with_soft_modes
from dolfinx_soc._patches import compression_bytes
from dolfinx_soc._solver import forecast
from dolfinx_soc._solver.forecast import LOOSEST_DIRICHLET
from dolfinx_soc._solver.galerkin_model import GalerkinModel
from dolfinx_soc._solver.groundwork import Groundwork, Setting
from dolfinx_soc._solver.probes import (
    POOR,
    error_and_target,
    is_dependent,
    quick_error,
    warn_of_rounding,
)
from dolfinx_soc._support import memory, warn

#: Residuals below this are rounding, or the floor of ε, and more layers do not lower them.
_RESIDUAL_FLOOR = 2e-11
#: Below this error a nearly dependent basis is not worth building again.
_WORTH_MENDING = 1e-4


def with_layers(fine: FineProblem, setting: Setting, layers: int) -> GalerkinModel:
    """Build with the user's layers, and warn if the result is poor."""
    everywhere = _affordable(fine, setting, layers)
    groundwork = _measured(fine, setting)
    return _checked(*GalerkinModel.build(groundwork, everywhere, setting.method.first_epsilon))


def with_tolerance(fine: FineProblem, setting: Setting) -> GalerkinModel:
    """Build with as many layers as each patch needs."""
    layers = _affordable(fine, setting, 2)
    groundwork = _measured(fine, setting)
    if fine.unknowns.coarse_dimension == 3 and _global_layers(groundwork, layers + 1) is None:
        # Here a layer is so dear that channels had better be measured at once.
        groundwork = _softened(groundwork, least_share=0.5) or groundwork
    return _grown(*_first_model(groundwork))


def rechecked(model: GalerkinModel, residuals: np.ndarray) -> GalerkinModel:
    """Check a model in which the patches with these residuals were rebuilt."""
    if model.target is None:
        return _checked(model, residuals)
    return model if quick_error(model) <= model.target else _grown(model, residuals)


def _first_model(groundwork: Groundwork) -> tuple[GalerkinModel, np.ndarray]:
    (margin, goal), setting = forecast.first_patches(groundwork), groundwork.setting
    layers = np.full(groundwork.fine.unknowns.partition.num_cells, margin)
    if (whole := _global_layers(groundwork, layers)) is not None:
        layers = whole
    return GalerkinModel.build(
        groundwork, layers, setting.method.first_epsilon, forecast.target(groundwork), goal
    )


def _global_layers(groundwork: Groundwork, layers: np.ndarray) -> np.ndarray | None:
    """Layers that span the domain, if that is cheaper than these and fits in memory."""
    if not forecast.is_global_cheaper(groundwork, layers):
        return None
    if _shortage(groundwork, np.full(len(layers), len(layers))):
        return None
    distances = shortest_path(groundwork.fine.unknowns.adjacency, "D", unweighted=True)
    return np.full(len(layers), int(distances[np.isfinite(distances)].max(initial=1)))


def _softened(groundwork: Groundwork, least_share: float) -> Groundwork | None:
    """This with the soft modes measured too, if it may be and that share of the cells has any."""
    fine, setting, before = groundwork.fine, groundwork.setting, groundwork.measurements
    if not setting.may_add_modes or before.num_modes.any():
        return None
    with setting.report.phase("modes"):
        after = with_soft_modes(before, fine.stiffness)
    softened = Groundwork(fine, after, setting)
    if (after.num_modes > 0).mean() <= least_share or _shortage(
        softened, np.full(len(after.num_modes), 2)
    ):
        return None
    setting.report.info("%d soft modes", after.num_modes.sum())
    return softened


def _mended(model: GalerkinModel, residuals: np.ndarray) -> tuple[GalerkinModel, np.ndarray, float]:
    """Raise ε while neighbours are so nearly dependent that it costs accuracy."""
    best = (model, residuals, quick_error(model))
    while best[2] > _WORTH_MENDING and model.epsilons is not None:
        if model.epsilons.max() >= 1 or not is_dependent(model):
            break
        model, residuals = GalerkinModel.build(
            model.groundwork, model.layers, 100 * model.epsilons, model.target
        )
        if (error := quick_error(model)) < best[2]:
            best = (model, residuals, error)
        elif best[2] < POOR:  # a lost basis may take several steps to show any gain
            break
    return best


def _checked(model: GalerkinModel, residuals: np.ndarray) -> GalerkinModel:
    """Warn if a basis is poor."""
    model, _, error = _mended(model, residuals)
    if not warn_of_rounding(model) and (error > POOR or model.coarse.shift):
        state = "nearly dependent" if model.coarse.shift or is_dependent(model) else "poor"
        warn(
            f"The basis is {state}: localization causes a relative energy error of at least "
            f"{error:.1e}. Compress with more `layers`, or leave `layers` out to have them "
            "chosen; or iterate with solve(L, rtol=...)."
        )
    return model


def _grown(model: GalerkinModel, residuals: np.ndarray) -> GalerkinModel:
    """Grow the patches with large residuals until the localization error meets its target."""
    setting, stalls, previous = model.setting, 0, np.inf
    is_super, may_soften = setting.method.localization == "super", True
    while True:
        is_exact, target = not (setting.tol or residuals.any()), model.target or 0.0
        if not (is_exact and (error := quick_error(model)) <= target):
            error, target = error_and_target(model)
        if error > target and is_dependent(model):
            before, (model, residuals, _) = model, _mended(model, residuals)
            error, target = (error, target) if model is before else error_and_target(model)
            del before
        setting.report.info(
            "up to %d layers: localization error %.1e, target %.1e",
            model.layers.max(),
            error,
            target,
        )
        model = model.with_target(max(target, error))
        if error <= target:
            warn_of_rounding(model)
            return model
        stalls = stalls + 1 if 0.8 * previous < error < POOR else 0
        grow = _largest(residuals, 0 if stalls else 0.5 * target / error)
        # A layer gains orders of magnitude when super-localized, and a factor of 2 to 4 if not.
        layers = model.layers + grow * (1 if is_super else math.ceil(math.log(error / target, 6)))
        whole = _global_layers(model.groundwork, layers) if grow.any() else None
        if whole is not None:
            model, residuals = GalerkinModel.build(
                model.groundwork, whole, setting.method.first_epsilon, target
            )
            continue
        if may_soften and error > max(previous / 4, LOOSEST_DIRICHLET):
            may_soften, softened = False, _softened(model.groundwork, least_share=0)
            if softened:
                (model, residuals), previous, stalls = _first_model(softened), np.inf, 0
                continue
        shortage = _shortage(model.groundwork, layers)
        is_dear = (
            not setting.tol and error < 10 * POOR and forecast.is_a_layer_dear(model.groundwork)
        )
        if shortage or is_dear or stalls == 2 or not grow.any():
            break
        model, new_residuals = model.rebuilt(model.groundwork, grow, layers, keep_epsilons=False)
        residuals, previous = np.where(grow, new_residuals, residuals), error

    if not warn_of_rounding(model) and (shortage or setting.tol or error > LOOSEST_DIRICHLET):
        reason = "More layers do not help, because rounding has taken over: accept this error"
        if shortage:
            reason = f"More layers would need {shortage}: use more machines"
        elif is_dear:
            reason = "`solve` corrects it, for far less than a layer costs. For more, pass `tol`"
        warn(
            f"The basis has a localization error of {error:.1e}, above the target {target:.1e}. "
            f"{reason}, or iterate with solve(L, rtol=...)."
        )
    return model


def _largest(residuals: np.ndarray, fraction: float) -> np.ndarray:
    """The fewest patches to mend so that a fraction of the residuals' norm, and error, is left."""
    ascending = np.sort(residuals)
    norms = np.sqrt(np.cumsum(ascending**2))
    allowed = ascending[norms <= fraction * norms[-1]].max(initial=0)
    # The margin treats equal residuals alike, whatever their rounding.
    return residuals > max(0.999 * allowed, _RESIDUAL_FLOOR)


def _affordable(fine: FineProblem, setting: Setting, layers: int) -> np.ndarray:
    """These layers for every cell, unless the cells or the machine are too small."""
    unknowns, num_cells = fine.unknowns, fine.unknowns.partition.num_cells
    everywhere = np.full(num_cells, min(layers, num_cells))
    require_room(unknowns, Polynomials(setting.polynomials.degree))
    nbytes = compression_bytes(unknowns, setting.polynomials.count(unknowns), everywhere)
    cure = "Use fewer `layers`, a lower `degree`, a coarser mesh, or more machines"
    memory.require(fine.comm, nbytes, "This compression", cure)
    return everywhere


def _measured(fine: FineProblem, setting: Setting) -> Groundwork:
    with setting.report.phase("measure"):
        if setting.polynomials.with_rotations:
            with suppress(ValueError):  # cells that are too small for rotations do without
                return Groundwork(
                    fine, measure(fine.unknowns, setting.polynomials, fine.mass), setting
                )
            setting = replace(setting, polynomials=Polynomials(0))
        return Groundwork(fine, measure(fine.unknowns, setting.polynomials, fine.mass), setting)


def _shortage(groundwork: Groundwork, layers: np.ndarray) -> str | None:
    unknowns, per_cell = groundwork.fine.unknowns, groundwork.measurements.offsets[-1] / len(layers)
    return memory.shortage(unknowns.comm, compression_bytes(unknowns, per_cell, layers))
