"""Mesh geometry as arrays, and as integers where a result must not depend on rounding."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_soc._host.compat import geometry_dofmap
from dolfinx_soc._support import allreduce

#: Lattice steps along the longest side of the bounding box. Not a round number, so that the
#: vertices of a regular mesh do not fall halfway between two steps.
LATTICE_STEPS = 2**28 * 1.6180339887


def num_owned_cells(mesh: Mesh) -> int:
    """The number of cells that this rank owns."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


@contextmanager
def placed_at(mesh: Mesh, coordinates: np.ndarray) -> Iterator[None]:
    """Give a mesh's geometry nodes other coordinates for a while."""
    saved = mesh.geometry.x.copy()
    mesh.geometry.x[:] = coordinates
    try:
        yield
    finally:
        mesh.geometry.x[:] = saved


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper corner of the whole mesh."""
    axes = mesh.geometry.x.T[: mesh.geometry.dim]
    lower = np.array([x.min(initial=np.inf) for x in axes])
    upper = np.array([x.max(initial=-np.inf) for x in axes])
    return allreduce(mesh.comm, lower, MPI.MIN), allreduce(mesh.comm, upper, MPI.MAX)


def cell_vertices(mesh: Mesh, count: int | None = None) -> np.ndarray:
    """The geometry nodes at the cells' vertices, as (cell, vertex).

    The cells are the owned ones, or the first `count` local ones.
    """
    num_vertices = len(basix.geometry(mesh.basix_cell()))
    return geometry_dofmap(mesh)[: num_owned_cells(mesh) if count is None else count, :num_vertices]


def lattice_points(mesh: Mesh) -> np.ndarray:
    """Integer coordinates of the geometry nodes, one row per axis.

    Integer sums do not depend on their order, and so not on the number of ranks.
    """
    lower, upper = bounding_box(mesh)
    x = mesh.geometry.x.T[: mesh.geometry.dim] - lower[:, None]
    return np.rint(x * (LATTICE_STEPS / (upper - lower).max())).astype(np.int64, order="C")


def lattice_midpoints(mesh: Mesh) -> np.ndarray:
    """Integer midpoints of the owned cells, one row per axis."""
    vertices = cell_vertices(mesh).T
    return np.array([x[vertices].sum(axis=0) // len(vertices) for x in lattice_points(mesh)])


def lattice_boxes(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The integer lower and upper corners of the owned cells, one row per axis."""
    corners = lattice_points(mesh).take(cell_vertices(mesh).T, axis=1)
    return corners.min(axis=1), corners.max(axis=1)


def coordinate_element(mesh: Mesh) -> Any:
    """The Basix element of one of a mesh's coordinates."""
    element: Any = mesh.ufl_domain().ufl_coordinate_element()
    return (element.sub_elements[0] if element.sub_elements else element).basix_element


def quadrature(mesh: Mesh, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Map reference points to the owned cells, a cache-sized run of cells at a time.

    Yields:
        The cells, the points as ``(axis, cell, point)``, and the volume scale at each.
    """
    table = coordinate_element(mesh).tabulate(1, points)[..., 0].transpose(0, 2, 1)
    nodes = geometry_dofmap(mesh)
    axes = np.ascontiguousarray(mesh.geometry.x.T)
    step = max(1, 20_000 // len(points))
    for start in range(0, num_owned_cells(mesh), step):
        cells = slice(start, min(start + step, num_owned_cells(mesh)))
        coordinates = axes.take(nodes[cells], axis=1)
        x, *tangents = (coordinates @ values for values in table)
        span = tangents[0] if len(tangents) == 1 else np.cross(tangents[0], tangents[1], axis=0)
        if len(tangents) == 3:
            scale = np.abs((span * tangents[2]).sum(axis=0))
        else:
            scale = np.sqrt((span * span).sum(axis=0))
        yield cells, x[: mesh.geometry.dim], scale


def monomials(x: np.ndarray, degree: int) -> np.ndarray:
    """All monomials up to a degree, lowest first, as (monomial, ...) at points (axis, ...)."""
    terms = [(0, np.ones(x.shape[1:]))]
    newest = terms
    for _ in range(degree):
        newest = [(axis, term * x[axis]) for first, term in newest for axis in range(first, len(x))]
        terms = terms + newest
    return np.array([term for _, term in terms])


def push_forward(mesh: Mesh, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The images in some cells of reference points (point, axis), as (axis, cell, point)."""
    table = coordinate_element(mesh).tabulate(0, points)[0, :, :, 0]
    axes = np.ascontiguousarray(mesh.geometry.x.T[: mesh.geometry.dim])
    return axes.take(geometry_dofmap(mesh)[cells], axis=1) @ table.T
