"""An order in which coarse cells are merged, so that a small factor takes few operations.

It starts from a nested dissection by planes, which follows irregular cells badly. Then it regroups
a merge ((a, b), c) as ((a, c), b) wherever that is cheaper, until no such change is left.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from dolfinx_soc._evaluation import PER_ENTRY
from dolfinx_soc._partition import Bisector


class _Merged(NamedTuple):
    """Some cells after their merge. A *group* is the functions that the same cells have."""

    left: dict[int, int]  # for each group that other cells have too, how many of these do
    operations: float


def bisection(bisector: Bisector, count: int) -> np.ndarray:
    """The merges of a nested dissection of so many coarse cells, as `Projected` has them."""
    merges: list[list[int]] = []

    def join(cells: Sequence[int]) -> int:
        if len(cells) == 1:
            return cells[0]
        merges.append([join(half) for half in bisector.halve(cells)])
        return count + len(merges) - 1

    join(range(count))
    return np.array(merges, dtype=np.int32).reshape(-1, 2)


def cheaper_merges(functions: Sequence[np.ndarray], merges: np.ndarray) -> np.ndarray:
    """Merges that cost no more than some given ones, for each cell's functions."""
    tree = _Tree(functions, merges)
    while sum(map(tree.regroup, tree.children)):
        pass
    return tree.merges()


class _Tree:
    """A tree of merges, whose nodes are numbered with the cells first."""

    def __init__(self, functions: Sequence[np.ndarray], merges: np.ndarray):
        holders: dict[int, list[int]] = {}
        for cell, own in enumerate(functions):
            for function in own[1:].tolist():
                holders.setdefault(function, []).append(cell)
        groups = Counter(tuple(cells) for cells in holders.values() if len(cells) > 1)
        self._sizes = list(groups.values())
        self._num_holders = [len(cells) for cells in groups]
        self._nodes = [_Merged({}, 0.0) for _ in functions]
        for group, cells in enumerate(groups):
            for cell in cells:
                self._nodes[cell].left[group] = 1
        self.children = dict(enumerate(merges.tolist(), len(functions)))
        for first, second in self.children.values():
            self._nodes.append(self._merge(self._nodes[first], self._nodes[second]))

    def regroup(self, node: int) -> bool:
        """Swap a child of a merge with a grandchild, if that is cheaper. Returns whether it was."""
        nodes = self._nodes
        for side, inner_side in product((0, 1), repeat=2):
            child, other = self.children[node][:: 1 - 2 * side]
            if child not in self.children:
                continue
            staying, leaving = self.children[child][:: 1 - 2 * inner_side]
            inner = self._merge(nodes[staying], nodes[other])
            outer = self._merge(inner, nodes[leaving])
            before = nodes[child].operations + nodes[node].operations
            if inner.operations + outer.operations < before - 1:
                self.children[child] = [staying, other]
                self.children[node] = [child, leaving]
                nodes[child] = inner
                nodes[node] = outer
                return True
        return False

    def merges(self) -> np.ndarray:
        """A row for each merge, numbered anew so that children come first."""
        num_cells = len(self._nodes) - len(self.children)
        parents_first = []
        waiting = [len(self._nodes) - 1]
        while waiting:
            if (node := waiting.pop()) >= num_cells:
                parents_first.append(node)
                waiting += self.children[node]
        order = parents_first[::-1]
        numbers = np.arange(len(self._nodes), dtype=np.int32)
        numbers[order] = num_cells + np.arange(len(order))
        return numbers[[self.children[node] for node in order]].reshape(-1, 2)

    def _merge(self, first: _Merged, second: _Merged) -> _Merged:
        left = dict(first.left)
        pivots = 0
        for group, count in second.left.items():
            left[group] = left.get(group, 0) + count
            if left[group] == self._num_holders[group]:
                pivots += self._sizes[group]
                del left[group]
        rest = sum(self._sizes[group] for group in left)
        size = pivots + rest
        return _Merged(left, pivots**3 / 3 + pivots * rest * size + PER_ENTRY * size**2)
