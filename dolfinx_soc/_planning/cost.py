"""One model of the time and the memory that a basis takes, for coarse graphs of any dimension."""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._fine import Numbering, fill_in
from dolfinx_soc._patches import GROUP_BYTES, patch_cells, sample_of

#: What a coarse cell costs besides its arithmetic, in operations that take as long.
_OVERHEAD = 5e6
#: A group holds about this many patches' cells, counting those that its neighbours solve again.
_GROUP = 8
#: For each sample a coarse cell keeps about this many unknowns, a third of them in its interior.
_KEPT = 2.2
#: A sample takes some seven cycles of multigrid. Each reads the matrix four times, and reading an
#: entry takes as long as thirty operations.
_PER_ENTRY = 840
#: Setting up multigrid, equilibrating and projecting take as long as this many samples.
_SETTING_UP = 15
#: For each entry of the matrix: a copy of it, and the coarser levels.
_MULTIGRID_BYTES = 30


class Cost(NamedTuple):
    """Of building a basis."""

    operations: float  # on all ranks together
    coverage: float  # the share of the domain that a function covers
    nbytes: float  # on this rank, at the peak


def cost_of(
    unknowns: Numbering, per_cell: float, layers: np.ndarray, samples: float = np.inf
) -> Cost:
    """For patches of these sizes, with so many functions on each cell; perhaps after sampling."""
    cells, exponent = len(layers), 1 - 1 / unknowns.dimension
    size = min(float(unknowns.offsets[-1]), _KEPT * samples * cells)
    sample = np.sort(sample_of(np.arange(cells), 64))
    patch, coupled = (
        patch_cells(unknowns.adjacency, sample, reach).nnz / len(sample)
        for reach in (layers[sample], 2 * layers[sample] + 1)
    )
    interface = min(unknowns.interface_sizes.mean(), 2 / 3 * _KEPT * samples)
    width, functions, columns = 2 * interface + per_cell, cells * per_cell, patch * per_cell
    group, is_local = min(cells, _GROUP * patch), patch < cells

    condensing = size * width**2 + _OVERHEAD * cells
    solving = (
        2 * fill_in(interface, unknowns.dimension, cells) * group * per_cell
        + 2 * size * width * columns
    )
    truncating = 4 * cells * interface * patch**exponent * columns**2 + 3 * size * columns**2
    operations = (
        condensing + solving + is_local * truncating + functions * (coupled * per_cell) ** 2
    )

    solutions = 8 * interface * group**2 * per_cell
    if is_local and solutions > GROUP_BYTES:
        group = max(patch, group * (GROUP_BYTES / solutions) ** 0.5)
    in_group = (
        fill_in(interface, unknowns.dimension, group) + group * (size / cells + 2 * width) * width
    )
    in_group += group * per_cell * (interface * group + 6 * group * per_cell)
    # The basis, the coarse matrix and its factor, and the cells' own matrices and factors.
    shared = size * columns + 10 * functions * coupled * per_cell + size * width
    nbytes = 8 * (shared * len(unknowns.cells) / cells + in_group)
    return Cost(operations, patch / cells, nbytes)


def with_sampling(patches: Cost, matrix: PETSc.Mat, samples: int) -> Cost:
    """The cost of patches in a subspace, with that of sampling it."""
    entries, share = matrix.getInfo()["nz_used"], matrix.getLocalSize()[0] / matrix.getSize()[0]
    nbytes = share * (_MULTIGRID_BYTES * entries + 3 * 8 * samples * matrix.getSize()[0])
    operations = _PER_ENTRY * entries * (samples + _SETTING_UP)
    return Cost(patches.operations + operations, patches.coverage, patches.nbytes + nbytes)
