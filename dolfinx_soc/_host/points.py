"""Forces at points, and the search for the cells that hold points."""

import functools

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.geometry import bb_tree, compute_collisions_points
from dolfinx.mesh import Mesh

from dolfinx_soc._host import compat, elements, geometry, inspection
from dolfinx_soc._host.load_matrix import CellLoads, check_value, load_matrix, load_vector
from dolfinx_soc._support import agreed, allreduce, check, checksum, collective_on, require_same

#: A point belongs to a cell if it is nearer than this share of the cell's size.
_NEAR = 1e-6
#: The number of points from which DOLFINx's tree of boxes is cheaper than a pass over the mesh for
#: each point.
_WORTH_A_TREE = 50


@collective_on("V")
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

    Example:
        >>> u = op.solve(L)
        >>> round(soc.point_load(V, (0.2, 0.7)).dot(u.x.petsc_vec), 2)
        0.18
    """
    with agreed(check.communicator(V)):
        inspection.require_supported(V)
        dim = V.mesh.geometry.dim
        x = np.atleast_1d(check.numbers("point", point))
        if x.shape not in ((dim,), (3,)):
            raise ValueError(f"`point` needs the {dim} coordinates of one point, not {point!r}.")
        force = check_value(V, value)
    require_same(V.mesh.comm, point=x.tolist(), value=force.tolist())
    return load_vector(V, _locate(V, x[None], "The point"), force)


@collective_on("V")
def point_loads(V: fem.FunctionSpace, points: npt.ArrayLike, value: npt.ArrayLike = 1) -> PETSc.Mat:
    """The loads of one force at each of many points, as `point_load` gives them.

    Args:
        V: The space.
        points: One in each row, the same on every rank.
        value: The force, with the shape of the values of `V`.

    Returns:
        A sparse matrix with rows as DOLFINx's, and a column for each point.

    Raises:
        ValueError: If a point is outside the mesh. It is named by its row, counted from 0.

    Example:
        >>> wells = soc.point_loads(V, [(0.2, 0.5), (0.3, 0.5)])
        >>> [round(at_probe(u), 1) for u in op.solve_many(wells)]
        [0.2, 0.3]
    """
    with agreed(check.communicator(V)):
        inspection.require_supported(V)
        x = check_points(V.mesh, points)
        force = check_value(V, value)
    require_same(V.mesh.comm, points=checksum(x), value=force.tolist())
    return load_matrix(V, _locate(V, x, "Point {}"), len(x), force)


def check_points(mesh: Mesh, points: npt.ArrayLike) -> np.ndarray:
    """Require a row of coordinates for each point. Call it inside `agreed`."""
    dim = mesh.geometry.dim
    x = check.numbers("points", points)
    x = x[:, None] if x.ndim == dim == 1 else x
    if x.shape[1:] not in ((dim,), (3,)):
        raise ValueError(
            f"`points` needs a row of {dim} coordinates per point, not the shape {x.shape}."
        )
    return x


def require_in_mesh(mesh: Mesh, points: np.ndarray) -> None:
    """Refuse points (point, axis) outside the mesh, and name the first such by its row."""
    _require_near(points, _nearest(mesh, points)[-1], "Point {}")


def _require_near(points: np.ndarray, least: np.ndarray, name: str) -> None:
    """Refuse the points whose `least` distance from a cell is too large. `name` takes a row."""
    if len(outside := np.flatnonzero(least > _NEAR)):
        others = f" So are {len(outside) - 1} more." if len(outside) > 1 else ""
        raise ValueError(
            f"{name.format(outside[0])} at {tuple(points[outside[0]].tolist())} is outside the "
            f"mesh.{others} Move it onto a cell; on a curved boundary or surface, take a point of "
            "the cells and not of the true shape."
        )


def _locate(V: fem.FunctionSpace, points: np.ndarray, name: str) -> CellLoads:
    """The unit load at each point, as contributions of the owned cells.

    All the cells that hold a point share its force, which matters if V is discontinuous.
    """
    mesh = V.mesh
    numbers, cells, references, distances, least = _nearest(mesh, points)
    _require_near(points, least, name)
    has_it = distances <= least[numbers] + 1e-10
    numbers = numbers[has_it]
    shapes = elements.shape_values(V, references[has_it])
    sharers = allreduce(mesh.comm, np.bincount(numbers, minlength=len(points)))
    return CellLoads(cells[has_it], numbers, shapes / sharers[numbers, None])


def are_in_mesh(mesh: Mesh, points: np.ndarray) -> np.ndarray:
    """Whether each of some points, which every rank has, is in a cell or on its edge."""
    return _nearest(mesh, points)[-1] <= _NEAR


def _nearest(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """Find the owned cells near some points, which every rank has.

    Returns:
        For each pair of a point and a near cell: the point's row, the cell, the nearest reference
        point, and the distance in cell sizes. Then each point's least distance on any rank.
    """
    least = np.full(len(points), np.inf)
    with agreed(mesh.comm):
        padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        numbers, cells = _candidates(mesh, padded)
        corners = mesh.geometry.x[compat.geometry_dofmap(mesh)[cells]] - padded[numbers, None]
        references, distances = _pull_back(mesh, corners)
        np.minimum.at(least, numbers, distances)
    return numbers, cells, references, distances, allreduce(mesh.comm, least, MPI.MIN)


def _candidates(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of a point's number and an owned cell whose box has it."""
    x = mesh.geometry.x
    nodes = compat.geometry_dofmap(mesh)[: geometry.num_owned_cells(mesh)]
    if len(nodes) == 0 or len(points) == 0:
        return np.empty(0, int), np.empty(0, int)
    margin = _NEAR * np.ptp(x[:: 1 + len(x) // 1000], axis=0).max()
    if geometry.coordinate_element(mesh).degree > 1:  # a curved cell bulges out of its nodes' box
        margin = np.ptp(x[nodes], axis=1).max() / 4
    if len(points) < _WORTH_A_TREE:
        found = [_cells_around(mesh, nodes, point, margin) for point in points]
        return np.repeat(np.arange(len(points)), list(map(len, found))), np.concatenate(found)
    links = compute_collisions_points(bb_tree(mesh, mesh.topology.dim, padding=margin), points)
    numbers = np.repeat(np.arange(len(points)), np.diff(links.offsets))
    is_owned = links.array < len(nodes)
    return numbers[is_owned], links.array[is_owned]


def _cells_around(mesh: Mesh, nodes: np.ndarray, point: np.ndarray, margin: float) -> np.ndarray:
    """The cells whose boxes, widened by `margin`, hold a point. `nodes` is (cell, node)."""
    sides = np.zeros(len(mesh.geometry.x), dtype=np.uint8)
    for axis in range(mesh.geometry.dim):
        along = np.ascontiguousarray(mesh.geometry.x[:, axis])
        sides = 4 * sides + 2 * (along < point[axis] - margin).view(np.uint8)
        sides += along > point[axis] + margin
    shared = sides.take(nodes[:, 0])
    for column in nodes.T[1:]:
        shared &= sides.take(column)
    return np.flatnonzero(shared == 0)


def _pull_back(mesh: Mesh, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In each cell, the reference point nearest the origin, and its distance in cell sizes.

    `corners` has the cells' geometry nodes, as (cell, node, axis). The Gauss-Newton steps stay in
    the cell, where DOLFINx's own would raise.
    """
    element = geometry.coordinate_element(mesh)
    references = np.tile(element.points.mean(axis=0), (len(corners), 1))
    gaps = np.empty((len(corners), 3))
    moving = np.arange(len(corners))
    for _ in range(30):
        if len(moving) == 0:
            break
        table = element.tabulate(1, references[moving])[..., 0].transpose(1, 0, 2) @ corners[moving]
        gaps[moving] = table[:, 0]
        inverses = np.linalg.pinv(table[:, 1:])
        steps = np.einsum("ci,cij->cj", table[:, 0], inverses)
        moved = _into_cell(mesh.basix_cell(), references[moving] - steps)
        has_moved = np.abs(moved - references[moving]).max(axis=1) >= 1e-14
        references[moving] = moved
        moving = moving[has_moved]
    return references, np.linalg.norm(gaps, axis=1) / np.ptp(corners, axis=1).max(axis=1)


def _into_cell(cell: basix.CellType, points: np.ndarray) -> np.ndarray:
    """Each point if it is in a reference cell, and otherwise a near one that is."""
    middle, normals, distances = _facets(cell)
    offsets = points - middle
    for normal, distance in zip(normals, distances, strict=True):
        offsets -= np.outer(np.maximum(offsets @ normal - distance, 0), normal)
    # Where facets meet at an acute angle, one's projection can cross another again.
    return middle + offsets / (offsets @ normals.T / distances).max(axis=1, initial=1)[:, None]


@functools.cache
def _facets(cell: basix.CellType) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The middle of a reference cell, its facets' outward normals, and their distances from it."""
    vertices = basix.geometry(cell)
    normals = basix.cell.facet_outward_normals(cell)
    middle = vertices.mean(axis=0)
    return middle, normals, ((vertices - middle) @ normals.T).max(axis=0)
