"""Parametric models, beside DOLFINx's fine solutions."""

import logging
import pickle
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_soc as soc

import common
import materials
import parametric_cases as families
from parametric_cases import drawn, quick
from problems import ROOT, comm, use_solver

KINDS = [
    "blocks",
    "cooled",
    "discs",
    "wells",
    "bracket",
    "fibres",
    "plate",
    "orthotropic",
    "mixed",
    "solid",
]


@pytest.mark.parametrize("kind", quick(KINDS, "cooled", "discs"))
def test_a_model_meets_its_tolerance(kind):
    family = getattr(families, kind)()
    model = family.model()
    assert model.error <= 1e-2
    for is_extreme, limit in ((False, 1.5e-2), (True, 2e-2)):
        for mu in drawn(model, 3, is_extreme=is_extreme):
            energy, outputs = family.errors(model, mu)
            assert energy < limit and outputs < 3e-3
    assert model.estimate(mu) == pytest.approx(energy, rel=0.02, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "tol"), [("cooled", 1e-7), ("blocks", 1e-4)])
def test_a_tight_tolerance_is_met(kind, tol):
    family = getattr(families, kind)()
    model = family.model(tol=tol)
    assert max(max(family.errors(model, mu)) for mu in drawn(model, 3)) < 1.5 * tol


def test_samples_from_multigrid_serve_too(tune, caplog):
    use_solver(tune, "multigrid")
    caplog.set_level(logging.INFO, "dolfinx_soc")
    family = families.discs()
    model = family.model()
    assert comm.bcast("multigrid:" in caplog.text)
    assert family.errors(model, drawn(model, 1)[0])[0] < 1.5e-2


def test_layers_in_series_have_the_closed_form():
    V, _, v = families.space("interval", 60)
    k = families.ones(V.mesh)
    bcs = common.fixed_boundary(V)
    families.prescribe(V, bcs, lambda x: x[0])
    parameter = soc.Parameter(k, 1e-15, 1e-9, regions=materials.blocks(V.mesh, 20))
    zero, flux = fem.Constant(V.mesh, 0.0) * v * ufl.dx, k * v.dx(0) * ufl.dx
    model = soc.parametric(materials.diffusion(V, k), [parameter], zero, [flux], bcs=bcs)
    mu = drawn(model, 5)
    assert model(mu)[:, 0] == pytest.approx(20 / (1 / mu).sum(axis=1), rel=1e-6, abs=0)


def test_a_periodic_cell_has_the_closed_form():
    V, u, v = families.space(n=32)
    k, x = fem.Constant(V.mesh, (1.0, 1.0)), ufl.SpatialCoordinate(V.mesh)
    a = (k[0] * u.dx(0) * v.dx(0) + k[1] * u.dx(1) * v.dx(1) + u * v) * ufl.dx
    waves = [ufl.sin(2 * np.pi * x[i] + j) * v * ufl.dx for i in (0, 1) for j in range(4)]
    model = soc.parametric(a, [soc.Parameter(k, 0.01, 1)], waves, waves, periodic=(0, 1))
    exact = 0.5 / (1 + 4 * np.pi**2 * np.repeat([0.5, 0.02], 4))
    assert model([0.5, 0.02]).diagonal() == pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize("kind", ["discs", "blocks", "cooled", "fibres", "bracket"])
def test_derivatives_are_those_of_the_fine_problem(kind):
    family, rng = getattr(families, kind)(), np.random.default_rng(0)
    model = family.model(tol=1e-3)
    mu = drawn(model, 1)[0]
    step = 1e-5 * mu * rng.normal(size=len(mu))
    jacobian = model.jacobian(mu)
    for evaluate, share in ((model, 1e-5), (lambda x: family.fine(x)[0], 1e-2)):
        change = (evaluate(mu + step) - evaluate(mu - step)) / 2
        assert np.abs(jacobian @ step - change).max() < share * np.abs(change).max()
    weights = rng.normal(size=jacobian.shape[:-1])
    summed = np.tensordot(weights, jacobian, 2)
    assert (
        np.abs((model.gradient(mu, weights) - summed) * mu).max() < 1e-8 * np.abs(summed * mu).max()
    )


@pytest.fixture(scope="module")
def built():
    family = families.discs()
    return family, family.model()


def test_batches_threads_and_bare_inputs(built):
    family, model = built
    mu = drawn(model, 40)
    singles = np.array([model(row) for row in mu])
    assert singles.shape == (40, 1, 2) and np.array_equal(model(mu), singles)
    assert np.array_equal(model.jacobian(mu[:2])[1], model.jacobian(mu[1]))
    assert np.array_equal(model.gradient(mu[:2], [[1, 2]])[1], model.gradient(mu[1], [[1, 2]]))
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(model, mu)), singles)
    bare = family._replace(inputs=family.inputs[0]).model()
    assert bare(mu[0]).shape == (1,) and bare.jacobian(mu[:3]).shape == (3, 1, 16)
    assert isinstance(bare.solve(mu[0]), fem.Function)


