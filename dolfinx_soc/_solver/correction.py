"""Finding what the basis misses of a load, and adding it."""

import numpy as np

from dolfinx_soc._patches import Shares, patch_cells
from dolfinx_soc._solver.galerkin_model import GalerkinModel
from dolfinx_soc._solver.gauge import Gauge
from dolfinx_soc._solver.iteration import PROMISED, refine
from dolfinx_soc._support import concatenate, offsets_of, warn

#: Once a solution needs iterating, a digit more than is promised costs little.
_AIM = PROMISED / 10
#: Correctors are cheaper than iterating while their patches cover at most this share.
_LOCAL = 0.2


def corrected_solutions(
    model: GalerkinModel, loads: np.ndarray, dirichlet: np.ndarray, max_iterations: int
) -> np.ndarray:
    """The solution for each row of loads, to within 1% or with a warning."""
    xs, whole_loads = model.solve(loads, dirichlet)
    rough, local = [], {}
    for i, (x, load, whole) in enumerate(zip(xs, loads, whole_loads, strict=True)):
        product = model.times(x)
        gauge, residual = Gauge(model, x, dirichlet, product), whole - product
        if (energies := gauge.culprits(residual, PROMISED)) is None:
            continue
        # Layers that the user fixed are the user's choice of speed over accuracy.
        if model.target is None and gauge.is_within(model.groundwork.unmeasured(load), PROMISED):
            continue
        rough.append(i)
        if (part := _local_part(model, gauge, load, energies)) is not None:
            local[i] = part

    if local:
        rows = list(local)
        xs[rows] += _correctors(model, np.array(list(local.values())))
        xs[rows] += model.coarse.apply(whole_loads[rows] - model.times(xs[rows]))
    for i in rough:
        if i in local:
            product = model.times(xs[i])
            if Gauge(model, xs[i], dirichlet, product).is_within(
                whole_loads[i] - product, PROMISED
            ):
                continue
        refined = refine(model, xs[i], whole_loads[i], dirichlet, _AIM, max_iterations)
        xs[i] = refined.x
        if not refined.has_converged:
            warn(
                f"The solution's error may be above {PROMISED:.0%}: {refined.num_steps} CG steps "
                "did not settle it. Raise `max_iterations`, or compress with more `layers` or a "
                "lower contrast."
            )
    return xs


def _local_part(
    model: GalerkinModel, gauge: Gauge, load: np.ndarray, energies: np.ndarray
) -> np.ndarray | None:
    """The load in the cells that cause nearly all of the error, if those are few."""
    free_cells, unknowns = model.groundwork.free_cells(), model.unknowns
    if free_cells is None:
        return None
    energies = concatenate(model.comm, energies)
    ascending = np.sort(energies)
    harmless = ascending[np.cumsum(ascending) <= (PROMISED / 2 * gauge.energy) ** 2].max(initial=0)
    part = load * free_cells.unknowns_of(energies[unknowns.cells] > 1.001 * harmless)
    centres = np.flatnonzero(concatenate(model.comm, unknowns.in_homes(part[None] != 0)))
    if not 0 < len(centres) <= _LOCAL * len(energies):
        return None
    covered = np.unique(patch_cells(unknowns.adjacency, centres, model.layers[centres]).indices)
    return part if len(covered) <= _LOCAL * len(energies) else None


def _correctors(model: GalerkinModel, loads: np.ndarray) -> np.ndarray:
    """The corrector of each row, from one sweep in which the loads share cells and patches."""
    unknowns = model.unknowns
    is_loaded = unknowns.in_homes(loads != 0)
    counts = concatenate(model.comm, is_loaded.sum(axis=1))
    rows = {
        cell: loads[:, unknowns.rows(cell)][is_loaded[cell - unknowns.cells.start]]
        for cell in unknowns.cells
        if counts[cell]
    }
    shares = model.correctors(Shares(offsets_of(counts), rows))
    return shares.combine(1.0 * np.equal.outer(np.arange(len(loads)), np.nonzero(is_loaded)[1]))
