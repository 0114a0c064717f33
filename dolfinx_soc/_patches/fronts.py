"""The C loops' cells, fronts and workspace, with the arrays that they point to.

A *front* is what is left of some coarse cells once the unknowns that only they hold are
eliminated. Its *variables* are the other unknowns, and the cells' multipliers.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np

from dolfinx_soc._native import Csr, library, pointer, require_success
from dolfinx_soc._partition import Bisector, Cells
from dolfinx_soc._patches.gather import PatchSolution, Region
from dolfinx_soc._support import offsets_of


class Workspace:
    """Arrays with an entry for each variable, and the eliminations that use them.

    Args:
        sharing: For each unknown, the number of closures that have it.
        weight: For each unknown, diag(A)^(-1/2).
        num_variables: The number of unknowns, and of the multipliers that follow them.

    Attributes:
        num_inside: For each unknown, how many of the closures that have it are in the patch.
        num_holders: For each variable, how many of the patch's cells have it in their front.
    """

    def __init__(self, sharing: np.ndarray, weight: np.ndarray, num_variables: int):
        self._ffi, self._lib = library()
        self._arrays = sharing, weight, *np.zeros((3, num_variables), dtype=np.int32)
        self.num_inside, self.num_holders = self._arrays[2:4]
        self.c = self._ffi.new("workspace *", [len(weight), *map(pointer, self._arrays)])

    @contextmanager
    def enter(self, cells: Sequence["CondensedCell"]) -> Iterator[int]:
        """Mark some cells as the present patch, and yield their number of variables."""
        table = self._ffi.new("cell *[]", [cell.c for cell in cells])
        yield self._lib.count_patch(table, len(table), 1, self.c)
        self._lib.count_patch(table, len(table), -1, self.c)

    def merge(self, children: Sequence[Any]) -> Any:
        """Merge one or two fronts into a new one. The caller keeps them alive as long as that."""
        front = self._ffi.new("front *", {"children": children, "num_children": len(children)})
        front = self._ffi.gc(front, self._lib.release)
        require_success(self._lib.merge(front, self.c))
        return front

    def dissect(
        self,
        cells: Cells,
        bisector: Bisector,
        front_of: Callable[[int], Any],
        done: Callable[[int], None] = lambda _: None,
    ) -> list[Any]:
        """Eliminate some cells by nested dissection. Returns the fronts, the root last.

        Each cell's own front is asked for just before it is merged, and then the cell is `done`.
        """
        halves = tuple(zip(cells)) if len(cells) <= 2 else bisector.halve(cells)
        fronts = []
        children = []
        for half in halves:
            if len(half) > 1:
                fronts += self.dissect(half, bisector, front_of, done)
            children.append(fronts[-1] if len(half) > 1 else front_of(half[0]))
        fronts.append(self.merge(children))
        for half in halves:
            if len(half) == 1:
                done(half[0])
        return fronts

    def back_substitute(
        self,
        root: Any,
        cells: Sequence["CondensedCell"],
        given: np.ndarray,
        values: np.ndarray,
        num_variables: int,
        reach: int = 0,
    ) -> PatchSolution:
        """Solve for all variables under a front, from values shaped (given variable, column).

        The solution's rows are a row of zeros, the given variables, and then the front's own
        pivots. Its residual has room for `reach` rows.
        """
        m, n = values.shape
        starts = offsets_of([len(cell.variables) for cell in cells])
        x = np.empty((num_variables + 1, n))
        rows = np.empty(starts[-1], dtype=np.int32)
        x[0] = 0
        x[1 : m + 1] = values
        residual = np.empty((reach, n))
        outside = np.empty(reach, dtype=np.int32)
        table = self._ffi.new("cell *[]", [cell.c for cell in cells])
        results = map(pointer, (x, rows, residual, outside))
        count = self._lib.substitute(
            root, table, len(cells), pointer(given), m, n, self.c, *results
        )
        require_success(self._lib.NO_MEMORY if count < 0 else self._lib.OK)
        return PatchSolution(
            x,
            [rows[begin:end] for begin, end in pairwise(starts.tolist())],
            residual[:count],
            outside[:count],
        )


class CondensedCell:
    """A coarse cell of a region, whose interior `condense` eliminates.

    Attributes:
        variables: Unknowns on its interface, and then its multipliers.
        reach: The unknowns on which its functions can leave a residual.
        extension: The matrix from the variables' values to those on the unknowns that it owns.
        schur: The Schur complement on the variables.
        response: The weighted residual on its reach that each variable causes.
    """

    def __init__(self, region: Region, number: int):
        ffi = library()[0]
        cell = region.cells[number]
        begin = cell.own.start
        end = cell.own.stop
        self._height = len(cell.own)
        self.reach = reach = cell.reach
        multipliers = np.arange(len(cell.moments), dtype=np.int32) + cell.first_multiplier
        self.variables = np.concatenate([reach[reach < end], multipliers])
        self.nbytes = 8 * len(self.variables) * (self._height + len(self.variables) + len(reach))

        front = {"num_rest": len(self.variables), "variables": pointer(self.variables)}
        sizes = (begin, end, len(cell.closure), len(reach), len(multipliers))
        self.c = ffi.new(
            "cell *", [front, *sizes, *map(pointer, (cell.closure, reach, cell.moments))]
        )
        self.front = ffi.addressof(self.c, "front")

    def condense(self, matrix: Csr, workspace: Workspace) -> "CondensedCell":
        """Eliminate the interior, which fills `extension`, `schur` and `response`."""
        width = len(self.variables)
        self.extension = np.zeros((self._height, width))
        self.c.extension = pointer(self.extension)
        self.hold(np.zeros((width, width)), np.zeros((len(self.reach), width)))
        require_success(library()[1].condense(self.c, matrix.c, workspace.c))
        return self

    def hold(self, schur: np.ndarray, response: np.ndarray) -> "CondensedCell":
        """Set `schur` and `response`, as another rank computed them. Empty arrays free them."""
        self.schur = schur
        self.response = response
        self.c.front.schur = pointer(schur)
        self.c.response = pointer(response)
        return self