@pytest.mark.slow
def test_the_same_call_gives_the_same_model_and_leaves_the_coefficients():
    family = families.cooled()
    family.assign([1, 2, 3, 4, 5])
    before = family.parameters[0].coefficient.x.array.copy()
    first, second = family.model(), family.model()
    assert np.array_equal(family.parameters[0].coefficient.x.array, before)
    assert first.nominal.tolist() == [1, 2, 3, 4, 5]
    assert [end.tolist() for end in first.bounds] == [[1, 1, 1, 2, -10], [400, 400, 400, 20, 40]]
    assert first(first.nominal) == pytest.approx(second(first.nominal), rel=1e-9)
    assert "k[3], film, ambient" in repr(first)


@pytest.mark.slow
def test_a_model_does_not_depend_on_the_ranks():
    shared, alone = (families.blocks(communicator=c).model() for c in (comm, MPI.COMM_SELF))
    mu = drawn(shared, 3)
    assert shared(mu) == pytest.approx(alone(mu), rel=1e-6)
    assert shared(mu)[0] == pytest.approx(families.blocks().fine(mu[0])[0], rel=3e-3)


@pytest.mark.slow
def test_whole_solutions_give_way_to_local_spaces(tune):
    tune(few_parameters=100)
    tune(most_whole_solutions=20)
    family = families.blocks()
    model = family.model()
    assert len(model._stored.projected.functions) == 16
    assert family.errors(model, drawn(model, 1)[0])[0] < 1.5e-2


@pytest.mark.slow
def test_a_partition_that_ignores_the_regions():
    family = families.blocks()
    model = family.model(partition=soc.partition_box(family.V.mesh, (3, 2)))
    assert family.errors(model, drawn(model, 1)[0])[0] < 1.5e-2


@pytest.mark.slow
def test_a_faint_output_is_right_beside_its_own_size():
    family = families.blocks()
    probes = [soc.point_load(family.V, x) for x in ((0.1, 0.1), (0.9, 0.9))]
    family = family._replace(inputs=probes[:1], outputs=probes)
    model = family.model()
    mu = drawn(model, 4)
    exact = np.array([family.fine(row)[0][1] for row in mu])
    assert np.abs(model(mu)[:, 1] - exact).max() < 0.02 * exact.max()


def test_a_loaded_or_unpickled_model_is_the_saved_one(built, folder):
    _, model = built
    model.save(folder / "model.soc")
    mu = drawn(model, 2)
    if comm.rank == comm.size - 1:  # alone
        for copy in (soc.load(folder / "model.soc"), pickle.loads(pickle.dumps(model))):
            assert np.array_equal(copy(mu), model(mu))
            assert np.array_equal(copy.jacobian(mu), model.jacobian(mu))
            assert np.array_equal(copy.nominal, model.nominal) and repr(copy) == repr(model)
            with pytest.raises(ValueError, match="no mesh"):
                copy.solve(mu[0])


@pytest.mark.parametrize("version", quick([1, 2], 2))
def test_every_format_still_opens(version):
    model = soc.load(ROOT / "tests" / f"parametric_{version}.soc")
    mu = np.linspace(1, 5, 16)
    family = families.blocks(16)
    assert model(mu) == pytest.approx(family.fine(mu)[0], rel=3e-3)
    steady = model.at(mu).transient(np.ones((3, 1)), 10.0).outputs[-1]
    assert steady == pytest.approx(model(mu)[:, 0], rel=1e-6)


@pytest.mark.parametrize("version", quick([1, 2], 2))
def test_every_pickle_still_opens(version):
    model = pickle.loads((ROOT / "tests" / f"parametric_{version}.pickle").read_bytes())
    mu = np.array([300, 2, 40, 7, 15.0])
    assert model(mu) == pytest.approx(families.cooled(8).fine(mu)[0], rel=3e-3)
    assert "k[3], film, ambient" in repr(model)


@pytest.mark.serial
@pytest.mark.parametrize("kind", ["discs", "cooled"])
def test_pymor_gives_the_same_outputs(kind):
    pytest.importorskip("pymor")
    family = getattr(families, kind)()
    model = family.model()
    mu, theirs = drawn(model, 1)[0], model.to_pymor()
    named = (
        {"k": mu[:3], "film": mu[3], "ambient": mu[4]}
        if kind == "cooled"
        else {"mu0": mu, "inputs": [0, 1]}
    )
    assert theirs.output(named).ravel() == pytest.approx(model(mu)[:, -1], rel=1e-7)
