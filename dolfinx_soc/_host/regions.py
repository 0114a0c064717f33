"""Loads that are spread evenly over tagged cells or facets."""

from collections.abc import Iterator

from petsc4py import PETSc

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_soc._host import compat, elements, geometry, inspection
from dolfinx_soc._host.load_matrix import CellLoads, check_value, load_matrix
from dolfinx_soc._support import (
    Exchange,
    agreed,
    allreduce,
    check,
    collective_on,
    concatenate,
    offsets_of,
    require_same,
)

#: The number of cells that are integrated at once, which bounds the memory.
_CHUNK = 5000


@collective_on("V")
def region_loads(V: fem.FunctionSpace, tags: MeshTags, value: npt.ArrayLike = 1) -> PETSc.Mat:
    """A load for each tagged region. Its product with a function is that one's mean there.

    Args:
        V: The space.
        tags: Tags of cells or of facets, which may be interior ones. Not all need have a tag.
        value: Each region's total, with the shape of the values of `V`. It is spread evenly.

    Returns:
        A sparse matrix with rows as DOLFINx's, and a column for each distinct tag, ascending.

    Example:
        >>> cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
        >>> is_right = mesh.compute_midpoints(domain, 2, cells)[:, 0] > 0.5
        >>> halves = mesh.meshtags(domain, 2, cells, is_right.astype(np.int32))
        >>> [at_probe(u) for u in op.solve_many(soc.region_loads(V, halves))]
        [0.25, 0.75]
    """
    with agreed(check.communicator(V)):
        inspection.require_supported(V)
        check.instance("tags", tags, MeshTags, "a dolfinx.mesh.MeshTags")
        if not compat.tags_belong_to(tags, V.mesh):
            raise ValueError("The tags are from another mesh. Make them on the mesh of the space.")
        if tags.dim < V.mesh.topology.dim - 1:
            raise ValueError(
                f"The tags mark entities of dimension {tags.dim}. Pass cell or facet tags, or use "
                "point_loads."
            )
        force = check_value(V, value)
        check.numbers("tags", tags.values)
    comm = V.mesh.comm
    require_same(comm, tags=tags.dim, value=force.tolist())
    names = np.unique(concatenate(comm, np.unique(tags.values)))
    regions, fractions = _regions_by_cell(V.mesh, tags, np.searchsorted(names, tags.values))

    cells = [np.empty(0, int)]
    columns = [np.empty(0, int)]
    weights = [np.empty((0, V.dofmap.list.shape[1]))]
    sizes = np.zeros(len(names))
    for entity, (region, share) in enumerate(zip(regions.T, fractions.T, strict=True)):
        for some, measures, shapes in _integrals(V, tags.dim, entity, np.flatnonzero(region >= 0)):
            measures *= share[some, None]
            np.add.at(sizes, region[some], measures.sum(axis=1))
            cells.append(some)
            columns.append(region[some])
            weights.append(measures @ shapes)
    sizes = allreduce(comm, sizes)
    numbers = np.concatenate(columns)
    if not (sizes > 0).all():
        raise ValueError(f"The region {names[sizes.argmin()]} has no size. Repair the mesh there.")
    loads = CellLoads(np.concatenate(cells), numbers, np.vstack(weights) / sizes[numbers, None])
    return load_matrix(V, loads, len(names), force)


def _regions_by_cell(
    mesh: Mesh, tags: MeshTags, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The region or -1 of each owned cell's entities, and the cell's share of each.

    Both are (cell, local entity). `numbers` has the region of each tagged entity.
    """
    topology = mesh.topology
    count = geometry.num_owned_cells(mesh)
    topology.create_connectivity(topology.dim, tags.dim)
    index_map = topology.index_map(tags.dim)
    width = len(basix.topology(mesh.basix_cell())[tags.dim])
    entities = topology.connectivity(topology.dim, tags.dim).array[: count * width]
    ranges = offsets_of(mesh.comm.allgather(index_map.size_local))
    # Through the entities' owners, since a rank need not have tagged its ghosts.
    tagged, used = (
        Exchange(mesh.comm, ranges, index_map.local_to_global(local))
        for local in (tags.indices, entities)
    )
    regions = used.fetch(tagged.reduce(numbers, np.maximum, -1))
    sides = used.fetch(used.reduce(np.ones(len(entities))))
    return regions.reshape(count, width), 1 / sides.reshape(count, width)


def _integrals(
    V: fem.FunctionSpace, dim: int, entity: int, cells: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Quadrature on one local entity of dimension `dim` of some cells, a chunk at a time.

    Yields:
        The cells, the weights as (cell, point), and the shape functions as (point, node).
    """
    mesh = V.mesh
    cell = V.mesh.basix_cell()
    element = geometry.coordinate_element(mesh)
    corners = basix.geometry(cell)[basix.topology(cell)[dim][entity]]
    points = np.empty((1, 0))
    weights = np.ones(1)
    edges = np.empty((0, corners.shape[1]))
    if dim > 0:
        kind = basix.cell.subentity_types(cell)[dim][entity]
        points, weights = basix.make_quadrature(kind, elements.degree(V) + dim * element.degree)
        own = basix.geometry(kind)
        edges = (
            np.array([corners[(own == unit).all(axis=1).argmax()] for unit in np.eye(dim)])
            - corners[0]
        )
    points = corners[0] + points @ edges
    slopes = np.einsum("ta,aqn->qtn", edges, element.tabulate(1, points)[1:, :, :, 0])
    shapes = elements.shape_values(V, points)
    for some in np.split(cells, range(_CHUNK, len(cells), _CHUNK)):
        x = mesh.geometry.x[compat.geometry_dofmap(mesh)[some]]
        tangents = slopes @ (x - x[:, :1])[:, None]
        yield (
            some,
            weights * np.sqrt(np.abs(np.linalg.det(tangents @ tangents.swapaxes(2, 3)))),
            shapes,
        )
