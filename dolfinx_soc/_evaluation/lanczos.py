"""The largest eigenpairs of a symmetric, semidefinite map, by block Lanczos.

It starts from a fixed random block, so that no eigenvector is hidden from it, and a result depends
on no earlier call. A block of b vectors finds up to b copies of a repeated value (Golub and Van
Loan, Matrix Computations, section 10.3). So b values that nearly agree call for a wider block.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh, lapack

#: Takes columns to their images.
Map = Callable[[np.ndarray], np.ndarray]

#: A block has a multiple of so many vectors. Narrow ones need fewer products, wide ones run faster.
_WIDTH = 4
#: A block has about this share of the wanted eigenvectors.
_SHARE = 1 / 5
#: Lanczos' method takes about so many vectors for each wanted one, and `_OVERHEAD` more.
_PER_VALUE = 3
_OVERHEAD = 16
#: LAPACK is faster on the whole matrix up to this many times the vectors that Lanczos' would take.
_DENSE = 3
#: Values within this share of each other count as copies.
_COPIES = 1e-3
#: A new block that has lost all but this share of a direction is rounding there.
_LOST = 1e-4


def largest_eigenpairs(
    apply: Map, known: np.ndarray, count: int, spare: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Descending eigenvalues, and orthonormal columns.

    Args:
        apply: The map.
        known: Orthonormal columns that are eigenvectors, and are passed over. There may be none.
        count: The number of pairs that must converge.
        spare: So many further ones come as they are, as far as there are any.
        tolerance: For each residual, relative to its value.
    """
    size = len(known) - known.shape[1]
    width = _WIDTH * max(round(_SHARE * count / _WIDTH), 1)
    while size > _DENSE * (_PER_VALUE * max(count, width) + _OVERHEAD):
        if (found := _lanczos(apply, known, count, spare, tolerance, width)) is None:
            break
        values = found[0][:count]
        if not (values[width - 1 :] > (1 - _COPIES) * values[: max(count - width + 1, 0)]).any():
            return found
        width *= 2
    return _dense(apply, known, min(count + spare, size))


def _dense(apply: Map, known: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    size = len(known)
    matrix = apply(np.eye(size) - known @ known.T)
    matrix -= known @ (known.T @ matrix)
    wanted = size - max(count, 1), size - 1
    values, vectors = eigh(matrix, subset_by_index=wanted, check_finite=False, overwrite_a=True)
    return values[::-1][:count], vectors[:, ::-1][:, :count]


def _lanczos(
    apply: Map, known: np.ndarray, count: int, spare: int, tolerance: float, width: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Eigenpairs by blocks of some width, or None where those would fill half of the space."""
    size, first = known.shape
    usual = _PER_VALUE * count + _OVERHEAD
    basis = np.empty((first + 2 * (usual + width), size))  # rows, so that those in use are one run
    basis[:first] = known.T
    block = _orthonormalize(basis[:first], _start(size, width))[0]
    projected = np.zeros((0, 0))
    for end in range(first + width, size // 2, width):
        if end > len(basis):
            basis = np.vstack([basis, np.empty_like(basis)])
        basis[end - width : end] = block.T
        image = apply(block)
        # All but rounding is along the last two blocks.
        recent = basis[max(end - 2 * width, first) : end]
        column = recent @ image
        image -= recent.T @ column
        block, coupling = _orthonormalize(basis[:end], image)
        projected = _bordered(projected, column)
        if end - first >= max(usual, count + spare):
            values, mixtures = np.linalg.eigh(projected, "U")
            values = values[::-1][: count + spare]
            mixtures = mixtures[:, ::-1][:, : count + spare]
            residuals = np.linalg.norm(coupling @ mixtures[-width:, :count], axis=0)
            if (residuals <= tolerance * values[:count] + 1e-15 * values[0]).all():
                return values, (mixtures.T @ basis[first:end]).T
    return None


def _bordered(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """An upper triangle with further columns, of which only the last rows are given."""
    size = len(matrix)
    larger = np.zeros((size + columns.shape[1],) * 2)
    larger[:size, :size] = matrix
    larger[-len(columns) :, size:] = columns
    return larger


def _orthonormalize(basis: np.ndarray, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns Q and a matrix R, such that QR is what rows of a basis leave of a block.

    Where that is nothing, Q has further directions, so that the iteration goes on.
    """
    along = basis @ block
    block = block - basis.T @ along
    gram = block.T @ block
    triangle, failure = lapack.dpotrf(gram)
    lengths = np.sqrt(gram.diagonal() + (along**2).sum(axis=0))
    if not failure and triangle.diagonal().min() > _LOST * lengths.max():
        return block @ lapack.dtrtri(triangle)[0], triangle
    directions = block
    for turn in range(3):
        directions = np.linalg.qr(directions)[0] + (turn == 0) * 1e-14 * _start(*block.shape)
        directions -= basis.T @ (basis @ directions)
    directions = np.linalg.qr(directions)[0]
    return directions, directions.T @ block


@functools.lru_cache(maxsize=8)
def _start(size: int, width: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(size, width))
