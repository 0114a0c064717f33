"""Reduced models of bodies that float, against the fine problem's matrix exponential."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.linalg import expm

import dolfinx_soc as soc

import materials
from problems import assembled, comm, dense, never_diagonalise, problem, whole


def misfit(ours, exact):
    return np.abs(ours - exact).max() / np.abs(exact).max()


def stepped(rates, inputs, signals, dt):
    """The states of z′ = rates z + inputs s."""
    size = len(rates)
    step = expm(
        dt * np.block([[rates, inputs], [np.zeros((inputs.shape[1], size + inputs.shape[1]))]])
    )
    states = [np.zeros(size)]
    for row in signals:
        states.append(step[:size] @ np.r_[states[-1], row])
    return np.array(states[1:])


@pytest.fixture(params=["modes", "steps"])
def either_way(request, tune):
    if request.param == "steps":
        never_diagonalise(tune)


@pytest.mark.parametrize("dt", [0.1, 1e-4, 1e4])
def test_an_insulated_body_keeps_its_heat(either_way, dt):
    p = problem(n=32, squares=16)
    v, partition = ufl.TestFunction(p.V), soc.partition_box(p.V.mesh, (8, 8))
    op = soc.compress(p.a, partition, layers=2, shift="auto")
    model = op.reduced_model([soc.point_load(p.V, (0.3, 0.4))], [v * ufl.dx])
    heat = model.transient(np.ones((20, 1)), dt).outputs[:, 0]
    assert heat == pytest.approx(dt * np.arange(1, 21), rel=1e-4)


@pytest.mark.parametrize(
    ("order", "damping"), [(1, (0, 0)), (2, (0, 0)), (2, (0.5, 0)), (2, (0.1, 0.01))]
)
def test_a_free_membrane_drifts(either_way, order, damping):
    p, dt = problem(n=18, squares=9, contrast=3), 0.01
    model = soc.compress(p.a, shift="auto", degree=1, partition=soc.partition_box(p.V.mesh, (4, 4)))
    probe, signals = soc.point_load(p.V, (0.7, 0.6)), np.sin(np.linspace(0, 3, 300))[:, None] ** 2
    ours = model.reduced_model([p.L], [probe]).transient(signals, dt, order=order, damping=damping)
    inverse = np.linalg.inv(dense(materials.mass(p.V)))
    K, B, one = inverse @ dense(p.a), inverse @ whole(assembled(p.L))[:, None], np.eye(len(inverse))
    if order == 1:
        states = stepped(-K, B, signals, dt)
    else:
        rates = np.block([[0 * K, one], [-K, -damping[0] * one - damping[1] * K]])
        states = stepped(rates, np.vstack([0 * B, B]), signals, dt)[:, : len(K)]
    assert misfit(ours.outputs[:, 0], states @ whole(probe)) < 1e-3
    assert misfit(whole(ours.function(-1)), states[-1]) < 1e-3


def test_a_room_with_rigid_walls(either_way):
    V = fem.functionspace(mesh.create_rectangle(comm, [(0, 0), (5, 4)], (40, 32)), ("Lagrange", 1))
    a, m, omegas = (
        materials.diffusion(V, 1),
        materials.mass(V, 343**-2),
        2 * np.pi * np.array([1, 20, 40]),
    )
    source, microphone = soc.point_load(V, (1, 1)), soc.point_load(V, (4, 3.1))
    model = soc.compress(a, mass=m, shift="auto").reduced_model([source], [microphone])
    K, M, b, c = dense(a), dense(m), whole(source), whole(microphone)
    exact = [c @ np.linalg.solve(K - omega**2 * M, b) for omega in omegas]
    assert model.harmonic(omegas)[:, 0, 0] == pytest.approx(exact, rel=1e-2)
    with pytest.warns(soc.AccuracyWarning, match="ω = 0 is a resonance"):
        model.harmonic([0.0])
    public = model.C @ np.linalg.solve((model.K - omegas[1] ** 2 * model.M).toarray(), model.B)
    assert public.item() == pytest.approx(exact[1], rel=1e-2)


def test_dirichlet_values_and_inputs_are_for_the_form_itself():
    p = problem(n=24, squares=12, contrast=10)
    walls = [
        fem.dirichletbc(
            value, fem.locate_dofs_geometrical(p.V, lambda x, at=at: np.isclose(x[0], at)), p.V
        )
        for at, value in ((0, 1.0), (1, 5.0))
    ]
    probe, signals = soc.point_load(p.V, (0.3, 0.6)), np.random.default_rng(0).random((20, 1))
    plain, shifted = (
        soc.compress(p.a, bcs=walls, shift=shift).reduced_model(walls[:1], [probe])
        for shift in (None, 20)
    )
    assert misfit(*(model.transient(signals, 0.01).outputs for model in (shifted, plain))) < 1e-3
    assert misfit(*(model.harmonic([0, 3], order=1) for model in (shifted, plain))) < 1e-3


def test_a_shift_that_hides_the_slow_modes_warns():
    p = problem(n=16)
    with pytest.warns(soc.AccuracyWarning, match="shift.*so large"):
        soc.compress(p.a, shift=1e6).reduced_model([p.L])
