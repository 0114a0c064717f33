"""One view of Lagrange, serendipity and mixed elements, continuous or not.

A *node* is an entry of the dofmap. It has a degree of freedom for every component, or in a mixed
element for just one. Its value is the function's at a point, or in serendipity a moment.

A *part* is one scalar element: a mixed element has one for each component, and any other has one
in all. A *field* is one of the scalar or blocked elements that a mixed element is made of.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem

from dolfinx_soc._host import geometry


class ElementPart(NamedTuple):
    """One part of an element: a scalar Basix element, and its places in a cell's dofmap."""

    element: Any
    nodes: np.ndarray


def leaves(element: Any) -> Iterator[Any]:
    """Yield the fields of a UFL element. One that is not mixed is its own only field."""
    if element.is_mixed:
        for sub_element in element.sub_elements:
            yield from leaves(sub_element)
    else:
        yield element


def parts(V: fem.FunctionSpace) -> list[ElementPart]:
    """The parts of a space's element: one for each component if it is mixed, and otherwise one."""
    found = []
    start = 0
    is_mixed = V.ufl_element().is_mixed
    for leaf in leaves(V.ufl_element()):
        scalar = (leaf.sub_elements[0] if leaf.sub_elements else leaf).basix_element
        count = leaf.block_size if is_mixed else 1
        found += [
            ElementPart(scalar, start + i + count * np.arange(scalar.dim)) for i in range(count)
        ]
        start += count * scalar.dim
    return found


def num_components(V: fem.FunctionSpace) -> int:
    """The number of scalar components of a space's functions."""
    return len(parts(V)) * V.dofmap.index_map_bs


def degree(V: fem.FunctionSpace) -> int:
    """The highest polynomial degree among the parts of a space's element."""
    return max(part.element.degree for part in parts(V))


def is_discontinuous(V: fem.FunctionSpace) -> bool:
    """Whether any part of a space's element is discontinuous."""
    return any(part.element.discontinuous for part in parts(V))


def is_nodal(V: fem.FunctionSpace) -> bool:
    """Whether every node's value is the function's at a point."""
    return all(part.element.interpolation_is_identity for part in parts(V))


def has_signs(V: fem.FunctionSpace) -> bool:
    """Whether some nodes change sign with the direction of their edge."""
    return any(not part.element.dof_transformations_are_permutations for part in parts(V))


def signs(V: fem.FunctionSpace, cells: np.ndarray) -> np.ndarray:
    """The factors ±1 between the reference cell's nodes and the mesh's, as (cell, node)."""
    if not has_signs(V):
        return np.ones((len(cells), V.dofmap.list.shape[1]))
    V.mesh.topology.create_entity_permutations()
    orientations = V.mesh.topology.get_cell_permutation_info()[cells]
    distinct, which = np.unique(orientations, return_inverse=True)
    table = np.ones((len(distinct), V.dofmap.list.shape[1]))
    # ElementPart by part: DOLFINx's own T_apply takes a blocked element's nodes for a scalar one's.
    for element, nodes in parts(V):
        for row, orientation in zip(table, distinct, strict=True):
            values = np.ones(element.dim)
            element.T_apply(values, 1, int(orientation))
            row[nodes] = values
    return table[which]


def reference_nodes(V: fem.FunctionSpace) -> np.ndarray:
    """The nodes' points in the reference cell, as (node, axis).

    A node that is a moment is put in the middle of its edge, face or cell.
    """
    cell = V.mesh.basix_cell()
    points = np.empty((V.dofmap.list.shape[1], V.mesh.topology.dim))
    for element, nodes in parts(V):
        if element.interpolation_is_identity:
            points[nodes] = element.points
            continue
        for entities, dofs in zip(basix.topology(cell), element.entity_dofs, strict=True):
            for vertices, own in zip(entities, dofs, strict=True):
                points[nodes[own]] = basix.geometry(cell)[vertices].mean(axis=0)
    return points


def cell_nodes(V: fem.FunctionSpace, cells: np.ndarray) -> np.ndarray:
    """The points of some cells' nodes, as ``(axis, cell, node)``."""
    return geometry.push_forward(V.mesh, cells, reference_nodes(V))


def owned_nodes(V: fem.FunctionSpace) -> np.ndarray:
    """The points of the owned nodes, one row per axis."""
    return local_nodes(V)[:, : V.dofmap.index_map.size_local]


def owned_places(V: fem.FunctionSpace) -> np.ndarray:
    """A point near each owned node, as (axis, node): a vertex of one of its cells.

    Unlike `owned_nodes`, it serves for any element.
    """
    vertices = np.zeros(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, dtype=int)
    vertices[V.dofmap.list] = geometry.cell_vertices(V.mesh, len(V.dofmap.list))[:, :1]
    return V.mesh.geometry.x[vertices[: V.dofmap.index_map.size_local]].T


