"""The coarse cells for a kernel, if the user gives none."""

import numpy as np
from dolfinx import fem
from scipy.linalg import block_diag
from scipy.spatial import KDTree

from dolfinx_soc._covariance.evaluation import evaluate
from dolfinx_soc._covariance.traits import Traits, some_nodes
from dolfinx_soc._host import elements
from dolfinx_soc._partition import Partition, even_partition
from dolfinx_soc._patches import pick_evenly
from dolfinx_soc._support import concatenate, from_root, linalg

#: The share of the variance that may be lost by a cell's own mean; or by the prediction from its
#: neighbours' too, which suits smooth kernels. Their loss gathers at the domain's corners.
_LOST = np.array([0.05, 0.01])
#: The powers of the cells' size with which the two losses of `_LOST` fall, at most.
_POWERS = np.array([2, 6])
#: The basis size whose dense matrices take a second or two.
USUAL_FUNCTIONS = 1024
#: The largest default basis size, whose dense matrices take a minute.
MOST_FUNCTIONS = 4096
#: The number of cells on which the losses are judged. With `_NEIGHBOURS` and `_NODES`, that leaves
#: a tenth of noise.
_CELLS = 24
#: The number of neighbours, about a patch, among which a cell's loss is judged.
_NEIGHBOURS = 25
#: The number of nodes that represent a cell.
_NODES = 8


def partition_for(traits: Traits, V: fem.FunctionSpace, per_cell: int, limit: int) -> Partition:
    """Find about the fewest coarse cells that hold the variance, with up to `limit` functions."""
    mesh = V.mesh
    dim = V.mesh.topology.dim
    nodes_per_function = 1 if elements.is_discontinuous(V) else 2**dim
    most = min(limit, V.dofmap.index_map.size_global / nodes_per_function) / per_cell
    cells, x, keys = some_nodes(V, _NODES * MOST_FUNCTIONS)
    order = np.argsort(concatenate(mesh.comm, keys))
    x = concatenate(mesh.comm, x.T)[order]
    n = min(64.0, most)
    while True:
        partition = even_partition(mesh, n, traits.lengths)
        labels = concatenate(mesh.comm, partition.labels[cells])[order]
        excess = from_root(mesh.comm, _losses, traits, x, labels) / _LOST
        if excess.min() <= 1 or n >= most:
            return partition
        n = min(n * max((excess ** (dim / _POWERS)).min(), 1.3), most)


def _losses(traits: Traits, x: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Estimate the shares of the variance lost by cells' means, and by predicting from them.

    `x` has some nodes in random order, shaped (node, axis), and `labels` their coarse cells.
    """
    order = np.argsort(labels, kind="stable")
    cells = [x[rows] for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)]
    centres = np.array([nodes.mean(axis=0) for nodes in cells]) / traits.lengths
    tree = KDTree(centres)
    variance = 0.0
    held = np.zeros(2)
    for cell in pick_evenly(np.flatnonzero([len(nodes) > 1 for nodes in cells]), _CELLS):
        near = tree.query(centres[cell], range(1, min(_NEIGHBOURS, len(cells)) + 1))[1]
        measured = [cells[other][:_NODES] for other in (cell, *near[near != cell])]
        points = np.vstack(measured).T
        own = len(cells[cell][:_NODES])
        tile = evaluate(traits.kernel, points[:, :, None], points[:, None, :])
        means = block_diag(*(np.full(len(nodes), 1 / len(nodes)) for nodes in measured))
        gram = means @ tile @ means.T
        whitened = linalg.orthonormal_combinations(gram, 1e-12 * gram.max()) @ means
        total = tile.diagonal()[:own].sum()
        variance += total
        held += (
            (tile[:own, :own].sum() - total) / (own - 1),
            ((whitened @ tile[:, :own]) ** 2).sum(),
        )
    return np.maximum(1 - held / variance, 0) if variance > 0 else np.zeros(2)
