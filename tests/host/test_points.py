"""Point loads, against the values of functions that the space holds exactly."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc

import common
import materials
from problems import DIMENSIONS, by_position, comm, unit_mesh


def probe(f, point, value=1):
    return soc.point_load(f.function_space, point, value).dot(f.x.petsc_vec)


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("cell", DIMENSIONS)
def test_a_point_load_is_a_probe(cell, degree):
    dim, domain = DIMENSIONS[cell], unit_mesh(cell, 4)
    x = domain.geometry.x
    x[:, 0] += 0.3 * x[:, 0] * (1 - x[:, 0]) * (x[:, 1] + x[:, 2] - 0.7)  # no longer affine

    def exact(x):
        return (2 + x[0] - 3 * x[dim - 1]) ** degree

    f = fem.Function(fem.functionspace(domain, ("Lagrange", degree)))
    f.interpolate(exact)
    inside = np.random.default_rng(0).random((6, dim))
    for point in (*inside, np.zeros(dim), np.ones(dim), np.full(dim, 0.5), np.r_[1, inside[0, 1:]]):
        assert probe(f, point) == pytest.approx(exact(point), abs=1e-11)


@pytest.mark.parametrize(("shape", "symmetry"), [((2,), None), ((2, 2), None), ((2, 2), True)])
def test_forces_have_the_shape_of_the_values(shape, symmetry):
    domain = unit_mesh("triangle", 5)
    domain.geometry.x[:, :2] = 1e4 + 1e-3 * domain.geometry.x[:, :2]
    V = fem.functionspace(
        domain, basix.ufl.element("P", "triangle", 2, shape=shape, symmetry=symmetry)
    )
    f, force = fem.Function(V), np.random.default_rng(0).normal(size=shape)
    f.x.array.reshape(-1, V.dofmap.bs)[:] = np.arange(1, V.dofmap.bs + 1)
    work = fem.assemble_scalar(fem.form(ufl.inner(f, fem.Constant(domain, force)) * ufl.dx))
    assert probe(f, (1e4 + 3e-4, 1e4 + 1e-3, 0), force) == pytest.approx(
        comm.allreduce(work) / 1e-6
    )


def test_on_curved_cells_and_surfaces():
    nodes = fem.functionspace(unit_mesh("quadrilateral", 3, MPI.COMM_SELF), ("Lagrange", 2))

    def place(s, t, _=0):
        return np.array([s + 0.4 * t * (0.8 - t), t, s * s + s * t])

    x, cells = (
        place(*nodes.tabulate_dof_coordinates().T).T.copy(),
        nodes.dofmap.list.astype(np.int64),
    )
    element = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(3,)))
    keep = slice(None if comm.rank == 0 else 0)
    f = fem.Function(
        fem.functionspace(mesh.create_mesh(comm, cells=cells[keep], x=x[keep], e=element), ("P", 2))
    )
    f.interpolate(lambda x: x[0] + 2 * x[2])
    for point in (place(0.2, 0.9), place(1, 0.4), place(1 / 3, 0.55)):
        assert probe(f, point) == pytest.approx(point[0] + 2 * point[2], abs=1e-11)
    with pytest.raises(ValueError, match="outside the mesh"):
        probe(f, place(0.2, 0.9) + np.array([0, 0, 1e-3]))


def test_greens_function_of_a_string():
    V = fem.functionspace(unit_mesh("interval", 64), ("Lagrange", 1))
    a, partition = materials.diffusion(V, 1.0), soc.partition_box(V.mesh, (8,))
    u = soc.compress(a, partition, bcs=common.fixed_boundary(V)).solve(soc.point_load(V, 0.3, 2.0))
    x = np.linspace(0, 1, 65)
    assert by_position(u)[:, 0] == pytest.approx(2 * np.minimum(0.7 * x, 0.3 * (1 - x)), abs=1e-4)


def test_bad_points():
    V = fem.functionspace(unit_mesh("triangle", 4), ("Lagrange", 1, (2,)))
    is_last, good = comm.rank == comm.size - 1, ((0.5, 0.5), (1, 0))
    for point in ((1.001, 0.5), (0.5, 0.5, 0.1), (-7, 1e30)):
        with pytest.raises(ValueError, match="outside the mesh"):
            soc.point_load(V, point, (1, 0))
    for cause, bad in [
        ("2 coordinates", ((0.5,), (1, 0))),
        ("not finite", ((0.5, np.nan), (1, 0))),
        ("real numbers", ("middle", (1, 0))),
        ("shape of the space's values", ((0.5, 0.5), 1)),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            soc.point_load(V, *(bad if is_last else good))
    if comm.size > 1:
        with pytest.raises(ValueError, match="differs between ranks"):
            soc.point_load(V, (0.5, 0.1 * comm.rank), (1, 0))


def six_pyramids():
    corners = np.array(list(np.ndindex(2, 2, 2)))
    faces = [np.flatnonzero(corners[:, axis] == side) for axis in range(3) for side in (0, 1)]
    element = ufl.Mesh(basix.ufl.element("P", "pyramid", 1, shape=(3,)))
    cells, x = np.array([[*face, 8] for face in faces]), np.vstack([corners, [0.5] * 3])
    return mesh.create_mesh(comm, cells=cells, x=x, e=element)


@pytest.mark.serial
def test_a_prism_is_not_a_cube():
    f = fem.Function(
        fem.functionspace(mesh.create_unit_cube(comm, 1, 1, 1, mesh.CellType.prism), ("P", 1))
    )
    f.interpolate(lambda x: x[0] * x[1] * (1 + x[2]))
    # On the two triangles of the square, xy is interpolated by max(x + y - 1, 0).
    for point in (*np.random.default_rng(0).random((12, 3)), (0.5, 0.5, 0.5), (1, 1, 1)):
        assert probe(f, point) == pytest.approx(
            max(point[0] + point[1] - 1, 0) * (1 + point[2]), abs=1e-12
        )
    with pytest.raises(ValueError, match="outside the mesh"):
        probe(f, (0.5, 0.4, 1.001))


@pytest.mark.serial
def test_a_pyramid_is_not_a_cube():
    f = fem.Function(fem.functionspace(six_pyramids(), ("P", 1)))
    f.interpolate(lambda x: abs(x - 0.5).max(axis=0))  # which is linear in each pyramid
    for point in (*np.random.default_rng(0).random((12, 3)), np.full(3, 0.5), np.ones(3)):
        assert probe(f, point) == pytest.approx(abs(point - 0.5).max(), abs=1e-9)
