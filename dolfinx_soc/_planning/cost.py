"""One model of the time and the memory that a basis takes, for coarse graphs of any dimension."""

from typing import NamedTuple

import numpy as np

from dolfinx_soc._fine import Unknowns
from dolfinx_soc._patches import GROUP_BYTES, patch_cells, sample_of

#: What a coarse cell costs besides its arithmetic, in operations that take as long.
_OVERHEAD = 5e6
#: A group holds about this many patches' cells, counting those that its neighbours solve again.
_GROUP = 8


class Cost(NamedTuple):
    """Of building a basis."""

    operations: float  # on all ranks together
    coverage: float  # the share of the domain that a function covers
    nbytes: float  # on this rank, at the peak


def cost_of(unknowns: Unknowns, per_cell: float, layers: np.ndarray) -> Cost:
    """For patches of these sizes, with so many functions on each coarse cell."""
    cells, size, exponent = len(layers), float(unknowns.offsets[-1]), 1 - 1 / unknowns.dimension
    sample = np.sort(sample_of(np.arange(cells), 64))
    patch, coupled = (
        patch_cells(unknowns.adjacency, sample, reach).nnz / len(sample)
        for reach in (layers[sample], 2 * layers[sample] + 1)
    )
    interface = unknowns.interface_sizes.mean()
    width, functions, columns = 2 * interface + per_cell, cells * per_cell, patch * per_cell
    group, is_local = min(cells, _GROUP * patch), patch < cells

    condensing = size * width**2 + _OVERHEAD * cells
    solving = 2 * _fill(unknowns, cells) * group * per_cell + 2 * size * width * columns
    truncating = 4 * cells * interface * patch**exponent * columns**2 + 3 * size * columns**2
    operations = (
        condensing + solving + is_local * truncating + functions * (coupled * per_cell) ** 2
    )

    solutions = 8 * interface * group**2 * per_cell
    if is_local and solutions > GROUP_BYTES:
        group = max(patch, group * (GROUP_BYTES / solutions) ** 0.5)
    in_group = _fill(unknowns, group) + group * (size / cells + 2 * width) * width
    in_group += group * per_cell * (interface * group + 6 * group * per_cell)
    # The basis, the coarse matrix and its factor, and the cells' own matrices and factors.
    shared = size * columns + 10 * functions * coupled * per_cell + size * width
    nbytes = 8 * (shared * len(unknowns.cells) / cells + in_group)
    return Cost(operations, patch / cells, nbytes)


def factor_bytes(unknowns: Unknowns, count: int) -> float:
    """For a direct solve on so many coarse cells."""
    interiors = unknowns.offsets[-1] * count / unknowns.partition.num_cells
    return 8 * (_fill(unknowns, count) + interiors * unknowns.interface_sizes.mean())


def _fill(unknowns: Unknowns, count: float) -> float:
    """The entries that nested dissection of so many cells' interfaces fills in."""
    return 3 * unknowns.interface_sizes.mean() ** 2 * count ** max(1, 2 - 2 / unknowns.dimension)
