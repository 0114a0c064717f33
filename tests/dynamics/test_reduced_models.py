"""Reduced models, against closed forms and the fine matrices."""

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem
from scipy.linalg import eigh, expm

import dolfinx_soc as soc

import common
import materials
from exact import as_pymor
from problems import (
    assembled,
    change,
    comm,
    dense,
    difference,
    free_dofs,
    never_diagonalise,
    problem,
    unit_mesh,
    whole,
)


@pytest.fixture(params=["modal", "sparse"])
def scheme(request, tune):
    if request.param == "sparse":
        never_diagonalise(tune)
    return request.param


def interpolated(V, values):
    u = fem.Function(V)
    u.interpolate(values)
    return u


def rod():
    """A rod with u = 1 + 2x at its ends: its space, model, initial state and first mode.

    The input is that mode, and the output is the value in the middle.
    """
    V = fem.functionspace(unit_mesh("interval", 128), ("Lagrange", 2))
    bcs, mode = common.fixed_boundary(V), interpolated(V, lambda x: np.sin(np.pi * x[0]))
    bcs[0].g.x.array[:] = 1 + 2 * V.tabulate_dof_coordinates()[:, 0]
    op = soc.compress(materials.diffusion(V, 1.0), bcs=bcs)
    model = op.reduced_model([mode * ufl.TestFunction(V) * ufl.dx], [soc.point_load(V, 0.5)])
    return V, model, interpolated(V, lambda x: 1 + 2 * x[0] + 3 * np.sin(np.pi * x[0])), mode


@pytest.mark.quick
def test_heat_in_a_rod(scheme):
    V, model, initial, _ = rod()
    run, t = model.transient(np.full((300, 1), 5), 1e-3, initial=initial), 1e-3 * np.arange(1, 301)
    amplitude = 5 / np.pi**2 + (3 - 5 / np.pi**2) * np.exp(-(np.pi**2) * t)
    assert run.outputs[:, 0] == pytest.approx(2 + amplitude, abs=1e-4)
    for i in (-1, 0, 127, 128):
        exact = interpolated(V, lambda x, i=i: 1 + 2 * x[0] + amplitude[i] * np.sin(np.pi * x[0]))
        assert difference(run.function(i), exact) < 1e-4
    assert model.transient(np.zeros((2, 1)), 1.0).outputs == pytest.approx(2)


@pytest.mark.parametrize("damping", [(0, 0), (0.7, 0.01), (2 * np.pi, 0), (0, 3)])
@pytest.mark.quick
def test_a_plucked_string(scheme, damping):
    _, model, initial, mode = rod()
    run = model.transient(
        np.full((200, 1), 5), 0.01, order=2, initial=(initial, mode), damping=damping
    )
    J = np.array([[0, 1], [-(np.pi**2), -damping[0] - damping[1] * np.pi**2]])
    exact = [expm(J * t)[0] @ [3 - 5 / np.pi**2, 1] for t in 0.01 * np.arange(1, 201)]
    assert run.outputs[:, 0] == pytest.approx(2 + 5 / np.pi**2 + np.array(exact), abs=3e-4)