def local_nodes(V: fem.FunctionSpace) -> np.ndarray:
    """The points of the owned nodes and the ghosts, one row per axis."""
    if not V.ufl_element().is_mixed and is_nodal(V):
        return V.tabulate_dof_coordinates().T[: V.mesh.geometry.dim]
    return on_nodes(V, cell_nodes(V, np.arange(len(V.dofmap.list))))


def on_nodes(V: fem.FunctionSpace, values: np.ndarray) -> np.ndarray:
    """Take values from (..., cell, node) on all local cells to (..., local node).

    A node that several cells share gets the value from one of them.
    """
    size = V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts
    source = np.zeros(size, dtype=np.int64)
    source[V.dofmap.list.ravel()] = np.arange(V.dofmap.list.size)
    return values.reshape(*values.shape[:-2], V.dofmap.list.size).take(source, axis=-1)


def shape_values(V: fem.FunctionSpace, points: np.ndarray) -> np.ndarray:
    """Each node's shape function in the reference cell, as ``(point, node)``, without `signs`."""
    values = np.empty((len(points), V.dofmap.list.shape[1]))
    for element, nodes in parts(V) if len(points) else ():
        values[:, nodes] = element.tabulate(0, points)[0, :, :, 0]
    return values


def part_of_nodes(V: fem.FunctionSpace) -> np.ndarray:
    """For each node of a cell, the number of its part."""
    numbers = np.empty(V.dofmap.list.shape[1], dtype=int)
    for number, part in enumerate(parts(V)):
        numbers[part.nodes] = number
    return numbers


def field_of_nodes(V: fem.FunctionSpace) -> np.ndarray:
    """For each node of a cell, the number of its field among the element's `leaves`."""
    counts = [leaf.block_size for leaf in leaves(V.ufl_element())]
    return np.arange(len(counts)).repeat(counts)[part_of_nodes(V)]


def owned_fields(V: fem.FunctionSpace) -> np.ndarray:
    """The field of each owned degree of freedom."""
    everywhere = np.broadcast_to(field_of_nodes(V), V.dofmap.list.shape)
    return on_nodes(V, everywhere)[: V.dofmap.index_map.size_local].repeat(V.dofmap.index_map_bs)


def interpolate(V: fem.FunctionSpace, cells: np.ndarray, field: Any) -> np.ndarray:
    """The nodes' values for scalar fields, as ``(field, cell, node)``.

    `field` takes points as ``(axis, cell, point)`` to values as ``(field, cell, point)``.
    """
    if is_nodal(V):
        return field(cell_nodes(V, cells))
    pieces = [
        field(geometry.push_forward(V.mesh, cells, element.points)) @ element.interpolation_matrix.T
        for element, _ in parts(V)
    ]
    order = np.argsort(np.concatenate([part.nodes for part in parts(V)]))
    return np.concatenate(pieces, axis=2)[:, :, order] * signs(V, cells)


def owned_values(V: fem.FunctionSpace, field: Any) -> np.ndarray:
    """The interpolants of scalar fields on the owned nodes, as (field, node).

    `field` takes points as (axis, ...) to values as (field, ...).
    """
    if is_nodal(V):
        return field(owned_nodes(V))
    values = on_nodes(V, interpolate(V, np.arange(len(V.dofmap.list)), field))
    return values[:, : V.dofmap.index_map.size_local]


def owned_parts(V: fem.FunctionSpace) -> np.ndarray:
    """For each owned node, the number of its part of the element."""
    if not V.ufl_element().is_mixed:
        return np.zeros(V.dofmap.index_map.size_local, dtype=int)
    everywhere = np.broadcast_to(part_of_nodes(V), V.dofmap.list.shape)
    return on_nodes(V, everywhere)[: V.dofmap.index_map.size_local]


def in_each_component(V: fem.FunctionSpace, rows: np.ndarray, parts_of: np.ndarray) -> np.ndarray:
    """Put each of some scalar fields into each component in turn, with zero in the others.

    Args:
        V: The space.
        rows: The scalar fields, as (field, node).
        parts_of: The number of each of those nodes' part.

    Returns:
        An array as (field × component, degree of freedom), in which the component runs fastest.
    """
    count = len(parts(V))
    size = V.dofmap.index_map_bs
    if count == 1:
        return rows if size == 1 else np.kron(rows, np.eye(size))
    masks = np.equal.outer(np.arange(count), parts_of)
    return (rows[:, None] * masks).reshape(len(rows) * count, rows.shape[1])


def num_local_dofs(V: fem.FunctionSpace) -> int:
    """The number of degrees of freedom on this rank, ghosts too."""
    index_map = V.dofmap.index_map
    return (index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs
