"""Passage between PETSc objects and NumPy arrays, and the direct solver."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._support.mpi import distinct, sum_rows
from dolfinx_soc._support.refusals import require_32_bits

#: Values of MUMPS's ICNTL(7).
MINIMUM_FILL_ORDERING, AUTOMATIC_ORDERING = 2, 7
_prefixes = count()
_communicators: list[MPI.Comm] = []


def require_mumps() -> None:
    """Refuse a PETSc that cannot factor the coarse matrix."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        raise RuntimeError(
            "This PETSc was built without MUMPS, which factors the coarse matrix. Use one that has "
            "it, as conda's, Debian's and Docker's do, or configure PETSc with --download-mumps."
        )


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """A communicator for the same ranks that outlives the mesh, with its garbage collected.

    In parallel, petsc4py keeps dropped objects until a collective call on their communicator.
    On a mesh's own, that call never comes once the mesh is gone, and MPI runs out of handles.
    """
    known = next((c for c in _communicators if c.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT)), None)
    if known is None:
        _communicators.append(known := comm.Dup())
    PETSc.garbage_cleanup(known)
    return known


@contextmanager
def destroying(*objects: Any) -> Iterator[None]:
    """Destroy PETSc objects on exit. In parallel, garbage collection would defer that."""
    try:
        yield
    finally:
        for item in objects:
            item.destroy()


@contextmanager
def options(values: Mapping[str, Any], prefix: str | None = None) -> Iterator[str]:
    """Hold values in PETSc's options database, under a prefix or a fresh one, which this yields.

    What the user has set under that prefix stays.
    """
    prefix = prefix or f"soc{next(_prefixes)}_"
    database = PETSc.Options(prefix)
    named = {key.lstrip("-"): value for key, value in values.items()}
    added = {key: value for key, value in named.items() if not database.hasName(key)}
    try:
        for key, value in added.items():
            database[key] = value
        yield prefix
    finally:
        for key in added:
            database.delValue(key)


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


