"""Conversions and products between PETSc's objects and the arrays of NumPy and SciPy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._support import communicators
from dolfinx_soc._support.mpi import distinct
from dolfinx_soc._support.refusals import require_32_bits


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """The communicator for PETSc objects on the ranks of `comm`. It outlives every mesh.

    Each call also frees the objects that were dropped on it. In parallel, petsc4py keeps those
    until a collective call on their communicator. On a mesh's own, that call never comes once the
    mesh is gone, and MPI runs out of handles.
    """
    ours = communicators.duplicate(comm, "petsc")
    PETSc.garbage_cleanup(ours)
    return ours


@contextmanager
def destroying(*objects: Any) -> Iterator[None]:
    """Destroy PETSc objects on exit. In parallel, garbage collection would defer that.

    After an error they are left to the collector, since destroying may wait for absent ranks.
    """
    yield
    for item in objects:
        item.destroy()


def index_set(indices: Any, comm: Any = PETSc.COMM_SELF) -> PETSc.IS:
    """An index set with these entries."""
    return PETSc.IS().createGeneral(np.asarray(indices, dtype=PETSc.IntType), comm=comm)


def to_petsc(
    comm: MPI.Comm, rows: sp.csr_array, owned_columns: int, block_size: int = 1
) -> PETSc.Mat:
    """The distributed matrix of which `rows` are this rank's, with global columns."""
    require_32_bits(
        comm.allreduce(rows.nnz, MPI.MAX), "matrix entries on one rank", "Use more ranks"
    )
    rows.sort_indices()
    csr = (
        rows.indptr.astype(PETSc.IntType, copy=False),
        rows.indices.astype(PETSc.IntType, copy=False),
        rows.data,
    )
    size = ((rows.shape[0], PETSc.DECIDE), (owned_columns, rows.shape[1]))
    matrix = PETSc.Mat().createAIJ(size, block_size, csr=csr, comm=comm)
    matrix.assemble()
    return matrix


def to_scipy(matrix: PETSc.Mat) -> sp.csr_array:
    """A copy of this rank's rows, with global columns."""
    indptr, indices, data = matrix.getValuesCSR()
    return sp.csr_array((data, indices, indptr), shape=(len(indptr) - 1, matrix.getSize()[1]))


def submatrix(matrix: PETSc.Mat, indices: Any, rings: int) -> tuple[np.ndarray, sp.csr_array]:
    """The principal submatrix on any global indices, grown by `rings` layers of neighbours.

    Returns:
        The grown indices, ascending, and the submatrix on them, both whole on this rank.
    """
    wanted = index_set(indices if rings else distinct(indices))
    if rings:
        matrix.increaseOverlap(wanted, rings)
    wanted.sort()
    (local,) = matrix.createSubMatrices([wanted], [wanted])
    with destroying(wanted, local):
        return wanted.getIndices(), to_scipy(local)


def diagonal(matrix: PETSc.Mat) -> np.ndarray:
    """This rank's part of the diagonal."""
    vector = matrix.getDiagonal()
    with destroying(vector):
        return vector.array_r.copy()


def plus_diagonal(rows: sp.csr_array, start: int, values: np.ndarray) -> sp.csr_array:
    """A rank's rows of a square matrix, with `values` added on the diagonal.

    The first of the rows has the global number `start`.
    """
    entries = values, start + np.arange(len(values)), np.arange(len(values) + 1)
    return sp.csr_array(rows + sp.csr_array(entries, shape=rows.shape))


def product(left: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
    """A matrix product that does not hold on to its factors."""
    result = left.matMult(right)
    with destroying(result):
        return result.copy()


def transpose_copy(matrix: PETSc.Mat) -> PETSc.Mat:
    """The transpose as a new matrix. Without an argument, petsc4py would transpose in place."""
    return matrix.transpose(PETSc.Mat())


def mark_written(x: PETSc.Vec | PETSc.Mat) -> None:
    """Tell PETSc that the entries were changed through an array, and update any ghosts."""
    x.stateIncrease()
    if isinstance(x, PETSc.Mat):
        x.assemble()
    elif x.comm.size > 1:
        with x.localForm() as local:
            is_ghosted = bool(local)
        if is_ghosted:
            x.ghostUpdate()


def multiply(
    matrix: PETSc.Mat, x: np.ndarray, transpose: bool = False, out: np.ndarray | None = None
) -> np.ndarray:
    """Ax or Aᵀx, for this rank's part x of a distributed vector, or for each row of an array."""
    rows, columns = matrix.getSizes()
    action, sizes = (
        (matrix.multTranspose, (rows, columns)) if transpose else (matrix.mult, (columns, rows))
    )
    out = np.empty((*x.shape[:-1], sizes[1][0])) if out is None else out
    for source, target in zip(np.atleast_2d(x), np.atleast_2d(out), strict=True):
        _through(action, matrix.comm, *sizes, source, target)
    return out


def apply(
    action: Callable[[PETSc.Vec, PETSc.Vec], None], matrix: PETSc.Mat, b: np.ndarray
) -> np.ndarray:
    """Apply a square matrix's preconditioner or solver to a distributed vector."""
    sizes = matrix.getSizes()[0]
    return _through(action, matrix.comm, sizes, sizes, b, np.empty(sizes[0]))


def multiply_columns(
    matrix: PETSc.Mat, columns: sp.sparray, transpose: bool = False
) -> sp.csr_array:
    """This rank's rows of AX or AᵀX, from its rows of a sparse X. Zeros are dropped."""
    comm = matrix.comm.tompi4py()
    width = columns.shape[1]
    if not comm.allreduce(columns.nnz):
        return sp.csr_array((matrix.getLocalSize()[transpose], width))
    right = to_petsc(comm, sp.csr_array(columns), PETSc.DECIDE)
    result = matrix.transposeMatMult(right) if transpose else matrix.matMult(right)
    with destroying(right, result):
        rows = to_scipy(result)
    rows.eliminate_zeros()
    return rows


def _through(
    action: Callable[[PETSc.Vec, PETSc.Vec], None],
    comm: PETSc.Comm,
    sizes_in: tuple[int, int],
    sizes_out: tuple[int, int],
    x: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    """Call ``action(x, out)`` with both arrays wrapped as PETSc vectors, and return `out`."""
    source = PETSc.Vec().createWithArray(np.require(x, np.float64, ["C", "W"]), sizes_in, comm=comm)
    target = PETSc.Vec().createWithArray(out, sizes_out, comm=comm)
    with destroying(source, target):
        action(source, target)
    return out
