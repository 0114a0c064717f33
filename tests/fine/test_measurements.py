"""What is measured on a coarse cell."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.linalg import eigvalsh

import dolfinx_soc as soc

import materials
from problems import (
    dense,
    free_dofs,
    ignore_accuracy,
    problem,
    unit_mesh,
    whole,
)

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_measurements_are_orthonormal_moments(cell):
    V = fem.functionspace(unit_mesh(cell, 4), ("Lagrange", 3))
    V.mesh.geometry.x[:, 0] *= 1 + V.mesh.geometry.x.sum(axis=1) / 3
    dim = V.mesh.geometry.dim
    op = soc.compress(
        materials.mass(V), soc.partition_box(V.mesh, (2,) + (1,) * (dim - 1)), degree=1, layers=1
    )
    f = fem.Function(V)
    f.interpolate(lambda x: 1 + 2 * x[0] - x[1])
    moments = dense(op.measurements) @ whole(f)
    assert op.rank == 2 * (dim + 1)
    # Parseval's identity, for a function in the polynomials' span.
    assert moments @ moments == pytest.approx(
        whole(f) @ dense(materials.mass(V)) @ whole(f), rel=1e-11
    )


@pytest.mark.parametrize("kind", ["diffusion", "plate", "elasticity"])
def test_a_mass_form_weights_the_measurements_and_the_error(kind):
    p = problem(kind, n=12, squares=6)
    density = materials.checkerboard(p.V.mesh, 12, 100, seed=1)
    m, v = materials.mass(p.V, density), ufl.TestFunction(p.V)
    op, weight = p.compress(3, mass=m, layers=2), density * (v[1] if v.ufl_shape else v) * ufl.dx
    p = p._replace(L=weight)
    assert p.error(op.solve(weight, correct=False)) < 1e-8
    assert p.error(p.compress(3, layers=2).solve(weight, correct=False)) > 1e-3

    free = free_dofs(p.V, p.bcs)
    A, M, Psi = dense(p.a)[free][:, free], dense(m)[free][:, free], dense(op.basis)[free]
    missed = np.linalg.inv(A) - Psi @ np.linalg.solve(Psi.T @ A @ Psi, Psi.T)
    assert op.error() == pytest.approx(eigvalsh(M @ missed @ M, M)[-1], rel=1e-3)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_rotations_are_measured_where_they_have_no_energy(cell):
    p = problem("elasticity", cell, n=8, squares=4)
    dim, u, v = p.V.mesh.geometry.dim, ufl.TrialFunction(p.V), ufl.TestFunction(p.V)

    def per_cell(a, **options):
        return p._replace(a=a).compress(2, layers=1, **options).rank // 2**dim

    springs = 1e6 * ufl.inner(u, v) * ufl.ds
    for a in (p.a, p.a + 10 * materials.mass(p.V), p.a + springs):
        assert per_cell(a) == {2: 3, 3: 6}[dim]
    assert per_cell(materials.diffusion(p.V, p.k)) == dim
    assert per_cell(p.a, degree=0) == per_cell(p.a, localization="energy") == dim


@pytest.mark.parametrize("patch_solver", ["condensed", "saddle"])
@pytest.mark.parametrize("kind", ["diffusion", "plate", "elasticity"])
def test_coarse_cells_inside_a_dirichlet_region(kind, patch_solver, folder):
    p = problem(kind, n=20, squares=10)
    g = fem.Function(p.V)
    g.x.array[:] = 1e-3
    # One whole coarse cell, and all of its neighbours but a line of nodes.
    dofs = fem.locate_dofs_geometrical(p.V, lambda x: (x[0] < 0.39) & (x[1] < 0.21))
    p = p._replace(bcs=[fem.dirichletbc(g, dofs)])
    op = p.compress(5, patch_solver=patch_solver)
    assert np.linalg.matrix_rank(dense(op.measurements)) == op.rank
    assert p.error(op.solve(p.L)) < 1e-2
    op.save(folder / "op")
    loaded = soc.load(folder / "op", p.a, p.bcs)
    p.k.x.array[:] **= 0.9
    loaded.update()
    assert p.error(loaded.solve(p.L, rtol=1e-8)) < 1e-6


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_boxes_on_a_graded_mesh(degree):
    p = problem(cell="triangle", n=30, squares=8)
    p.V.mesh.geometry.x[:] **= 5
    assert p.error(p.compress(6, degree=degree).solve(p.L)) < 1e-2
