"""What surrounds a parametric model: the user's changing forms, pyMOR, threads and interrupts."""

import logging
import pickle
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_soc as soc
from dolfinx_soc._evaluation import SmallSolver

import common
import materials
import parametric_cases as families
from parametric_cases import Family, drawn
from problems import comm


def cooled_plate():
    V, u, v = families.space("triangle", 16)
    k, film = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 1.0)
    source = families.ones(V.mesh)
    bcs = common.fixed_boundary(V, lambda x: x[0] < 1e-9)
    a = materials.diffusion(V, k) + film * u * v * ufl.ds
    family = Family(a, [soc.Parameter(k, 0.1, 10)], [source * v * ufl.dx], [v * ufl.dx], bcs)
    return family, {"form": film.value, "load": source.x.array, "mesh": V.mesh.geometry.x}


@pytest.mark.parametrize("what", families.quick(["form", "load", "mesh"], "load"))
def test_estimate_follows_the_forms_and_a_change_is_told(what):
    family, arrays = cooled_plate()
    model, mu = family.model(), np.array([2.0])
    (old,) = model.solve(mu)
    family.assign([5.0])  # a parameter may change
    assert model.estimate(mu) < 1e-2
    arrays[what] *= 4
    exact = common.energy_error(family.a, old, family.fine(mu)[1][0])
    with pytest.warns(soc.AccuracyWarning, match="has changed since the model was built"):
        assert model.estimate(mu) == pytest.approx(exact, rel=1e-6) and exact > 0.1
    with pytest.warns(soc.AccuracyWarning, match="has changed since.*Build it again"):
        model.solve(mu)
    arrays[what] /= 4
    assert model.estimate(mu) < 1e-2


def test_changed_dirichlet_values_and_untagged_cells_are_told():
    family = families.discs()
    model = family.model()
    for array in (family.bcs[0].g.x.array, family.parameters[0].coefficient.x.array):
        array *= 2
        with pytest.warns(soc.AccuracyWarning, match="has changed"):
            assert model.estimate(model.bounds[1]) > 1e-2
        array /= 2


def test_a_load_with_a_parameter_where_a_rank_has_no_cells():
    V, u, v = families.space("triangle", 1)
    c = fem.Constant(V.mesh, 1.0)
    a = materials.diffusion(V, 1) + u * v * ufl.dx
    model = soc.parametric(a, [soc.Parameter(c, 1, 5)], c * v * ufl.dx, [c * v * ufl.dx], dt=0.1)
    assert model([3.0]) == pytest.approx([9.0])  # since u = c
    assert model.estimate([3.0]) < 1e-6


@pytest.mark.parametrize(
    ("argument", "pattern"),
    [("inputs", r"input `inputs\[1\]`"), ("outputs", r"output `outputs\[1\]`")],
)
def test_a_message_names_the_argument(argument, pattern):
    family, _ = cooled_plate()
    v, k = ufl.TestFunction(family.V), family.parameters[0].coefficient
    broken = fem.Constant(family.V.mesh, np.nan)
    other = families.space(n=4)[2] * ufl.dx
    operator = soc.compress(family.a, bcs=family.bcs)
    for load, cause in [
        (family.a, f"{pattern} is not a linear form"),
        (other, f"{pattern} is from another mesh"),
        (broken * v * ufl.dx, f"{pattern} is not finite"),
        (k * broken * v * ufl.dx, f"{pattern} is not finite"),
        (3.0, rf"`{argument}\[1\]` must be a linear form"),
    ]:
        wrong = family._replace(**{argument: [v * ufl.dx, load]})
        with pytest.raises((TypeError, ValueError), match=cause):
            wrong.model()
        with pytest.raises((TypeError, ValueError), match=cause):
            operator.reduced_model(wrong.inputs, wrong.outputs)


def test_multigrid_that_has_lost_is_not_tried_again(tune, caplog):
    tune(factor_steps_few=0)
    caplog.set_level(logging.INFO, "dolfinx_soc")
    V, _, v = families.space("tetrahedron", 6, ("Lagrange", 1, (3,)))
    young = families.ones(V.mesh)
    family = Family(
        materials.elasticity(V, young),
        [soc.Parameter(young, 1, 100, regions=materials.tags(V.mesh, lambda x: 2 * x[0]))],
        [v[2] * ufl.dx],
        [v[2] * ufl.dx],
        common.fixed_boundary(V, lambda x: x[0] < 1e-9),
    )
    model = family.model()
    assert comm.bcast(caplog.text.count("multigrid:")) == 1
    assert family.errors(model, drawn(model, 1)[0])[0] < 1e-2


