"""Probing a basis with loads that it should solve exactly.

The ideal basis solves every piecewise constant load, and any Dirichlet data, without error.
So whatever error is left on them is due to localization.
"""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_soc._fine import assemble_load
from dolfinx_soc._host import elements, geometry
from dolfinx_soc._solver.forecast import LOOSEST, LOOSEST_DIRICHLET, TIGHTEST
from dolfinx_soc._solver.galerkin_model import GalerkinModel
from dolfinx_soc._solver.iteration import error_above, error_at_least, error_beside
from dolfinx_soc._support import anywhere, dot, petsc, warn

#: The smooth probe is exp(slope · x), with the mesh's longest side scaled to 1.
_SLOPE = np.array([1.0, 0.7, 0.5])
#: With fixed layers, a relative error above this is worth a warning.
POOR = 0.03


def error_and_target(model: GalerkinModel) -> tuple[float, float]:
    """The localization error of the probe that is furthest from its target, and that target."""
    with model.setting.report.phase("probe"):
        probes, tol = _probes(model), model.setting.tol
        targets = [tol or 0.0] * 2
        if (
            tol is None
            and model.measurements.num_modes.any()
            and model.unknowns.coarse_dimension == 3
        ):
            targets = [POOR] * 2  # `solve` iterates the rest away, for far less than a third layer
        elif tol is None:
            # What the coarse cells leave of a smooth load, with any number of layers.
            detail = _smooth_load(model) - _stepped_load(model)
            target = float(
                np.clip(0.5 * error_at_least(model, detail) / probes[0][1], TIGHTEST, LOOSEST)
            )
            targets = [target, min(target, LOOSEST_DIRICHLET)]
        pairs = [
            (error_beside(model, residual, target * norm) / norm, target)
            for (residual, norm), target in zip(probes, targets, strict=False)
        ]
    return max(pairs, key=lambda pair: pair[0] / pair[1])


def quick_error(model: GalerkinModel) -> float:
    """A cheap lower bound for the relative localization error, sharp where that is poor."""
    with model.setting.report.phase("probe"):
        return max(
            error_above(model, residual, POOR * norm) / norm for residual, norm in _probes(model)
        )


def is_dependent(model: GalerkinModel) -> bool:
    """Whether the scaled coarse matrix has an eigenvalue far below what its order explains."""
    coarse, comm = model.coarse, model.comm
    start = coarse.basis.ranges[comm.rank]
    x = np.cos(np.arange(start, start + coarse.basis.num_owned) ** 2.0)
    for _ in range(4):
        x = petsc.solve(coarse.solver, x / np.sqrt(dot(comm, x, x)))
    across = model.unknowns.partition.num_cells ** (1 / model.fine.V.mesh.topology.dim)
    return np.sqrt(dot(comm, x, x)) > 1e4 * across ** (2 * model.fine.order)


def warn_of_rounding(model: GalerkinModel) -> bool:
    """Warn if rounding in the fine matrix itself, which no solver can undo, spoils solutions."""
    load = _stepped_load(model)
    x = model.coarse.apply(load)
    diagonal_energy = dot(model.comm, x, petsc.diagonal(model.fine.matrix) * x)
    rounding = 1e-16 * diagonal_energy / abs(dot(model.comm, x, load))
    if rounding > LOOSEST:
        warn(
            f"The fine matrix is so ill-conditioned that rounding alone may change solutions by "
            f"{rounding:.0%}. Use a coarser fine mesh, a lower element degree, or a larger shift."
        )
    return rounding > LOOSEST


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
        (values,) = elements.owned_values(V, lambda x: np.exp((x.T - origin) @ slope).T[None])
        values = values.repeat(V.dofmap.index_map_bs)
        return model.unknowns.restrict(petsc.multiply(mass.full, values))
    slope, origin = (fem.Constant(V.mesh, values) for values in _exponent(model))
    f, v = ufl.exp(ufl.dot(slope, ufl.SpatialCoordinate(V.mesh) - origin)), ufl.TestFunction(V)
    components = sum(v[i] if i else v for i in np.ndindex(v.ufl_shape))
    return assemble_load(model.unknowns, model.unknowns.compiler.own(f * components * ufl.dx))
