"""Probing a basis with loads that it should solve exactly.

The ideal basis spans A⁻¹Cᵀg for every g, and so solves every piecewise constant load without
error. With their corrector it solves any Dirichlet data too. So whatever error is left on them is
due to localization.
"""

import numpy as np

from dolfinx_soc._fine import Lifting
from dolfinx_soc._host import geometry
from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._solvers import ReferenceNorms
from dolfinx_soc._support import dot, linalg

#: The probing load is exp(slope · x) on each cell, with the longest side as 1. This slope gives it
#: no symmetry.
_SLOPE = np.array([1.0, 0.7, 0.5])
#: A sound basis has a condition number within this factor of that of finite elements on its cells.
_SOUND = 1e4


def localization_error(model: GalerkinModel, target: float) -> float:
    """Measure the larger relative energy error of a probing load and the Dirichlet data.

    The result is an upper bound if it is below the target, and an estimate otherwise.
    """
    if model.is_global and not (model.options.tol or model.problem.accuracy):
        return 0.0
    fine = model.fine
    system = model.system

    def error_of(x: np.ndarray, load: np.ndarray, lifting: Lifting, least: float = 0.0) -> float:
        product = system.times(x)
        norm = max(ReferenceNorms(system, x, product, lifting).energy, least)
        return model.error_bounds(load + lifting.load - product).compare_with(target * norm) / norm

    with model.options.report.phase("probe"):
        load, x, softness = _solve_probe_load(model)
        error = error_of(x, load, Lifting())
        if not fine.is_homogeneous(dirichlet := fine.dirichlet_values()):
            lifting = fine.lifting(dirichlet)
            x = model.solve(0 * load, lifting)
            # Data that move the body rigidly count as a deformation of the same size.
            least = np.sqrt(softness * dot(model.comm, x, system.diagonal * x))
            error = max(error, error_of(x, 0 * load, lifting, least))
    model.options.report.info("up to %d layers: error %.1e", model.layers.max(), error)
    return error


def rounding_error(model: GalerkinModel) -> float:
    """The share of a solution that rounding in the fine matrix may take, with any solver."""
    return 1e-16 / _solve_probe_load(model)[2]


def is_dependent(model: GalerkinModel) -> bool:
    """Whether the scaled coarse matrix has an eigenvalue far below what its order explains."""
    coarse = model.coarse
    comm = model.comm
    start = coarse.basis.ranges[comm.rank]
    inverse, _ = linalg.power_iteration(
        coarse.solve_scaled,
        np.cos(np.arange(start, start + coarse.basis.num_owned) ** 2.0),
        steps=4,
        norm=lambda x: dot(comm, x, x) ** 0.5,
    )
    across = len(model.layers) ** (1 / model.fine.V.mesh.topology.dim)
    return bool(coarse.shift or inverse > _SOUND * across ** (2 * model.fine.order))


def _solve_probe_load(model: GalerkinModel) -> tuple[np.ndarray, np.ndarray, float]:
    """Solve for the probing load b in the basis. Returns b, x and x·Ax / x·diag(A)x."""
    lower, upper = geometry.bounding_box(model.fine.V.mesh)
    centres = (model.unknowns.layout.centres.T[model.unknowns.cells] - lower) / (
        upper - lower
    ).max()
    load = model.measurements.piecewise_constant_load(np.exp(centres @ _SLOPE[: len(lower)]))
    x = model.coarse.apply(load)
    on_diagonal = dot(model.comm, x, model.system.diagonal * x)
    return load, x, abs(dot(model.comm, x, load)) / on_diagonal
