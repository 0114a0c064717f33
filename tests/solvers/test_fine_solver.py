"""Whatever is behind the fine solver, every caller gets the fine solution."""

import logging

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc
from dolfinx_soc._solvers.factor import FactorCost
from dolfinx_soc._solvers.multigrid import Multigrid

import common
import materials
from problems import always_sample, assembled, comm, fine_eigenvalues, problem, use_solver


def noise(p):
    b = assembled(p.L)
    b.array[:] = np.random.default_rng(comm.rank).normal(size=b.local_size)
    return b


@pytest.mark.parametrize(
    ("solver", "kind"),
    [
        ("factor", "diffusion"),
        pytest.param("multigrid", "diffusion", marks=pytest.mark.quick),
        pytest.param("schwarz", "plate", marks=pytest.mark.quick),
        ("multigrid", "elasticity"),
        ("schwarz", "elasticity"),
        ("factor", "plate"),
    ],
)
def test_solves_estimates_and_modes(tune, solver, kind):
    use_solver(tune, solver)
    p = problem(kind, n=24, squares=12, unit=1e-15)
    p.bcs[0].g.x.array[:] = 1e13 * p.V.tabulate_dof_coordinates()[:, 0].repeat(p.V.dofmap.bs)
    p = p._replace(L=p.L + ufl.inner(p.L.coefficients()[0], ufl.TestFunction(p.V)) * ufl.ds)
    op = p.compress(4)
    assert p.error(op.solve(p.L)) < 1e-2
    assert p.error(op.solve(p.L, rtol=1e-9)) < 1e-7
    assert (op.iterations == 1) == (solver == "factor")
    assert solver in repr(op)
    plain = op.solve(p.L, correct=False)
    assert op.estimate(plain, p.L) == pytest.approx(p.error(plain), rel=0.1)
    exact = fine_eigenvalues(1e15 * p.a, materials.mass(p.V), p.bcs, 3)
    assert 1e15 * op.eigenpairs(3, rtol=1e-6)[0] == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("solver", ["factor", "multigrid"])
def test_the_stress_that_a_nearly_free_expansion_leaves(tune, solver):
    use_solver(tune, solver)
    p = problem("elasticity", "triangle", n=32, squares=8, contrast=3)
    x, rollers = ufl.SpatialCoordinate(p.V.mesh), []
    for axis in (0, 1):
        side = mesh.locate_entities_boundary(p.V.mesh, 1, lambda x, axis=axis: x[axis] < 1e-9)
        dofs = fem.locate_dofs_topological(p.V.sub(axis), 1, side)
        rollers.append(fem.dirichletbc(0.0, dofs, p.V.sub(axis)))
    free = ufl.replace(p.a, {ufl.TrialFunction(p.V): x})
    load = free + 1e-3 * p.k * x[0] * x[1] * ufl.div(ufl.TestFunction(p.V)) * ufl.dx
    ours, exact = (
        soc.compress(p.a, bcs=rollers).solve(load),
        common.fine_solve(p.a, load, rollers),
    )
    for u in (ours, exact):
        u.x.array[:] -= p.V.tabulate_dof_coordinates()[:, :2].ravel()
    assert common.energy_error(p.a, ours, exact) < 1e-2


def test_a_smooth_load_makes_no_factor_and_rough_ones_share_one(caplog):
    p = problem(n=64)
    p.bcs[0].g.x.array[:] = 1e-3
    with caplog.at_level(logging.INFO, "dolfinx_soc"):
        op = p.compress(8)
        op.solve(p.L)
        p.bcs[0].g.x.array[:] *= 2
        op.solve(p.L)
        assert "factor" not in repr(op)
        op.solve_many([noise(p), soc.point_load(p.V, (0.3, 0.4))])
        op.estimate(op.solve(p.L, rtol=1e-9), p.L)
    assert caplog.text.count("factor:") == (comm.rank == 0)


