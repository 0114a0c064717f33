"""Parametric models in time, beside the fine problem's dense modes."""

import pickle

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.linalg import eigh

import dolfinx_soc as soc

import common
import materials
import parametric_cases as families
from parametric_cases import drawn, vector
from problems import comm, dense, free_dofs, whole

DT = 1e-4


def pumped():
    """Two wells, a capacity in each half, and a head that is not zero on the boundary."""
    family = families.blocks()
    V, points = family.V, families.probes(family.V, 5, seed=1)
    capacity = families.ones(V.mesh)
    halves = soc.Parameter(capacity, 0.5, 2, regions=materials.tags(V.mesh, lambda x: 2 * x[0]))
    families.prescribe(V, family.bcs, lambda x: 1e-2 * x[0] * x[1])
    return family._replace(
        parameters=[*family.parameters, halves],
        inputs=points[:2],
        outputs=points,
        mass=materials.mass(V, capacity),
    )


class Modes:
    """The fine problem's dense modes at some parameters, which give its runs exactly in time."""

    def __init__(self, family, mu):
        family.assign(mu)
        self.free, K, self.M = free_dofs(family.V, family.bcs), dense(family.a), dense(family.mass)
        self.rest = np.where(
            self.free,
            0,
            np.concatenate(
                comm.allgather(family.bcs[0].g.x.array[: family.V.dofmap.index_map.size_local])
            )
            if family.bcs
            else 0,
        )
        inner = np.ix_(self.free, self.free)
        self.rest[self.free] = np.linalg.solve(K[inner], -(K @ self.rest)[self.free])
        self.values, vectors = eigh(K[inner], self.M[inner])
        self.modes = np.zeros((len(K), len(self.values)))
        self.modes[self.free] = vectors
        self.B, self.C = (
            np.array([whole(vector(x)) for x in some]) for some in (family.inputs, family.outputs)
        )

    def fields(self, signals, dt, initial=None):
        q = (
            np.zeros(len(self.values))
            if initial is None
            else (initial - self.rest) @ self.M @ self.modes
        )
        kept, states = np.exp(-dt * self.values), []
        for row in signals:
            states.append(q := kept * q + (1 - kept) * (row @ self.B @ self.modes) / self.values)
        return self.rest + np.array(states) @ self.modes.T


def misfit(ours, exact):
    peaks = np.abs(exact).max(axis=0)
    return (np.abs(ours - exact) / np.maximum(peaks, peaks.max() / 10)).max()


@pytest.fixture(scope="module")
def built():
    family = pumped()
    return family, family.model(dt=DT)


@pytest.mark.parametrize("is_extreme", [False, True])
def test_transients_and_responses_are_within_one_percent(built, is_extreme):
    family, model = built
    signals = np.random.default_rng(0).normal(size=(60, 2))
    for mu in drawn(model, 2, is_extreme=is_extreme):
        fine, reduced = Modes(family, mu), model.at(mu)
        assert isinstance(reduced, soc.ReducedModel)
        for dt in (DT, 300 * DT):
            run, fields = reduced.transient(signals, dt), fine.fields(signals, dt)
            assert misfit(run.outputs, fields @ fine.C.T) < 1e-2
        assert np.abs(whole(run.function(-1)) - fields[-1]).max() < 1e-2 * np.abs(fields).max()
        omegas = np.geomspace(1, 3 / DT, 9)
        gains = 1 / (fine.values + 1j * omegas[:, None, None])
        exact = (fine.C @ fine.modes * gains) @ (fine.B @ fine.modes).T
        assert misfit(reduced.harmonic(omegas, order=1), exact) < 1e-2
        assert max(family.errors(model, mu)) < 2e-2


def test_results_are_smooth_in_the_parameters(built):
    _, model = built
    mu, signals = drawn(model, 1)[0], np.ones((20, 2))
    direction = mu * np.random.default_rng(0).normal(size=len(mu))

    def slope(h):
        ahead, behind = (
            model.at(mu + s * direction).transient(signals, DT).outputs for s in (h, -h)
        )
        return (ahead - behind) / (2 * h)

    assert np.abs(slope(1e-8) - slope(1e-4)).max() < 1e-4 * np.abs(slope(1e-4)).max()


