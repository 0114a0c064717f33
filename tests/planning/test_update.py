"""Operators that follow their form, and rebuild only the patches that see a change."""

import numpy as np
import pytest
from dolfinx import fem

import dolfinx_soc as soc

import common
import materials
from problems import (
    KINDS,
    always_sample,
    change,
    dense,
    difference,
    fine_eigenvalues,
    problem,
    tilted,
)


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.filterwarnings("ignore:The basis is poor")
def test_update_gives_the_papers_basis_exactly(kind):
    p = tilted(*kind)
    op = p.compress(6, layers=1, localization="energy")
    stale = op.solve(p.L), dense(op.basis)
    assert op.update() == 0
    change(p, [(0.36, 0.36), (0.97, 0.03)], 0.03, 50.0)  # at a coarse corner, and at the boundary
    assert 0 < op.update() < 30
    fresh = p.compress(6, layers=1, localization="energy")
    assert difference(op.solve(p.L), fresh.solve(p.L)) < 1e-9 < difference(op.solve(p.L), stale[0])
    assert np.allclose(dense(op.basis), dense(fresh.basis), atol=1e-8)


def test_update_rebuilds_just_the_patches_that_hold_the_change():
    p = problem(n=48, squares=24)
    op = p.compress(12, layers=2)
    change(p, [(6.5 / 12, 6.5 / 12)], 1 / 24, 10.0)  # one whole coarse cell
    assert p.error(op.solve(p.L)) < 1e-7  # by the fine solver, which leaves the basis
    assert op.update() == 25
    assert p.error(op.solve(p.L, rtol=1e-9)) < 1e-7


@pytest.mark.serial
@pytest.mark.slow
def test_fifty_updates_lose_no_accuracy():
    p, rng = problem(n=72, squares=36), np.random.default_rng(0)
    op = p.compress(12, layers=3)
    for _ in range(50):
        change(p, rng.random((1, 2)), 0.03, 10 ** rng.uniform(-2, 2))
        op.update()
    assert p.error(op.solve(p.L)) < 1.05 * p.error(p.compress(12, layers=3).solve(p.L))


def test_update_keeps_the_accuracy_of_chosen_layers():
    p = problem(n=48, contrast=1)
    op = p.compress(12)
    p.k.x.array[:] = materials.checkerboard(p.V.mesh, 24, 1e4).x.array
    op.update()
    updated, fresh = (p.error(x.solve(p.L, correct=False)) for x in (op, p.compress(12)))
    assert updated < 1.2 * fresh


@pytest.mark.parametrize(("factor", "cause"), [(np.nan, "not finite"), (-1.0, "positive definite")])
def test_a_refused_update_loses_nothing(factor, cause):
    p = problem(n=24, squares=12)
    op, values = p.compress(6), p.k.x.array.copy()
    before = op.solve(p.L)
    change(p, [(0.5, 0.5)], 0.1, factor)
    with pytest.raises(ValueError, match=cause):
        op.update()
    p.k.x.array[:] = values
    assert difference(op.solve(p.L), before) == 0
    assert op.update() == 0


def test_update_follows_the_mass_form():
    p = problem(n=48, squares=24)
    density = materials.checkerboard(p.V.mesh, 24, 10, seed=1)
    m = materials.mass(p.V, density)
    op = p.compress(12, layers=2, mass=m)
    change(p._replace(k=density), [(6.5 / 12, 6.5 / 12)], 1 / 48, 30.0)
    assert op.update() == 25
    assert np.allclose(dense(op.measurements), dense(p.compress(12, layers=2, mass=m).measurements))
    assert op.eigenpairs(2)[0] == pytest.approx(fine_eigenvalues(p.a, m, p.bcs, 2), rel=1e-3)


@pytest.mark.parametrize("kind", ["diffusion", "elasticity"])
@pytest.mark.parametrize("is_local", [False, True])
def test_a_moved_mesh_is_followed(kind, is_local):
    p = problem(kind, n=40, squares=8, contrast=10)
    op, x = p.compress(10, layers=3), p.V.mesh.geometry.x
    if is_local:
        x[:, 0] += 0.3 * np.maximum(0.15 - np.hypot(x[:, 0], x[:, 1]), 0)
    else:
        x[:, 1] *= 1 + x[:, 0]
    u = op.solve(p.L)
    assert p.error(u) < 1e-6 and op.estimate(u, p.L) < 1e-6
    assert 0 < op.update() < 40 if is_local else op.update() == 100
    assert p.error(op.solve(p.L)) < 1e-2
    assert p.error(op.solve(p.L, rtol=1e-8)) < 1e-6
    assert op.update() == 0


