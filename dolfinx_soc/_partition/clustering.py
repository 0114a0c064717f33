"""Connected, compact clusters of fine cells, found without gathering the mesh.

Slices of equal size start Lloyd's iteration (IEEE Trans. Inf. Theory 28, 1982), which lowers
Σ |x - centre(x)|². Parallel graph partitioners give another answer on another number of ranks.
These steps work on integer midpoints and break ties by position, so they give the same.
"""

import math
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dolfinx_soc._host import geometry
from dolfinx_soc._support import (
    Exchange,
    allreduce,
    anywhere,
    concatenate,
    distinct,
    memory,
    mix,
    offsets_of,
)

#: A group is cut into at most this many slices at once.
_WAYS = 4
#: The number of bins along a group's longest side. Cuts follow their edges.
_BINS = 512
#: The steps of Lloyd's iteration, which makes the groups round.
_LLOYD_STEPS = 10
#: About the number of points per group that Lloyd's iteration works on.
_POINTS_PER_GROUP = 60
#: Points that are this few lattice steps apart are one.
_ROUNDING = 1000
#: A piece below this fraction of the mean size joins a neighbour.
_SMALLEST = 0.3
#: The peak memory for each fine cell: its facets' keys, sorted and paired.
_BYTES_PER_CELL = 300
_HUGE = np.iinfo(np.int64).max


def cluster(mesh: Mesh, n: int, units: np.ndarray | None = None) -> np.ndarray:
    """The number of each owned cell's cluster, among about `n` connected clusters.

    The clusters are compact when each axis is measured in its entry of `units`.
    """
    nbytes = _BYTES_PER_CELL * geometry.num_owned_cells(mesh)
    memory.require(mesh.comm, nbytes, "Partitioning this mesh", "Use more ranks, or a coarser mesh")
    # The middles of the cells' boxes, so that the simplices of one grid cell stay together.
    lower, upper = geometry.lattice_boxes(mesh)
    points = (lower + upper) // 2
    units = np.ones(len(points)) if units is None else units
    pieces = Pieces(
        mesh, _relax_by_lloyd(mesh.comm, points, _tile(mesh.comm, points, n, units), units)
    )
    return _absorb_fragments(pieces.sizes, pieces.contacts, n)[pieces.of_cell]


def grid_counts(sides: np.ndarray, n: np.ndarray | float) -> np.ndarray:
    """How many of `n` cubes would lie along each side of a box. The first axis is the side."""
    sides = np.maximum(sides, 1e-9 * sides.max(axis=0) + 1e-300)
    longest = -np.sort(-sides, axis=0)
    # A side that is shorter than a cube holds one.
    edge = np.max(
        [(longest[:d].prod(axis=0) / n) ** (1 / d) for d in range(1, len(sides) + 1)], axis=0
    )
    return np.maximum(np.floor(sides / edge + 0.501), 1).astype(np.int64)


def _per_group(
    comm: MPI.Comm, groups: np.ndarray, n: int, values: Any, ufunc: np.ufunc = np.add
) -> np.ndarray:
    """Reduce integers (row, point) over each of `n` groups on all ranks, to (row, group)."""
    initial, op = {
        "add": (0, MPI.SUM),
        "minimum": (_HUGE, MPI.MIN),
        "maximum": (-1, MPI.MAX),
    }[ufunc.__name__]
    result = np.full((len(values), n), initial, dtype=np.int64)
    for row, x in zip(result, values, strict=True):
        ufunc.at(row, groups, x)
    return allreduce(comm, result, op)


