"""Parametric models of parts that float, beside dense solutions without the rigid motions."""

import pickle

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.linalg import eigh

import dolfinx_soc as soc

import materials
from parametric_cases import Family, drawn, ones, probes, space, vector
from problems import dense, whole


def tomography(across=4):
    """Currents between pairs of electrodes, and no node that is held."""
    V, _, v = space("triangle", 24)
    k = ones(V.mesh)
    ends = [soc.point_load(V, p) for p in [(0, 0.3), (1, 0.6), (0.4, 0), (0.7, 1)]]
    pairs = [ends[0] - ends[1], ends[2] - ends[3]]
    parameters = [soc.Parameter(k, 1e-3, 1e-1, regions=materials.blocks(V.mesh, across))]
    a = materials.diffusion(V, k * materials.checkerboard(V.mesh, 12, 10))
    return Family(a, parameters, pairs, [*pairs, ends[0], k * v * ufl.ds], [])


def few_zones():
    family = tomography(2)
    return family._replace(inputs=family.inputs[:1])


def pulled():
    """A free sheet under a pressure that is a parameter too."""
    V, _, v = space(n=16, element=("Lagrange", 1, (2,)))
    young, pressure = ones(V.mesh), fem.Constant(V.mesh, 1.0)
    parameters = [
        soc.Parameter(young, 2e10, 2e11, regions=materials.blocks(V.mesh, 4)),
        soc.Parameter(pressure, 1e5, 1e6),
    ]
    load = pressure * ufl.dot(ufl.FacetNormal(V.mesh), v) * ufl.ds
    return Family(
        materials.elasticity(V, young), parameters, [load], probes(V, 3, value=(1.0, 0.0)), []
    )


def fine_modes(family, mu):
    family.assign(mu)
    values, modes = eigh(dense(family.a), dense(family.mass or materials.mass(family.V)))
    B, C = (np.array([whole(vector(x)) for x in some]) @ modes for some in family[2:4])
    return values * (values > 1e-11 * values[-1]), modes, B, C


def static(family, mu):
    values, modes, B, C = fine_modes(family, mu)
    amplitudes = B / np.where(values > 0, values, np.inf)
    return C @ amplitudes.T, amplitudes @ modes.T


@pytest.mark.parametrize("make", [tomography, few_zones, pulled])
def test_static_results_keep_the_promise(make):
    family = make()
    model = family.model(shift="auto")
    for mu in [*drawn(model, 2), *drawn(model, 2, is_extreme=True)]:
        outputs, fields = static(family, mu)
        assert model(mu) == pytest.approx(outputs, abs=5e-3 * abs(outputs).max())
        K, gaps = dense(family.a), [whole(u) for u in model.solve(mu)] - fields
        errors = [(gap @ K @ gap / (x @ K @ x)) ** 0.5 for gap, x in zip(gaps, fields, strict=True)]
        assert max(errors) < 2e-2 and abs(gaps).max() < 2e-2 * abs(fields).max()
        assert model.estimate(mu) == pytest.approx(max(errors), rel=0.05, abs=1e-5)
    step = 1e-4 * mu * np.random.default_rng(0).normal(size=len(mu))
    slope = (static(family, mu + step)[0] - static(family, mu - step)[0]) / 2
    assert model.jacobian(mu) @ step == pytest.approx(slope, abs=2e-2 * abs(slope).max())
    assert np.array_equal(pickle.loads(pickle.dumps(model))(mu), model(mu))


def test_a_load_that_does_not_balance_is_refused():
    family = few_zones()
    with pytest.raises(ValueError, match=r"does not balance.*input 1"):
        family._replace(inputs=[*family.inputs, family.outputs[2]]).model(shift="auto")


def test_a_part_that_floats_only_at_one_end_of_a_range():
    V, u, v = space(n=12)
    film = fem.Constant(V.mesh, 1.0)
    a = materials.diffusion(V, 1) + film * u * v * ufl.ds
    family = Family(a, [soc.Parameter(film, 0, 5)], [v * ufl.dx], probes(V, 2), [])
    model = family.model(shift="auto")
    for mu in ([1e-4], [3.0]):
        assert model(mu) == pytest.approx(family.fine(mu)[0], rel=5e-3)
    with pytest.raises(ValueError, match="singular beyond"):
        model([0.0])


@pytest.mark.slow
def test_an_insulated_body_heats_up_without_end():
    family = tomography()
    family = family._replace(inputs=probes(family.V, 2), outputs=probes(family.V, 4, seed=1))
    model = family.model(dt=1e-2, shift="auto")
    for mu in [*drawn(model, 1), *drawn(model, 1, is_extreme=True)]:
        values, _, B, C = fine_modes(family, mu)
        for dt in (0.1, 1e4):
            times = dt * np.arange(1, 41)[:, None]
            rises = np.where(values > 0, -np.expm1(-values * times) / (values + 1e-300), times)
            exact = (rises * (B[0] + 2 * B[1])) @ C.T
            outputs = model.at(mu).transient(np.tile([1, 2], (40, 1)), dt).outputs
            assert outputs == pytest.approx(exact, abs=2e-3 * abs(exact).max())
    with pytest.raises(ValueError, match="does not balance"):
        model(mu)


@pytest.mark.serial
@pytest.mark.slow
def test_pymor_gets_the_same_static_outputs():
    pytest.importorskip("pymor")
    model = few_zones().model(shift="auto")
    mu = drawn(model, 1)[0]
    assert model.to_pymor().output(mu).ravel() == pytest.approx(model(mu)[:, 0], rel=1e-7)
