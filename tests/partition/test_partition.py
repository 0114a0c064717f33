"""Coarse cells from boxes, graphs and tags, and those that are chosen with no options."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from dolfinx import fem, mesh
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

import dolfinx_soc as soc

import common
import materials
from problems import by_position, comm, problem, smooth_load, unit_mesh


def as_function(partition):
    labels = fem.Function(fem.functionspace(partition.mesh, ("DG", 0)))
    dofs = labels.function_space.dofmap.list[: len(partition.labels), 0]
    labels.x.array[dofs] = partition.labels
    return labels


def graded_horseshoe(communicator):
    """An unstructured ring with a narrow slit, so that near cells need not be connected."""
    rng = np.random.default_rng(1)
    radius, angle = 1 + 2 * rng.random(2500) ** 2, rng.uniform(0, 2 * np.pi, 2500)
    x = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    cells = Delaunay(x).simplices
    keep = (np.ptp(angle[cells], axis=1) < 0.3) & (np.ptp(radius[cells], axis=1) < 0.5)
    cells = cells[keep]
    edges = np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]], axis=2).reshape(-1, 2) @ [len(x), 1]
    touching = sp.csr_array((np.ones(len(edges)), (np.arange(len(edges)) // 3, edges)))
    _, part = connected_components(touching @ touching.T)
    used, cells = np.unique(cells[part == np.bincount(part).argmax()], return_inverse=True)
    return common.mesh_from_arrays(cells.reshape(-1, 3), x[used], communicator)


def test_boxes_go_by_midpoint():
    domain = unit_mesh("triangle", 10)
    partition = soc.partition_box(domain, (4, 3))
    midpoints = mesh.compute_midpoints(domain, 2, np.arange(len(partition.labels), dtype=np.int32))
    boxes = (midpoints[:, :2] * (4, 3) + 1e-9).astype(int) @ (3, 1)
    pairs = set().union(*comm.allgather(set(zip(boxes, partition.labels, strict=True))))
    assert len(partition) == len(pairs) == len({label for _, label in pairs}) == 12


def test_empty_boxes_are_dropped_and_slivers_do_no_harm():
    domain = graded_horseshoe(comm)
    partition, V = soc.partition_box(domain, (9, 9)), fem.functionspace(domain, ("Lagrange", 2))
    assert 55 < len(partition) < 81
    a, L = materials.diffusion(V, 1.0) + materials.mass(V), smooth_load(V)
    assert (
        common.energy_error(a, soc.compress(a, partition).solve(L), common.fine_solve(a, L)) < 1e-2
    )


@pytest.mark.parametrize("n", [1, 7, 40])
@pytest.mark.parametrize("make", [graded_horseshoe, lambda c: unit_mesh("hexahedron", 9, c)])
def test_graph_cells_are_connected_and_independent_of_the_ranks(make, n):
    alone = soc.partition_graph(make(MPI.COMM_SELF), n)
    assert 0.85 * n <= len(alone) <= n
    sizes = np.bincount(alone.labels)
    assert sizes.min() >= 0.3 * sizes.sum() / n

    topology = alone.mesh.topology
    topology.create_connectivity(topology.dim, topology.dim - 1)
    facets = topology.connectivity(topology.dim, topology.dim - 1).array.reshape(sizes.sum(), -1)
    _, columns = np.unique(facets * n + alone.labels[:, None], return_inverse=True)
    rows = np.arange(facets.size) // facets.shape[1]
    touching = sp.csr_array((np.ones(facets.size), (rows, columns.ravel())))
    assert connected_components(touching @ touching.T)[0] == len(alone)

    together = soc.partition_graph(make(comm), n)
    assert np.array_equal(by_position(as_function(together)), by_position(as_function(alone)))


def tags_from(domain, value):
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    return mesh.meshtags(domain, 2, cells, value(mesh.compute_midpoints(domain, 2, cells).T))


def test_tags_give_one_cell_per_value():
    domain = unit_mesh("quadrilateral", 12)
    tags = tags_from(domain, lambda x: np.int32(-7 * (x[0] * 3).astype(int) + 100 * (x[1] > 0.5)))
    partition = soc.partition_tags(domain, tags)
    assert np.array_equal(partition.labels, soc.partition_box(domain, (3, 2)).labels)
    assert np.array_equal(soc.partition_tags(domain, partition.tags()).labels, partition.labels)


def test_disconnected_tags_warn():
    domain = unit_mesh("quadrilateral", 12)
    with pytest.warns(soc.AccuracyWarning, match="3 pieces"):
        partition = soc.partition_tags(domain, tags_from(domain, lambda x: np.int32(x[0] * 3) % 2))
    assert len(partition) == 2


def test_a_flat_surface_in_3d_has_the_measurements_of_a_plane():
    grid = np.mgrid[0:17, 0:17].reshape(2, -1).T / 16
    tilt = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 2)))[0].T
    errors = []
    for x in (grid, np.pad(grid, ((0, 0), (0, 1))), grid @ tilt):
        domain = common.mesh_from_arrays(Delaunay(grid).simplices, x)
        V = fem.functionspace(domain, ("Lagrange", 1))
        cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
        flat = (
            mesh.compute_midpoints(domain, 2, cells)[:, : x.shape[1]]
            @ np.linalg.lstsq(x, grid, rcond=None)[0]
        )
        tags = mesh.meshtags(domain, 2, cells, np.int32(np.int32(4 * flat) @ [4, 1]))
        a = materials.diffusion(V, 1.0) + materials.mass(V)
        op = soc.compress(a, soc.partition_tags(domain, tags), degree=1, layers=4)
        assert op.rank == 48
        errors.append(op.error())
    assert errors == pytest.approx([errors[0]] * 3, rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "cell", "n"),
    [
        ("diffusion", "interval", 200),
        ("diffusion", "triangle", 50),
        ("diffusion", "quadrilateral", 3),
        ("plate", "quadrilateral", 24),
        ("elasticity", "triangle", 40),
        ("diffusion", "tetrahedron", 14),
    ],
)
def test_with_no_partition_one_is_chosen(kind, cell, n):
    p = problem(kind, cell, n, squares=n)
    op = soc.compress(p.a, bcs=p.bcs)
    assert op.rank < p.V.dofmap.index_map.size_global * p.V.dofmap.bs / 8
    assert p.error(op.solve(p.L)) < 1e-2
    if n > 20:
        assert p.error(op.solve(p.L, correct=False)) < 1e-2


@pytest.mark.serial
def test_a_gmsh_solid_needs_no_partition(data):
    V = fem.functionspace(common.read_gmsh(data("solid.msh")), ("Lagrange", 1))
    a, L = materials.diffusion(V, materials.checkerboard(V.mesh, 10, 100)), smooth_load(V)
    bcs = common.fixed_boundary(V, lambda x: x[0] < np.quantile(V.mesh.geometry.x[:, 0], 0.1))
    u = soc.compress(a, bcs=bcs).solve(L, correct=False)
    assert common.energy_error(a, u, common.fine_solve(a, L, bcs)) < 1e-2