def _tile(comm: MPI.Comm, points: np.ndarray, n: int, units: np.ndarray) -> np.ndarray:
    """Each point's group, among `n` of equal size. The points are (axis, point).

    In each round, all groups are sliced across their longest side at once.
    """
    groups = np.zeros(points.shape[1], dtype=np.int64)
    parts = np.array([n])
    while parts.max() > 1:
        count = len(parts)
        each = np.arange(len(parts))
        lower = _per_group(comm, groups, count, points, np.minimum)
        sides = _per_group(comm, groups, count, points, np.maximum) - lower
        parts = np.where(sides.max(axis=0) > _ROUNDING, parts, 1)
        lengths = np.maximum(sides / units[:, None], 0)
        axis = (lengths * (1 - 1e-6 * np.arange(len(points)))[:, None]).argmax(axis=0)
        columns = np.clip(grid_counts(lengths, parts)[axis, each], np.minimum(parts, 2), parts)

        # An odd scale keeps the lines of a regular grid off the edges of the bins.
        scale = (_BINS - 0.618) / np.maximum(sides[axis, each], 1)
        x = np.choose(axis.take(groups), points) - lower[axis, each].take(groups)
        bins = groups * _BINS + (x * scale.take(groups) + 0.309).astype(np.int64)
        sizes = allreduce(comm, np.bincount(bins, minlength=count * _BINS)).reshape(count, _BINS)
        slices, parts = _slices(sizes, parts, columns)
        groups = slices.take(bins)
    return groups


