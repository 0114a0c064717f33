"""Models with many inputs: from matrices as from lists, and with functions that stay local."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import dolfinx_soc as soc
from dolfinx_soc._fine import assembly
from dolfinx_soc._host import broken_form

import materials
from exact import Exact, misfit
from problems import always_sample, problem


def tiles(V, count):
    """The loads of count × count tiles of the unit square, as one matrix and as a list of forms."""
    cells = np.arange(V.mesh.topology.index_map(2).size_local, dtype=np.int32)
    numbers = (count * mesh.compute_midpoints(V.mesh, 2, cells)[:, :2]).astype(np.int32) @ np.int32(
        [count, 1]
    )
    forms = []
    for corner in np.ndindex(count, count):
        inside = materials.cellwise(
            V.mesh, lambda x, c=corner: (np.floor(count * x[:2].T) == c).all(axis=1)
        )
        inside.x.array[:] *= count**2
        forms.append(inside * ufl.TestFunction(V) * ufl.dx)
    return soc.region_loads(V, mesh.meshtags(V.mesh, 2, cells, numbers)), forms


@pytest.mark.slow
@pytest.mark.parametrize("dt", [1e-2, 2e-5])
def test_a_model_from_matrices_is_that_from_lists(dt):
    p, rng = problem(n=36, squares=18, contrast=10), np.random.default_rng(0)
    op, (matrix, forms), points = p.compress(9), tiles(p.V, 6), rng.uniform(0.1, 0.9, (5, 2))
    probes, signals = [soc.point_load(p.V, point) for point in points], rng.random((30, 37))
    lists = [*forms, p.L], [*probes, *forms]
    mixed = op.reduced_model([matrix, p.L], [soc.point_loads(p.V, points), matrix])
    ours = mixed.transient(signals, dt).outputs
    assert misfit(ours, op.reduced_model(*lists).transient(signals, dt).outputs) < 1e-6
    assert (
        misfit(ours, Exact(p.a, materials.mass(p.V), p.bcs, *lists).first_order(signals, dt)) < 2e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("dt", [1.0, 1e-6])
def test_an_inputs_functions_do_not_grow_with_the_mesh(dt):
    def numbers_held(coarse):
        p = problem(n=4 * coarse, contrast=1, size=coarse / 16)
        inputs = soc.point_loads(p.V, np.random.default_rng(0).uniform(0.4, 0.6, (40, 2)))
        model = p.compress(coarse).reduced_model(inputs, inputs)
        model.transient(np.ones((2, 40)), dt)
        return model._dynamics._reduction._functions.total_bytes

    assert numbers_held(32) < 1.3 * numbers_held(16)


def test_a_whole_job_integrates_each_form_once(monkeypatch):
    p, integrated, assemble = problem("plate", n=16, squares=8), [], broken_form.BrokenForm
    m, point = materials.mass(p.V, p.k), soc.point_load(p.V, (0.3, 0.4))
    monkeypatch.setattr(
        broken_form, "BrokenForm", lambda *a: integrated.append(a[0] is m) or assemble(*a)
    )
    monkeypatch.setattr(assembly.fem_petsc, "assemble_matrix", None)
    p.bcs[0].g.x.array[:] = 1e-3
    model = p.compress(4, mass=m).reduced_model([point, *p.bcs], [point])
    assert model.transient(np.ones((2, 2)), 1e-2).outputs.all()
    assert sorted(integrated) == [False, False, True]  # the plate within and between cells


@pytest.mark.slow
@pytest.mark.parametrize(("count", "dt"), [(100, 1e-2), (3, 1e-2), (3, 2e-5)])
def test_a_sampled_operator_takes_few_inputs_and_many(tune, count, dt):
    always_sample(tune)
    p, rng = problem(n=36, squares=18, contrast=10), np.random.default_rng(0)
    ports = [soc.point_load(p.V, point) for point in rng.uniform(0.1, 0.9, (count, 2))]
    model, signals = p.compress(9).reduced_model(ports, ports), rng.random((20, count))
    exact = Exact(p.a, materials.mass(p.V), p.bcs, ports, ports).first_order(signals, dt)
    assert misfit(model.transient(signals, dt).outputs, exact) < 2e-3
    if count == 100:  # their functions stay local
        assert model._dynamics._reduction._functions.total_bytes < 0.5 * 8 * count * 35**2
