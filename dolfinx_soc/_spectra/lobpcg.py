"""The lowest eigenpairs of Ax = λMx by LOBPCG (Knyazev, SIAM J. Sci. Comput. 23, 2001).

With a preconditioner B, each step takes the Ritz pairs in the span of

    X,   B(MXΛ - AX),   and the last change of X.

SLEPc's judges residuals in the Euclidean norm, which means little at high contrast.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from scipy.linalg import eigh

from dolfinx_soc._solvers import FineSystem
from dolfinx_soc._support import allreduce, from_root, linalg, petsc


class RitzPairs(NamedTuple):
    """LOBPCG's approximate eigenpairs after a step."""

    values: np.ndarray
    functions: np.ndarray  # of unit energy, shaped (pair, row)
    errors: np.ndarray  # each function's estimated error in energy


def lobpcg(
    system: FineSystem,
    mass: PETSc.Mat,
    start: np.ndarray,
    precondition: Callable[[np.ndarray], np.ndarray],
    aim: float = 0.0,
    count: int | None = None,
) -> Iterator[RitzPairs]:
    """Yield the Ritz pairs after each step, without end, from a start shaped (vector, row).

    There are `count` pairs, or one for each vector of the start. Functions whose error is far below
    `aim` get no further directions.
    """
    comm = system.comm
    X, AX = _orthonormalize(system, start, start[:0], start[:0])
    count = count or len(X)
    AX = AX[:count]
    search = X[count:]
    X = X[:count]
    MX = petsc.multiply(mass, X)
    while True:
        S, AS = _orthonormalize(system, search, X, AX)
        space = np.vstack([X, S])
        products = np.vstack([MX, petsc.multiply(mass, S)]), np.vstack([AX, AS])
        grams = [allreduce(comm, space @ product.T) for product in products]
        inverses, weights = from_root(comm, eigh, *grams)
        values = 1 / inverses[::-1][: len(X)]
        weights = weights[:, ::-1][:, : len(X)].T
        change = weights[:, len(X) :] @ S
        X = weights @ space
        AX = system.times(X)
        MX = petsc.multiply(mass, X)
        residuals = values[:, None] * MX - AX
        directions = precondition(residuals)
        errors = np.sqrt(np.abs(allreduce(comm, np.einsum("ij,ij->i", residuals, directions))))
        yield RitzPairs(values, X, errors)
        is_active = errors > aim / 10
        search = np.vstack([directions[is_active], change[is_active]])


def _orthonormalize(
    system: FineSystem, rows: np.ndarray, known: np.ndarray, known_products: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormalise rows in energy, against known orthonormal ones and their products with A.

    Returns the independent new rows, and A times them.
    """
    for _ in range(2):
        rows = rows - allreduce(system.comm, rows @ known_products.T) @ known
        products = system.times(rows)
        gram = allreduce(system.comm, rows @ products.T)
        combinations = from_root(system.comm, linalg.orthonormal_directions, gram)
        rows = combinations @ rows
    return rows, combinations @ products