@pytest.mark.parametrize("kind", ["diffusion", "elasticity"])
def test_a_solid_iterates_until_a_factor_would_have_paid(tune, kind):
    tune(factor_steps_few=0, factor_steps_many=0)
    p = problem(kind, "hexahedron", n=10, squares=5)
    op, steps = p.compress(2), []
    for _ in range(4):
        assert p.error(op.solve(p.L, rtol=1e-9)) < 1e-7
        steps.append(op.iterations)
    assert steps[0] > 5 and steps[-1] == 1


def test_an_iteration_that_stalls_gives_way_to_a_factor(tune):
    tune(factor_steps_few=0, factor_steps_many=0)
    tune(fewest_steps=2)
    p = problem()
    linear = soc.LinearProblem(p.a, p.L, bcs=p.bcs)
    for _ in range(2):
        assert p.error(linear.solve()) < 1e-10
        p.k.x.array[:] **= 2


@pytest.mark.serial
@pytest.mark.parametrize(("cell", "n"), [("hexahedron", 20), ("triangle", 128)])
def test_the_cost_of_a_factor_is_about_that_which_mumps_counts(cell, n):
    p = problem(cell=cell, n=n, squares=4)
    system = p.compress(3, layers=3)._model.system
    linear = common.linear_problem(p.a, p.L, p.bcs)
    linear.solve()
    entries = linear.solver.pc.getFactorMatrix().getMumpsInfog(29)
    assert 0.5 < FactorCost.of(system).entries / entries < 2.5


def test_an_accuracy_that_rounding_forbids_is_refused():
    p = problem("plate", n=24, squares=12)
    with pytest.raises(RuntimeError, match=r"did not converge.*Raise `rtol`"):
        p.compress(4).solve(p.L, rtol=1e-15)


def test_new_dirichlet_values_at_each_solve_take_no_patches():
    p = problem()
    x = p.V.tabulate_dof_coordinates()[:, 0]
    p.bcs[0].g.x.array[:] = x
    op = p.compress(8)
    seconds = op._report.seconds["patches"]
    for power in (2, 3):
        p.bcs[0].g.x.array[:] = x**power
        assert p.error(op.solve(fem.form(p.L))) < 1e-2
    assert op._report.seconds["patches"] == seconds


def flat_solid():
    p = problem("elasticity", "tetrahedron", n=10, squares=10, contrast=1e6)
    p.V.mesh.geometry.x[:, 2] /= 100
    return p._replace(bcs=common.fixed_boundary(p.V, lambda x: x[0] < 1e-9))


@pytest.mark.slow
def test_multigrid_on_flat_cells_stays_sparse_and_hands_over(tune, monkeypatch):
    always_sample(tune)
    sizes, set_up = [], Multigrid.__init__

    def recorded(self, system):
        set_up(self, system)
        levels = map(self._cycle.getMGSmoother, range(self._cycle.getMGLevels()))
        sizes.extend(level.getOperators()[0].getInfo()["nz_used"] for level in levels)

    monkeypatch.setattr(Multigrid, "__init__", recorded)
    p = flat_solid()
    op = soc.compress(p.a, bcs=p.bcs)
    assert sum(sizes) < 3 * sizes[-1]
    assert "factor" in repr(op)
    assert p.error(op.solve(p.L)) < 1e-2


@pytest.mark.parametrize("breakdown", [np.nan, None])
def test_a_cycle_that_does_not_converge_gives_no_answer(tune, monkeypatch, breakdown):
    tune(factor_steps_few=0, factor_steps_many=0)
    monkeypatch.setattr(Multigrid, "__call__", lambda _, residual: (breakdown or 1) * residual)
    p = problem(n=64, contrast=1e8)
    assert p.error(soc.LinearProblem(p.a, p.L, bcs=p.bcs).solve()) < 1e-6
    op = p.compress(2, layers=2)
    plain = op.solve(p.L, correct=False)
    assert op.estimate(plain, p.L) == pytest.approx(p.error(plain), rel=0.01)
