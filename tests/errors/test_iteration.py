"""Chosen layers, the error estimate, warnings, and iteration to the fine solution."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_soc as soc
from dolfinx_soc._patches import sweep

import common
import materials
from problems import comm, ignore_accuracy, problem, unit_mesh, use_solver


def test_default_layers_lose_little_against_the_global_basis():
    p = problem(cell="triangle", n=60, squares=30, contrast=1e4)
    op = p.compress(10)
    assert op.layers.max() <= 4
    ours, ideal = (p.error(x.solve(p.L, correct=False)) for x in (op, p.compress(10, layers=10)))
    assert ours < 1.2 * ideal


def test_only_patches_that_need_it_grow():
    p = problem(n=64, squares=32, contrast=1e4)
    p.k.x.array[p.k.function_space.tabulate_dof_coordinates()[:, 0] > 0.25] = 100
    p.L.coefficients()[0].x.array[:] = 1
    error = p.error(p.compress(16, layers=2).solve(p.L))
    op = p.compress(16, tol=error / 2)
    assert p.error(op.solve(p.L)) < error / 2
    assert 0 < (op.layers > 2).sum() < 0.6 * len(op.layers)


@pytest.mark.parametrize(
    ("localization", "tol"), [("super", 1e-3), ("super", 1e-7), ("energy", 1e-2)]
)
def test_tol_bounds_the_localization_error(localization, tol):
    p = problem(n=48, squares=24, contrast=1000)
    p.L.coefficients()[0].x.array[:] = 1  # the global basis is exact for this load
    op = p.compress(12, tol=tol, localization=localization)
    assert p.error(op.solve(p.L)) < 1.5 * tol
    assert op.layers.max() < 9


def test_an_unreachable_tol_warns():
    with pytest.warns(soc.AccuracyWarning, match="rounding"):
        problem(n=24, squares=12).compress(6, tol=1e-15)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("diffusion", {"layers": 1}), ("plate", {"layers": 2, "localization": "energy"})],
)
def test_a_poor_basis_warns(kind, options):
    with pytest.warns(soc.AccuracyWarning, match="poor.*more `layers`") as caught:
        problem(kind, contrast=1000).compress(8, **options)
    assert caught[0].filename.endswith("problems.py")


@pytest.mark.slow
def test_a_nearly_dependent_basis_is_mended_or_reported(monkeypatch):
    p, choose = problem("plate", contrast=10), sweep.choose_regularization
    monkeypatch.setattr(sweep, "choose_regularization", lambda residuals: 1e-4 * choose(residuals))
    assert p.error(p.compress(8, layers=2).solve(p.L, correct=False)) < 0.03
    assert p.error(p.compress(8).solve(p.L, correct=False)) < 1e-4


def test_a_fine_problem_lost_in_rounding_warns():
    V = fem.functionspace(unit_mesh("interval", 128), ("Lagrange", 5))
    a, partition = soc.divergence_form(V, {((3,), (3,)): 1}), soc.partition_box(V.mesh, (4,))
    with pytest.warns(soc.AccuracyWarning, match="ill-conditioned.*coarser"):
        soc.compress(a, partition, bcs=common.fixed_boundary(V), layers=4)


@pytest.mark.filterwarnings(ignore_accuracy)
@pytest.mark.parametrize(
    "contrast", [pytest.param(c, marks=pytest.mark.serial) for c in (1, 1e3)] + [1e6]
)
def test_the_estimate_is_sharp(contrast):
    p = problem(cell="triangle", n=60, squares=30, contrast=contrast)
    for layers in (1, 2, 3, 4):
        op = p.compress(10, layers=layers)
        u = op.solve(p.L, correct=False)
        assert op.estimate(u, p.L) == pytest.approx(p.error(u), rel=0.01)


@pytest.mark.serial
@pytest.mark.parametrize(("kind", "cells", "contrast"), [("diffusion", 8, 1000), ("plate", 4, 10)])
def test_iteration_counts_are_small_and_flat(tune, kind, cells, contrast):
    use_solver(tune, "schwarz")
    counts = []
    for coarse in (4, 16):
        p = problem(kind, n=coarse * cells, squares=coarse * cells // 2, contrast=contrast)
        op = p.compress(coarse, layers=3)
        assert p.error(op.solve(p.L, rtol=1e-9)) < 1e-7
        counts.append(op.iterations)
    assert 0 < max(counts) <= 25
    assert counts[1] <= counts[0] + 3


def test_point_loads_and_fluxes_iterate_to_the_fine_solution():
    V, _, a, _, _ = problem(cell="triangle")
    bcs = common.fixed_boundary(V, lambda x: x[0] == 0)
    op = soc.compress(a, soc.partition_box(V.mesh, (8, 8)), bcs=bcs)
    flux = ufl.TestFunction(V) * ufl.ds
    reference = common.fine_solve(a, flux, bcs)
    assert common.energy_error(a, op.solve(flux, correct=False), reference) > 1e-3
    assert op.iterations == 0
    assert common.energy_error(a, op.solve(flux, rtol=1e-9), reference) < 1e-7

    point = fem.Function(V)
    point.interpolate(lambda x: np.isclose(x[0], 0.5) & np.isclose(x[1], 0.5))
    green = op.solve(point.x.petsc_vec, rtol=1e-10)
    # Reciprocity: the flux's work on Green's function is its solution at the point.
    work = comm.allreduce(fem.assemble_scalar(fem.form(green * ufl.ds)))
    assert work == pytest.approx(point.x.petsc_vec.dot(reference.x.petsc_vec), rel=1e-8)


def test_a_zero_load_needs_no_steps():
    p = problem()
    op, zero = p.compress(4), fem.Constant(p.V.mesh, 0.0) * p.L
    u = op.solve(zero, rtol=1e-9)
    assert not u.x.array.any()
    assert op.iterations == 0
    assert op.estimate(u, zero) == 0
    p.bcs[0].g.x.array[:] = 3  # the solution is a constant, which has no energy
    assert np.allclose(op.solve(zero, rtol=1e-9).x.array, 3, rtol=1e-9)


def test_failure_to_converge_raises(tune):
    use_solver(tune, "schwarz")
    p = problem()
    with pytest.raises(RuntimeError, match="did not converge: after 2 steps"):
        p.compress(4).solve(p.L, rtol=1e-12, max_iterations=2)


@pytest.mark.parametrize("kind", ["diffusion", "plate", "elasticity"])
def test_preconditioner_for_a_linear_problem(kind):
    p = problem(kind, n=24, squares=12)
    p.bcs[0].g.x.array[:] = 1e-3 * p.V.tabulate_dof_coordinates()[:, 0].repeat(p.V.dofmap.bs)
    linear = common.linear_problem(p.a, p.L, p.bcs)
    p.compress(6).precondition(linear)
    assert p.error(linear.solve()) < 1e-7
    assert 0 < linear.solver.getIterationNumber() < 35


def test_preconditioner_for_a_ksp_with_a_nearby_matrix():
    p = problem()
    nearby = p.a + 50 * materials.mass(p.V)
    linear = common.linear_problem(nearby, p.L, p.bcs)
    reference, u = linear.solve(), fem.Function(p.V)
    ksp = PETSc.KSP().create(comm)
    p.compress(8).precondition(ksp)
    ksp.setOperators(linear.A)
    ksp.setTolerances(rtol=1e-10)
    ksp.solve(linear.b, u.x.petsc_vec)
    u.x.scatter_forward()
    assert common.energy_error(nearby, u, reference) < 1e-7
    assert ksp.getIterationNumber() < 35
