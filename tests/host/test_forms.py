"""divergence_form against textbook values and manufactured solutions."""

import itertools
import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.linalg import eigvalsh

import dolfinx_soc as soc

import common
import materials
from problems import by_position, dense, free_dofs, peak, unit_mesh


def polyharmonic(dim, k, a=1.0):
    """The terms of a ∇ᵏu : ∇ᵏv."""
    indices = [i for i in itertools.product(range(k + 1), repeat=dim) if sum(i) == k]
    return {(i, i): math.factorial(k) // math.prod(map(math.factorial, i)) * a for i in indices}


def deflection(V, a, coarse, load=1.0):
    partition = soc.partition_box(V.mesh, (coarse,) * V.mesh.geometry.dim)
    op = soc.compress(a, partition, bcs=common.fixed_boundary(V))
    return op.solve(load * ufl.TestFunction(V) * ufl.dx)


@pytest.mark.parametrize(("clamped", "expected"), [(ufl.ds, 0.00126532), (None, 0.00406235)])
@pytest.mark.parametrize(("cell", "degree", "n"), [("quadrilateral", 2, 64), ("triangle", 3, 24)])
def test_uniformly_loaded_plate(clamped, expected, cell, degree, n):
    V = fem.functionspace(unit_mesh(cell, n), ("Lagrange", degree))
    a = soc.divergence_form(V, polyharmonic(2, 2), clamped)
    assert peak(deflection(V, a, 4)) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_plate_with_two_clamped_edges():
    V = fem.functionspace(unit_mesh("triangle", 24), ("Lagrange", 3))
    facets = [mesh.locate_entities_boundary(V.mesh, 1, lambda x, s=s: x[0] == s) for s in (0, 1)]
    order = np.argsort(np.concatenate(facets))
    values = np.repeat(np.int32([1, 2]), [len(side) for side in facets])
    tags = mesh.meshtags(V.mesh, 1, np.concatenate(facets)[order], values[order])
    ds = ufl.Measure("ds", domain=V.mesh, subdomain_data=tags)
    a = soc.divergence_form(V, polyharmonic(2, 2), ds(1) + ds(2))
    # Timoshenko and Woinowsky-Krieger give three digits.
    assert peak(deflection(V, a, 4)) == pytest.approx(0.00192, rel=3e-3)


def test_first_eigenvalue_of_a_clamped_beam():
    V = fem.functionspace(unit_mesh("interval", 64), ("Lagrange", 3))
    a, partition = soc.divergence_form(V, polyharmonic(1, 2)), soc.partition_box(V.mesh, (8,))
    values, _ = soc.compress(a, partition, bcs=common.fixed_boundary(V)).eigenpairs(1)
    assert values[0] == pytest.approx(4.730040745**4, rel=1e-4)


@pytest.mark.parametrize(
    ("k", "degree", "n", "expected"), [(3, 4, 32, 46080), (4, 6, 12, 10321920)]
)
def test_high_orders_in_1d(k, degree, n, expected):
    V = fem.functionspace(unit_mesh("interval", n), ("Lagrange", degree))
    a = soc.divergence_form(V, polyharmonic(1, k))
    assert peak(deflection(V, a, n // 4)) == pytest.approx(1 / expected, rel=1e-3)


@pytest.mark.serial
@pytest.mark.slow
def test_sixth_order_in_2d():
    V = fem.functionspace(unit_mesh("triangle", 24), ("Lagrange", 4))
    x, y = ufl.SpatialCoordinate(V.mesh)
    load = (x * (1 - x) * y * (1 - y)) ** 3
    for _ in range(3):
        load = -ufl.div(ufl.grad(load))
    f = fem.Function(V)
    f.interpolate(fem.Expression(load, V.element.basix_element.points))
    a = soc.divergence_form(V, polyharmonic(2, 3))
    assert peak(deflection(V, a, 4, f)) == pytest.approx(16.0**-3, rel=2e-3)


@pytest.mark.serial
@pytest.mark.parametrize(("cell", "k"), [("interval", 3), ("triangle", 2), ("tetrahedron", 2)])
@pytest.mark.slow
def test_consistency_with_variable_and_lower_order_terms(cell, k):
    """A polynomial solution that is in the space must be found exactly."""
    dim = {"interval": 1, "triangle": 2, "tetrahedron": 3}[cell]
    V = fem.functionspace(unit_mesh(cell, 5 - dim), ("Lagrange", 2 * k))
    x, zero = ufl.SpatialCoordinate(V.mesh), (0,) * dim
    first, second = (1, *zero[1:]), (2, *zero[1:])
    terms = polyharmonic(dim, k, 2 + x[0] if dim < 3 else 1.0) | polyharmonic(dim, k - 1, 3.0)
    terms |= {(zero, zero): 5.0, (second, zero): 0.5, (zero, second): 0.5}
    terms |= {(first, zero): x[0], (zero, first): x[0]}
    exact = (x[0] * (1 - x[0])) ** k  # not zero on the other sides, but its slope across them is

    def derivative(f, index):
        for axis in np.repeat(range(dim), index):
            f = f.dx(int(axis))
        return f

    load = sum(
        (-1) ** sum(t) * derivative(a * derivative(exact, s), t) for (s, t), a in terms.items()
    )
    bcs = common.fixed_boundary(V)
    expected = np.prod(
        [V.tabulate_dof_coordinates()[:, 0] * (1 - V.tabulate_dof_coordinates()[:, 0])] * k, axis=0
    )
    bcs[0].g.x.array[:] = expected
    u = common.fine_solve(soc.divergence_form(V, terms), load * ufl.TestFunction(V) * ufl.dx, bcs)
    assert np.abs(u.x.array - expected).max() < 1e-7 * expected.max()


def test_beam_with_a_jump_in_rigidity():
    V = fem.functionspace(unit_mesh("interval", 16), ("Lagrange", 4))
    rigidity = materials.cellwise(V.mesh, lambda x: np.where(x[0] < 0.5, 1.0, 1e3))
    u = deflection(V, soc.divergence_form(V, {((2,), (2,)): rigidity}, clamped=None), 4)
    # By the unit-load method, each half adds 5 / (768 rigidity) at the middle.
    assert by_position(u)[32, 0] == pytest.approx(5 / 768 * (1 + 1e-3), rel=1e-5)


@pytest.mark.serial
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize(("stretch", "jitter"), [(30, 0), (1, 0.25)])
@pytest.mark.slow
def test_penalty_is_stable_on_bad_cells_at_high_contrast(cell, stretch, jitter):
    V = fem.functionspace(unit_mesh(cell, 6), ("Lagrange", 2))
    a, x = materials.plate(V, materials.checkerboard(V.mesh, 6, 1e6)), V.mesh.geometry.x
    x[:, :2] += jitter / 6 * np.random.default_rng(0).uniform(-1, 1, (len(x), 2))
    x[:, 0] *= stretch
    free = np.ix_(*[free_dofs(V, common.fixed_boundary(V))] * 2)
    bending = dense(ufl.Form(a.integrals_by_type("cell")))[free]
    assert eigvalsh(bending, dense(a)[free])[-1] < 2


def test_second_order_is_the_plain_form():
    V = fem.functionspace(unit_mesh("triangle", 4), ("Lagrange", 1, (2,)))
    k, half = materials.checkerboard(V.mesh, 4, 10), fem.Constant(V.mesh, 0.5)
    x, y = (1, 0), (0, 1)
    terms = {(x, x): k, (y, y): 2, (x, y): half, (y, x): fem.Constant(V.mesh, 0.5)}
    u, v, tensor = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.as_matrix([[k, half], [half, 2]])
    plain = ufl.inner(ufl.grad(u) * tensor, ufl.grad(v)) * ufl.dx
    assert np.allclose(dense(soc.divergence_form(V, terms)), dense(plain))
