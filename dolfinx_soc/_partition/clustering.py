"""Connected, compact clusters of fine cells, found without gathering the mesh.

Parallel graph partitioners give another answer on another number of ranks. These steps work
on integer midpoints and break ties by position, so they give the same.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dolfinx_soc._host import geometry
from dolfinx_soc._support import Exchange, allreduce, concatenate, offsets_of

_LLOYD_STEPS = 12
#: A piece below this fraction of the mean size joins a neighbour.
_SMALLEST = 0.3
_HUGE = np.iinfo(np.int64).max


def cluster(mesh: Mesh, n: int) -> np.ndarray:
    """A cluster number for each owned cell."""
    points = geometry.lattice_midpoints(mesh)
    groups = _bisect(mesh.comm, points, n)
    for _ in range(_LLOYD_STEPS):
        sizes = _per_group(mesh.comm, groups, n, np.ones_like(groups))
        sums = np.array([_per_group(mesh.comm, groups, n, x) for x in points])
        centres = sums[:, sizes > 0] / sizes[sizes > 0]
        groups = KDTree(centres.T).query(points.T)[1]
    pieces = Pieces(mesh, groups)
    return _absorb_fragments(pieces.sizes, pieces.contacts, n)[pieces.of_cell]


def _per_group(
    comm: MPI.Comm, groups: np.ndarray, n: int, values: np.ndarray, ufunc: np.ufunc = np.add
) -> np.ndarray:
    initial, op = {
        "add": (0, MPI.SUM),
        "minimum": (_HUGE, MPI.MIN),
        "maximum": (-1, MPI.MAX),
    }[ufunc.__name__]
    result = np.full(n, initial, dtype=np.int64)
    ufunc.at(result, groups, values)
    return allreduce(comm, result, op)


def _bisect(comm: MPI.Comm, points: np.ndarray, n: int) -> np.ndarray:
    """Cut all groups across their longest side at once, until there are `n` of equal size."""
    groups = np.zeros(points.shape[1], dtype=np.int64)
    parts = np.zeros(n, dtype=np.int64)  # group g will become groups g to g + parts[g] - 1
    parts[0] = n
    while parts.max() > 1:
        lower = np.array([_per_group(comm, groups, n, x, np.minimum) for x in points])
        upper = np.array([_per_group(comm, groups, n, x, np.maximum) for x in points])
        lower = np.minimum(lower, upper)  # empty groups
        axis = (upper - lower).argmax(axis=0)
        x = points[axis[groups], np.arange(len(groups))]
        low, high = lower[axis, np.arange(n)], upper[axis, np.arange(n)]
        left = (parts + 1) // 2
        wanted = allreduce(comm, np.bincount(groups, minlength=n)) * left / np.maximum(parts, 1)
        while (low < high).any():
            middle = (low + high) // 2
            enough = allreduce(comm, np.bincount(groups, x <= middle[groups], n)) >= wanted
            low, high = np.where(enough, low, middle + 1), np.where(enough, middle, high)
        groups = np.where(x > high[groups], groups + left[groups], groups)
        cut = np.flatnonzero(parts > 1)
        parts[cut + left[cut]] = parts[cut] - left[cut]
        parts[cut] = left[cut]
    return groups


class Pieces:
    """The connected pieces of some groups of cells. Cells connect through facets.

    Attributes:
        of_cell: The piece of each owned cell.
        sizes: The number of cells in each piece.
        contacts: The number of facets between each two pieces.
    """

    def __init__(self, mesh: Mesh, groups: np.ndarray):
        comm, tdim = mesh.comm, mesh.topology.dim
        mesh.topology.create_entities(tdim - 1)
        mesh.topology.create_connectivity(tdim, tdim - 1)
        links, facet_map = (
            mesh.topology.connectivity(tdim, tdim - 1),
            mesh.topology.index_map(tdim - 1),
        )
        facets = links.array[: links.offsets[len(groups)]]
        cells = np.repeat(np.arange(len(groups)), np.diff(links.offsets[: len(groups) + 1]))

        # Pieces within this rank first, so that the graph to replicate is of coarse size.
        first, second = _sharing(facets, cells)
        same = groups[first] == groups[second]
        count, local = _components(len(groups), first[same], second[same])
        starts = offsets_of(comm.allgather(count))
        group_of = np.zeros(count, dtype=np.int64)
        group_of[local] = groups
        group_of, local = concatenate(comm, group_of), local + starts[comm.rank]

        ranges = offsets_of(comm.allgather(facet_map.size_local))
        route = Exchange(comm, ranges, facet_map.local_to_global(facets))
        first, second = _sharing(route.targets, route.send(local[cells]))
        first, second = (concatenate(comm, side[first != second]) for side in (first, second))
        same = group_of[first] == group_of[second]
        count, merged = _components(starts[-1], first[same], second[same])

        # Number the pieces by position, which does not depend on the ranks.
        ones, points = np.ones_like(local), geometry.lattice_midpoints(mesh)
        sums = [_per_group(comm, merged[local], count, x) for x in (*points, ones)]
        merged = np.argsort(np.lexsort(sums))[merged]
        self.of_cell = merged[local]
        self.sizes = _per_group(comm, self.of_cell, count, ones)
        first, second = merged[first[~same]], merged[second[~same]]
        contacts = sp.csr_array((np.ones(len(first)), (first, second)), shape=(count, count))
        self.contacts = contacts + contacts.T


def _sharing(facets: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of values that have the same facet."""
    order = np.argsort(facets, kind="stable")
    repeated = np.flatnonzero(np.diff(facets[order]) == 0)
    return values[order[repeated]], values[order[repeated + 1]]


def _components(size: int, first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    graph = sp.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
    count, labels = connected_components(graph, directed=False)
    return count, labels.astype(np.int64)


def _absorb_fragments(sizes: np.ndarray, contacts: sp.csr_array, n: int) -> np.ndarray:
    """Join the smallest pieces to the neighbour they touch most, until about `n` are left."""
    sizes, graph = sizes.copy(), sp.lil_array(contacts)
    smallest, left = _SMALLEST * sizes.sum() / n, len(sizes)
    target = np.arange(len(sizes))
    for piece in np.argsort(sizes, kind="stable"):
        if not graph.rows[piece] or (left <= n and sizes[piece] >= smallest):
            continue
        neighbours = dict(zip(graph.rows[piece], graph.data[piece], strict=True))
        host = max(neighbours, key=neighbours.__getitem__)
        for other, facets in neighbours.items():
            graph[other, piece] = 0
            if other != host:
                graph[host, other] = graph[other, host] = graph[host, other] + facets
        sizes[host] += sizes[piece]
        target[target == piece] = host
        left -= 1
    return target
