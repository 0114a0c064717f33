"""`soc.LinearProblem`, beside DOLFINx's on the same script."""

import logging

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc

import dolfinx_soc as soc
from dolfinx_soc._solvers import FineSolver

import common
import materials
from problems import assembled, change, comm, difference, problem, unit_mesh, use_solver

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
has_blocks = pytest.mark.skipif(
    not hasattr(petsc.LinearProblem, "P_mat"), reason="this DOLFINx's class takes no blocks"
)


@pytest.fixture
def compressions(monkeypatch):
    """The calls of `compress` that `LinearProblem` has made."""
    calls, compressed = [], soc._api.entry_points.build_model
    monkeypatch.setattr(
        soc._api.entry_points, "build_model", lambda *a: calls.append(a) or compressed(*a)
    )
    return calls


def poisson():
    """The forms and conditions for a Gaussian source and a wavy flux, between grounded sides."""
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


@pytest.mark.parametrize("solver", ["multigrid", "factor"])
def test_tolerances(tune, solver):
    use_solver(tune, solver)
    p = problem()

    def error(**options):
        linear = soc.LinearProblem(p.a, p.L, bcs=p.bcs, **options)
        return max(p.error(linear.solve()) for _ in range(5))

    assert 1e-4 < error(rtol=None) < 1e-2
    assert error() < 1e-5
    assert error(rtol=1e-3, petsc_options={"ksp_rtol": "1e-30", "pc_type": "absent"}) < 1e-11
    assert error(petsc_options=LU | {"ksp_rtol": 0.5}) < 1e-5


@pytest.mark.serial
def test_an_iteration_in_a_time_loop_starts_from_its_last_solutions(tune):
    use_solver(tune, "multigrid")
    p, steps = problem(n=48), []
    ours, theirs, v = fem.Function(p.V), fem.Function(p.V), ufl.TestFunction(p.V)
    a = materials.mass(p.V) + 1e-4 * p.a
    loop = soc.LinearProblem(a, ours * v * ufl.dx + p.L, bcs=p.bcs, u=ours)
    reference = common.linear_problem(a, theirs * v * ufl.dx + p.L, p.bcs)
    for _ in range(40):
        loop.solve()
        steps.append(loop.solver.getIterationNumber())
        theirs.x.array[:] = reference.solve().x.array
    assert difference(ours, theirs) < 1e-6
    assert steps[-1] < steps[1] / 2


@pytest.mark.parametrize(
    ("solver", "options"),
    [("factor", {}), ("multigrid", {}), ("factor", {"rtol": None}), ("factor", {"layers": 3})],
)
def test_changed_coefficients_and_values_are_followed(tune, compressions, solver, options):
    use_solver(tune, solver)
    p = problem(contrast=10)
    p.k.x.array[:], given = 0, p.k.x.array.copy()
    linear = soc.LinearProblem(p.a, p.L, bcs=p.bcs, **options)
    p.k.x.array[:] = given
    for step in range(4):
        assert p.error(linear.solve()) < (1e-2 if "rtol" in options else 1e-5)
        p.bcs[0].g.x.array[:] += 1e-3 * p.V.tabulate_dof_coordinates()[:, 0] ** step
        change(p, [(0.6, 0.6)], 0.2, 1 + 9 * (step % 2))
    assert len(compressions) == len(options)
    assert p.error(linear.operator.solve(p.L)) < 1e-2


def test_only_what_has_changed_is_assembled_and_factored(monkeypatch):
    p, calls, follow = problem(), [], FineSolver.follow
    monkeypatch.setattr(FineSolver, "follow", lambda solver: calls.append(1) or follow(solver))
    linear = soc.LinearProblem(p.a, p.L, bcs=p.bcs)
    for value in (0, 1, 2):
        p.bcs[0].g.x.array[:] = value
        assert p.error(linear.solve()) < 1e-9
    assert not calls
    for edit in (lambda: linear.A.scale(2), lambda: np.multiply(x := p.V.mesh.geometry.x, 2, x)):
        edit()
        assert p.error(linear.solve()) < 1e-9
    assert len(calls) == 2


