"""What a compression decides with no options, how often it builds, and what it then says."""

import re
import warnings

import numpy as np
import pytest
from dolfinx import fem, mesh

import dolfinx_soc as soc
from dolfinx_soc._errors import solutions
from dolfinx_soc._model import GalerkinModel

import common
import materials
import ordinary
from problems import comm, fine_eigenvalues, ignore_accuracy, problem, unit_mesh


@pytest.fixture
def builds(monkeypatch):
    """The plans that have been carried out."""
    plans, build = [], GalerkinModel.build

    def recorded(plan, *arguments):
        plans.append(plan)
        return build(plan, *arguments)

    monkeypatch.setattr(GalerkinModel, "build", recorded)
    return plans


def made(name, scale, data=None):
    options = {"path": data("electrode/electrode.npz")} if name in ordinary.IMAGES else {}
    return ordinary.PROBLEMS[name](scale=scale, **options)


@pytest.mark.parametrize(
    "name", sorted(ordinary.PROBLEMS, key=lambda name: name != "moved support")
)
def test_ordinary_problems_are_built_at_most_twice(name, builds, data):
    a, L, bcs = made(name, 0.5, data)
    op, fine = soc.compress(a, bcs=bcs), common.fine_solve(a, L, bcs)
    assert len(builds) <= 2
    assert op.rank <= 400
    assert common.energy_error(a, op.solve(L), fine) < 1e-2
    if name not in ("rubber", "anisotropy"):
        assert common.energy_error(a, op.solve(L, correct=False), fine) < 0.05


def test_a_pilot_sample_chooses_the_global_basis_before_any_function_is_built(builds):
    a, _, bcs = made("anisotropy", 0.5)
    op = soc.compress(
        a, soc.partition_box(a.arguments()[0].ufl_function_space().mesh, (12, 12)), bcs=bcs
    )
    assert [(built.layers.max(), built.give_up_beyond) for built in builds] == [
        (3, 2e-3),
        (11, None),
    ]
    assert op.layers.min() == 11
    assert "schwarz" not in repr(op)  # which probing so poor a basis would have needed


