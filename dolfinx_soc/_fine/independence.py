"""Which measurements are independent, in coarse cells that have few free unknowns.

A cell is *thin* if its measurements are dependent on the unknowns that no other cell shares.
"""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_soc._fine.unknowns import Unknowns
from dolfinx_soc._support import cells_too_small, from_root, linalg, offsets_of

#: The most measurements in a connected set of thin cells that are searched for dependent ones.
_MOST = 4000
#: The share of a measurement's squared length that its Gram matrix cannot tell from rounding.
NEGLIGIBLE = 1e-11


def independent_rows(rows: sp.csr_array) -> np.ndarray:
    """Whether each row, of about unit length or less, adds to the span of those before it."""
    taken, _ = linalg.independent_factor((rows @ rows.T).toarray(), NEGLIGIBLE, in_order=True)
    return np.isin(np.arange(rows.shape[0]), taken)


def is_thin(rows: np.ndarray, sharing: np.ndarray) -> bool:
    """Whether a cell's measurements are dependent on the unknowns that it alone has.

    `rows` is (measurement, unknown of the closure), scaled to about unit length. `sharing` is the
    number of coarse cells that have each unknown.
    """
    own = rows[:, sharing == 1]
    if len(own) < 2:
        return bool(len(own) and (own**2).sum() < 1e-10)
    return bool(np.linalg.eigvalsh(own @ own.T)[0] < 1e-10)


def dependent_measurements(
    unknowns: Unknowns, thin: Mapping[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """For every rank's thin cells, whether each measurement depends on earlier ones.

    Only thin cells can have dependent measurements. They are small, so one rank looks at them all.

    Args:
        unknowns: The unknowns, with the closures of the owned coarse cells.
        thin: The scaled measurements of each owned thin cell, as (measurement, unknown).
    """
    owned = {cell: (rows, unknowns.closures[cell].unknowns) for cell, rows in thin.items()}
    cells = dict(item for part in unknowns.comm.allgather(owned) for item in part.items())
    return from_root(unknowns.comm, _find_dependent, cells, unknowns.offsets) if cells else {}


def _find_dependent(
    cells: dict[int, tuple[np.ndarray, np.ndarray]], offsets: np.ndarray
) -> dict[int, np.ndarray]:
    """For each thin cell, given as its rows and their unknowns, whether each row is dependent.

    The partition is refused if there are dependent rows and thin cells own half of the unknowns.
    """
    matrix = stack_blocks(list(cells.values()), offsets[-1])
    is_dependent = np.zeros(matrix.shape[0], dtype=bool)
    is_unsorted = False
    _, parts = connected_components(abs(matrix) @ abs(matrix).T, directed=False)
    order = np.argsort(parts, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(parts[order])) + 1):
        rows = matrix[members]
        if len(members) <= _MOST:
            is_dependent[members] = ~independent_rows(rows)
        else:
            is_unsorted |= len(members) > len(np.unique(rows.indices))
    are_the_rule = np.diff(offsets)[list(cells)].sum() >= offsets[-1] / 2
    if is_unsorted or (are_the_rule and is_dependent.any()):
        raise cells_too_small()
    ends = offsets_of([len(rows) for rows, _ in cells.values()])[1:-1]
    return dict(zip(cells, np.split(is_dependent, ends), strict=True))


def stack_blocks(blocks: list[tuple[np.ndarray, np.ndarray]], width: int) -> sp.csr_array:
    """A sparse matrix of `width` columns, from pairs of a dense block of rows and its columns."""
    columns = [indices for rows, indices in blocks for _ in range(len(rows))]
    return sp.csr_array(
        (
            np.concatenate([np.empty(0), *(rows.ravel() for rows, _ in blocks)]),
            np.concatenate([np.empty(0, np.int32), *columns]),
            offsets_of([len(row) for row in columns]),
        ),
        shape=(len(columns), width),
    )
