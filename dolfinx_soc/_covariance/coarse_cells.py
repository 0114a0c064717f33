"""The coarse cells for a kernel, if the user gives none."""

import numpy as np
from dolfinx import fem

from dolfinx_soc._covariance.evaluation import Traits, paired, some_nodes
from dolfinx_soc._host import elements
from dolfinx_soc._partition import Partition, even_partition
from dolfinx_soc._support import agreed, concatenate

#: The share of the variance that may be lost, and the rank whose dense matrices take a minute.
_LOST, _MOST_FUNCTIONS = 0.05, 4096


def partition_for(traits: Traits, V: fem.FunctionSpace, per_cell: int) -> Partition:
    """About the fewest cells, shaped by the correlation lengths, whose means hold the variance."""
    mesh, dim = V.mesh, V.mesh.topology.dim
    nodes_per_function = 1 if elements.is_discontinuous(V) else 2**dim
    most = min(_MOST_FUNCTIONS, V.dofmap.index_map.size_global / nodes_per_function) / per_cell
    cells, x, keys = some_nodes(V, 16_000)
    x, keys, n = concatenate(mesh.comm, x.T).T, concatenate(mesh.comm, keys), min(64.0, most)
    while True:
        partition = even_partition(mesh, n, traits.lengths)
        labels = concatenate(mesh.comm, partition.labels[cells])
        order = np.lexsort((keys, labels))
        is_pair = np.diff(labels[order]) == 0
        first, second = x[:, order[:-1][is_pair]], x[:, order[1:][is_pair]]
        with agreed(mesh.comm):
            pairs = ((first, first), (second, second), (first, second))
            one, other, mixed = (paired(traits.kernel, *pair).sum() for pair in pairs)
        lost = mesh.comm.bcast(1 - 2 * mixed / (one + other) if one + other > 0 else 0)
        if lost <= _LOST or n >= most:
            return partition
        # No kernel's loss falls faster than with the square of the cells' size.
        n = min(n * max((lost / _LOST) ** (dim / 2), 1.4), most)
