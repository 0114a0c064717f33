"""Recursive bisection of coarse cells, which orders both the cells and the eliminations."""

import math
from collections.abc import Sequence

import numpy as np

Cells = tuple[int, ...]


class Bisector:
    """Cuts sets of coarse cells in two.

    Args:
        centres: One row per axis, in units of a typical coarse cell, so that the lines of a
            regular grid lie at the integers.
    """

    def __init__(self, centres: np.ndarray):
        self._axes = centres.tolist()

    def halve(self, cells: Sequence[int]) -> tuple[Cells, Cells]:
        """Cut across the longest side, near its middle."""
        coordinates = ([axis[cell] for cell in cells] for axis in self._axes)
        x = max(coordinates, key=lambda x: round(max(x) - min(x), 3))
        low, high = min(x), max(x)
        middle = (low + high) / 2
        # Of two equally good grid lines take the even one: overlapping sets then share halves.
        cut: float = 2 * round(middle / 2)
        if abs(cut - middle) > 0.6:
            cut = math.floor(middle + 0.5)
        if not low < cut <= high:
            cut = middle
        below = tuple(cell for cell, at in zip(cells, x, strict=True) if at < cut)
        above = tuple(cell for cell, at in zip(cells, x, strict=True) if at >= cut)
        if not below:  # concentric cells
            return above[: len(above) // 2], above[len(above) // 2 :]
        return below, above

    def order(self, cells: Sequence[int]) -> list[int]:
        """The cells along a space-filling curve: any run of them is compact."""
        if len(cells) == 1:
            return list(cells)
        return [cell for half in self.halve(cells) for cell in self.order(half)]
