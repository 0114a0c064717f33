"""Where formulas change their branch, or their sign: the *landmarks* of the variables' ranges.

Random points miss a narrow branch, and with it a whole term of the form. So each condition, and
each kink such as that of a minimum, is written as the sign of a *level* function. Both signs are
sought by descent, and the level's roots along each axis are then found by bisection.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from dolfinx_soc._terms.box import Box
from dolfinx_soc._terms.formulas import Formula, combine, evaluate, variables_of

_SWITCHES = ("less", "minimum", "maximum", "abs")
#: The points of a grid along one axis.
_GRID = 129
#: A descent along an axis refines its grid so many times, which resolves 1e-9 of the range.
_ZOOMS = 5
#: A descent goes through the axes so many times.
_SWEEPS = 3
#: These bring any two numbers of one sign and size next to each other.
_BISECTIONS = 64
#: A level that oscillates has no more landmarks than this on an axis.
_MOST_ROOTS = 16


def find_landmarks(formulas: Iterable[Formula], box: Box) -> tuple[Box, list[np.ndarray]]:
    """The box with the landmarks of some formulas, and a point in each branch that was found."""
    witnesses = []
    starts = np.vstack([box.low, box.high, box.scatter(np.random.default_rng(0), _GRID, 6)])
    for level, is_switch in _levels(formulas):
        axes = sorted(variables_of(level))
        found = [np.empty(0)] * len(box.low)
        for sign in (1, -1):
            point = _descend(combine("multiply", ("number", sign), level), starts, axes, box)
            witnesses += [point] * is_switch
            for axis in axes:
                below, above = _roots(level, point, axis, box)
                # Both neighbours of a switch's root are a piece, in which equality may hold.
                found[axis] = np.r_[found[axis], above, below if is_switch else []]
        box = box.with_landmarks(found)
    return box, witnesses


def _levels(formulas: Iterable[Formula]) -> Iterator[tuple[Formula, bool]]:
    """The level of each switch in some formulas, operands first, and whether it is a switch.

    A sum in one variable is a level too, since a steep function such as a peak lies at its root.
    """
    seen: set[Formula] = set()

    def visit(formula: Formula) -> Iterator[tuple[Formula, bool]]:
        operation, *operands = formula
        if operation in ("number", "variable") or formula in seen:
            return
        seen.add(formula)
        for operand in operands:
            yield from visit(operand)
        if operation == "abs":
            yield operands[0], True
        elif operation in _SWITCHES:
            negative = combine("multiply", ("number", -1.0), operands[1])
            yield combine("add", operands[0], negative), True
        elif operation == "add" and len(variables_of(formula)) == 1:
            yield formula, False

    for formula in formulas:
        yield from visit(formula)


def _descend(level: Formula, starts: np.ndarray, axes: list[int], box: Box) -> np.ndarray:
    """A point at which a level is negative, or else the lowest that was found."""
    point = starts[_lowest(evaluate(level, starts))].copy()
    for axis in axes * min(_SWEEPS, len(axes)):
        if evaluate(level, point[None])[0] < 0:
            break
        grid = _grid(point, axis, box)
        for _ in range(_ZOOMS):
            best = _lowest(_along(level, point, axis, grid))
            point[axis] = grid[best]
            around = grid[max(best - 1, 0) : best + 2]
            grid = np.union1d(np.linspace(around[0], around[-1], _GRID), point[axis])
    return point


def _roots(level: Formula, point: np.ndarray, axis: int, box: Box) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of neighbouring numbers on an axis between which a level changes its sign."""
    grid = _grid(point, axis, box)
    values = _along(level, point, axis, grid)
    is_negative = values < 0
    is_number = ~np.isnan(values)
    firsts = np.flatnonzero(np.diff(is_negative) & is_number[1:] & is_number[:-1])[:_MOST_ROOTS]
    below = grid[firsts]
    above = grid[firsts + 1]
    for _ in range(_BISECTIONS if len(firsts) else 0):
        middle = below / 2 + above / 2
        is_before = (_along(level, point, axis, middle) < 0) == is_negative[firsts]
        below = np.where(is_before, middle, below)
        above = np.where(is_before, above, middle)
    return below, above


def _grid(point: np.ndarray, axis: int, box: Box) -> np.ndarray:
    """Values of one variable: even ones, ever nearer ones to each landmark, and a point's own."""
    low = box.low[axis]
    high = box.high[axis]
    distances = (high - low) * np.geomspace(1e-16, 1, _GRID // 2)
    near = np.add.outer(np.r_[low, high, box.landmarks[axis]], np.r_[0, distances, -distances])
    return np.unique(
        np.r_[np.linspace(low, high, _GRID), near.ravel(), point[axis]].clip(low, high)
    )


def _along(level: Formula, point: np.ndarray, axis: int, values: np.ndarray) -> np.ndarray:
    points = np.tile(point, (len(values), 1))
    points[:, axis] = values
    return evaluate(level, points)


def _lowest(values: np.ndarray) -> int:
    return int(np.argmin(np.where(np.isnan(values), np.inf, values)))