@pytest.mark.serial
@pytest.mark.parametrize("call", ["__call__", "jacobian", "gradient"])
def test_an_interrupt_ends_a_large_batch(call, monkeypatch):
    """A signal during the batch's first call of C lets only a few more rows begin."""
    model, counts, plain = families.blocks().model(), [], SmallSolver._call

    def interrupted(solver, function, mu, count, *others):
        counts.append(count)
        status = plain(solver, function, mu, count, *others)
        signal.raise_signal(signal.SIGINT)
        return status

    monkeypatch.setattr(SmallSolver, "_call", interrupted)
    with pytest.raises(KeyboardInterrupt):
        getattr(model, call)(np.ones((100_000, 16)), *[1.0] * (call == "gradient"))
    assert sum(counts) < 1000


@pytest.mark.slow
def test_a_batch_in_parts_warns_once_and_has_every_row():
    model = families.blocks().model()
    mu = drawn(model, 1500)
    mu[[3, 1400], 0] = 20
    with pytest.warns(soc.AccuracyWarning, match="outside") as caught:
        outputs = model(mu)
    assert len(caught) == 1 and np.array_equal(outputs[-1], model(mu[-1]))


@pytest.mark.slow
@pytest.mark.serial
def test_runs_in_threads_leave_the_filters_of_warnings(monkeypatch):
    family = families.blocks()
    model, signals = family.model(dt=1e-2), np.ones((20, 1))
    monkeypatch.delattr(warnings, "catch_warnings")  # which is not safe in threads

    def run(mu):
        return model.at(mu).transient(signals, 1e-2).outputs

    points, before = drawn(model, 16), list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        outputs = list(pool.map(run, points))
    monkeypatch.undo()
    assert warnings.filters == before and np.array_equal(outputs[-1], run(points[-1]))


def strips(names):
    V, _, v = families.space("triangle", 12)
    ks, x = [fem.Constant(V.mesh, 1.0) for _ in names], ufl.SpatialCoordinate(V.mesh)
    k = sum(c**2 * ufl.exp(-100 * (x[0] - i / len(ks)) ** 2) for i, c in enumerate(ks))
    a = materials.diffusion(V, 0.1 + k)
    parameters = [soc.Parameter(c, 0.5, 3, name=n) for c, n in zip(ks, names, strict=True)]
    bcs = common.fixed_boundary(V)
    return soc.parametric(a, parameters, ks[0] * v * ufl.dx, families.probes(V, 2), bcs=bcs)


@pytest.mark.serial
@pytest.mark.parametrize("names", [11 * [None], ["z", "film", "ambient"]])
def test_pymor_reads_the_parameters_in_our_order(names):
    pytest.importorskip("pymor")
    from pymor.basic import StationaryRBReductor

    model = strips(names)
    mu, theirs = drawn(model, 1)[0], pickle.loads(pickle.dumps(model.to_pymor()))
    named = {name or f"mu{i}": x for i, (name, x) in enumerate(zip(names, mu, strict=True))}
    assert np.array_equal(theirs.parameters.parse(named).to_numpy(), mu)
    derived = StationaryRBReductor(theirs, theirs.solve(mu), check_orthonormality=False).reduce()
    for outputs in (theirs.output(mu), theirs.output(named), derived.output(mu)):
        assert outputs.ravel() == pytest.approx(model(mu), rel=1e-9)
    slopes = theirs.output_d_mu(mu).to_numpy().reshape(2, -1)
    assert np.abs(slopes - model.jacobian(mu)).max() < 1e-9 * np.abs(slopes).max()


@pytest.mark.parametrize("name", ["t", "input"])
def test_a_name_that_pymor_reserves_is_refused(name):
    with pytest.raises(ValueError, match=f"name '{name}' is reserved.*another `name`"):
        strips([name, "k", "c"]).to_pymor()
