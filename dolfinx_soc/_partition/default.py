"""The default partition: how many coarse cells a space gets, and their shape."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_soc._host import elements, geometry
from dolfinx_soc._partition import clustering
from dolfinx_soc._partition.partition import Partition, grid_boxes, require_mesh
from dolfinx_soc._support import (
    allreduce,
    tuning,
)


def default_counts(
    V: fem.FunctionSpace, order: int, may_sample: bool = False
) -> tuple[float, float]:
    """The number of coarse cells to start with, and the most to refine to.

    The operator has the order 2 × `order`. The first number is less than the second for a slender
    part, a network, and a very large mesh.
    """
    mesh = V.mesh
    dim = mesh.topology.dim
    is_vector = elements.num_components(V) > 1
    nodes = V.dofmap.index_map.size_global / len(elements.parts(V))
    in_solid = tuning.cells_across_elastic if is_vector else tuning.cells_across_solid
    across = {1: tuning.cells_across_line, 2: tuning.cells_across_surface, 3: in_solid}
    most = nodes / (2.5 * max(order, 1) + 1) ** dim  # with fewer nodes, measurements are dependent
    if elements.is_discontinuous(V):
        most = min(most, mesh.topology.index_map(dim).size_global / 2**dim)
    cheapest = nodes / (tuning.nodes_across_solid if dim == 3 else tuning.nodes_across) ** dim
    enough = across[dim] ** dim
    finest = min(max(cheapest, enough), most)

    if dim == 1 < mesh.geometry.dim:  # the rods of a network touch as the cells of a sheet do
        cheapest = nodes / tuning.nodes_across**2
        enough = np.inf
        across[3] = tuning.cells_across_network
    if cheapest < enough:  # a slender part gets only the boxes that it fills
        box_dimension = round(np.log2(_filled_boxes(mesh, 8) / _filled_boxes(mesh, 4)))
        boxes = _filled_boxes(mesh, across[int(np.clip(box_dimension, 1, 3))])
        enough = boxes if 2 * boxes <= enough else enough
    slowed = tuning.many_cells * (cheapest / tuning.many_cells) ** (2 / 3)
    usual = max(min(cheapest, slowed), enough)

    if may_sample and dim == 3:
        few = (tuning.cells_across_elastic if is_vector else tuning.cells_across_sampled) ** 3
        few = max(few, nodes / tuning.nodes_across_sampled**3)
        # Twice as many boxes across make eight times as many in a solid, and four times in a shell.
        if usual > few and _filled_boxes(mesh, 16) > 2**2.5 * _filled_boxes(mesh, 8):
            usual = few
    return min(usual, finest), finest


def even_partition(mesh: Mesh, n: float, shape: np.ndarray | None = None) -> Partition:
    """About `n` coarse cells, whose sides are in the proportions of `shape`.

    By default a coarse cell has equally many fine cells along every axis.
    """
    require_mesh(mesh)
    units = _units(mesh) if shape is None else shape
    lower, upper = geometry.bounding_box(mesh)
    n = min(max(n, 1), mesh.topology.index_map(mesh.topology.dim).size_global)
    # A number that fills a grid, whose cells have the fewest neighbours.
    count = int(clustering.grid_counts((upper - lower) / units, n).prod())
    return Partition(mesh, clustering.cluster(mesh, count, units / units.max()))


def _filled_boxes(mesh: Mesh, across: float) -> int:
    """How many boxes hold fine cells, in a grid with `across` boxes along the longest side."""
    lower, upper = geometry.bounding_box(mesh)
    lengths = (upper - lower) / _units(mesh)
    counts = np.maximum(np.floor(across * lengths / lengths.max() + 0.501), 1).astype(int)
    sizes = np.bincount(grid_boxes(mesh, counts), minlength=counts.prod())
    return int(np.count_nonzero(allreduce(mesh.comm, sizes)))


def _units(mesh: Mesh) -> np.ndarray:
    """A length for each axis, in proportion to the mean fine cell's extent along it.

    On a curve or a surface in space, the axes are not the cells' own, and all lengths are 1.
    """
    if mesh.topology.dim < mesh.geometry.dim:
        return np.ones(mesh.geometry.dim)
    lower, upper = geometry.lattice_boxes(mesh)
    return np.maximum(allreduce(mesh.comm, (upper - lower).sum(axis=1)), 1).astype(float)