def test_rounding_is_no_change():
    p, steps = problem(n=16, squares=8), np.diff(np.linspace(0, 1, 10_001))
    dt, x = fem.Constant(p.V.mesh, steps[0]), p.V.mesh.geometry.x
    p = p._replace(a=p.a + materials.mass(p.V, 1 / dt))
    op = p.compress(4)
    fine = op._model.fine
    p.k.x.array[:] = np.exp(np.log(p.k.x.array))
    x[:] = (x + 0.1) - 0.1
    for dt.value in (steps.min(), steps.max()):
        assert dt.value != steps[0]
        assert p.error(op.solve(p.L)) < 1e-2
        assert op._model.fine is fine
    dt.value = np.nan
    with pytest.raises(ValueError, match="not finite"):
        op.solve(p.L)


def read(probe, u):
    return probe.dot(u.x.petsc_vec)


@pytest.mark.parametrize("shift", [None, "auto"])
def test_every_result_is_for_the_present_coefficients(shift):
    p = problem(n=32, squares=8)
    probe, (b, x) = soc.point_load(p.V, (0.4, 0.5)), (fem.Function(p.V) for _ in range(2))
    b.x.array[:] = 1

    def results(op):
        op.apply(b.x.petsc_vec, x.x.petsc_vec)
        yield read(probe, x)
        yield read(probe, op.solve(p.L))
        yield read(probe, op.solve(p.L, rtol=1e-8))
        yield read(probe, op.solve_many([p.L], correct=False)[0])
        yield 1 / op.eigenpairs(1)[0][0]
        yield op.reduced_model([p.L], [probe]).harmonic([0.0]).real.item()
        yield read(probe, op.sample(0)) ** 2

    op = p.compress(4, shift=shift)
    before = list(results(op))
    for count, old in enumerate(before, 1):  # each is the first call after a change
        ours = results(op)
        for _ in range(count - 1):
            next(ours)
        p.k.x.array[:] *= 3
        assert next(ours) == pytest.approx(old / 3**count, rel=0.02)


def test_projections_keep_their_basis():
    p = problem(n=16, squares=8)
    op = p.compress(4)
    before = dense(op.reduce(p.a)), dense(op.basis)
    p.k.x.array[:] *= 2
    op.solve(p.L)
    assert np.allclose(dense(op.reduce(p.a)), 2 * before[0])
    assert np.array_equal(dense(op.basis), before[1])


@pytest.mark.parametrize(
    ("calls_update", "is_sampled"), [(True, False), (False, False), (True, True)]
)
def test_differences_of_solutions_are_the_derivative(calls_update, is_sampled, tune):
    if is_sampled:
        always_sample(tune)
    p = (
        problem("diffusion", "hexahedron", 12, squares=4)
        if is_sampled
        else problem(n=96, squares=8, contrast=10)
    )
    p.bcs[0].g.x.array[:] = 1e-2 * p.V.tabulate_dof_coordinates()[:, 0]
    op, probe = (
        p.compress(3 if is_sampled else 12),
        soc.point_load(p.V, [0.4] * p.V.mesh.geometry.dim),
    )
    is_left = p.k.function_space.tabulate_dof_coordinates()[:, 0] < 0.45

    def slopes():
        values, start = [], p.k.x.array.copy()
        for step in (0, 1e-8):
            p.k.x.array[:] = start * (1 + step * is_left)
            if calls_update:
                op.update()
            u = common.fine_solve(p.a, p.L, p.bcs)
            values.append([read(probe, f) for f in (op.solve(p.L), u)])
        return np.diff(values, axis=0)[0] / 1e-8

    for factor in (1, 3):  # where it was compressed, and after a rebuild
        p.k.x.array[is_left] *= factor
        ours, exact = slopes()
        assert ours == pytest.approx(exact, rel=0.05)


def test_small_changes_do_not_add_up_unseen():
    p = problem(n=32, squares=8)
    op, counts = p.compress(8, layers=2), []
    for _ in range(8):
        change(p, [(0.5, 0.5)], 0.1, 1 + 3e-4)
        counts.append(op.update())
    assert counts[0] == 0 and any(counts)
