"""Rebuilding the patches in which coefficients have changed."""

import numpy as np
import pytest
from dolfinx import fem

import dolfinx_soc as soc

import materials
from problems import KINDS, change, dense, difference, fine_eigenvalues, problem, tilted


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
    with pytest.warns(soc.AccuracyWarning, match=r"Call update\(\)"):
        op.solve(p.L)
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
    assert p.error(op.solve(p.L)) < 1.2 * p.error(p.compress(12).solve(p.L))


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
    with pytest.warns(soc.AccuracyWarning, match=r"Call update\(\)"):
        op.eigenpairs(1)
    assert op.update() == 25
    assert np.allclose(dense(op.measurements), dense(p.compress(12, layers=2, mass=m).measurements))
    assert op.eigenpairs(2)[0] == pytest.approx(fine_eigenvalues(p.a, m, p.bcs, 2), rel=1e-3)


@pytest.mark.parametrize("kind", ["diffusion", "elasticity"])
@pytest.mark.parametrize("is_local", [False, True])
def test_a_moved_mesh_warns_and_update_follows_it(kind, is_local):
    p = problem(kind, n=40, squares=8, contrast=10)
    op, x = p.compress(10, layers=3), p.V.mesh.geometry.x
    if is_local:
        x[:, 0] += 0.3 * np.maximum(0.15 - np.hypot(x[:, 0], x[:, 1]), 0)
    else:
        x[:, 1] *= 1 + x[:, 0]
    with pytest.warns(soc.AccuracyWarning, match=r"mesh has moved.*update\(\)"):
        u = op.solve(p.L)
    with pytest.warns(soc.AccuracyWarning, match="mesh has moved"):
        op.estimate(u, p.L)
    assert 0 < op.update() < 40 if is_local else op.update() == 100
    assert p.error(op.solve(p.L)) < 1e-2
    assert p.error(op.solve(p.L, rtol=1e-8)) < 1e-6
    assert op.update() == 0


def test_rounding_is_no_change():
    p, steps = problem(n=16, squares=8), np.diff(np.linspace(0, 1, 10_001))
    dt, x = fem.Constant(p.V.mesh, steps[0]), p.V.mesh.geometry.x
    p = p._replace(a=p.a + materials.mass(p.V, 1 / dt))
    op = p.compress(4)
    p.k.x.array[:] = np.exp(np.log(p.k.x.array))
    x[:] = (x + 0.1) - 0.1
    for dt.value in (steps.min(), steps.max()):
        assert dt.value != steps[0]
        assert p.error(op.solve(p.L)) < 1e-2  # and a warning would be an error
    for dt.value in (steps[0] * (1 + 1e-8), np.nan):
        with pytest.warns(soc.AccuracyWarning, match=r"Call update\(\)"):
            op.solve(p.L, correct=False)