def with_entries(
    comm: MPI.Comm, ranges: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tuple[PETSc.Mat, Callable[[np.ndarray], None]]:
    """A square matrix, and what sets it to the sum of every rank's values at these places.

    Places with a negative index are left out.
    """
    size, total = int(ranges[comm.rank + 1] - ranges[comm.rank]), int(ranges[-1])
    if hasattr(PETSc.Mat, "setPreallocationCOO"):
        matrix = PETSc.Mat().create(comm)
        matrix.setSizes(2 * [(size, total)])
        matrix.setType("aij")
        matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        return matrix, matrix.setValuesCOO

    # Debian's petsc4py lacks that call, so the entries are sorted anew each time.
    is_kept = (rows >= 0) & (columns >= 0)
    places = rows[is_kept], columns[is_kept]

    def summed(values: np.ndarray) -> sp.csr_array:
        return sum_rows(comm, ranges, sp.coo_array((values[is_kept], places), (total, total)))

    def set_values(values: np.ndarray) -> None:
        own = summed(values)
        starts, indices = (x.astype(PETSc.IntType) for x in (own.indptr, own.indices))
        matrix.setValuesCSR(starts, indices, own.data)
        matrix.assemble()

    matrix = to_petsc(comm, summed(np.ones(len(rows))), size)
    return matrix, set_values


def to_scipy(matrix: PETSc.Mat) -> sp.csr_array:
    """A copy of this rank's rows, with global columns."""
    indptr, indices, data = matrix.getValuesCSR()
    return sp.csr_array((data, indices, indptr), shape=(len(indptr) - 1, matrix.getSize()[1]))


def submatrix(matrix: PETSc.Mat, indices: Any, rings: int) -> tuple[np.ndarray, sp.csr_array]:
    """Any rank's rows and columns, with rings of their neighbours: the sorted indices, and it."""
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
    """A rank's rows of a square matrix, from `start` on, with values added to their diagonal."""
    entries = values, start + np.arange(len(values)), np.arange(len(values) + 1)
    return sp.csr_array(rows + sp.csr_array(entries, shape=rows.shape))


def product(left: PETSc.Mat, right: PETSc.Mat) -> PETSc.Mat:
    """A matrix product that does not hold on to its factors."""
    result = left.matMult(right)
    with destroying(result):
        return result.copy()


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    """A new matrix. Without an argument, petsc4py would transpose in place."""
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
    """The product with this rank's part of a distributed vector, or with each row of an array."""
    rows, columns = matrix.getSizes()
    action, sizes = (
        (matrix.multTranspose, (rows, columns)) if transpose else (matrix.mult, (columns, rows))
    )
    out = np.empty((*x.shape[:-1], sizes[1][0])) if out is None else out
    for source, target in zip(np.atleast_2d(x), np.atleast_2d(out), strict=True):
        _through(action, matrix.comm, *sizes, source, target)
    return out


def solve(solver: PETSc.PC, b: np.ndarray) -> np.ndarray:
    """Apply a preconditioner or a factorisation to a distributed vector."""
    sizes = solver.getOperators()[0].getSizes()[0]
    return _through(solver.apply, solver.comm, sizes, sizes, b, np.empty(sizes[0]))


def solve_many(solver: PETSc.PC, rows: np.ndarray) -> np.ndarray:
    """Apply a factorisation to each row of an array."""
    if len(rows) < 2:
        return np.array([solve(solver, row) for row in rows]).reshape(rows.shape)
    sizes = solver.getOperators()[0].getSizes()[0], (PETSc.DECIDE, len(rows))
    B = PETSc.Mat().createDense(sizes, comm=solver.comm)
    B.setUp()
    B.getDenseArray()[:] = rows.T
    B.assemble()
    X = B.duplicate()
    with destroying(B, X):
        solver.getFactorMatrix().matSolve(B, X)
        return X.getDenseArray().T.copy()


def multiply_columns(
    matrix: PETSc.Mat, columns: sp.sparray, transpose: bool = False
) -> sp.csr_array:
    """The product with sparse columns, of which each rank has its rows. Zeros are dropped."""
    comm, width = matrix.comm.tompi4py(), columns.shape[1]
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
    source = PETSc.Vec().createWithArray(np.require(x, np.float64, ["C", "W"]), sizes_in, comm=comm)
    target = PETSc.Vec().createWithArray(out, sizes_out, comm=comm)
    with destroying(source, target):
        action(source, target)
    return out


def cholesky(
    matrix: PETSc.Mat,
    prefix: str | None = None,
    ordering: int = AUTOMATIC_ORDERING,
    spare_percent: int = 100,
) -> PETSc.PC | None:
    """Factor with MUMPS. Returns None if the matrix is not positive definite."""
    solver = PETSc.PC().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("cholesky")
    solver.setFactorSolverType("mumps")
    # ICNTL(13): ScaLAPACK on the root would not count negative pivots.
    # ICNTL(20): MUMPS's distributed right-hand side is unsafe with some MPI libraries.
    controls = {7: ordering, 13: 1, 14: spare_percent, 20: 0}
    settings = {f"mat_mumps_icntl_{number}": value for number, value in controls.items()}
    with options(settings, prefix) as chosen:
        solver.setOptionsPrefix(chosen)
        solver.setUp()
    if is_factored(solver):
        return solver
    status = solver.getFactorMatrix().getMumpsInfog(1)
    solver.destroy()
    if status in (-8, -9, -17, -20) and spare_percent < 5000:  # its work space was too small
        return cholesky(matrix, prefix, ordering, 4 * spare_percent)
    if status < 0 and status != -10:  # -10 is "numerically singular"
        raise RuntimeError(f"MUMPS failed with INFOG(1) = {status}; see its manual for the cause.")
    return None


def is_factored(solver: PETSc.PC) -> bool:
    """Whether MUMPS has succeeded, and met no negative pivot."""
    factor = solver.getFactorMatrix()
    return factor.getMumpsInfog(1) >= 0 and factor.getMumpsInfog(12) == 0
