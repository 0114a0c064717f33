"""Layers of coarse cells: the patches around some centres, and distances between cells."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path


def patch_cells(adjacency: sp.csr_array, centres: np.ndarray, layers: np.ndarray) -> sp.csr_array:
    """Mark the coarse cells within each centre's layers, in a matrix (centre, coarse cell)."""
    shape = (len(centres), adjacency.shape[0])
    patches = sp.csr_array((np.ones(len(centres), bool), centres, np.arange(shape[0] + 1)), shape)
    frontier = patches
    for layer in range(layers.max(initial=0)):
        if layer >= layers.min():
            frontier = sp.diags_array(layers > layer, dtype=bool) @ frontier
        frontier = (frontier @ adjacency) > patches
        if frontier.nnz == 0:
            break
        patches = patches + frontier
    patches.sort_indices()
    return patches


def cells_within(adjacency: sp.csr_array, is_centre: np.ndarray, layers: int) -> np.ndarray:
    """For each coarse cell, whether it is within `layers` of some centre."""
    for _ in range(layers):
        before = is_centre
        is_centre = adjacency @ is_centre
        if (is_centre == before).all():
            break
    return is_centre


def spans_domain(adjacency: sp.csr_array, layers: np.ndarray) -> bool:
    """Whether every patch is the whole domain."""
    if distances(adjacency, np.array([0])).max() > layers[0]:
        return False
    return bool((eccentricities(adjacency) <= layers).all())


def eccentricities(adjacency: sp.csr_array) -> np.ndarray:
    """For each coarse cell, the layers that its patch needs to span the domain.

    All cells' patches grow at once, as rows of bits.
    """
    size = adjacency.shape[0]
    patches = np.packbits(np.eye(size, size + -size % 64, dtype=bool), 1)
    layers = np.zeros(size, int)
    patches = patches.view(np.uint64)
    everything = np.bitwise_or.reduce(patches)
    while (is_short := (patches != everything).any(axis=1)).any():
        grown = np.bitwise_or.reduceat(patches[adjacency.indices], adjacency.indptr[:-1])
        if (grown == patches).all():
            return np.full(size, size)
        patches = grown
        layers = layers + is_short
    return layers


def distances(adjacency: sp.csr_array, sources: np.ndarray) -> np.ndarray:
    """The distances in layers, shaped (source, coarse cell).

    Cells in separate parts of the domain are as many layers apart as there are cells.
    """
    lengths = shortest_path(adjacency, "D", unweighted=True, indices=sources)
    return np.minimum(lengths, adjacency.shape[0]).astype(int)
