"""A user watches and tunes our solvers by their prefixes, and global options leave them alone."""

import ctypes
import logging
import re
from contextlib import contextmanager

from petsc4py import PETSc

import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_soc as soc
from dolfinx_soc._policy import eigenpairs

import common
from problems import comm, difference, problem, use_solver

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@contextmanager
def given(**values):
    database = PETSc.Options()
    for key, value in values.items():
        database[key] = value
    try:
        yield
    finally:
        for key in values:
            database.delValue(key)


def printed(capfd):
    ctypes.CDLL(None).fflush(None)
    return "".join(comm.allgather(capfd.readouterr().out))


@pytest.mark.parametrize(
    "solver", ["factor", pytest.param("multigrid", marks=pytest.mark.quick), "schwarz"]
)
def test_the_fine_solvers_monitor(tune, capfd, solver):
    use_solver(tune, solver)
    p = problem()
    op = p.compress(4)
    with given(soc_fine_ksp_monitor=None):
        assert p.error(op.solve(p.L, rtol=1e-9)) < 1e-7
    text = printed(capfd)
    norms = [float(norm) for norm in re.findall(r"\d+ KSP Residual norm (\S+)", text)]
    assert "soc_fine_" in text
    assert len(norms) > op.iterations
    assert norms[-1] < 1e-6 * norms[0]


@pytest.mark.parametrize("prefix", ["soc_coarse_", "soc_fine_"])
def test_options_reach_mumps(capfd, prefix):
    p = problem()
    with given(**{prefix + "ksp_view": "::ascii_info_detail", prefix + "mat_mumps_icntl_14": 123}):
        assert p.error(p.compress(4).solve(p.L, rtol=1e-9)) < 1e-7
        assert PETSc.Options().getInt(prefix + "mat_mumps_icntl_14") == 123
    text = printed(capfd)
    assert set(re.findall(r"KSP Object: \((\w+)\)", text)) == {prefix}
    assert set(re.findall(r"ICNTL\(14\).*: +(\d+)", text)) == {"123"}


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="this PETSc has no hypre")
def test_options_reach_hypre(tune, capfd):
    use_solver(tune, "multigrid")
    p = problem()
    with given(soc_fine_ksp_view=None, soc_fine_pc_hypre_boomeramg_strong_threshold=0.321):
        assert p.error(soc.LinearProblem(p.a, p.L, bcs=p.bcs).solve()) < 1e-5
    assert "strong coupling 0.321" in printed(capfd)


@pytest.mark.slow
def test_a_factor_with_low_rank_blocks_is_refined():
    p = problem(cell="hexahedron", n=20, squares=5)
    with given(soc_fine_mat_mumps_icntl_35=2, soc_fine_mat_mumps_cntl_7=1e-3):
        assert p.error(p.compress(2).solve(p.L, rtol=1e-9)) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["elasticity", "diffusion"])
def test_global_options_change_nothing(kind):
    p = problem(kind, n=16, squares=8)
    expected = p.compress(4).eigenpairs(3)[0]
    with given(mat_type="baij", ksp_type="richardson", pc_type="none", eps_max_it=1):
        op = p.compress(4)
        assert np.allclose(op.eigenpairs(3)[0], expected, rtol=1e-8)
        assert op.reduce(p.a).getSize() == (op.rank, op.rank)
        u = soc.LinearProblem(p.a, p.L, bcs=p.bcs).solve()
        assert PETSc.Options().getString("mat_type") == "baij"
    assert p.error(u) < 1e-6


def test_no_petsc_error_is_swallowed(monkeypatch, caplog):
    def failing(*_):
        raise PETSc.Error(76)

    p = problem(n=16)
    with caplog.at_level(logging.WARNING, "dolfinx_soc"):
        soc.LinearProblem(p.a, p.L, bcs=p.bcs, petsc_options={"pc_type": "absent"})
    assert ("PETSc refuses" in caplog.text) == (comm.rank == 0)
    monkeypatch.setattr(eigenpairs, "fine_eigenpairs", failing)
    with pytest.raises(PETSc.Error) as caught:
        p.compress(2).eigenpairs(4)
    assert caught.value.ierr == 76


def advection():
    p = problem(n=16, squares=8, contrast=10)
    u, v = ufl.TrialFunction(p.V), ufl.TestFunction(p.V)
    return p._replace(a=p.a + 10 * u.dx(0) * v * ufl.dx)


def test_a_problem_s_own_options_win_over_those_left_under_its_prefix():
    p = advection()
    with given(left_pc_type="jacobi", left_ksp_type="preonly"):
        ours = soc.LinearProblem(p.a, p.L, p.bcs, petsc_options=LU, petsc_options_prefix="left_")
        u = ours.solve()
        assert PETSc.Options().getString("left_pc_type") == "jacobi"
    assert difference(u, common.linear_problem(p.a, p.L, p.bcs, LU).solve()) < 1e-10


@pytest.mark.skipif(dolfinx.__version__.startswith("0.9"), reason="its class has no `kind`")
@pytest.mark.parametrize("is_definite", [False, True])
def test_a_problem_obeys_its_kind(is_definite):
    p = problem(n=16, squares=8, contrast=10) if is_definite else advection()
    options = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-10}
    ours = soc.LinearProblem(p.a, p.L, p.bcs, petsc_options=options, kind="baij")
    for _ in range(2):
        p.k.x.array[:] *= 2
        exact = common.linear_problem(p.a, p.L, p.bcs, LU)
        assert difference(ours.solve(), exact.solve()) < 1e-6
        assert ours.A.getType().endswith("baij")
        assert ours.A.norm() == pytest.approx(exact.A.norm())


@pytest.mark.parametrize(
    "options",
    [{"pc_precision": "single"}, {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 1e-3}],
    ids=["single precision", "low-rank blocks"],
)
def test_a_factor_is_measured_and_not_trusted(options):
    p = problem(n=128, squares=8, contrast=10)
    with given(**{f"soc_fine_{key}": value for key, value in options.items()}):
        u = soc.LinearProblem(p.a, p.L, p.bcs, rtol=1e-9).solve()
    assert p.error(u) < 1e-8
