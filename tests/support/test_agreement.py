"""An error on one rank reaches all, and messages of any size arrive."""

import sys
from contextlib import contextmanager

from petsc4py import PETSc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

import dolfinx_soc as soc
from dolfinx_soc import plot
from dolfinx_soc._support import linalg, mpi, petsc

from problems import comm, ignore_accuracy, problem

FACTORISATIONS = [
    getattr(library, name)
    for library in (np.linalg, scipy.linalg, scipy.sparse.linalg)
    for name in (
        "eigh",
        "eigvalsh",
        "svd",
        "qr",
        "pinv",
        "lstsq",
        "solve",
        "inv",
        "cho_factor",
        "cholesky_banded",
        "splu",
    )
    if hasattr(library, name)
] + [linalg.independent_factor]


def replace_everywhere(monkeypatch, old, new):
    ours = [module for name, module in sys.modules.items() if name.startswith("dolfinx_soc")]
    for module in (np.linalg, *ours):
        for name in [name for name, value in vars(module).items() if value is old]:
            monkeypatch.setattr(module, name, new)


@pytest.mark.filterwarnings(ignore_accuracy)
def test_every_factorisation_runs_inside_agreed(tune, monkeypatch):
    depth, inside, outside, agreed = [0], set(), set(), mpi.agreed

    @contextmanager
    def counting(communicator):
        with agreed(communicator):
            depth[0] += 1
            yield
            depth[0] -= 1

    def watched(function):
        def call(*arguments, **options):
            caller = sys._getframe(1)
            if caller.f_globals["__name__"].startswith("dolfinx_soc"):
                place = caller.f_globals["__name__"], caller.f_lineno
                (inside if depth[0] else outside).add(place)
            return function(*arguments, **options)

        return call

    replace_everywhere(monkeypatch, agreed, counting)
    for function in FACTORISATIONS:
        replace_everywhere(monkeypatch, function, watched(function))
    p = problem(n=24, squares=12)
    point = soc.point_load(p.V, (0.3, 0.4))
    for options in ({}, {"layers": 1, "degree": 1}, {"layers": 2, "patch_solver": "saddle"}):
        op = p.compress(6, **options)
        op.sample(0), op.eigenpairs(2), op.eigenpairs(2, rtol=1e-3)
        for is_exact in (True, False):
            tune(most_diagonalised=np.inf if is_exact else 0, dense_from_fill=1)
            model = op.reduced_model([point], [point])
            model.harmonic([1]), model.transient([[1]], 1e-4, initial=op.solve(point)).function(0)
    soc.compress_kernel(soc.matern(1.5, 0.3), p.V).eigenpairs(2)
    assert not outside
    assert len(set().union(*comm.allgather(inside))) > 10


def test_an_error_in_rank_0s_eigh_is_raised_on_all(monkeypatch):
    def failing(*_, **__):
        raise MemoryError("no room for the eigenvectors")

    V, eigh = problem(n=16).V, scipy.linalg.eigh
    replace_everywhere(monkeypatch, eigh, eigh if comm.rank else failing)
    with pytest.raises(MemoryError, match="no room"):
        soc.compress_kernel(soc.matern(0.5), V).eigenpairs(1)


def test_an_error_in_drawing_is_raised_on_all():
    p = problem(n=16)
    op = p.compress(2)
    for draw in (
        lambda ax: plot.solution(p.k, ax),
        lambda ax: plot.partition(op.partition, ax),
        lambda ax: plot.decay(op, 0, ax),
    ):
        with pytest.raises(AttributeError, match="'str' object has no attribute"):
            draw("no axes")


def test_messages_go_in_pieces(monkeypatch):
    monkeypatch.setattr(mpi, "_MOST_BYTES", 64)
    values = np.arange(30.0).reshape(10, 3)
    assert np.array_equal(mpi.allreduce(comm, values), comm.size * values)
    joined = np.vstack([rank + values for rank in range(comm.size)])
    assert np.array_equal(mpi.concatenate(comm, comm.rank + values), joined)
    assert np.array_equal(mpi.stack_rows(comm, sp.csr_array(comm.rank + values)).toarray(), joined)


@pytest.mark.slow
@pytest.mark.skipif(comm.size == 1, reason="one rank sends nothing")
def test_messages_of_more_than_2_gib():
    """Before MPI 4, plain pickled calls fail on messages of this size."""
    size, last = 2**28 + 5, comm.size - 1

    def large():
        values = np.zeros(size)
        values[-1] = 7
        return values

    assert mpi.from_root(comm, lambda: (1, large()))[1][size - 1] == 7
    items = {last: large()} if comm.rank == 0 else {}
    arrived = mpi.deliver(comm, np.arange(comm.size + 1), items)
    assert [values[size - 1] for _, values in arrived] == [7] * (comm.rank == last)


@pytest.mark.parametrize("is_everywhere", [True, False])
def test_a_petsc_error_has_its_type_on_every_rank(is_everywhere):
    is_here = is_everywhere or comm.rank == comm.size - 1
    with petsc.destroying(pc := PETSc.PC().create(PETSc.COMM_SELF)):
        with pytest.raises(PETSc.Error) as caught, mpi.agreed(comm):
            pc.setType("absent" if is_here else "none")
        assert caught.value.ierr == 86  # PETSC_ERR_ARG_UNKNOWN_TYPE
        assert "absent" in str(caught.value) or not is_here