def test_a_loaded_model_runs_on_one_rank_alone(built, folder):
    _, model = built
    model.save(folder / "model.soc")
    mu, signals = drawn(model, 1)[0], np.ones((5, 2))
    if comm.rank == comm.size - 1:
        outputs = model.at(mu).transient(signals, DT).outputs
        for copy in (soc.load(folder / "model.soc"), pickle.loads(pickle.dumps(model))):
            run = copy.at(mu).transient(signals, DT)
            assert np.array_equal(run.outputs, outputs)
            with pytest.raises(ValueError, match="no mesh"):
                run.function(0)


def test_the_matrices_are_the_system_and_may_be_changed(built):
    _, model = built
    reduced, signals = model.at(drawn(model, 1)[0]), np.ones((10, 2))
    M, K = reduced.M.toarray(), reduced.K.toarray()
    exact = reduced.C @ np.linalg.solve(K + 50j * M, reduced.B)
    assert reduced.harmonic([50], order=1)[0] == pytest.approx(exact, abs=1e-4 * abs(exact).max())
    slow = reduced.transient(signals, 2 * DT).outputs
    reduced.M = reduced.M / 2
    assert misfit(reduced.transient(signals, DT).outputs, slow) < 1e-3


@pytest.mark.serial
def test_pymor_has_the_same_response(built):
    pytest.importorskip("pymor")
    reduced = built[1].at(drawn(built[1], 1)[0])
    theirs = reduced.to_pymor().transfer_function.eval_tf(50j)
    assert reduced.harmonic([50], order=1)[0] == pytest.approx(theirs, abs=1e-4 * abs(theirs).max())


def test_an_initial_state_that_the_model_holds(built):
    family, model = built
    mu = drawn(model, 1)[0]
    fine, silence, steady = Modes(family, mu), np.zeros((30, 2)), model.solve(mu)[0]
    run = model.at(mu).transient(silence, DT, initial=steady)
    assert misfit(run.outputs, fine.fields(silence, DT, whole(steady)) @ fine.C.T) < 1e-2
    run.function(0)


@pytest.mark.slow
def test_a_hot_bar_warns_only_of_what_is_wrong():
    """The model misses nearly all of a hot bar. The outputs are right even so, the field not."""
    family = families.blocks(32, 2)
    V, silence = family.V, np.zeros((30, 1))
    family = family._replace(inputs=families.probes(V, 1), mass=materials.mass(V))
    model, bar = family.model(dt=DT), fem.Function(V)
    bar.interpolate(lambda x: 1.0 * (abs(x[1] - 0.4) < 0.2) * (abs(x[0] - 0.5) < 0.4))
    mu = drawn(model, 1)[0]
    fine, run = Modes(family, mu), model.at(mu).transient(silence, DT, initial=bar)
    exact = fine.fields(silence, DT, whole(bar))
    assert misfit(run.outputs, exact @ fine.C.T) < 1e-2
    with pytest.warns(soc.AccuracyWarning, match=r"This field is about.*misses.*add an input"):
        assert np.abs(whole(run.function(0)) - exact[0]).max() > 1e-2


