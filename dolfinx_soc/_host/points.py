"""Forces at points."""

import functools
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_soc._host import compat, elements, geometry, inspection
from dolfinx_soc._support import agreed, check, petsc, require_same

#: A point belongs to a cell if it is nearer than this share of the cell's size.
_NEAR = 1e-6


def point_load(V: fem.FunctionSpace, point: npt.ArrayLike, value: npt.ArrayLike = 1) -> PETSc.Vec:
    """The load vector of a force at one point. Its product with a function is a probe.

    Args:
        V: The space.
        point: Any point of the mesh, the same on every rank. Where a discontinuous function
            jumps, its cells share the force equally.
        value: The force, with the shape of the values of `V`.

    Returns:
        A ghosted vector laid out as DOLFINx's, with no conditions applied.

    Raises:
        ValueError: If the point is outside the mesh.
    """
    with agreed(check.communicator(V)):
        inspection.require_supported(V)
        dim, x = V.mesh.geometry.dim, np.atleast_1d(check.numbers("point", point))
        if x.shape not in ((dim,), (3,)):
            raise ValueError(f"`point` needs the {dim} coordinates of one point, not {point!r}.")
        force, shape = check.numbers("value", value), tuple(V.value_shape)
        if force.shape != shape:
            raise ValueError(
                f"`value` must have the shape of the space's values, {shape}, not {force.shape}. "
                "Give every component."
            )
    comm = petsc.lasting(V.mesh.comm)
    require_same(comm, point=x.tolist(), value=force.tolist())
    with agreed(comm):
        found = _nearby_cells(V.mesh, np.pad(x, (0, 3 - len(x))))
    least = comm.allreduce(min((distance for distance, *_ in found), default=np.inf), MPI.MIN)
    if least > _NEAR:
        raise ValueError(
            f"The point {tuple(x.tolist())} is outside the mesh. Move it onto a cell; on a curved "
            "boundary or surface, take a point of the cells and not of the true shape."
        )

    index_map, components = V.dofmap.index_map, V.dofmap.index_map_bs
    sizes = (index_map.size_local * components, index_map.size_global * components)
    load = PETSc.Vec().createGhost(
        index_map.ghosts.astype(PETSc.IntType), sizes, components, comm=comm
    )
    # All the cells that have the point share the force, which matters if V is discontinuous.
    found = [entry for entry in found if entry[0] <= least + 1e-10]
    cells = np.array([cell for _, cell, _ in found], dtype=int)
    shares = elements.signs(V, cells) / comm.allreduce(len(found))
    for (_, cell, reference), share in zip(found, shares, strict=True):
        shapes = share * elements.shape_values(V, reference[None])
        fields = elements.in_each_component(V, shapes, elements.part_of_nodes(V))
        nodes = index_map.local_to_global(V.dofmap.list[cell]).astype(PETSc.IntType)
        load.setValuesBlocked(nodes, _by_component(V, force) @ fields, PETSc.InsertMode.ADD)
    load.assemble()
    return load


def _nearby_cells(mesh: Mesh, point: np.ndarray) -> list[tuple[float, int, np.ndarray]]:
    """For some owned cells, a point's distance in cell sizes, the cell, and where in it."""
    nodes, found = compat.geometry_dofmap(mesh)[: geometry.num_owned_cells(mesh)], []
    for cell in _candidates(mesh, nodes, point):
        corners = mesh.geometry.x[nodes[cell]] - point
        reference, gap = _pull_back(mesh, corners)
        found.append((gap / np.ptp(corners, axis=0).max(), cell, reference))
    return found


def _candidates(mesh: Mesh, nodes: np.ndarray, point: np.ndarray) -> np.ndarray:
    """The cells whose box has the point. One pass is far cheaper than building DOLFINx's tree."""
    x, margin = mesh.geometry.x, 0.0
    if len(nodes):
        margin = _NEAR * np.ptp(x[:: 1 + len(x) // 1000], axis=0).max()
        if (
            geometry.coordinate_element(mesh).degree > 1
        ):  # a curved cell bulges out of its nodes' box
            margin = np.ptp(x[nodes], axis=1).max() / 4
    sides = np.zeros(len(x), dtype=np.uint8)
    for axis in range(mesh.geometry.dim):
        along = np.ascontiguousarray(x[:, axis])
        sides = 4 * sides + 2 * (along < point[axis] - margin).view(np.uint8)
        sides += along > point[axis] + margin
    shared = sides.take(nodes[:, 0])
    for column in nodes.T[1:]:
        shared &= sides.take(column)
    return np.flatnonzero(shared == 0)


def _pull_back(mesh: Mesh, corners: np.ndarray) -> tuple[np.ndarray, float]:
    """The reference point of a cell that is nearest the origin, and its distance from it.

    By Gauss-Newton steps that stay in the cell, where DOLFINx's own would raise.
    """
    element: Any = geometry.coordinate_element(mesh)
    reference = element.points.mean(axis=0)
    for _ in range(30):
        gap, *tangents = element.tabulate(1, reference[None])[:, 0, :, 0] @ corners
        step = np.linalg.lstsq(np.array(tangents).T, gap, rcond=None)[0]
        moved = _into_cell(mesh.basix_cell(), reference - step)
        if np.abs(moved - reference).max() < 1e-14:
            break
        reference = moved
    return reference, float(np.linalg.norm(gap))


def _into_cell(cell: basix.CellType, point: np.ndarray) -> np.ndarray:
    """The point if it is in a reference cell, and otherwise a near one that is."""
    middle, normals, distances = _facets(cell)
    offset = point - middle
    for normal, distance in zip(normals, distances, strict=True):
        offset -= max(normal @ offset - distance, 0) * normal
    # Where facets meet at an acute angle, one's projection can cross another again.
    return middle + offset / max((normals @ offset / distances).max(), 1)


@functools.cache
def _facets(cell: basix.CellType) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The middle of a reference cell, its facets' outward normals, and their distances from it."""
    vertices, normals = basix.geometry(cell), basix.cell.facet_outward_normals(cell)
    middle = vertices.mean(axis=0)
    return middle, normals, ((vertices - middle) @ normals.T).max(axis=0)


def _by_component(V: fem.FunctionSpace, force: np.ndarray) -> np.ndarray:
    """The force on each component of a node, which two entries of a symmetric tensor share."""
    if force.size == elements.num_components(V):
        return force.ravel()
    return (force + force.T - np.diag(force.diagonal()))[np.tril_indices(len(force))]
