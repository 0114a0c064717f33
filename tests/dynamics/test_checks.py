"""Reduced models whose basis alone is far off, and which the fine problem's check mends."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.linalg import eigh

import dolfinx_soc as soc

import common
import materials
from exact import Exact, misfit
from problems import comm, dense, free_dofs, peak, problem, unit_mesh


def membrane(n=32, k=lambda x: 1 + 0 * x[0], where=lambda x: x[0] < 1e-9):
    V = fem.functionspace(unit_mesh("triangle", n), ("Lagrange", 1))
    a = materials.diffusion(V, materials.cellwise(V.mesh, k))
    return V, a, materials.mass(V), common.fixed_boundary(V, where)


def response(exact, omegas, alpha, beta):
    stiffness = (1 + 1j * omegas * beta)[:, None]
    gains = 1 / (stiffness * exact.values + (1j * omegas * alpha - omegas**2)[:, None])
    return (
        gains * exact.B[:, 0] * (stiffness if exact.is_support[0] else 1)
    ) @ exact.C.T + exact.D[:, 0]


@pytest.mark.parametrize(("mode", "loss"), [(5, 0.002), (5, 0.001), (11, 0.001)])
def test_a_sweep_across_a_sharp_resonance(mode, loss):
    V, a, m, bcs = membrane()
    ports = [[soc.point_load(V, x)] for x in ((0.25, 0.125), (0.875, 0.75))]
    exact, model = Exact(a, m, bcs, *ports), soc.compress(a, bcs=bcs).reduced_model(*ports)
    omegas = np.sort(exact.values)[mode] ** 0.5 * np.linspace(0.98, 1.02, 801)
    truth = response(exact, omegas, 0, loss / omegas)
    assert misfit(model.harmonic(omegas, (0, loss / omegas))[..., 0], truth) < 0.02
    values = eigh(model.K.toarray(), model.M.toarray())[0]  # asking for the matrices adds functions
    assert values[mode] == pytest.approx(np.sort(exact.values)[mode], rel=loss / 10)
    assert misfit(model.harmonic(omegas, (0, loss / omegas))[..., 0], truth) < 0.02


@pytest.mark.parametrize("beta", [1.0, 0.1])
def test_a_shaken_support_with_many_probes(beta):
    V, a, m, bcs = membrane()
    bcs[0].g.x.array[:] = 1
    probes = [soc.point_load(V, x) for x in np.random.default_rng(0).uniform(0.02, 1, (60, 2))]
    exact, omegas = Exact(a, m, bcs, bcs, probes), np.array([400 * beta**0.5])
    ours = soc.compress(a, bcs=bcs).reduced_model(bcs, probes).harmonic(omegas, (0, beta))
    assert misfit(ours[..., 0], response(exact, omegas, 0, beta)) < 0.05


@pytest.mark.slow
def test_a_faint_response_behind_a_rib():
    V, a, m, bcs = membrane(48, lambda x: np.where(abs(x[0] - 0.5) < 0.05, 1e3, 1), None)
    ports, omegas = [[soc.point_load(V, (x, x))] for x in (0.125, 0.875)], np.array([3.0, 4.0])
    ours = soc.compress(a, bcs=bcs).reduced_model(*ports).harmonic(omegas, (100, 0))
    assert misfit(ours[..., 0], response(Exact(a, m, bcs, *ports), omegas, 100, 0)) < 0.05


@pytest.mark.parametrize("rate", [-1.0, 3.0])
def test_an_input_that_is_a_multiple_of_an_output(rate):
    V, a, m, bcs = membrane(where=None)
    ports = [[soc.point_load(V, (0.1, 0.9), value)] for value in (rate, 1.0)]
    ours = soc.compress(a, bcs=bcs).reduced_model(*ports).transient(np.ones((50, 1)), 1e-3)
    assert misfit(ours.outputs, Exact(a, m, bcs, *ports).first_order(np.ones((50, 1)), 1e-3)) < 1e-2


def test_the_flux_through_a_membrane_has_its_closed_form():
    V = fem.functionspace(unit_mesh("interval", 1000), ("Lagrange", 1))
    bcs = [common.fixed_boundary(V, lambda x, end=end: x[0] == end)[0] for end in (0, 1)]
    bcs[0].g.x.array[:] = 1
    flux = -ufl.TestFunction(V).dx(0) * ufl.SpatialCoordinate(V.mesh)[0] * ufl.ds
    model = soc.compress(materials.diffusion(V, 1), bcs=bcs).reduced_model(bcs[:1], [flux])
    t, n = 1e-3 * np.arange(1, 1001)[:, None], np.arange(1, 200)
    exact = 1 + 2 * ((-1.0) ** n * np.exp(-((n * np.pi) ** 2) * t)).sum(axis=1, keepdims=True)
    assert misfit(model.transient(np.ones((1000, 1)), 1e-3).outputs, exact) < 1e-2


@pytest.mark.parametrize("tension", [0.0, 0.6])
def test_a_column_buckles_under_a_computed_prestress(tension):
    """With a tension, the upper half is pulled harder than the lower one is pressed."""
    column = mesh.create_rectangle(comm, [(0, 0), (30, 1)], (40, 2), mesh.CellType.quadrilateral)
    V = fem.functionspace(column, ("Lagrange", 2, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(column)[0]

    def stress(w):
        return ufl.grad(w) + ufl.grad(w).T + ufl.div(w) * ufl.Identity(2)

    a, bcs = (
        ufl.inner(stress(u), ufl.grad(v)) * ufl.dx,
        common.fixed_boundary(V, lambda x: x[0] < 1e-9),
    )
    pull = (
        ufl.conditional(x > 30 - 1e-9, 2 * tension - 1, 0) * v[0] * ufl.ds
        - fem.Constant(column, tension / 10) * v[0] * ufl.dx
    )
    geometric = (
        -ufl.inner(ufl.grad(u) * stress(common.fine_solve(a, pull, bcs)), ufl.grad(v)) * ufl.dx
    )
    free = np.ix_(*[free_dofs(V, bcs)] * 2)
    inverses = eigh(dense(geometric)[free], dense(a)[free], eigvals_only=True)
    op = soc.compress(a, bcs=bcs, mass=geometric)
    assert op.eigenpairs(3)[0] == pytest.approx(1 / inverses[::-1][:3], rel=1e-3)
    if tension:
        assert inverses[0] < 0
        with pytest.raises(ValueError, match="negative square, which a reduced model"):
            op.reduced_model([pull])


@pytest.mark.parametrize("number", range(6))
def test_every_first_call_is_for_a_mesh_that_has_moved(number):
    p = problem(n=24, contrast=1)
    load, b = fem.form(p.L), soc.point_load(p.V, (0.4, 0.3))
    call = [
        lambda op: op.eigenpairs(1)[0][0],
        lambda op: op.error(),
        lambda op: peak(op.solve(load)),
        lambda op: peak(op.solve_many([load])[0]),
        lambda op: op.apply(b, x := b.duplicate()) or x.dot(b),
        lambda op: op.reduced_model([load], [b]).transient([[1.0]], 1.0).outputs.item(),
    ][number]
    op = p.compress(4)
    before = call(op)
    p.V.mesh.geometry.x[:] *= 3
    p.k.x.array[:] *= 2
    assert call(op) == pytest.approx(call(p.compress(4)), rel=1e-2)
    assert call(op) != pytest.approx(before, rel=0.1)


def test_complex_coefficients_are_refused():
    op = problem(n=16).compress(2)
    with pytest.raises(TypeError, match=r"complex.*real and imaginary"):
        op.expand(np.full(op.rank, 1j))