def _relax_by_lloyd(
    comm: MPI.Comm, points: np.ndarray, groups: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """Each point's group after Lloyd's iteration on a sample of the points.

    On a grid the groups stay as they are, since boxes are better there.
    """
    total = comm.allreduce(len(groups))
    n = comm.allreduce(int(groups.max(initial=0)), MPI.MAX) + 1
    stride = np.uint64(max(total // max(_POINTS_PER_GROUP * n, 3000), 1))
    is_picked = mix(3 ** np.arange(len(points)) @ points) % stride == 0
    picked = points.T[is_picked]
    nearest = groups[is_picked]
    # A grid has few distinct coordinates. If one rank has too many, the others' need not be seen.
    lines = [distinct(x) for x in picked.T]
    if not anywhere(comm, math.prod(map(len, lines)) > 4 * total) and (
        math.prod(len(distinct(concatenate(comm, x))) for x in lines) <= 4 * total
    ):
        return groups
    for step in range(_LLOYD_STEPS, -1, -1):
        # Sums of integers, which are the same in any order.
        sums = [np.bincount(nearest, x, n) for x in (np.ones(len(picked)), *picked.T)]
        totals = allreduce(comm, np.array(sums, dtype=float))
        centres = totals[1:, totals[0] > 0] / totals[0, totals[0] > 0]
        nearest = KDTree(centres.T / units).query((picked if step else points.T) / units)[1]
    return nearest


def _slices(
    sizes: np.ndarray, parts: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Join each group's bins into slices of whole columns.

    Args:
        sizes: The numbers of points, as (group, bin).
        parts: The number of clusters that each group is to become.
        columns: How many of those lie along the side that is cut.

    Returns:
        The slice of each bin, flattened, and the number of clusters that each slice is to become.
    """
    ways = np.minimum(columns, _WAYS)[:, None]
    fractions = sizes / sizes.sum(axis=1, keepdims=True)
    middles = np.cumsum(fractions, axis=1) - fractions / 2
    slices = np.zeros_like(sizes)
    for way in range(1, _WAYS):
        cut = np.rint(columns[:, None] * way // ways * (parts / columns)[:, None]) / parts[:, None]
        slices += middles > cut + 1e-9
    # The last bin has cells, so this makes at least two slices of a group that needs them.
    slices[:, -1] += (ways[:, 0] > 1) & (slices[:, -1] == slices[:, 0])
    slices += np.arange(len(parts))[:, None] * (_WAYS + 1)
    ideal = np.bincount(slices.ravel(), (fractions * parts[:, None]).ravel())
    rounded = np.diff(np.floor(np.cumsum(ideal) + 0.501), prepend=0).astype(np.int64)
    return (np.cumsum(ideal > 0) - 1)[slices.ravel()], np.maximum(rounded[ideal > 0], 1)


class Pieces:
    """The connected pieces of some groups of cells. Cells connect through facets.

    Attributes:
        of_cell: The piece of each owned cell.
        sizes: The number of cells in each piece.
        contacts: The number of facets between each two pieces.
    """

    def __init__(self, mesh: Mesh, groups: np.ndarray):
        comm = mesh.comm
        keys = _facet_keys(mesh)
        cells = np.repeat(np.arange(len(keys), dtype=np.int32), keys.shape[1])

        # Pieces within this rank first, so that the graph to replicate is of coarse size.
        pairs = _sharing(keys.ravel())
        first, second = cells.take(pairs)
        same = groups[first] == groups[second]
        count, local = _components(len(groups), first[same], second[same])
        starts = offsets_of(comm.allgather(count))
        group_of = np.zeros(count, dtype=np.int64)
        group_of[local] = groups
        group_of = concatenate(comm, group_of)
        local = local + starts[comm.rank]

        is_open = np.ones(keys.size, dtype=bool)
        is_open[pairs] = False
        keys = keys.ravel()[is_open]
        route = Exchange(comm, np.arange(comm.size + 1), keys % np.uint64(comm.size))
        across = route.send(local[cells[is_open]]).take(_sharing(route.send(keys)))
        links = np.hstack([local[np.array([first[~same], second[~same]])], across])
        touching, facets = np.unique(
            (links[0] * starts[-1] + links[1])[links[0] != links[1]], return_counts=True
        )
        touching, facets = concatenate(comm, np.column_stack([touching, facets])).T
        first, second = np.divmod(touching, starts[-1])
        same = group_of[first] == group_of[second]
        count, merged = _components(starts[-1], first[same], second[same])

        # Number the pieces by position, which does not depend on the ranks.
        ones = np.ones_like(local)
        points = geometry.lattice_midpoints(mesh)
        sums = _per_group(comm, merged[local], count, (*points, ones))
        order = np.lexsort(sums)
        merged = np.argsort(order)[merged]
        self.of_cell = merged[local]
        self.sizes = sums[-1, order]
        first = merged[first[~same]]
        second = merged[second[~same]]
        contacts = sp.csr_array((1.0 * facets[~same], (first, second)), shape=(count, count))
        self.contacts = contacts + contacts.T


def _facet_keys(mesh: Mesh) -> np.ndarray:
    """A hash of each owned cell's facets, as (cell, facet). DOLFINx's numbers cost far more."""
    topology = mesh.topology
    count = geometry.num_owned_cells(mesh)
    corners = basix.topology(mesh.basix_cell())
    vertex_map = topology.index_map(0)
    names = mix(np.r_[np.arange(*vertex_map.local_range), vertex_map.ghosts])
    vertices = topology.connectivity(topology.dim, 0).array.reshape(-1, len(corners[0]))[:count]
    keys = names.take(vertices.T)
    return np.stack([sum(keys[i] for i in facet) for facet in corners[-2]], axis=1)


def _sharing(facets: np.ndarray) -> np.ndarray:
    """The two positions of each key that occurs twice, as (2, pair)."""
    order = np.argsort(facets)
    ascending = facets.take(order)
    repeated = np.flatnonzero(ascending[1:] == ascending[:-1])
    return np.array([order.take(repeated), order.take(repeated + 1)])


def _components(size: int, first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of connected components of a graph given by its edges, and each vertex's."""
    graph = sp.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
    count, labels = connected_components(graph, directed=False)
    return count, labels.astype(np.int64)


def _absorb_fragments(sizes: np.ndarray, contacts: sp.csr_array, n: int) -> np.ndarray:
    """For each piece, the piece that it becomes part of, so that about `n` are left.

    The smallest pieces go first, and each joins the neighbour that it touches most.
    """
    smallest = _SMALLEST * sizes.sum() / n
    left = len(sizes)
    target = np.arange(len(sizes))
    # A small island has to be a cluster, and is not to take one from the rest.
    left -= (np.bincount(connected_components(contacts, directed=False)[1], sizes) < smallest).sum()
    if left <= n and sizes.min() >= smallest:
        return target
    sizes = sizes.copy()
    graph = sp.lil_array(contacts)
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
        target[piece] = host
        left = left - 1
        graph.rows[piece] = []
        graph.data[piece] = []
    while (target != target[target]).any():  # a host may have joined another piece since
        target = target[target]
    return target
