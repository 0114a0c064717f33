"""Probing a basis with loads that it should solve exactly, and growing it until it does.

The ideal basis solves every piecewise constant load, and any Dirichlet data, without error.
So whatever error is left on them is due to localization.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_soc._fine import FineProblem, Polynomials, assemble_load, measure, require_room
from dolfinx_soc._host import geometry
from dolfinx_soc._patches import memory
from dolfinx_soc._solver.galerkin_model import GalerkinModel
from dolfinx_soc._solver.groundwork import Groundwork, Setting
from dolfinx_soc._solver.iteration import energy_error, error_above
from dolfinx_soc._support import anywhere, dot, petsc, warn

#: The smooth probe is exp(slope · x), with the mesh's longest side scaled to 1.
_SLOPE = np.array([1.0, 0.7, 0.5])
#: With fixed layers, a relative error above this is worth a warning.
_POOR = 0.03
#: The range of the default target. Dirichlet data have no other error to be compared with.
_TIGHTEST, _LOOSEST, _LOOSEST_DIRICHLET = 1e-7, 1e-2, 1e-3
#: Residuals below this are rounding, or the floor of ε, and more layers do not lower them.
_RESIDUAL_FLOOR = 2e-11
#: Below this error a nearly dependent basis is not worth building again.
_WORTH_MENDING = 1e-4
_FIRST_LAYERS = 2


def with_layers(fine: FineProblem, setting: Setting, layers: int) -> GalerkinModel:
    """Build with the user's layers, and warn if the result is poor."""
    return _checked(*_build(fine, setting, layers))


def with_tolerance(fine: FineProblem, setting: Setting) -> GalerkinModel:
    """Build with as many layers as each patch needs."""
    return _grown(*_build(fine, setting, _FIRST_LAYERS))


def rechecked(model: GalerkinModel, residuals: np.ndarray) -> GalerkinModel:
    """Check a model in which the patches with these residuals were rebuilt."""
    if model.target is None:
        return _checked(model, residuals)
    return model if _quick_error(model) <= model.target else _grown(model, residuals)


def _mended(model: GalerkinModel, residuals: np.ndarray) -> tuple[GalerkinModel, np.ndarray, float]:
    """Raise ε while neighbours are so nearly dependent that it costs accuracy."""
    best = (model, residuals, _quick_error(model))
    while best[2] > _WORTH_MENDING and model.epsilons is not None:
        if model.epsilons.max() >= 1 or not _is_dependent(model):
            break
        model, residuals = GalerkinModel.build(
            model.groundwork, model.layers, 100 * model.epsilons, model.target
        )
        if (error := _quick_error(model)) < best[2]:
            best = (model, residuals, error)
        elif best[2] < _POOR:  # a lost basis may take several steps to show any gain
            break
    return best


def _checked(model: GalerkinModel, residuals: np.ndarray) -> GalerkinModel:
    """Warn if a basis is poor."""
    model, _, error = _mended(model, residuals)
    if not _warn_of_rounding(model) and (error > _POOR or model.coarse.shift):
        state = "nearly dependent" if model.coarse.shift or _is_dependent(model) else "poor"
        warn(
            f"The basis is {state}: localization causes a relative energy error of at least "
            f"{error:.1e}. Compress with more `layers`, or leave `layers` out to have them "
            "chosen; or iterate with solve(L, rtol=...)."
        )
    return model


def _grown(model: GalerkinModel, residuals: np.ndarray) -> GalerkinModel:
    """Grow the patches with large residuals until the localization error meets its target."""
    setting, stalls, previous = model.setting, 0, np.inf
    is_super = setting.method.localization == "super"
    while True:
        model, residuals, _ = _mended(model, residuals)
        error, target = _error_and_target(model)
        setting.report.info(
            "up to %d layers: localization error %.1e, target %.1e",
            model.layers.max(),
            error,
            target,
        )
        model = model.with_target(max(target, error))
        if error <= target:
            _warn_of_rounding(model)
            return model
        stalls = stalls + 1 if 0.8 * previous < error < _POOR else 0
        grow = _largest(residuals, 0 if stalls else 0.5 * target / error)
        # A layer gains orders of magnitude when super-localized, and a factor of 2 to 4 if not.
        layers = model.layers + grow * (1 if is_super else math.ceil(math.log(error / target, 6)))
        shortage = _shortage(model.fine, setting, layers)
        if shortage or stalls == 2 or not grow.any():
            break
        model, new_residuals = model.rebuilt(model.groundwork, grow, layers, keep_epsilons=False)
        residuals, previous = np.where(grow, new_residuals, residuals), error

    if not _warn_of_rounding(model) and (shortage or setting.tol or error > _LOOSEST_DIRICHLET):
        reason = (
            f"More layers would need {shortage}: use more machines"
            if shortage
            else "More layers do not help, because rounding has taken over: accept this error"
        )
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


def _quick_error(model: GalerkinModel) -> float:
    """A cheap lower bound for the relative localization error, sharp where that is poor."""
    with model.setting.report.phase("probe"):
        return max(
            error_above(model, residual, _POOR * norm) / norm for residual, norm in _probes(model)
        )