@pytest.mark.parametrize("options", [{}, {"rtol": None}])
def test_replaced_and_added_conditions_are_followed(options):
    V, _, a, L, _ = problem()

    def held(side, value):
        (bc,) = common.fixed_boundary(V, lambda x: np.isclose(x[0], side))
        bc.g.x.array[:] = value
        return bc

    bcs = [held(0, 0)]
    linear = soc.LinearProblem(a, L, bcs, **options)
    linear.solve()
    bcs[0] = held(0, 7)
    assert difference(linear.solve(), common.fine_solve(a, L, bcs)) < 1e-3
    linear.bcs = [*bcs, held(1, -7)]
    exact = common.fine_solve(a, L, linear.bcs)
    assert difference(linear.solve(), exact) < 1e-3
    assert difference(linear.operator.solve(L), exact) < 1e-2


@pytest.mark.parametrize("options", [{}, {"layers": 2}])
def test_the_attributes_are_those_of_dolfinx(options):
    p = problem(n=16)
    p.bcs[0].g.x.array[:] = 1
    ours = soc.LinearProblem(p.a, p.L, bcs=p.bcs, petsc_options=LU, **options)
    theirs = common.linear_problem(p.a, p.L, p.bcs)
    u, _ = ours.solve(), theirs.solve()
    assert isinstance(ours, petsc.LinearProblem)
    assert ours.solver.getConvergedReason() > 0
    assert ours.solver.pc.getType() == "lu"
    assert (ours.b - theirs.b).norm() < 1e-13 * theirs.b.norm()
    assert (ours.A @ u.x.petsc_vec - theirs.b).norm() < 1e-12 * theirs.b.norm()
    assert (ours._x - u.x.petsc_vec).norm() == 0


def test_a_step_that_is_the_difference_of_two_large_times():
    V = fem.functionspace(unit_mesh("quadrilateral", 16), ("Lagrange", 1))
    then, now = fem.Constant(V.mesh, 1.7e9), fem.Constant(V.mesh, 1.7e9 + 0.05)
    a = materials.mass(V, 1 / (now - then)) + materials.diffusion(V, 1)
    linear = soc.LinearProblem(a, ufl.TestFunction(V) * ufl.dx)
    linear.solve()
    now.value = 1.7e9 + 0.1
    assert np.allclose(linear.solve().x.array, now.value - then.value, rtol=1e-9)


@pytest.mark.parametrize("solver", ["factor", "multigrid"])
@pytest.mark.parametrize("term", ["advection", "waves"])
def test_a_form_that_stops_being_definite_takes_the_options(tune, solver, term):
    use_solver(tune, solver)
    p = problem(contrast=1)
    u, v, c = ufl.TrialFunction(p.V), ufl.TestFunction(p.V), fem.Constant(p.V.mesh, 0.0)
    a = p.a + c * (u.dx(0) if term == "advection" else -u) * v * ufl.dx
    ours = soc.LinearProblem(a, p.L, bcs=p.bcs, petsc_options=LU)
    theirs = common.linear_problem(a, p.L, p.bcs, LU)
    for c.value in (0, 30, 30, 70, 0, 1, 0, 0):
        assert difference(ours.solve(), theirs.solve()) < 1e-6


@has_blocks
def test_blocked_forms():
    p = problem(n=8)
    coupling = materials.mass(p.V)
    W = p.V.clone()
    (u, w), (v, z) = ([kind(S) for S in (p.V, W)] for kind in (ufl.TrialFunction, ufl.TestFunction))
    a = [[p.a + coupling, w * v * ufl.dx], [u * z * ufl.dx, -w * z * ufl.dx]]
    L = [p.L, z * ufl.dx]
    ours = soc.LinearProblem(a, L, bcs=p.bcs, petsc_options=LU, kind="mpi")
    theirs = common.linear_problem(a, L, p.bcs, LU)
    assert max(map(difference, ours.solve(), theirs.solve())) < 1e-10
    with pytest.raises(TypeError, match=r"Blocked forms.*mixed element"):
        ours.operator  # noqa: B018


