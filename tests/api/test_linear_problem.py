"""`soc.LinearProblem`, beside DOLFINx's on the same script."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc

import common
import materials
from problems import assembled, change, comm, difference, problem, unit_mesh


def poisson():
    """A Gaussian source and a wavy flux, between two grounded sides."""
    V = fem.functionspace(mesh.create_rectangle(comm, [(0, 0), (2, 1)], (32, 16)), ("Lagrange", 1))
    x, v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    source = 10 * ufl.exp(-50 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))
    L = source * v * ufl.dx + ufl.sin(5 * x[0]) * v * ufl.ds
    return (
        materials.diffusion(V, 1),
        L,
        common.fixed_boundary(V, lambda x: abs(x[0] - 1) > 1 - 1e-9),
    )


def biharmonic():
    """A simply supported plate, with a penalty of the script's own."""
    V = fem.functionspace(unit_mesh("triangle", 32), ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    kink_u, kink_v = (ufl.jump(ufl.grad(w), ufl.FacetNormal(V.mesh)) for w in (u, v))
    bend_u, bend_v = (ufl.div(ufl.grad(w)) for w in (u, v))
    facets = 8 / ufl.avg(ufl.CellDiameter(V.mesh)) * kink_u * kink_v
    facets -= ufl.avg(bend_u) * kink_v + kink_u * ufl.avg(bend_v)
    L = 400 * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]) * v * ufl.dx
    return bend_u * bend_v * ufl.dx + facets * ufl.dS, L, common.fixed_boundary(V)


def elasticity():
    """A spinning block that is held on two faces."""
    box = mesh.create_box(comm, [(0, 0, 0), (2, 1, 1)], (10, 10, 10))
    V, x = fem.functionspace(box, ("Lagrange", 1, (3,))), ufl.SpatialCoordinate(box)
    L = 9e5 * ufl.dot(ufl.as_vector([x[0], x[1], 0]), ufl.TestFunction(V)) * ufl.dx
    return (
        materials.elasticity(V, 1e9),
        L,
        common.fixed_boundary(V, lambda x: (x[0] < 1e-9) | (x[1] > 1 - 1e-9)),
    )


@pytest.mark.parametrize("script", [poisson, biharmonic, elasticity])
def test_one_line_changes_and_the_result_stays(script):
    a, L, bcs = script()
    ours = soc.LinearProblem(
        a, L, bcs=bcs, petsc_options=common.MUMPS, petsc_options_prefix="ours_"
    )
    assert ours.solve() is ours.u
    assert difference(ours.u, common.fine_solve(a, L, bcs)) < 1e-5


def test_the_stress_in_a_plate_that_expands_freely():
    V = fem.functionspace(unit_mesh("quadrilateral", 40), ("Lagrange", 1, (2,)))
    sides = [mesh.locate_entities_boundary(V.mesh, 1, lambda x, i=i: x[i] < 1e-9) for i in (0, 1)]
    bcs = [
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(i), 1, sides[i]), V.sub(i))
        for i in (0, 1)
    ]
    x, a = ufl.SpatialCoordinate(V.mesh), materials.elasticity(V, 1)
    L = (300 + ufl.sin(3 * x[0]) * x[1] ** 2) * ufl.div(ufl.TestFunction(V)) * ufl.dx
    solutions = soc.LinearProblem(a, L, bcs=bcs).solve(), common.fine_solve(a, L, bcs)
    for u in solutions:  # what is left after the free expansion makes the stress
        u.x.array[:] -= 300 * 1.3 * 0.4 * V.tabulate_dof_coordinates()[:, :2].ravel()
    assert common.energy_error(a, *solutions) < 1e-2


def test_tolerances():
    p = problem()

    def error(**options):
        return p.error(soc.LinearProblem(p.a, p.L, bcs=p.bcs, **options).solve())

    assert 1e-4 < error(rtol=None) < 1e-2
    assert 1e-9 < error() < 1e-5
    assert error(rtol=1e-3, petsc_options={"ksp_rtol": "1e-30", "pc_type": "gamg"}) < 1e-11


@pytest.mark.serial
def test_a_time_loop_starts_from_its_last_solutions(monkeypatch):
    p, steps, record = problem(n=48), [], soc._planning.Follower.record
    monkeypatch.setattr(
        soc._planning.Follower, "record", lambda f, n, **k: steps.append(n) or record(f, n, **k)
    )
    ours, theirs, v = fem.Function(p.V), fem.Function(p.V), ufl.TestFunction(p.V)
    a = materials.mass(p.V) + 1e-4 * p.a
    loop = soc.LinearProblem(a, ours * v * ufl.dx + p.L, bcs=p.bcs, u=ours)
    reference = common.linear_problem(a, theirs * v * ufl.dx + p.L, p.bcs)
    for _ in range(40):
        loop.solve()
        theirs.x.array[:] = reference.solve().x.array
    assert difference(ours, theirs) < 1e-6
    assert steps[-1] < steps[1] / 2


@pytest.mark.parametrize("rtol", [1e-6, None])
def test_changed_coefficients_keep_the_basis_until_a_new_one_is_cheaper(monkeypatch, rtol):
    monkeypatch.setattr(soc._planning.following, "_STEPS_PER_COMPRESSION", 30)
    p, updates, update = problem(contrast=10), [], soc.CompressedOperator.update
    monkeypatch.setattr(
        soc.CompressedOperator, "update", lambda op: updates.append(1) or update(op)
    )
    p.k.x.array[:], given = 0, p.k.x.array.copy()
    linear = soc.LinearProblem(p.a, p.L, bcs=p.bcs, rtol=rtol)
    p.k.x.array[:] = given
    for factor in (1, 1.1):
        change(p, [(0.3, 0.3)], 0.2, factor)
        assert p.error(linear.solve()) < 10 * (rtol or 1e-3)
    assert not updates
    p.k.x.array[:] = materials.checkerboard(p.V.mesh, 16, 1e6, seed=1).x.array
    for _ in range(3):
        p.bcs[0].g.x.array[:] += 1e-3 * p.V.tabulate_dof_coordinates()[:, 0] ** len(updates)
        assert p.error(linear.solve()) < 10 * (rtol or 1e-3)
        change(p, [(0.6, 0.6)], 0.2, 3)
    assert updates
    assert p.error(linear.operator.solve(p.L)) < 1e-2


def test_what_is_refused():
    p = problem(n=8)
    with pytest.raises(TypeError, match=r"Blocked forms.*mixed element"):
        soc.LinearProblem([[p.a, None], [None, p.a]], [p.L, p.L])
    constraint = type("MultiPointConstraint", (), {})()
    for options in ({"mpc": constraint}, {"bcs": [*p.bcs, constraint]}):
        with pytest.raises(TypeError, match=r"Multi-point.*`periodic`"):
            soc.LinearProblem(p.a, p.L, **options)
    with pytest.raises(TypeError, match="layer"):
        soc.LinearProblem(p.a, p.L, layer=2)
    with pytest.raises(ValueError, match="`rtol`"):
        soc.LinearProblem(p.a, p.L, rtol=2)


def test_a_vector_that_is_already_lifted_is_refused():
    p = problem(n=16)
    p.bcs[0].g.x.array[:] = 1
    op, plain, linear = p.compress(4), assembled(p.L), common.linear_problem(p.a, p.L, p.bcs)
    u = linear.solve()
    for call in (op.solve, lambda b: op.solve_many([plain, b]), lambda b: op.estimate(u, b)):
        with pytest.raises(ValueError, match=r"lifted twice.*set_bc"):
            call(linear.b)
    assert difference(op.solve(plain), u) < 1e-3
