"""Jobs whose steps are shorter than a coarse cell's diffusion time, and Dirichlet inputs."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import splu

import dolfinx_soc as soc

import common
import materials
from exact import Exact, as_pymor, misfit
from problems import (
    assembled,
    comm,
    difference,
    never_diagonalise,
    problem,
    unit_mesh,
    use_solver,
    whole,
)


def rectangle(sides, cells):
    domain = mesh.create_rectangle(comm, [(0, 0), sides], cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def line(length, cells):
    V = fem.functionspace(mesh.create_interval(comm, cells, (0, length)), ("Lagrange", 1))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def left_side(V):
    return common.fixed_boundary(V, lambda x: x[0] < 1e-12)


def weighted(V, conductivity, capacity):
    """The forms of conduction and capacity, with constants so that problems share their code."""
    k, c = (fem.Constant(V.mesh, float(value)) for value in (conductivity, capacity))
    return materials.diffusion(V, k), materials.mass(V, c)


def surface(V, axis):
    """A film coefficient of 20 W/(m² K) where a coordinate is zero, and of 0 elsewhere."""
    return ufl.conditional(ufl.SpatialCoordinate(V.mesh)[axis] < 1e-9, 20.0, 0.0)


def check(a, m, bcs, inputs, outputs, signals, dt, initial=None):
    model = soc.compress(a, bcs=bcs, mass=m).reduced_model(inputs, outputs)
    exact = Exact(a, m, bcs, inputs, outputs).first_order(signals, dt, initial)
    assert misfit(model.transient(signals, dt, initial=initial).outputs, exact) < 2e-3


@pytest.mark.slow
def test_a_pumping_test():
    V, *_ = rectangle((2400, 2400), (40, 40))
    wells = [soc.point_load(V, (x, 1200)) for x in (1200, 1275)]
    check(*weighted(V, 3.6e-4, 3.75e-4), left_side(V), wells[:1], wells, np.ones((48, 1)), 900)


@pytest.mark.slow
def test_the_soils_daily_temperature():
    V, u, v = rectangle((10, 10), (8, 200))
    (a, m), air = weighted(V, 1.5, 2.2e6), np.sin(np.pi / 12 * np.arange(0.5, 120))[:, None]
    probes = [soc.point_load(V, (5, depth)) for depth in (0, 0.2, 0.5)]
    check(
        a + surface(V, 1) * u * v * ufl.ds, m, [], [surface(V, 1) * v * ufl.ds], probes, air, 3600
    )


def test_a_laser_pulse_on_a_rod():
    V, u, v = rectangle((1.5e-3, 8e-3), (16, 100))
    r, _ = ufl.SpatialCoordinate(V.mesh)
    a = materials.diffusion(V, 170 * r) + 10 * r * u * v * ufl.ds
    beam = 1e9 * surface(V, 1) * ufl.exp(-2e8 * r**2) * r * v * ufl.ds
    on_and_off = np.repeat([[1.0], [0.0]], 5, axis=0)
    check(
        a, materials.mass(V, 2.6e6 * r), [], [beam], [soc.point_load(V, (0, 0))], on_and_off, 4e-6
    )


@pytest.mark.slow
def test_a_quenched_bar():
    V, *_ = rectangle((1, 1), (36, 36))
    hot, probes = fem.Function(V), [soc.point_load(V, (x, 0.5)) for x in (0.03, 0.1, 0.2)]
    hot.x.array[:] = 800
    check(*weighted(V, 1, 1), left_side(V), [], probes, np.empty((20, 0)), 2e-4, hot)


def test_nafems_t3():
    V, *_ = line(0.1, 200)
    (a, m), (heated,) = (
        weighted(V, 35, 7200 * 440.5),
        common.fixed_boundary(V, lambda x: x[0] > 0.05),
    )
    heated.g.x.array[:] = 100
    op = soc.compress(a, bcs=[*left_side(V), heated], mass=m)
    model = op.reduced_model([heated], [soc.point_load(V, x) for x in (0.08, 0.1)])
    heated.g.x.array[:] = 0  # the model has the values of its own moment
    signals = np.sin(np.pi / 40 * np.arange(0.025, 32, 0.05))[:, None]
    run = model.transient(signals, 0.05)
    assert run.outputs[-1, 0] == pytest.approx(36.6, abs=0.05)
    assert run.outputs[:, 1:] == pytest.approx(100 * signals)

    # A run goes on from its own last field, and that field has the outputs.
    rest = model.transient(signals[300:], 0.05, initial=run.function(299))
    assert rest.outputs == pytest.approx(run.outputs[300:], abs=2e-3)
    assert soc.point_load(V, 0.08).dot(run.function(-1).x.petsc_vec) == pytest.approx(
        run.outputs[-1, 0]
    )


@pytest.mark.quick
@pytest.mark.parametrize("through_pymor", [False, True])
def test_the_skin_depth_of_a_half_space(through_pymor):
    V, u, v = line(10, 800)
    (a, m), depths, omega = weighted(V, 1.5, 2.2e6), np.array([0, 0.2, 0.5]), 2 * np.pi / 86400
    op = soc.compress(a + surface(V, 0) * u * v * ufl.ds, mass=m)
    model = op.reduced_model([surface(V, 0) * v * ufl.ds], [soc.point_load(V, z) for z in depths])
    if through_pymor:
        response = as_pymor(model).transfer_function.eval_tf(1j * omega)
        assert not model.D.any()
    else:
        (response,) = model.harmonic([omega], order=1)
    wavenumber = (1j * omega * 2.2e6 / 1.5) ** 0.5
    assert misfit(response.T, np.exp(-wavenumber * depths[None]) / (1 + 0.075 * wavenumber)) < 3e-3


def test_outputs_that_nothing_reaches_warn():
    V, *_ = line(1, 200)
    model = soc.compress(weighted(V, 1, 1)[0], bcs=left_side(V)).reduced_model(
        *([soc.point_load(V, x)] for x in (0.2, 0.9))
    )
    for call in (
        lambda: model.transient(np.ones((5, 1)), 1e-5),
        lambda: model.harmonic(1e5, order=1),
    ):
        with pytest.warns(soc.AccuracyWarning, match="so little of the response.*nearer"):
            call()
    assert not model.transient(np.zeros((5, 1)), 1e-5).outputs.any()


@pytest.mark.slow
@pytest.mark.parametrize("is_large", [False, True])
def test_a_short_pulse_warns_and_a_long_one_is_right(is_large, tune):
    if is_large:
        never_diagonalise(tune)
    V, *_ = rectangle((1, 1), (36, 36))
    (a, m), ports = weighted(V, 1, 1), [[soc.point_load(V, x)] for x in ((0.4, 0.4), (0.75, 0.6))]
    op, t = soc.compress(a, bcs=left_side(V)), 0.005 * np.arange(600)[:, None]
    model, (long, short) = (
        op.reduced_model(*ports),
        (np.exp(-((t / w - 3.5) ** 2)) for w in (0.4, 0.03)),
    )
    exact = Exact(a, m, left_side(V), *ports).second_order(long, 0.005)
    assert misfit(model.transient(long, 0.005, order=2).outputs, exact) < 2e-3
    for unresolved in (model, op.reduced_model(ports[0])):
        with pytest.warns(soc.AccuracyWarning, match="too short.*more coarse cells"):
            unresolved.transient(short, 0.005, order=2)


@pytest.mark.parametrize(("dt", "steps"), [(100, 3), (1, 20), (0.1, 100), (0.01, 100)])
def test_a_large_model_damps_with_alpha_alone(dt, steps, tune):
    never_diagonalise(tune)
    V, _, v = line(1, 256)
    (a, m), bcs, ports = (
        weighted(V, 1, 1),
        common.fixed_boundary(V),
        ([v * ufl.dx], [soc.point_load(V, 0.5)]),
    )
    model = soc.compress(a, soc.partition_box(V.mesh, (64,)), bcs=bcs).reduced_model(*ports)
    outputs = model.transient(ones := np.ones((steps, 1)), dt, order=2, damping=(5, 0)).outputs
    assert misfit(outputs, Exact(a, m, bcs, *ports).second_order(ones, dt, (5, 0))) < 1e-2


@pytest.mark.slow
def test_a_model_that_is_really_large_comes_to_rest():
    V, _, v = line(1, 4 * 4600)
    op = soc.compress(
        weighted(V, 1, 1)[0],
        soc.partition_box(V.mesh, (4600,)),
        bcs=common.fixed_boundary(V),
        layers=2,
    )
    model = op.reduced_model([v * ufl.dx], [soc.point_load(V, 0.5)])
    assert model.transient(
        np.ones((3, 1)), 100.0, order=2, damping=(5, 0)
    ).outputs == pytest.approx(1 / 8, rel=1e-4)


def shaken_string():
    """The model and the truth of a string that is pulled, moved at the left and held at 2."""
    V, _, v = line(1, 256)
    (moved,), (fixed,) = left_side(V), common.fixed_boundary(V, lambda x: x[0] > 0.5)
    moved.g.x.array[:], fixed.g.x.array[:] = 0.5, 2
    (a, m), inputs = weighted(V, 1, 1), [v * ufl.dx, moved]
    outputs, op = [soc.point_load(V, x) for x in (0, 0.25)], soc.compress(a, bcs=[moved, fixed])
    return op.reduced_model(inputs, outputs), Exact(a, m, [moved, fixed], inputs, outputs)


def test_a_shaken_support_with_a_loss_factor():
    (model, _), omegas = shaken_string(), np.array([0.5, 2, 7])
    response = model.harmonic(omegas, (np.zeros(3), 0.1 / omegas))
    k = omegas / np.sqrt(1 + 0.1j)
    assert response[:, 0, 1] == pytest.approx(0.5)
    assert response[:, 1, 1] == pytest.approx(0.5 * np.sin(0.75 * k) / np.sin(k), rel=5e-3)
    pulled = (np.cos(k / 4) / np.cos(k / 2) - 1) / omegas**2
    assert response[:, 1, 0] == pytest.approx(pulled, rel=5e-3)

    second = as_pymor(model, 2, (0.3, 0.02)).transfer_function.eval_tf(2j)
    assert second == pytest.approx(model.harmonic(2, (0.3, 0.02))[0], abs=1e-8)
    first = as_pymor(model).transfer_function.eval_tf(900j)
    assert first[:, 1] == pytest.approx(0.5 * np.exp(-(900j**0.5) * np.array([0, 0.25])), abs=1e-4)


@pytest.mark.parametrize("damping", [(0.5, 0.02), (0, 0)])
def test_a_shaken_support_in_time(damping):
    model, exact = shaken_string()
    signals = np.exp(-((np.arange(1000)[:, None] / 100 - 3.5) ** 2)) * [1, 2]
    outputs = model.transient(signals, 0.005, order=2, damping=damping).outputs
    assert misfit(outputs - [0, 0.5], exact.second_order(signals, 0.005, damping)) < 1e-2


def test_bad_conditions_and_damping():
    p = problem(n=16)
    op = p.compress(4)
    model = op.reduced_model([p.L], [p.L])
    for cause, call in [
        ("operator does not have", lambda: op.reduced_model(left_side(p.V))),
        ("cannot be an output", lambda: op.reduced_model(p.bcs, p.bcs)),
        ("one per frequency", lambda: model.harmonic([1, 2, 3], (0, [1, 2]))),
        ("two numbers", lambda: model.transient([[1]], 1, order=2, damping=(0, [1]))),
        ("no meaning for order 1", lambda: model.harmonic([1], (0, 1), order=1)),
        ("`u` is from another", lambda: op.solve(p.L, u=p.k)),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            call()


OTHER_LOOPS = [(True, 0.03), *((False, 10.0**-n) for n in range(1, 6))]


@pytest.mark.parametrize(
    ("is_wave", "dt"),
    [(True, 2e-3), *(pytest.param(*loop, marks=pytest.mark.serial) for loop in OTHER_LOOPS)],
)
def test_a_users_own_loop_does_not_drift(is_wave, dt):
    V = fem.functionspace(unit_mesh("quadrilateral", 32), ("Lagrange", 1))
    a = sum(weighted(V, dt**2 / 4 if is_wave else dt, 1))
    (A, M), _ = common.free_matrices([a, materials.mass(V)], [])
    op, past, u, start = soc.compress(a), fem.Function(V), fem.Function(V), fem.Function(V)
    L, solve = fem.form(past * ufl.TestFunction(V) * ufl.dx), splu(A).solve
    start.interpolate(lambda x: np.exp(-8 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2)))

    def ours(values):
        past.x.array[:] = values
        return op.solve(L, u=u if is_wave else None).x.array.copy()

    def marched(step, position):
        velocity = 0
        for _ in range(300):
            middle = step(position + dt / 2 * velocity)
            velocity = is_wave * (4 / dt * (middle - position) - velocity)
            position = 2 * middle - position if is_wave else middle
        return position

    past.x.array[:] = marched(ours, start.x.array.copy())
    exact = marched(lambda values: solve(M @ values), whole(start))
    assert np.abs(whole(past) - exact).max() < 1e-3 * np.abs(exact).max()


def test_solve_starts_from_u_and_writes_into_it(tune):
    use_solver(tune, "schwarz")
    p = problem()
    p.bcs[0].g.x.array[:] = 1e-3
    op, u, point = p.compress(8), fem.Function(p.V), soc.point_load(p.V, (0.3, 0.4))
    u.x.array[:] = 1e30  # a start that is worse than none
    assert op.solve(p.L, rtol=1e-8, u=u) is u
    assert p.error(u) < 1e-7 < op.iterations
    assert op.solve(assembled(p.L), rtol=1e-6, u=u) is u
    assert op.iterations == 0
    assert np.allclose(u.x.array, common.fine_solve(p.a, p.L, p.bcs).x.array, atol=1e-9)
    for correct in (False, True):
        assert (
            difference(op.solve(point, correct=correct, u=u), op.solve(point, correct=correct))
            < 1e-2
        )