def rough(kind="diffusion", n=24, coarse=8, **sizes):
    """A problem, its mass, operator, inputs and outputs. One input is zero, and one a repeat."""
    p = problem(kind, n=n, squares=n // 2, contrast=30, **sizes)
    size, ones = sizes.get("size", 1), np.ones(p.V.value_shape)
    m = materials.mass(p.V, materials.checkerboard(p.V.mesh, n // 2, 10, seed=1))
    points = [soc.point_load(p.V, size * np.array(x), ones) for x in ((0.31, 0.42), (0.7, 0.66))]
    inputs = [points[0], assembled(p.L), 0 * points[0], 2 * points[0]]
    return p, m, p.compress(coarse, mass=m), inputs, [points[1], assembled(p.L)]


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", ["diffusion", "elasticity"])
def test_against_fine_time_stepping(scheme, kind, order):
    p, m, op, inputs, outputs = rough(kind)
    p.bcs[0].g.x.array[:] = 0.01 * p.V.tabulate_dof_coordinates()[:, 0].repeat(p.V.dofmap.bs)
    model, initial = op.reduced_model(inputs, outputs), op.solve(p.L)
    signals = np.sin(np.outer(np.arange(60) / 12, [1, 2, 3, 0.5])) * [0.1, 1, 1, 0.05]
    options = {"initial": initial}
    if order == 2:
        options = {"initial": (initial, fem.Function(p.V)), "order": 2, "damping": (0.5, 0.002)}
    run = model.transient(signals, 0.02, **options)
    if order == 2:  # a function for each of two inputs and an output, and none for their copies
        assert int(repr(model).split()[1]) <= op.rank + 3

    (K, M), free = common.free_matrices([p.a, m], p.bcs)
    B, C = (np.array([whole(b) for b in vectors]) for vectors in (inputs, outputs))
    u, h, expected = whole(initial), 0.02 / 50, []
    held = dense(p.a)[free][:, ~free] @ u[~free]
    D, velocity = 0.5 * M + 0.002 * K, np.zeros(free.sum())
    solve = sp.linalg.splu(M + h / 2 * K if order == 1 else M + h / 2 * D + h**2 / 4 * K).solve
    for load in signals @ B[:, free] - held:
        for _ in range(50):
            if order == 1:
                u[free] += h * solve(load - K @ u[free])
            else:
                gain = h * solve(load - K @ (u[free] + h / 2 * velocity) - D @ velocity)
                u[free], velocity = u[free] + h * (velocity + gain / 2), velocity + gain
        expected.append(C @ u)
    errors = np.abs(run.outputs - expected).max(axis=0) / np.ptp(expected, axis=0)
    assert errors.max() < (3e-3 if order == 1 else 1e-2)  # steps of a force ring in every mode
    assert (
        np.abs(whole(run.function(59)) - u).max() < (1e-2 if order == 1 else 3e-2) * np.abs(u).max()
    )


@pytest.mark.filterwarnings("ignore:An output may be more than 5% off")
@pytest.mark.parametrize(("order", "damping"), [(1, (0, 0)), (2, (0, 0)), (2, (1, 1e-3))])
def test_any_step_is_stable(scheme, order, damping):
    _, _, op, inputs, _ = rough("plate", 16, 4)
    model = op.reduced_model(inputs[:1], inputs[:1])
    static = model.harmonic(0)[0, 0, 0].real
    for dt in 10.0 ** np.arange(-12, 10, 3):
        y = model.transient(np.ones((200, 1)), dt, order=order, damping=damping).outputs
        assert -1e-6 < y.min() / static <= y.max() / static < 2 + 1e-6
    if order == 1 or any(damping):
        assert y[-1] == pytest.approx(static)


def test_the_sparse_schemes_have_their_order(tune):
    _, model, initial, mode = rod()
    never_diagonalise(tune)
    for order, start, exact, rate in (
        (1, initial, 3 * np.exp(-(np.pi**2) / 2), 3),
        (2, (initial, mode), 1 / np.pi, 4),
    ):
        runs = [
            model.transient(np.zeros((n, 1)), 0.5 / n, order=order, initial=start) for n in (3, 6)
        ]
        errors = [abs(run.outputs[-1, 0] - 2 - exact) for run in runs]
        assert common.rate((3, 6), errors) == pytest.approx(rate, abs=0.4)


@pytest.mark.parametrize("sizes", [{}, {"size": 1e-4, "unit": 1e11}])
def test_a_plates_response(scheme, sizes):
    p, m, op, inputs, outputs = rough("plate", 32, 8, **sizes)
    points, top = [inputs[0], outputs[0]], op.eigenpairs(12)[0][-1] ** 0.5
    omegas, damping = np.linspace(0, top, 7), (0.002 * top, 0.04 / top)
    response = op.reduced_model(points, points).harmonic(omegas, damping)
    fine = common.fine_response(p.a, m, p.bcs, points, omegas, damping)
    assert (np.abs(response - fine).max(axis=(1, 2)) < 1e-2 * np.abs(fine).max(axis=(1, 2))).all()


def test_the_matrices_and_pymor_agree_with_harmonic():
    p, m, op, inputs, outputs = rough()
    model, omega, (alpha, beta) = op.reduced_model(inputs, outputs), 3.0, (0.3, 0.01)
    M, K, free = model.M.toarray(), model.K.toarray(), np.ix_(*[free_dofs(p.V, p.bcs)] * 2)
    assert eigh(K, M)[0][:3] == pytest.approx(eigh(dense(p.a)[free], dense(m)[free])[0][:3], 3e-3)
    matrix = K + 1j * omega * (alpha * M + beta * K) - omega**2 * M
    response = model.harmonic([omega], (alpha, beta))[0]
    assert np.allclose(response, model.C @ np.linalg.solve(matrix, model.B), atol=1e-12)
    second, first = as_pymor(model, 2, (alpha, beta)), as_pymor(model)
    assert np.allclose(second.transfer_function.eval_tf(1j * omega), response, atol=1e-12)
    expected = model.C @ np.linalg.solve(K + 1j * omega * M, model.B)
    assert np.allclose(first.transfer_function.eval_tf(1j * omega), expected, atol=1e-12)


def test_a_model_keeps_the_operators_state():
    p, _, op, inputs, outputs = rough()
    signals, models = np.ones((3, 4)), [op.reduced_model(inputs, outputs) for _ in range(2)]
    before = models[0].transient(signals, 0.1)
    p.bcs[0].g.x.array[:] = 7
    change(p, [(0.3, 0.4)], 0.2, 50)
    op.update()
    after = models[1].transient(signals, 0.1)
    assert np.array_equal(after.outputs, before.outputs)
    assert difference(after.function(2), before.function(2)) == 0
    probe = op.reduced_model([], [soc.point_load(p.V, (0, 0.5)), soc.point_load(p.V, (0.5, 0.5))])
    assert probe.transient(np.empty((2, 0)), 1).outputs == pytest.approx(7, rel=1e-4)


def test_what_the_basis_cannot_hold_is_warned_of():
    p, _, op, inputs, outputs = rough()
    model = op.reduced_model(inputs, outputs)
    with pytest.warns(soc.AccuracyWarning, match="From ω = 100 "):
        model.harmonic([1, 100, 1000])
    spot, signals = interpolated(p.V, lambda x: np.hypot(*x[:2] - 0.5) < 0.1), np.zeros((1, 4))
    with pytest.warns(soc.AccuracyWarning, match="initial state"):
        model.transient(signals, 1, order=2, initial=(spot, spot))
    model.transient(signals, 0.1, initial=spot)
    model.C *= 2  # after which the model can gain no function for an initial state
    with pytest.warns(soc.AccuracyWarning, match="initial state"):
        model.transient(signals, 1e-6, initial=spot)


def test_refusals():
    p, _, op, inputs, outputs = rough()
    model, ones, u = op.reduced_model(inputs, outputs), np.ones((5, 4)), fem.Function(p.V)
    spoilt = ones * (np.nan if comm.rank == comm.size - 1 else 1)
    for cause, call in [
        ("list of loads", lambda: op.reduced_model(inputs[0])),
        ("list of loads", lambda: op.reduced_model(p.L)),
        ("not a linear form", lambda: op.reduced_model([p.L], [p.a])),
        (r"\(steps, 4\), not \(4, 5\)", lambda: model.transient(ones.T, 1)),
        (r"\(steps, 4\)", lambda: model.transient(ones[0], 1)),
        ("not finite", lambda: model.transient(spoilt, 1)),
        ("real numbers", lambda: model.transient(1j * ones, 1)),
        ("positive", lambda: model.transient(ones, 0)),
        ("1 or 2", lambda: model.transient(ones, 1, order=3)),
        ("order=2", lambda: model.transient(ones, 1, damping=(1, 0))),
        ("neither negative", lambda: model.harmonic([1], (0, -1))),
        ("pair", lambda: model.transient(ones, 1, order=2, initial=u)),
        ("Function", lambda: model.transient(ones, 1, initial=(u, u))),
        ("another mesh", lambda: model.transient(ones, 1, initial=fem.Function(problem().V))),
        ("number of steps", lambda: model.transient(ones, 1).function(5)),
        ("not finite", lambda: model.harmonic([np.inf])),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            call()
    if comm.size > 1:
        with pytest.raises(ValueError, match="differs between ranks"):
            model.transient(comm.rank * ones, 1)


def test_masked_values_are_refused():
    p, _, op, inputs, outputs = rough()
    model, hidden = op.reduced_model(inputs, outputs), np.ma.masked_greater(np.eye(4), 0.5)
    for call in (
        lambda: model.transient(hidden, 1),
        lambda: model.transient(list(hidden), 1),
        lambda: model.harmonic(hidden[0]),
        lambda: soc.point_load(p.V, hidden[0, :2]),
        lambda: op.expand(np.ma.masked_equal(np.arange(op.rank), 3)),
        lambda: soc.compress_kernel(lambda x, y: np.ma.masked_less(x[0] * y[0], 0.1), p.V),
    ):
        with pytest.raises(ValueError, match=r"masked entries.*filled"):
            call()
    nothing_hidden = np.ma.masked_greater(np.eye(4), 2)
    assert np.array_equal(*(model.transient(s, 1).outputs for s in (nothing_hidden, np.eye(4))))


def test_changed_matrices_are_followed(scheme):
    _, _, op, inputs, outputs = rough()
    model, ones = op.reduced_model(inputs, outputs), np.ones((3, 4))
    _ = model.K  # which adds functions, so that the first results below are the matrices' own
    run, response = model.transient(ones, 0.1).outputs, model.harmonic([1.0])
    model.B *= 2
    assert model.transient(ones, 0.1).outputs == pytest.approx(2 * run)
    model.C = 3 * model.C[:1]
    assert model.harmonic([1.0]) == pytest.approx(6 * response[:, :1])
    model.M = 2 * model.M.toarray()
    assert model.transient(ones, 0.2).outputs == pytest.approx(6 * run[:, :1])
    model.M[0, 1] += model.M.max()
    with pytest.raises(ValueError, match="`M` is no longer symmetric"):
        model.transient(ones, 0.1)
    model.B = model.B[1:]
    with pytest.raises(ValueError, match="`B` must have a row for each"):
        model.harmonic([1.0])


def test_an_exact_resonance_warns(scheme):
    V = fem.functionspace(unit_mesh("interval", 2), ("Lagrange", 1))
    op = soc.compress(materials.diffusion(V, 3.0), bcs=common.fixed_boundary(V))
    model = op.reduced_model(*[[soc.point_load(V, 0.5)]] * 2)
    # One unknown, with stiffness 12 and mass 1/3.
    with pytest.warns(soc.AccuracyWarning, match="ω = 6 is a resonance.*`damping`"):
        response = model.harmonic([3.0, 6.0]).ravel()
    assert response[0] == pytest.approx(1 / 9)
    assert response[0].imag == 0
    assert 1e12 < abs(response[1]) < np.inf
    assert model.harmonic([6.0], (0.5, 0)).item() == pytest.approx(-1j)
