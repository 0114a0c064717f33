"""Local bases from samples: a truncated SVD on each entity, with one threshold for all."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np
from scipy.linalg import lapack

from dolfinx_soc._support import agreed, allreduce, not_definite


def local_bases(
    comm: MPI.Comm,
    samples: Iterable[tuple[slice | np.ndarray, np.ndarray]],
    motions: np.ndarray,
    root: np.ndarray,
    allowed: float,
) -> list[np.ndarray]:
    """Compute each entity's basis, shaped (unknown, function) and orthonormal in diag(A).

    A basis holds the motions, and the samples' leading singular vectors.

    One threshold serves all entities. It is as high as it can be while the squared singular values
    below it add up to no more than what is allowed.

    Args:
        comm: The communicator.
        samples: For each owned entity, its unknowns and a row of values there for each sample.
        motions: The fields that every entity holds exactly, shaped (motion, unknown).
        root: The square root of diag(A).
        allowed: The sum of the squared norms that the samples may lose.
    """
    factors = []
    with agreed(comm):
        for rows, values in samples:
            weighted = motions[:, rows] * root[rows]
            lengths = np.linalg.norm(weighted, axis=1, keepdims=True)
            sigma, exact = _svd(weighted / np.where(lengths > 0, lengths, 1))
            exact = exact[sigma > 1e-10 * sigma[0]]
            rest = values * root[rows]
            for _ in range(2):
                rest -= (rest @ exact.T) @ exact
            sigma, directions = _svd(rest)
            squares = sigma[: rest.shape[1] - len(exact)] ** 2
            factors.append((exact, squares, directions, root[rows]))

    thresholds = allowed * np.geomspace(1e-12, 1, 400)
    squares = np.concatenate([np.empty(0), *(factor[1] for factor in factors)])
    losses = np.bincount(np.searchsorted(thresholds, squares), squares, len(thresholds) + 1)
    is_harmless = np.cumsum(allreduce(comm, 1.0 * losses))[:-1] <= allowed
    threshold = thresholds[is_harmless].max(initial=thresholds[0])
    return [
        (np.vstack([exact, directions[: (squares > threshold).sum()]]) / weights).T
        for exact, squares, directions, weights in factors
    ]


def _svd(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values of a matrix, and its right singular vectors as rows."""
    directions, sigma, _, info = lapack.dgesvd(rows.T, full_matrices=False)
    if info:
        raise not_definite()  # only NaN stops it, which an indefinite matrix gives to CG
    return sigma, directions.T
