"""Communicators, threads, logs and the progress bar."""

import copy
import gc
import logging
import weakref

import numpy as np
import pytest

import dolfinx_soc as soc

from problems import (
    comm,
    ignore_accuracy,
    problem,
    run,
)

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)


@pytest.mark.slow
def test_operators_on_many_meshes_leak_no_communicators():
    # MPICH has 2,048, and MUMPS takes more than a dozen for each matrix.
    for _ in range(150):
        gc.collect(1)
        assert problem(cell="interval", n=12, squares=4).compress(3, layers=2).rank == 3


def test_blas_runs_on_one_thread_and_is_restored():
    threadpoolctl, seen = pytest.importorskip("threadpoolctl"), []

    def threads():
        return [
            pool["num_threads"]
            for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] == "blas"
        ]

    def kernel(x, y):
        seen.extend(threads())
        return soc.matern(0.5)(x, y)

    V = problem().V
    with threadpoolctl.threadpool_limits(2):
        before = threads()
        soc.compress_kernel(kernel, V, soc.partition_box(V.mesh, (2, 2)))
        assert threads() == before
    assert set(seen) == {1}


def test_logging_and_repr(caplog, capfd):
    with caplog.at_level(logging.INFO, "dolfinx_soc"):
        op = problem().compress(4, layers=2)
    assert ("patches" in caplog.text) == (comm.rank == 0)
    assert capfd.readouterr() == ("", "")  # no progress bar, since this is no terminal
    assert all(word in repr(op) for word in ("rank 16", "layers 2", " MB", "patches"))


@pytest.mark.slow
@pytest.mark.serial
def test_progress_bar_and_petsc_events():
    script = (
        "import io, sys; "
        "from mpi4py import MPI; import petsc4py; petsc4py.init(['', '-log_view'])\n"
        "from problems import problem\n"
        "class Terminal(io.StringIO): isatty = lambda self: True\n"
        "sys.stderr = Terminal(); problem().compress(4, layers=2); print(sys.stderr.getvalue())"
    )
    output = run("-c", script, ranks=2)
    assert output.count("0/16 [00:00<") == 1
    assert all(f"SOC {phase}" in output for phase in ("assemble", "gather", "patches", "coarse"))


def test_thousands_of_results_can_be_held():
    p = problem(cell="interval", n=24, squares=4)
    op = p.compress(4)
    results = op.solve_many([soc.point_load(p.V, 0.5)] * 1100, correct=False)
    results += [op.sample(0) for _ in range(1100)]
    assert np.array_equal(results[0].x.array, results[1099].x.array)
    assert not np.shares_memory(results[0].x.array, results[1].x.array)


@pytest.mark.serial
@pytest.mark.slow
def test_iteration_on_more_coarse_cells_than_mpi_has_communicators():
    p = problem(cell="hexahedron", n=26, squares=13, contrast=10)
    with pytest.warns(soc.AccuracyWarning, match="poor"):
        op = p.compress(13, layers=0)
    assert p.error(op.solve(p.L, rtol=1e-6)) < 1e-5


def test_a_dropped_operator_frees_its_matrices():
    p = problem(n=16, squares=8)
    op = p.compress(4)
    stiffness = op._model.fine.stiffness
    assert stiffness.full.getRefCount() == stiffness.matrix.getRefCount() == 1
    full, solver = copy.copy(stiffness.full), op._model.solver
    alive = [weakref.ref(item) for item in (stiffness, solver, op._unknowns)]
    del op, stiffness, solver
    assert [reference() for reference in alive] == [None] * 3
    assert full.getRefCount() == 1