def test_elements_that_compress_refuses():
    V = fem.functionspace(unit_mesh("tetrahedron", 3), ("N1curl", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = (ufl.dot(ufl.curl(u), ufl.curl(v)) + ufl.dot(u, v)) * ufl.dx, v[0] * ufl.dx
    assert common.energy_error(a, soc.LinearProblem(a, L).solve(), common.fine_solve(a, L)) < 1e-9


@pytest.mark.parametrize("options", [LU, {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 50}])
def test_a_failed_solve_raises(options):
    p = problem(n=16)
    with pytest.raises(RuntimeError, match=r"(singular|did not converge).*boundary condition"):
        soc.LinearProblem(p.a, p.L, petsc_options=options).solve()


def test_a_null_space_on_the_matrix_is_left_to_the_options():
    V, _, a, _, _ = problem(n=16, contrast=1)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    L = np.pi**2 * ufl.cos(np.pi * x) * ufl.TestFunction(V) * ufl.dx
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10}
    linear = soc.LinearProblem(a, L, petsc_options=options)
    linear.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=comm))
    assert np.allclose(
        linear.solve().x.array, np.cos(np.pi * V.tabulate_dof_coordinates()[:, 0]), atol=1e-2
    )


@pytest.mark.parametrize("options", [{"periodic": (0, 1), "shift": "auto"}, {"shift": "auto"}])
def test_periodic_and_singular_forms_follow_their_coefficients(compressions, options):
    V, k, a, _, _ = problem(contrast=1)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    wave = ufl.sin if "periodic" in options else ufl.cos
    linear = soc.LinearProblem(
        a, 4 * np.pi**2 * wave(2 * np.pi * x) * ufl.TestFunction(V) * ufl.dx, **options
    )
    exact = getattr(np, wave.__name__)(2 * np.pi * V.tabulate_dof_coordinates()[:, 0])
    for k.x.array[:] in (1, 2, 5):
        assert np.allclose(k.x.array[0] * linear.solve().x.array, exact, atol=1e-4)
    assert len(compressions) == 1


def test_it_compresses_once_multigrid_has_cost_as_much(tune, compressions, caplog):
    use_solver(tune, "multigrid")
    tune(compression_in_multigrid_steps=20)
    tune(steps_with_basis=3)
    p, rng = problem(contrast=1e4), np.random.default_rng(0)
    linear = soc.LinearProblem(p.a, p.L, bcs=p.bcs)
    with caplog.at_level(logging.INFO, "dolfinx_soc"):
        for step in range(5):
            (f,) = p.L.coefficients()
            f.interpolate(lambda x: np.sin(rng.uniform(1, 30) * x[0]))
            assert p.error(linear.solve()) < 1e-5
            assert step > 0 or not compressions
    assert len(compressions) == 1
    assert comm.rank > 0 or "as much as a compression" in caplog.text


def test_what_is_refused():
    p = problem(n=8)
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
    by_class = lambda b: soc.LinearProblem(p.a, b, bcs=p.bcs).solve()  # noqa: E731
    assert difference(by_class(plain), u) < 1e-9
    for call in (
        by_class,
        op.solve,
        lambda b: op.solve_many([plain, b]),
        lambda b: op.estimate(u, b),
    ):
        with pytest.raises(ValueError, match=r"lifted twice.*set_bc"):
            call(linear.b)
    assert difference(op.solve(plain), u) < 1e-3


def test_options_that_an_earlier_problem_left_at_the_same_address_are_not_taken():
    p, linear = problem(), soc.LinearProblem.__new__(soc.LinearProblem)
    stale = PETSc.Options(f"dolfinx_solve_{id(linear)}")  # as DOLFINx 0.9 names them
    if comm.rank == 0:
        for key, value in common.MUMPS.items():
            stale[key] = value
    linear.__init__(p.a, p.L, bcs=p.bcs)
    assert not stale.getAll()
    assert p.error(linear.solve()) < 1e-6