def test_an_initial_state_that_spoils_the_outputs_warns(built):
    family, model = built
    mu, silence, spike = drawn(model, 1)[0], np.zeros((3, 2)), fem.Function(family.V)
    spike.interpolate(lambda x: np.exp(-400 * ((x[0] - 0.9) ** 2 + (x[1] - 0.1) ** 2)))
    fine = Modes(family, mu)
    spike.x.array[:] *= 1e6
    with pytest.warns(soc.AccuracyWarning, match="outputs are about|so little") as caught:
        run = model.at(mu).transient(silence, DT, initial=spike)
    assert misfit(run.outputs, fine.fields(silence, DT, whole(spike)) @ fine.C.T) > 1e-2
    assert any("The outputs are about" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("has_capacity", [False, True])
def test_a_pulse_at_the_slowest_parameters(has_capacity):
    V, _, _ = families.space("triangle", 24)
    k, capacity = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    parameters = [soc.Parameter(k, 1e-2, 1e2), soc.Parameter(capacity, 1e-2, 1e2)]
    family = families.Family(
        materials.diffusion(V, k),
        parameters[: 1 + has_capacity],
        [soc.point_load(V, (0.4, 0.45))],
        families.probes(V, 6),
        common.fixed_boundary(V, lambda x: x[0] < 1e-9),
        materials.mass(V, capacity),
    )
    model, mu = family.model(dt=1e-3), np.array([1e-2, 1e2])[: 1 + has_capacity]
    fine, pulse, step = Modes(family, mu), np.eye(200, 1), 0.1 * (100 if has_capacity else 1)
    assert (
        misfit(model.at(mu).transient(pulse, step).outputs, fine.fields(pulse, step) @ fine.C.T)
        < 1e-2
    )


@pytest.mark.slow
def test_a_run_in_kelvin_has_its_rise():
    V, u, v = families.space("triangle", 24)
    k, film, x = families.ones(V.mesh), fem.Constant(V.mesh, 5.0), ufl.SpatialCoordinate(V.mesh)
    family = families.Family(
        materials.diffusion(V, k) + film * u * v * ufl.ds,
        [
            soc.Parameter(k, 0.1, 10, regions=materials.blocks(V.mesh, 2)),
            soc.Parameter(film, 1, 20),
        ],
        [ufl.conditional(x[0] < 0.25, v, 0) * ufl.dx + 293 * film * v * ufl.ds],
        families.probes(V, 4),
        [],
        materials.mass(V),
    )
    model, air, signals = family.model(dt=1e-2), fem.Function(V), np.ones((40, 1))
    air.x.array[:] = 293
    for mu in drawn(model, 2, is_extreme=True):
        fine, run = Modes(family, mu), model.at(mu).transient(signals, 1e-2, initial=air)
        exact = fine.fields(signals, 1e-2, whole(air)) @ fine.C.T
        assert misfit(run.outputs - 293, exact - 293) < 1e-2


def test_what_the_model_was_not_built_for(built):
    family, model = built
    reduced, signals = model.at(model.bounds[0]), np.ones((3, 2))
    with pytest.warns(soc.AccuracyWarning, match=r"below.*smaller `dt`"):
        reduced.transient(signals, DT / 2)
    with pytest.warns(soc.AccuracyWarning, match=r"above π / dt.*smaller `dt`"):
        reduced.harmonic([4 / DT], order=1)
    with pytest.warns(soc.AccuracyWarning, match="outside its bounds"):
        model.at(2 * model.bounds[1])
    for call in (lambda: reduced.transient(signals, DT, order=2), lambda: reduced.harmonic([1])):
        with pytest.raises(ValueError, match=r"no waves.*order=1"):
            call()
    with pytest.raises(ValueError, match="`dt`"):
        family.model()
    with pytest.raises(ValueError, match="mass form is not symmetric and positive"):
        family._replace(mass=-family.mass).model(dt=DT)


def test_outputs_that_nothing_reaches_warn():
    family = families.blocks(16)
    near, far = (soc.point_load(family.V, x) for x in ((0.1, 0.1), (0.9, 0.9)))
    model = family._replace(inputs=[near], outputs=[far]).model(dt=DT)
    with pytest.warns(soc.AccuracyWarning, match="so little of the response"):
        model.at(np.full(16, 0.2)).transient(np.ones((2, 1)), DT)


@pytest.mark.slow
def test_few_parameters_and_the_default_capacity():
    family = families.cooled()
    model = family.model(dt=DT)
    mu, signals = drawn(model, 1)[0], np.ones((50, 1))
    fine = Modes(
        family._replace(mass=ufl.TrialFunction(family.V) * ufl.TestFunction(family.V) * ufl.dx), mu
    )
    exact = fine.fields(signals, DT) @ fine.C.T
    assert misfit(model.at(mu).transient(signals, DT).outputs, exact) < 1e-2
