"""The linear algebra of empirical interpolation: which values to read, and which samples to fit.

See Barrault, Maday, Nguyen and Patera, C. R. Math. 339 (2004). Here the terms are fitted by least
squares to more samples than there are terms, so that the same samples serve every site.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas, qr

#: This share of the samples is held back, to test what the others have fitted.
_HELD_BACK = 0.25
#: A column depends on others if they leave this share of it.
_DEPENDENT = 1e-11
#: The leverage of a sample before any is chosen is about the square of this.
_UNKNOWN = 1e4


def spanning_columns(
    table: np.ndarray, weights: np.ndarray, cut: float, most: int
) -> tuple[list[int], float]:
    """A few columns whose combinations give all the others nearly.

    Args:
        table: With the axes (samples, columns). It may be overwritten.
        weights: That make its errors relative ones.
        cut: The root mean square of those that no sample is to exceed.
        most: The number of columns at which it gives up.

    Returns:
        Their numbers, and the worst sample's error.
    """
    table = np.ascontiguousarray(table)
    fitted = table[: round((1 - _HELD_BACK) * len(table))]
    floor = _DEPENDENT**2 * np.einsum("ij,ij->j", fitted, fitted)
    chosen: list[int] = []
    while True:
        squares = np.einsum("ij,ij->j", fitted, fitted)
        squares *= squares > floor
        is_over = len(chosen) == most or not squares.any()
        # The worst sample is seldom better than the mean one, which is cheaper to judge.
        if is_over or squares.sum() <= cut**2 * fitted.size:
            relative = table * weights
            error = np.sqrt(np.einsum("ij,ij->i", relative, relative).max() / table.shape[1])
            if is_over or error <= cut:
                return chosen, float(error)
        # The next is a long column near the leading singular vector of what is left.
        leading = fitted @ (fitted[:, np.argmax(squares)] / squares.max() ** 0.5 @ fitted)
        along = (leading / np.linalg.norm(leading) @ fitted) ** 2
        scores = along / np.sqrt(np.where(squares > 0, squares, np.inf))
        best = int(np.argmax(scores >= (1 - 1e-6) * scores.max()))
        chosen.append(best)
        column = table[:, best].copy()
        multiples = column[: len(fitted)] @ fitted / squares[best]
        blas.dger(-1.0, multiples, column, a=table.T, overwrite_a=True)


def independent_columns(table: np.ndarray) -> np.ndarray:
    """The numbers of some columns that span all, ascending."""
    if not table.size:
        return np.empty(0, dtype=int)
    triangle, order = qr(table / np.linalg.norm(table, axis=0), mode="r", pivoting=True)
    return np.sort(order[: np.count_nonzero(abs(triangle.diagonal()) > _DEPENDENT)])


def design(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Few samples whose least squares are as good as all of theirs, for each of some tables.

    A sample's *leverage* is the factor by which a fit to the chosen ones may magnify the squared
    errors there. The sample with the most is chosen, until none has more than 1.

    Args:
        tables: Each with the axes (samples, independent columns).
    """
    whitened = np.zeros((len(tables), len(tables[0]), max(table.shape[1] for table in tables)))
    for own, table in zip(whitened, tables, strict=True):
        own[:, : table.shape[1]] = _UNKNOWN * np.linalg.qr(table)[0]
    chosen: list[int] = []
    while True:
        leverages = np.einsum("tsj,tsj->ts", whitened, whitened)
        is_open = leverages.max(axis=1) > 1
        if not is_open.any():
            return np.array(chosen, dtype=int)
        whitened = whitened if is_open.all() else whitened[is_open]
        leverages = leverages[is_open]
        gains = np.log(np.maximum(leverages, 1)).sum(axis=0)
        chosen.append(best := int(np.argmax(gains >= (1 - 1e-6) * gains.max())))
        own = whitened[:, best]
        squares = leverages[:, best, None]
        shrunk = own * (1 - (1 + squares) ** -0.5) / (squares + 1e-300)
        for table, first, second in zip(whitened, own.copy(), shrunk, strict=True):
            blas.dger(-1.0, second, table @ first, a=table.T, overwrite_a=True)


def least_squares(table: np.ndarray) -> np.ndarray:
    """What takes samples to the multiples of a table's columns that fit them best."""
    lengths = np.linalg.norm(table, axis=0)
    return np.linalg.pinv(table / lengths, 1e-14) / lengths[:, None]
