"""The fronts of a multifrontal factorisation (Duff and Reid, ACM Trans. Math. Softw. 9, 1983)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_soc._support import distinct

#: To clear and sum an entry of a front takes as long as so many operations of a factorisation.
PER_ENTRY = 25


class Front(NamedTuple):
    """A coarse cell, or what two fronts have left. Variables are in the order of elimination."""

    cell: int  # or -1
    children: tuple[int, int]  # or -1 twice
    first_pivot: int
    num_pivots: int
    rest: np.ndarray  # ascending, and so with the lifting last
    slot: int  # fronts with the same one are never waiting at once


def fronts_of(
    functions: Sequence[np.ndarray], merges: np.ndarray, size: int
) -> tuple[list[Front], np.ndarray]:
    """The fronts, children first, and each function's variable. The lifting's is the last."""
    holders = np.bincount(np.concatenate(functions), minlength=size)
    holders[0] = -1  # so that it is never eliminated
    variable = np.full(size, size - 1)
    merged = np.zeros(size, dtype=int)
    fronts: list[Front] = []
    # Fronts without a parent so far, with how many cells hold each of their rest.
    waiting: list[tuple[int, np.ndarray]] = []
    eliminated = 0
    for node in _children_first(merges, len(functions)):
        if node < len(functions):
            members = functions[node]
            children = (-1, -1)
            merged[members] = 1
        else:
            (first, counts), (second, others) = waiting[-2:]
            children = (first, second)
            members = distinct(fronts[first].rest, fronts[second].rest)
            merged[members] = 0
            merged[fronts[first].rest] += counts
            merged[fronts[second].rest] += others
        is_pivot = merged[members] == holders[members]
        pivots = members[is_pivot]
        rest = members[~is_pivot]
        variable[pivots] = eliminated + np.arange(len(pivots))
        busy = {fronts[index].slot for index, _ in waiting}
        slot = min(set(range(len(busy) + 1)) - busy)
        cell = node if node < len(functions) else -1
        fronts.append(Front(cell, children, eliminated, len(pivots), rest, slot))
        waiting[len(waiting) - 2 * (cell < 0) :] = [(len(fronts) - 1, merged[rest])]
        eliminated += len(pivots)
    return [front._replace(rest=np.sort(variable[front.rest])) for front in fronts], variable


def _children_first(merges: np.ndarray, count: int) -> list[int]:
    order = []
    stack = [count + len(merges) - 1]
    while stack:
        node = stack.pop()
        order.append(node)
        if node >= count:
            stack += merges[node - count].tolist()
    return order[::-1]
