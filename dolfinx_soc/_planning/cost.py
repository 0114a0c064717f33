"""One model of the time and the memory that a basis takes, for coarse graphs of any dimension."""

from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_soc._fine import Numbering, fill_in
from dolfinx_soc._patches import cells_within, is_shared_by_ranks, patch_cells, pick_evenly
from dolfinx_soc._support import tuning


class Cost(NamedTuple):
    """The cost of building a basis."""

    operations: float  # on the busiest rank
    coverage: float  # the share of the domain that a function covers
    nbytes: float  # on this rank, at the peak


class Reach(NamedTuple):
    """How many coarse cells some patches span."""

    patch: float  # the cells in a patch, on average
    coupled: float  # the cells whose functions meet those of one cell
    region: float  # the cells in the groups of the busiest rank


def reach_of(unknowns: Numbering, layers: np.ndarray | None) -> Reach:
    """Estimate the reach of patches with these layers, or for None of the global basis."""
    cells = unknowns.num_cells
    adjacency = unknowns.adjacency
    if layers is None:
        return Reach(cells, cells, cells)
    picked = np.sort(pick_evenly(np.arange(cells), 64))
    region = cells
    patch, coupled = (
        patch_cells(adjacency, picked, reach).nnz / len(picked)
        for reach in (layers[picked], 2 * layers[picked] + 1)
    )
    if is_shared_by_ranks(unknowns):
        is_own = np.isin(np.arange(cells), unknowns.cells)
        own = cells_within(adjacency, is_own, round(layers.mean())).sum()
        region = unknowns.comm.allreduce(int(own), MPI.MAX)
    return Reach(patch, coupled, region)


def cost_of(
    unknowns: Numbering, per_cell: float, reach: Reach, depth: int = 1, samples: float = np.inf
) -> Cost:
    """Estimate the operations and the memory that building a basis takes.

    Args:
        unknowns: The numbering in which the patches are posed.
        per_cell: The number of functions on each coarse cell.
        reach: How many coarse cells the patches span.
        depth: The number of nodes across an interface between coarse cells.
        samples: If the patches are to be posed in a sampled subspace, its number of samples.
    """
    cells = unknowns.num_cells
    size = min(float(unknowns.offsets[-1]), tuning.unknowns_per_sample * samples * cells)
    interface = min(unknowns.interface_sizes.mean(), 2 / 3 * tuning.unknowns_per_sample * samples)
    return Cost(
        _operations(unknowns, size, interface, per_cell, reach),
        reach.patch / cells,
        _peak_bytes(unknowns, size, depth * interface, per_cell, reach),
    )


def _operations(
    unknowns: Numbering, size: float, interface: float, per_cell: float, reach: Reach
) -> float:
    """Count the operations to condense, localize and recover cells, solve, and factor K."""
    cells = unknowns.num_cells
    dim = unknowns.dimension
    width = 2 * interface + per_cell
    columns = reach.patch * per_cell
    by_cell = size * width**2 + tuning.cell_overhead * cells + 2 * size * width * columns
    if reach.patch < cells:
        by_cell += (4 * cells * interface * reach.patch ** (1 - 1 / dim) + 3 * size) * columns**2
    solving = 2 * fill_in(interface, dim, reach.region) * _group_cells(reach) * per_cell
    coarse = cells * per_cell * (reach.coupled * per_cell) ** 2
    return by_cell / _ranks(unknowns) + _dissected_share(unknowns, reach) * solving + coarse


def _peak_bytes(
    unknowns: Numbering, size: float, interface: float, per_cell: float, reach: Reach
) -> float:
    """Estimate the bytes of one group's factors and solutions, and of what this rank keeps."""
    cells = unknowns.num_cells
    is_local = reach.patch < cells
    width = 2 * interface + per_cell
    group = _group_cells(reach)
    solutions = 8 * interface * group**2 * per_cell
    if is_local and solutions > tuning.group_bytes:
        group = max(reach.patch, group * (tuning.group_bytes / solutions) ** 0.5)
    in_group = fill_in(interface, unknowns.dimension, group)
    in_group += group * (size / cells + 2 * width * is_local) * width
    in_group += group * per_cell * (interface * group + 6 * group * per_cell)
    # The basis, the coarse matrix and its factor, and the cells' own matrices and factors.
    kept = size * (reach.patch * per_cell + width) + 10 * cells * reach.coupled * per_cell**2
    return 8 * (kept * len(unknowns.cells) / cells + _dissected_share(unknowns, reach) * in_group)


def _group_cells(reach: Reach) -> float:
    """The number of coarse cells that a group's patches span together."""
    return min(reach.region, tuning.patches_per_group * reach.patch)


def _dissected_share(unknowns: Numbering, reach: Reach) -> float:
    """One rank's share of a group's dissection, which only the global basis divides."""
    if reach.patch < unknowns.num_cells:
        return 1
    share = 1 / _ranks(unknowns)
    return share + (1 - share) * tuning.serial_share


def _ranks(unknowns: Numbering) -> int:
    """The number of ranks to plan for: one for a small problem, so that all plan it alike."""
    return unknowns.comm.size if is_shared_by_ranks(unknowns) else 1


def with_sampling(patches: Cost, unknowns: Numbering, matrix: PETSc.Mat, samples: int) -> Cost:
    """Add the cost of sampling a subspace to that of solving the patches in it."""
    entries = matrix.getInfo()["nz_used"]
    share = matrix.getLocalSize()[0] / matrix.getSize()[0]
    nbytes = share * (tuning.multigrid_bytes * entries + 3 * 8 * samples * matrix.getSize()[0])
    operations = (
        tuning.sample_time * entries * (samples + tuning.sampling_set_up) / _ranks(unknowns)
    )
    return Cost(patches.operations + operations, patches.coverage, patches.nbytes + nbytes)