@pytest.mark.parametrize(("kind", "n", "coarse"), [("diffusion", 64, 8), ("elasticity", 64, 16)])
def test_what_localizes_stays_local(kind, n, coarse, builds):
    op = problem(kind, n=n, squares=n // 2, contrast=1000).compress(coarse)
    assert len(builds) == 1
    assert op.layers.max() == 3


@pytest.mark.slow
def test_one_remedy_is_all_and_what_is_left_is_told(builds, tune):
    tune(global_margin=1e30)
    a, L, bcs = made("anisotropy", 0.375)
    partition = soc.partition_box(a.arguments()[0].ufl_function_space().mesh, (12, 12))
    with pytest.warns(soc.AccuracyWarning, match=r"at least .*`solve` iterates that away.*`tol`"):
        op = soc.compress(a, partition, bcs=bcs, degree=0)
    assert len(builds) == 2
    assert common.energy_error(a, op.solve(L), common.fine_solve(a, L, bcs)) < 1e-2


@pytest.mark.parametrize("options", [{}, {"tol": 1e-4}, {"layers": 3}])
def test_dirichlet_data_without_energy_are_no_reason_to_warn_or_to_grow(options, builds):
    p = problem(n=48, squares=24)
    p.bcs[0].g.x.array[:] = 293
    op = p.compress(12, **options)
    assert len(builds) == 1
    assert np.allclose(op.solve(fem.Constant(p.V.mesh, 0.0) * p.L).x.array, 293, rtol=1e-5)


def test_rounding_is_blamed_only_for_its_own_size():
    with pytest.warns(soc.AccuracyWarning, match="global, so that is rounding") as caught:
        problem(n=24, squares=12).compress(6, tol=1e-15)
    assert float(re.search(r"error of (\S+) where", str(caught[0].message))[1]) < 1e-12


@pytest.mark.parametrize("seed", [1, 2])
def test_the_worst_eigenvalue_is_the_one_that_is_named(seed):
    V = fem.functionspace(unit_mesh("quadrilateral", 80), ("Lagrange", 1))
    wells = materials.checkerboard(V.mesh, 20, np.e, seed)
    wells.x.array[:] = 6000 * np.log(wells.x.array)
    a = materials.diffusion(V, 1.0) + materials.mass(V, wells)
    with pytest.warns(soc.AccuracyWarning, match="furthest off") as caught:
        values, _ = soc.compress(a, soc.partition_box(V.mesh, (10, 10))).eigenpairs(
            6, correct=False
        )
    errors = 100 * (values / fine_eigenvalues(a, materials.mass(V), [], 6) - 1)
    number, percent = re.search(r"value (\d) .* least (\S+)%", str(caught[0].message)).groups()
    assert errors[int(number) - 1] > 0.95 * errors.max()
    assert 0.9 * errors.max() < float(percent) <= errors[int(number) - 1]


@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize(
    ("kind", "contrast"), [("diffusion", 1e4), ("plate", 10), ("elasticity", 1)]
)
def test_the_bounds_enclose_the_error_and_close_in(kind, contrast):
    p = problem(kind, n=24, squares=12, contrast=contrast)
    op, fine = p.compress(4, layers=4), common.fine_solve(p.a, p.L, p.bcs)
    model = op._model
    x = model.unknowns.restrict(fine.x.petsc_vec.array_r)
    load = model.times(x)
    error = comm.allreduce(x @ load) ** 0.5 * p.error(op.solve(p.L, correct=False))
    bounds = model.error_bounds(load - model.times(model.coarse.apply(load)))
    for _, state in zip(range(25), bounds, strict=False):
        assert state.lower * (1 - 1e-6) <= error <= state.upper * (1 + 1e-6)
    assert bounds.lower > 0.99 * bounds.upper


def test_a_load_that_the_basis_just_misses_stops_at_one_percent(monkeypatch):
    steps, iterate = [], solutions.converge
    monkeypatch.setattr(
        solutions, "converge", lambda *a: (r := iterate(*a), steps.append(r.num_steps))[0]
    )
    p = problem(n=60, squares=30, contrast=10)
    op = p.compress(5)
    assert 1e-2 < p.error(op.solve(p.L, correct=False)) < 2e-2
    assert 1e-3 < p.error(op.solve(p.L)) < 1e-2
    assert steps in ([1], [2])


def strip():
    """The space, form and conditions of an 8 × 1 strip, whose default partition is 16 × 2."""
    domain = mesh.create_rectangle(comm, [(0, 0), (8, 1)], (128, 16), mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    return V, materials.diffusion(V, 1.0), common.fixed_boundary(V, lambda x: x[0] == 0)


def test_a_small_default_is_refined_for_more_modes_and_higher_frequencies(folder):
    V, a, bcs = strip()
    soc.compress(a, bcs=bcs).save(folder / "op")
    op, m = soc.load(folder / "op", a, bcs), materials.mass(V)
    assert op.rank == 32
    exact = fine_eigenvalues(a, m, bcs, 40)
    assert op.eigenpairs(14)[0] == pytest.approx(exact[:14], rel=0.05)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", soc.AccuracyWarning)
        assert (op.eigenpairs(40, correct=False)[0] > exact).all()
    assert op.rank == 32

    points, omegas, damping = [soc.point_load(V, (5.3, 0.3))], np.array([3.0]), (0.3, 0)
    fine = common.fine_response(a, m, bcs, points, omegas, damping)
    assert op.reduced_model(points, points).harmonic(omegas, damping) == pytest.approx(
        fine, rel=0.03
    )
    given = soc.compress(a, op.partition, bcs=bcs)
    mended = given.reduced_model(points, points).harmonic(omegas, damping)
    assert mended == pytest.approx(fine, rel=0.05)


def test_a_smooth_kernel_gets_no_more_cells_than_its_variance_needs():
    domain = mesh.create_rectangle(comm, [(0, 0), (60, 60)], (60, 60), mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    field = soc.compress_kernel(lambda x, y: np.exp(-((x - y) ** 2).sum(axis=0) / 100), V)
    assert 0.98 < field.captured_variance < 0.999
    assert field.rank <= 121
    assert field.layers.max() == 2
