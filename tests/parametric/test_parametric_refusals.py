"""What parametric models refuse, or warn of."""

import logging
import pickle
import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_soc as soc
from dolfinx_soc._storage import container, flatten
from dolfinx_soc._support import memory

import common
import materials
import parametric_cases as families
from problems import comm


@pytest.fixture(scope="module")
def parts():
    V, u, v = families.space(n=8)
    k, c = families.ones(V.mesh), fem.Constant(V.mesh, 1.0)
    return V, u, v, k, c, materials.blocks(V.mesh, 2), common.fixed_boundary(V)


@pytest.fixture(scope="module")
def model():
    return families.blocks(16).model()


def test_bad_parameters(parts):
    V, _, v, k, c, tags, bcs = parts
    for pattern, arguments, options in [
        ("empty or reversed", (c, 2, 1), {}),
        ("empty or reversed", (c, 1, 1), {}),
        ("not finite", (c, 1, np.inf), {}),
        ("needs `regions`", (k, 1, 2), {}),
        ("takes no `regions`", (c, 1, 2), {"regions": tags}),
        ("constant on each cell", (fem.Function(V), 1, 2), {"regions": tags}),
        ("`coefficient`", (2 * c, 1, 2), {}),
    ]:
        with pytest.raises((ValueError, TypeError), match=pattern):
            soc.Parameter(*arguments, **options)
    a, one = materials.diffusion(V, c * k), soc.Parameter(c, 1, 2, name="c")
    for pattern, parameters in [
        ("no `parameters`", []),
        ("given twice", [one, one]),
        (
            "holds the parameter other",
            [one, soc.Parameter(fem.Constant(V.mesh, 1.0), 1, 2, name="other")],
        ),
        ("has 4 parameters", [soc.Parameter(k, [1, 1, 1], 2, regions=tags)]),
        ("Two parameters have the name", [one, soc.Parameter(k, 1, 2, regions=tags, name="c")]),
        (
            "tag no cell",
            [soc.Parameter(k, 1, 2, regions=materials.tags(V.mesh, lambda x: x[0] - 9))],
        ),
    ]:
        with pytest.raises(ValueError, match=pattern):
            soc.parametric(a, parameters, v * ufl.dx, bcs=bcs)


def test_bad_forms(parts):
    V, u, v, _, c, _, bcs = parts
    x, L, plain = ufl.SpatialCoordinate(V.mesh), v * ufl.dx, materials.diffusion(V, c)
    held = fem.dirichletbc(c, bcs[0]._cpp_object.dof_indices()[0], V)
    for pattern, a, low, load, conditions in [
        (r"Bessel function", materials.diffusion(V, ufl.bessel_I(0, c * x[0])), 1, L, bcs),
        ("singular or not positive definite for rate = ", plain, 0, L, bcs),
        ("singular or not positive definite", plain, 1, L, []),
        ("singular or not positive definite", plain - 25 * u * v * ufl.dx, 1, L, bcs),
        (
            "singular or not positive definite",
            materials.diffusion(V, 1) + c * u * v * ufl.ds,
            0,
            L,
            [],
        ),
        ("not finite", materials.diffusion(V, 1 / c), 0, L, bcs),
        ("compiled form holds", plain, 1, fem.form(c * L), bcs),
        ("is an input holds a parameter", plain, 1, [held], [held]),
        ("that the model does not have", plain, 1, [held], bcs),
        ("no `inputs`", plain, 1, [], bcs),
    ]:
        with pytest.raises(ValueError, match=pattern):
            soc.parametric(a, [soc.Parameter(c, low, 2, name="rate")], load, bcs=conditions)
        assert c.value == 1


@pytest.mark.slow
def test_a_tolerance_out_of_reach_warns_with_the_figure(caplog):
    caplog.set_level(logging.INFO, "dolfinx_soc")
    with pytest.warns(soc.AccuracyWarning, match=r"error of \d\.\de-1\d where `tol` is 1\.0e-15"):
        families.cooled(8).model(tol=1e-15)
    # Errors at rounding rise and fall by chance, which must not prolong a space that is complete.
    sizes = comm.bcast(re.findall(r"samples, (\d+) functions", caplog.text))
    assert sizes.count(sizes[-1]) <= 5


def test_bad_arguments_of_a_model(model):
    mu = np.ones(16)
    for pattern, call in [
        ("16 parameters", lambda: model(mu[1:])),
        ("not finite", lambda: model(mu * np.nan)),
        ("not finite", lambda: model.gradient(mu, np.full((5, 1), np.inf))),
        ("not finite", lambda: model.solve(mu * np.inf)),
        ("shape of the outputs", lambda: model.gradient(mu, np.ones(7))),
        ("not positive definite", lambda: model(-mu)),
        ("not positive definite", lambda: model.jacobian([mu, -mu])),
        ("one `mu` at a time", lambda: model.estimate([mu, mu])),
        ("`dt`", lambda: model.at(mu)),
    ]:
        with pytest.raises(ValueError, match=pattern):
            call()
    with pytest.warns(soc.AccuracyWarning, match=r"k\[3\] = 20 is outside its bounds, 0.1 to 10"):
        model(np.where(np.arange(16) == 3, 20, mu))
    assert model(np.exp(np.log(model.bounds))).shape == (2, 5, 1)
    if comm.size > 1:
        with pytest.raises(ValueError, match="differs between ranks"):
            model.solve(mu + comm.rank)


def test_results_that_would_not_fit_are_refused(monkeypatch, model):
    monkeypatch.setattr(memory, "limits", lambda: [memory.Limit("", "the test's limit", 2e8, 0)])
    with pytest.raises(ValueError, match=r"This derivative needs.*memory.*fewer"):
        model.jacobian(np.ones((10**6, 16)))


@pytest.mark.serial
def test_damaged_files_are_refused(model, tmp_path):
    path, rng = tmp_path / "model.soc", np.random.default_rng(0)
    model.save(path)
    data = path.read_bytes()
    for damaged in (data[:-9], data[:-9] + bytes(9), data + b"0"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="corrupt"):
            soc.load(path)
    # With right checksums, an index that is out of its range must still not reach C.
    header, arrays = flatten(model._stored)
    for name in (name for name, array in arrays.items() if array.dtype.kind == "i" and array.size):
        for value in (-1, 10**6):
            changed = arrays[name].copy()
            changed.flat[rng.integers(changed.size)] = value
            record = list((arrays | {name: changed}).values())
            container.write(MPI.COMM_SELF, path, header, [record], container.PARAMETRIC)
            with pytest.raises(ValueError, match="corrupt"):
                soc.load(path)
    container.write(MPI.COMM_SELF, path, header, [[]], container.PARAMETRIC._replace(version=99))
    with pytest.raises(ValueError, match="Upgrade"):
        soc.load(path)
    assert b"_evaluation." not in pickle.dumps(model)  # whose classes may change


def test_an_operator_still_needs_its_form(folder):
    family = families.blocks(16)
    soc.compress(family.a, bcs=family.bcs).save(folder / "operator.soc")
    with pytest.raises(TypeError, match="needs its form"):
        soc.load(folder / "operator.soc")
