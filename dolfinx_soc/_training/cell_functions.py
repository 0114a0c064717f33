"""The functions of one coarse cell in a local space, and the leading functions of any snapshots."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

from dolfinx_soc._support import (
    MINIMUM_FILL_ORDERING,
    allreduce,
    cholesky,
    from_root,
    linalg,
    not_definite,
    options,
    petsc,
)

#: A Gram matrix resolves its eigenvalues down to this share of the largest.
_RESOLVED = 1e-10
#: Of a sample's energy, this share is rounding.
_ROUNDING = 1e-28
#: Splitting a cell's functions by field loses this energy, beside their own of about 1.
_SPLIT = 1e-16
#: A cell's own mode counts as a snapshot of this size.
_RESONANCE = 0.3


def count_traces(labels: np.ndarray) -> int:
    """The number of interface functions on a closure."""
    return int(labels[np.unique(labels[:, 0], return_index=True)[1], 1].sum())


def traces_on(labels: np.ndarray, bases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The interface functions on a closure, and a column of values there for each.

    `labels` has a row for each of the closure's unknowns, and `bases` for those on interfaces.
    """
    shared = np.flatnonzero(labels[:, 0])
    rows, columns = np.nonzero(np.arange(bases.shape[1]) < labels[shared, 1:])
    functions, places = np.unique(labels[shared[rows], 0] + columns, return_inverse=True)
    traces = np.zeros((len(labels), len(functions)))
    traces[shared[rows], places] = bases[rows, columns]
    return functions, traces


def with_modes(
    matrix: sp.csr_array,
    interior: np.ndarray,
    modes: np.ndarray,
    inside: np.ndarray,
    outside: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A cell's snapshots as `extend` takes them, and then some rows of its own modes."""
    energies = np.einsum("ij,ji->i", modes, matrix[interior][:, interior] @ modes.T)
    scaled = _RESONANCE * modes / np.sqrt(abs(energies))[:, None]
    return np.vstack([inside, scaled]), np.pad(outside, ((0, 0), (0, len(modes))))


def extend(
    matrix: sp.csr_array,
    interior: np.ndarray,
    traces: np.ndarray,
    enclosed: np.ndarray,
    inside: np.ndarray,
    outside: np.ndarray,
    allowed: float,
) -> np.ndarray:
    """Traces with the interior values of least energy, and then some snapshots' leading bubbles.

    Args:
        matrix: A cell's, on its closure.
        interior: The rows of that closure which no other cell has.
        traces: With the axes (closure, functions).
        enclosed: The rigid motions of parts inside the cell, with the axes (motions, interior).
        inside: The snapshots, with the axes (snapshots, interior).
        outside: The same, with the axes (interfaces, snapshots).
        allowed: The energy of their bubbles that may be left out.
    """
    rows = matrix[interior]
    inner = sp.csr_array(rows[:, interior])
    shared = np.delete(np.arange(len(traces)), np.r_[0, interior])
    coupling = rows[:, shared]
    given = np.hstack([traces[shared], outside])
    with petsc.destroying(on_interior := petsc.to_petsc(MPI.COMM_SELF, inner, len(interior))):
        on_interior.setOption(PETSc.Mat.Option.SPD, True)
        if (factor := cholesky(on_interior, options.PATCH, MINIMUM_FILL_ORDERING)) is None:
            raise not_definite()
        with petsc.destroying(factor):
            # It solves for each column, or for each unknown of the interfaces if those are fewer.
            if len(shared) < given.shape[1]:
                solutions = given.T @ factor.solve(coupling.T.toarray())
            else:
                solutions = factor.solve((coupling @ given).T)
    extensions, bubbles = np.split(solutions, [traces.shape[1]])
    bubbles += inside
    if len(bubbles) > len(interior):  # a triangle has the same singular vectors
        bubbles = np.linalg.qr(bubbles, mode="r")

    def times(x: np.ndarray) -> np.ndarray:
        return (inner @ x.T).T

    known = orthonormal(MPI.COMM_SELF, enclosed, times)
    bubbles = leading_functions(MPI.COMM_SELF, bubbles, times, allowed, known)
    values = np.hstack([traces, np.zeros((len(traces), len(bubbles)))])
    values[interior] = np.vstack([-extensions, bubbles]).T
    return values


def split_by_field(
    matrix: sp.csr_array, values: np.ndarray, traces: np.ndarray, masks: np.ndarray
) -> np.ndarray:
    """A cell's functions as columns of one field each, which span those that are given.

    A Galerkin solution lowers the total energy, and so would let a strong field's error spill into
    a faint one. What an extension has in other fields than its trace's becomes further bubbles.
    """
    is_own = masks.T @ (masks @ abs(traces) > 0)
    extensions = values[:, : traces.shape[1]] * is_own
    rest = values.copy()
    rest[:, : traces.shape[1]] -= extensions
    bubbles = (
        leading_functions(MPI.COMM_SELF, rest.T * mask, lambda x: (matrix @ x.T).T, _SPLIT).T
        for mask in masks
    )
    return np.hstack([extensions, *bubbles])


def orthonormal(
    comm: MPI.Comm, rows: np.ndarray, times: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Rows with the span of some independent ones, of which there may be none."""
    if not len(rows):
        return rows
    return (
        from_root(comm, linalg.orthonormal_directions, allreduce(comm, rows @ times(rows).T)) @ rows
    )


def leading_functions(
    comm: MPI.Comm,
    rows: np.ndarray,
    times: Callable[[np.ndarray], np.ndarray],
    allowed: float,
    known: np.ndarray | None = None,
) -> np.ndarray:
    """The fewest orthonormal functions that hold some rows, but for an energy that is allowed.

    Args:
        comm: The ranks that share each row.
        rows: The functions to hold, which it overwrites.
        times: Multiplies rows by the inner product's matrix.
        allowed: The sum of the squared norms that they may lose.
        known: Orthonormal rows that the result starts with.
    """
    basis = rows[:0] if known is None else known
    rounding = 0.0
    while len(rows):
        if len(basis):
            products = times(basis)
            for _ in range(2):
                along = allreduce(comm, rows @ products.T)
                rounding = max(rounding, _ROUNDING * (along**2).sum())
                rows -= along @ basis
        values, mixtures = from_root(comm, eigh, allreduce(comm, rows @ times(rows).T))
        rounding = max(rounding, _ROUNDING * values.sum())
        is_needed = np.cumsum(np.maximum(values, 0)) > max(allowed, rounding)
        is_kept = is_needed & (values > _RESOLVED * values[-1])
        found = (mixtures[:, is_kept] / np.sqrt(values[is_kept])).T[::-1] @ rows
        basis = np.vstack([basis, found])
        if (is_kept == is_needed).all():
            break
        rows = mixtures[:, ~is_kept].T @ rows
    return basis
