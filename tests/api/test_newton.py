"""A preconditioner that follows its solver's matrix."""

import logging

import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc

import dolfinx_soc as soc

import common
import materials
from problems import comm, difference, problem

has_snes = pytest.mark.skipif(
    not hasattr(petsc.NonlinearProblem, "solve"),
    reason="this DOLFINx's NonlinearProblem has no SNES",
)
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def newton(F, u, bcs, op=None, **options):
    """The solution of F(u) = 0, and the mean number of linear steps per Newton step."""
    u.x.array[:] = 0
    settings = LU | {"snes_linesearch_type": "none", "snes_rtol": 1e-10} | options
    nonlinear = petsc.NonlinearProblem(
        F, u, bcs=bcs, petsc_options=settings, petsc_options_prefix="newton_"
    )
    if op:
        op().precondition(nonlinear)
    nonlinear.solve()
    snes = nonlinear.solver
    assert snes.getConvergedReason() > 0
    return u.copy(), snes.getLinearSolveIterations() / snes.getIterationNumber()


def test_a_changed_matrix_is_followed():
    p = problem(n=48, contrast=10)
    linear, op = common.linear_problem(p.a, p.L, p.bcs), p.compress(8)
    op.precondition(linear)
    linear.solve()
    before, steps = linear.solver.getIterationNumber(), []
    p.k.x.array[:] = materials.checkerboard(p.V.mesh, 24, 1e5, seed=1).x.array
    for _ in range(6):
        assert p.error(linear.solve()) < 1e-7
        steps.append(linear.solver.getIterationNumber())
    assert steps[0] < 8 * before
    assert steps[-1] < 2 * before  # the basis has been renewed
    assert p.error(op.solve(p.L)) < 1e-2


@pytest.mark.parametrize("settings", [LU, {"ksp_type": "gmres", "pc_type": "jacobi"}])
def test_a_solver_keeps_working_while_its_matrix_is_not_symmetric(caplog, settings):
    p, speeds = problem(contrast=10), (0, 10, 0, 30)
    wind = fem.Constant(p.V.mesh, 0.0)
    a = p.a + wind * ufl.TrialFunction(p.V).dx(0) * ufl.TestFunction(p.V) * ufl.dx
    ours = common.linear_problem(a, p.L, p.bcs, settings | {"ksp_rtol": 1e-10})
    theirs = common.linear_problem(a, p.L, p.bcs, LU)
    p.compress(6).precondition(ours)
    with caplog.at_level(logging.INFO, "dolfinx_soc"):
        for wind.value in speeds:
            assert difference(ours.solve(), theirs.solve()) < 1e-7
    assert caplog.text.count("falling back") == 2 * (comm.rank == 0)


@has_snes
@pytest.mark.parametrize("is_symmetric", [True, False])
def test_nonlinear_diffusion(is_symmetric):
    p = problem(contrast=10)
    u, v = fem.Function(p.V), ufl.TestFunction(p.V)
    k = p.k * (1 + (ufl.grad(u) ** 2 if is_symmetric else 100 * u**2))
    F = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx - 30 * p.L
    ours, steps = newton(F, u, p.bcs, lambda: p.compress(6))
    assert difference(ours, newton(F, u, p.bcs)[0]) < 1e-8
    assert 10 < steps < 40 if is_symmetric else steps < 10


@has_snes
def test_a_beam_that_bends_through_indefinite_jacobians():
    beam = mesh.create_rectangle(comm, [(0, 0), (20, 1)], (40, 4), mesh.CellType.quadrilateral)
    V = fem.functionspace(beam, ("Lagrange", 1, (2,)))
    u, bcs = fem.Function(V), common.fixed_boundary(V, lambda x: x[0] < 1e-9)
    volume = ufl.ln(ufl.det(gradient := ufl.Identity(2) + ufl.grad(u)))
    F = ufl.derivative((gradient**2 / 2 - volume + volume**2 + 5e-5 * u[1]) * ufl.dx(degree=2), u)
    ours, _ = newton(F, u, bcs, lambda: soc.compress(ufl.derivative(F, u), bcs=bcs), snes_rtol=1e-7)
    assert difference(ours, newton(F, u, bcs, snes_rtol=1e-7)[0]) < 1e-6