def _warn_of_rounding(model: GalerkinModel) -> bool:
    """Warn if rounding in the fine matrix itself, which no solver can undo, spoils solutions."""
    load = _stepped_load(model)
    x = model.coarse.apply(load)
    diagonal_energy = dot(model.comm, x, petsc.diagonal(model.fine.matrix) * x)
    rounding = 1e-16 * diagonal_energy / abs(dot(model.comm, x, load))
    if rounding > _LOOSEST:
        warn(
            f"The fine matrix is so ill-conditioned that rounding alone may change solutions by "
            f"{rounding:.0%}. Use a coarser fine mesh, a lower element degree, or a larger shift."
        )
    return rounding > _LOOSEST


def _build(fine: FineProblem, setting: Setting, layers: int) -> tuple[GalerkinModel, np.ndarray]:
    num_cells = fine.unknowns.partition.num_cells
    everywhere = np.full(num_cells, min(layers, num_cells))
    require_room(fine.unknowns, Polynomials(setting.polynomials.degree))
    if shortage := _shortage(fine, setting, everywhere):
        raise ValueError(
            f"This compression needs {shortage}. Use fewer `layers`, a lower `degree`, a coarser "
            "mesh, or more machines."
        )
    return GalerkinModel.build(_measured(fine, setting), everywhere, setting.method.first_epsilon)


def _measured(fine: FineProblem, setting: Setting) -> Groundwork:
    with setting.report.phase("measure"):
        if setting.polynomials.with_rotations:
            with suppress(ValueError):  # cells that are too small for rotations do without
                return Groundwork(
                    fine, measure(fine.unknowns, setting.polynomials, fine.mass), setting
                )
            setting = replace(setting, polynomials=Polynomials(0))
        return Groundwork(fine, measure(fine.unknowns, setting.polynomials, fine.mass), setting)


def _shortage(fine: FineProblem, setting: Setting, layers: np.ndarray) -> str | None:
    per_cell = setting.polynomials.count(fine.unknowns)
    return memory.shortage(fine.comm, memory.compression_bytes(fine.unknowns, per_cell, layers))


def _error_and_target(model: GalerkinModel) -> tuple[float, float]:
    """The localization error of the probe that is furthest from its target, and that target."""
    with model.setting.report.phase("probe"):
        probes, tol = _probes(model), model.setting.tol
        errors = [energy_error(model, residual)[1] / norm for residual, norm in probes]
        targets = [tol or 0.0] * 2
        if tol is None:
            # What the coarse cells leave of a smooth load, with any number of layers.
            detail = _smooth_load(model) - _stepped_load(model)
            residual = detail - model.times(model.coarse.apply(detail))
            target = np.clip(
                0.5 * energy_error(model, residual)[1] / probes[0][1], _TIGHTEST, _LOOSEST
            )
            targets = [target, min(target, _LOOSEST_DIRICHLET)]
    return max(zip(errors, targets, strict=False), key=lambda pair: pair[0] / pair[1])


def _probes(model: GalerkinModel) -> list[tuple[np.ndarray, float]]:
    """The residual and the energy norm of the solution, for a load and for the Dirichlet data."""
    dirichlet = model.fine.dirichlet_values()
    problems = [(_stepped_load(model), 0 * dirichlet)]
    if anywhere(model.comm, dirichlet.any()):
        problems.append((np.zeros(model.unknowns.size), dirichlet))
    probes = []
    for load, values in problems:
        x, load = model.solve(load, values)
        probes.append((load - model.times(x), model.fine.energy_norm(x, values)))
    return probes


def _exponent(model: GalerkinModel) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = geometry.bounding_box(model.fine.V.mesh)
    return _SLOPE[: len(lower)] / (upper - lower).max(), lower


def _stepped_load(model: GalerkinModel) -> np.ndarray:
    slope, origin = _exponent(model)
    centres = model.unknowns.layout.centres.T[model.unknowns.cells]
    return model.measurements.piecewise_constant_load(np.exp((centres - origin) @ slope))


def _smooth_load(model: GalerkinModel) -> np.ndarray:
    V, mass = model.fine.V, model.fine.mass
    if mass is not None:
        slope, origin = _exponent(model)
        x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : len(slope)]
        values = np.exp((x - origin) @ slope).repeat(V.dofmap.index_map_bs)
        return model.unknowns.restrict(petsc.multiply(mass.full, values))
    slope, origin = (fem.Constant(V.mesh, values) for values in _exponent(model))
    f, v = ufl.exp(ufl.dot(slope, ufl.SpatialCoordinate(V.mesh) - origin)), ufl.TestFunction(V)
    components = sum(v[i] if i else v for i in np.ndindex(v.ufl_shape))
    return assemble_load(model.unknowns, f * components * ufl.dx)


def _is_dependent(model: GalerkinModel) -> bool:
    """Whether the scaled coarse matrix has an eigenvalue far below what its order explains."""
    coarse, comm = model.coarse, model.comm
    start = coarse.basis.ranges[comm.rank]
    x = np.cos(np.arange(start, start + coarse.basis.num_owned) ** 2.0)
    for _ in range(4):
        x = petsc.solve(coarse.solver, x / np.sqrt(dot(comm, x, x)))
    across = model.unknowns.partition.num_cells ** (1 / model.fine.V.mesh.topology.dim)
    return np.sqrt(dot(comm, x, x)) > 1e4 * across ** (2 * model.fine.order)
