"""What structural scripts bring: point masses, semidefinite masses and nonconforming elements."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import cpp, fem, mesh
from scipy.linalg import eigh

import dolfinx_soc as soc

import common
import materials
from problems import dense, fine_eigenvalues, free_dofs, problem, unit_mesh, whole


@pytest.mark.skipif(
    not hasattr(cpp.mesh, "EntityMap"), reason="DOLFINx 0.9 has no vertex integrals"
)
@pytest.mark.parametrize("is_everywhere", [False, True])
def test_a_point_mass_on_a_spring(is_everywhere):
    p = problem("elasticity", n=24, squares=12)
    domain, u, v = p.V.mesh, ufl.TrialFunction(p.V), ufl.TestFunction(p.V)
    corner = mesh.locate_entities(
        domain, 0, lambda x: np.isclose(x[0], 0.5) & np.isclose(x[1], 0.25)
    )
    domain.topology.create_connectivity(0, 2)
    domain.topology.create_connectivity(2, 0)
    dP = ufl.Measure("dP", domain, subdomain_data=mesh.meshtags(domain, 0, corner, 7))(7)
    dP = ufl.Measure("dP", domain) if is_everywhere else dP
    a, m = p.a + 30 * u[1] * v[1] * dP, materials.mass(p.V) + 0.5 * ufl.inner(u, v) * dP
    op = soc.compress(a, bcs=p.bcs, mass=m)
    assert op.eigenpairs(3)[0] == pytest.approx(fine_eigenvalues(a, m, p.bcs, 3), rel=1e-2)
    L = v[0] * dP
    assert common.energy_error(a, op.solve(L), common.fine_solve(a, L, p.bcs)) < 1e-2


def test_a_timoshenko_beam_with_no_rotary_inertia():
    quadratic = basix.ufl.element("Lagrange", "interval", 2)
    V = fem.functionspace(unit_mesh("interval", 100), basix.ufl.mixed_element([quadratic] * 2))
    (w, turn), (v, twist) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    a = turn.dx(0) * twist.dx(0) * ufl.dx + 4e4 * (w.dx(0) - turn) * (v.dx(0) - twist) * ufl.dx(
        degree=2
    )
    m, bcs = w * v * ufl.dx, common.fixed_boundary(V, lambda x: x[0] < 1e-9)
    op = soc.compress(a, bcs=bcs, mass=m)
    values = op.eigenpairs(3)[0]
    assert values**0.25 == pytest.approx(
        [1.8751, 4.6941, 7.8548], rel=2e-3
    )  # Euler and Bernoulli's

    free, tip = free_dofs(V, bcs), soc.point_load(V, 1.0, (1, 0))
    A, M, b = dense(a)[free][:, free], dense(m)[free][:, free], whole(tip)[free]
    model = op.reduced_model([tip], [tip])
    assert model.harmonic([10.0]).item() == pytest.approx(
        b @ np.linalg.solve(A - 100 * M, b), rel=1e-3
    )
    assert model.harmonic([1e5], order=1).item() == pytest.approx(
        b @ np.linalg.solve(A + 1e5j * M, b), rel=1e-2
    )
    Psi = dense(op.basis)[free]
    missed = np.linalg.inv(A) - Psi @ np.linalg.solve(Psi.T @ A @ Psi, Psi.T)
    assert op.error() == pytest.approx(np.linalg.eigvals(missed @ M).real.max(), rel=1e-2)


def test_a_clamped_plate_buckles():
    V = fem.functionspace(unit_mesh("quadrilateral", 16), ("Lagrange", 3))
    op = soc.compress(
        materials.plate(V, 1), bcs=common.fixed_boundary(V), mass=materials.diffusion(V, 1)
    )
    assert op.eigenpairs(1)[0] == pytest.approx(52.3447, rel=1e-3)


def test_a_mass_on_the_boundary_gives_steklovs_eigenvalues():
    p = problem(n=24, contrast=1)
    m, bcs = (
        ufl.TrialFunction(p.V) * ufl.TestFunction(p.V) * ufl.ds,
        common.fixed_boundary(p.V, lambda x: x[0] < 1e-9),
    )
    free = free_dofs(p.V, bcs)
    exact = 1 / eigh(dense(m)[free][:, free], dense(p.a)[free][:, free])[0][:-3:-1]
    assert soc.compress(p.a, bcs=bcs, mass=m).eigenpairs(2)[0] == pytest.approx(exact, rel=5e-2)


@pytest.mark.parametrize("case", ["plate", "triangle", "tetrahedron"])
def test_crouzeix_raviart(case):
    if case == "plate":
        parts = [
            basix.ufl.element("Lagrange", "triangle", 2),
            basix.ufl.element("CR", "triangle", 1, shape=(2,)),
        ]
        V = fem.functionspace(unit_mesh("triangle", 16), basix.ufl.mixed_element(parts))
        (w, turn), (v, twist) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
        shear = ufl.inner(ufl.grad(w) - turn, ufl.grad(v) - twist)
        a = (ufl.inner(ufl.grad(turn), ufl.grad(twist)) + 1e4 * shear) * ufl.dx
    else:
        V = fem.functionspace(unit_mesh(case, 48 if case == "triangle" else 6), ("CR", 1))
        a, v = materials.diffusion(V, materials.checkerboard(V.mesh, 6, 100)), ufl.TestFunction(V)
    L, bcs = v * ufl.dx, common.fixed_boundary(V)
    op, exact = soc.compress(a, bcs=bcs), common.fine_solve(a, L, bcs)
    assert common.energy_error(a, op.solve(L, correct=False), exact) < 2e-2
    assert common.energy_error(a, op.solve(L), exact) < 1e-2


@pytest.mark.skipif(not hasattr(fem.IntegralType, "ridge"), reason="DOLFINx 0.9 has no ridges")
@pytest.mark.parametrize("is_everywhere", [False, True])
def test_a_spring_along_edges(is_everywhere):
    p = problem(cell="tetrahedron", n=8, squares=2)
    domain, u, v = p.V.mesh, ufl.TrialFunction(p.V), ufl.TestFunction(p.V)
    edges = mesh.locate_entities(domain, 1, lambda x: x[0] + x[1] < 1e-9)
    dr = ufl.Measure("dr", domain, subdomain_data=mesh.meshtags(domain, 1, edges, 7))(7)
    spring = fem.Constant(domain, 30.0)
    p = p._replace(
        a=p.a + spring * u * v * (ufl.Measure("dr", domain) if is_everywhere else dr), bcs=[]
    )
    assert p.error(p.compress(2).solve(p.L)) < 1e-2
    model = soc.parametric(p.a, [soc.Parameter(spring, 1, 100)], p.L)
    assert p.error(model.solve([30.0])) < 1e-2


@pytest.mark.slow
def test_a_form_with_too_many_functions_is_refused_by_name():
    p = problem(n=8, squares=2)
    many = [p.k.copy() for _ in range(129)]
    groups = (sum(many[start : start + 12]) for start in range(0, 129, 12))
    with pytest.raises(ValueError, match=r"129 functions.*no more than 128"):
        soc.compress(materials.diffusion(p.V, sum(groups)), bcs=p.bcs)
