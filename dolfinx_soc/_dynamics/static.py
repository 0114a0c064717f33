"""What the basis misses of loads' static responses: their correctors A⁻¹b - Ψ(ΨᵀAΨ)⁻¹Ψᵀb.

They are the static correction of modal analysis, and come from patches where that is cheaper.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._basis import Block, Blocks, blocks_of, number_functions
from dolfinx_soc._dynamics.brief_solver import BriefSolver
from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._patches import LocalLoads, patch_cells
from dolfinx_soc._support import allreduce, concatenate, dot, memory, offsets_of, petsc

#: The factor by which a fine solve aims below the tolerance, since further digits are cheap there.
_BETTER = 20
#: The cost of a function that spans the mesh, as a share of a sweep of the whole domain.
_FINE_SOLVE_COST = 0.2
#: The cost of one more load in every cell, as a share of a sweep of the whole domain.
_LOAD_COST = 0.3
#: The cost of a sweep, in fine solves, where patches are not local and it has to sample anew.
_SAMPLING = 50


def static_correctors(
    model: GalerkinModel,
    solver: BriefSolver,
    loads: sp.csr_array,
    liftings: sp.csc_array,
    tolerance: float,
) -> Blocks:
    """A corrector for each load, with which the basis solves that load to a tolerance.

    Args:
        model: The fine problem and its basis.
        solver: Solves for the loads that patches do not serve.
        loads: With the axes (unknowns, loads). They include what the liftings cause.
        liftings: Dirichlet values, with the axes (degrees of freedom, loads).
        tolerance: For the relative error in energy.
    """
    unknowns = model.unknowns
    count = loads.shape[1]
    local_loads = dict(blocks_of(unknowns, loads))
    cells = cells_of(model, local_loads, count)
    centres = dict(enumerate(np.split(cells.indices, cells.indptr[1:-1])[:count]))
    swept = np.isin(np.arange(count), _worth_a_sweep(model, centres))
    parts: list[tuple[int, Block]] = []
    # Unlike the basis's, a corrector's error is not amplified, so two layers may do.
    for most in sorted({min(2, model.layers.max()), model.layers.max()}) if swept.any() else ():
        layers = np.minimum(model.layers, most)
        correctors = number_functions(
            unknowns, count, _from_patches(model, local_loads, swept, layers)
        )
        if _error_of_a_mixture(model, loads, correctors, swept, tolerance) <= tolerance:
            parts = list(correctors.blocks.items())
            break
    else:
        swept[:] = False

    others = np.flatnonzero(~swept & (np.diff(cells.indptr) > 0))
    columns = loads.tocsc()
    job = f"A model with {len(others)} inputs and outputs that need the whole mesh"
    memory.require(model.comm, 16.0 * len(others) * unknowns.size, job, "Take fewer")
    rows = np.empty((unknowns.size, len(others)))
    for done, (row, i) in enumerate(zip(rows.T, others, strict=True)):
        load, values = (matrix[:, [i]].toarray()[:, 0] for matrix in (columns, liftings))
        lifting = model.fine.lifting(values)
        row[:] = solver.respond(
            load - lifting.load, lifting, tolerance / _BETTER, len(others) - done
        )
        row -= model.coarse.apply(load)
    numbers = others.astype(np.int32)
    parts += [(cell, Block(numbers, rows[unknowns.rows(cell)])) for cell in unknowns.cells]
    return number_functions(unknowns, count, (part for part in parts if len(part[1].functions)))


def cells_of(model: GalerkinModel, local_loads: dict[int, Block], count: int) -> sp.csr_array:
    """Whether a coarse cell owns a part of a load, as (loads, coarse cells) on every rank."""
    pairs = [
        np.column_stack([b.functions, 0 * b.functions + cell]) for cell, b in local_loads.items()
    ]
    loads, cells = concatenate(model.comm, np.concatenate([np.empty((0, 2), np.int32), *pairs])).T
    return sp.csr_array(
        (np.ones(len(loads), dtype=bool), (loads, cells)), (count, len(model.layers))
    )


def _worth_a_sweep(model: GalerkinModel, centres: Mapping[int, np.ndarray]) -> list[int]:
    """The loads, given by their cells, for which correctors on shared patches beat fine solves."""
    is_local = model.problem.is_local
    size = len(model.layers)
    fine_solve = _FINE_SOLVE_COST if is_local else 1 / _SAMPLING
    order = sorted((i for i in centres if len(centres[i])), key=lambda i: len(centres[i]))
    is_centre = np.zeros(size, dtype=bool)
    is_covered = np.full(size, not is_local)
    num_local = 0
    savings = [0.0]
    for count, i in enumerate(order, 1):
        if _LOAD_COST * len(centres[i]) > fine_solve * size:
            break
        if len(new := centres[i][~is_centre[centres[i]]]):
            is_centre[new] = True
            is_covered[patch_cells(model.unknowns.adjacency, new, model.layers[new]).indices] = True
        num_local += len(centres[i])
        savings.append(fine_solve * count - is_covered.mean() - _LOAD_COST * num_local / size)
    return sorted(order[: int(np.argmax(savings))])


def _from_patches(
    model: GalerkinModel, local_loads: dict[int, Block], is_wanted: np.ndarray, layers: np.ndarray
) -> Iterator[tuple[int, Block]]:
    """Yield the wanted loads' correctors by coarse cell, from one sweep for their local loads."""
    kept = {cell: is_wanted[block.functions] for cell, block in local_loads.items()}
    counts = np.array([kept[cell].sum() for cell in local_loads], dtype=int)
    rows = {cell: local_loads[cell].values.T[keep] for cell, keep in kept.items() if keep.any()}
    own = [
        np.empty(0, np.int32),
        *(local_loads[cell].functions[keep] for cell, keep in kept.items()),
    ]
    load_of = concatenate(model.comm, np.concatenate(own))
    covered = patch_cells(
        model.unknowns.adjacency, np.array(list(rows), np.int32), layers[list(rows)]
    )
    # The correctors twice, and some square matrices on whichever rank solves the fullest cell.
    nbytes = 16.0 * (covered @ np.diff(model.unknowns.offsets)) @ counts[counts > 0]
    counts = concatenate(model.comm, counts)
    nbytes += 64.0 * counts.max() ** 2
    memory.require(model.comm, nbytes, f"A model with {is_wanted.sum()} ports", "Take fewer")
    for cell, (functions, values) in model.correctors(
        LocalLoads(offsets_of(counts), rows), layers
    ).drain():
        # A load's corrector is the sum of those of its local loads.
        order = np.argsort(load_of[functions], kind="stable")
        loads, starts = np.unique(load_of[functions[order]], return_index=True)
        yield cell, Block(loads, np.add.reduceat(values.take(order, axis=1), starts, axis=1))


def _error_of_a_mixture(
    model: GalerkinModel, loads: sp.csr_array, correctors: Blocks, is_in: np.ndarray, limit: float
) -> float:
    """The relative error that is left on a random sum of loads, which stands for them all."""
    sizes = allreduce(model.comm, loads.power(2).T @ (1 / petsc.diagonal(model.fine.matrix)))
    weights = is_in * np.random.default_rng(0).normal(size=len(sizes))  # so that none cancel
    weights = weights / np.sqrt(np.where(is_in, sizes, 1))
    load = loads @ weights
    x = correctors.combine(weights[correctors.owned])
    x = model.improve(x, load)
    energy = abs(dot(model.comm, x, load)) ** 0.5
    return model.error_bounds(load - model.times(x)).compare_with(limit * energy) / energy
