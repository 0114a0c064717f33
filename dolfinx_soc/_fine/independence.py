"""Which measurements are independent, in coarse cells that have few free unknowns."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_soc._fine.unknowns import Unknowns
from dolfinx_soc._support import cells_too_small, offsets_of

#: A connected set of thin cells with more measurements than this is not sorted out.
_MOST = 4000


def orthonormal_combinations(gram: np.ndarray, scale: float) -> np.ndarray:
    """Gram-Schmidt from a Gram matrix, in order, passing over dependent members.

    Args:
        gram: The inner products of the members.
        scale: The squared length of a typical member, against which a remainder is judged.

    Returns:
        One row of coefficients per orthonormal combination.
    """
    rows, count = np.eye(len(gram)), 0
    for candidate in np.eye(len(gram)):
        for _ in range(2 if count else 0):
            candidate = candidate - (rows[:count] @ (gram @ candidate)) @ rows[:count]
        square = candidate @ gram @ candidate
        if square > 1e-11 * scale:
            rows[count], count = candidate / np.sqrt(square), count + 1
    return rows[:count]


def independent_rows(rows: sp.csr_array) -> np.ndarray:
    """Whether each row, of about unit length or less, adds to the span of those before it."""
    gram = (rows @ rows.T).toarray()
    factor = np.zeros_like(gram)
    for i, row in enumerate(gram):  # Cholesky, which passes over the pivots that vanish
        remainder = row[i:] - factor[i:, :i] @ factor[i, :i]
        if remainder[0] > 1e-11:
            factor[i:, i] = remainder / np.sqrt(remainder[0])
    return factor.diagonal() > 0


def is_thin(rows: np.ndarray, sharing: np.ndarray) -> bool:
    """Whether a cell's scaled measurements are dependent on the unknowns that it alone has."""
    own = rows[:, sharing == 1]
    if len(own) < 2:
        return bool(len(own) and (own**2).sum() < 1e-10)
    return bool(np.linalg.eigvalsh(own @ own.T)[0] < 1e-10)


def dependent_measurements(
    unknowns: Unknowns, thin: Mapping[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """For every rank's thin cells, whether each measurement depends on earlier ones.

    Only thin cells can have such. They are small, so every rank looks at them all.

    Args:
        unknowns: The numbering.
        thin: The scaled measurements of the owned thin cells.
    """
    owned = {cell: (rows, unknowns.closures[cell].unknowns) for cell, rows in thin.items()}
    cells = dict(item for part in unknowns.comm.allgather(owned) for item in part.items())
    if not cells:
        return {}
    matrix = stacked(list(cells.values()), unknowns.offsets[-1])
    is_dependent, is_unsorted = np.zeros(matrix.shape[0], dtype=bool), False
    _, parts = connected_components(abs(matrix) @ abs(matrix).T, directed=False)
    order = np.argsort(parts, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(parts[order])) + 1):
        rows = matrix[members]
        if len(members) <= _MOST:
            is_dependent[members] = ~independent_rows(rows)
        else:
            is_unsorted |= len(members) > len(np.unique(rows.indices))
    are_the_rule = np.diff(unknowns.offsets)[list(cells)].sum() >= unknowns.offsets[-1] / 2
    if is_unsorted or (are_the_rule and is_dependent.any()):
        raise cells_too_small()
    ends = offsets_of([len(rows) for rows, _ in cells.values()])[1:-1]
    return dict(zip(cells, np.split(is_dependent, ends), strict=True))


def stacked(blocks: list[tuple[np.ndarray, np.ndarray]], width: int) -> sp.csr_array:
    """Dense blocks of rows, each given with its columns, one below the other."""
    columns = [indices for rows, indices in blocks for _ in range(len(rows))]
    return sp.csr_array(
        (
            np.concatenate([np.empty(0), *(rows.ravel() for rows, _ in blocks)]),
            np.concatenate([np.empty(0, np.int32), *columns]),
            offsets_of([len(row) for row in columns]),
        ),
        shape=(len(columns), width),
    )
