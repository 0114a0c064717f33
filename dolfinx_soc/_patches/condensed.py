"""Patch solves by static condensation and nested dissection.

Each coarse cell's interior is eliminated once. A patch is then halved recursively, and each
piece's front eliminates the interface unknowns inside the piece.
"""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from dolfinx_soc._native import Csr, library, pointer, require_success
from dolfinx_soc._partition import Bisector, Cells
from dolfinx_soc._patches.gather import Cell, FactoredPatch, Patch, PatchSolution, Region
from dolfinx_soc._support import offsets_of

#: The memory in which condensed cells may wait for a later patch.
_WAITING_BYTES = 250_000_000


class CondensedSolver:
    """Solves the patches of a region."""

    def __init__(self, region: Region, bisector: Bisector):
        self._region, self._bisector = region, bisector
        self._ffi, self._lib = library()
        self._matrix = Csr(region.matrix)
        self._scratch = np.zeros((3, region.num_variables), dtype=np.int32)
        arrays = (region.sharing, region.weight, *self._scratch)
        self._workspace = self._ffi.new("workspace *", [len(region.weight), *map(pointer, arrays)])
        # Interior unknowns are in one closure and couple to no later cell. Only one side of
        # an interior-penalty coupling then joins the interface, which keeps it thin.
        self._last_column = region.matrix.indices[region.matrix.indptr[1:] - 1]
        self._condensed: dict[int, _CondensedCell] = {}

    def factor(self, patch: Patch) -> FactoredPatch:
        """Eliminate all of a patch's unknowns."""
        for cell in patch.cells:
            if cell not in self._condensed:
                self._condensed[cell] = self._condense(self._region.cells[cell])
        fronts: list[Any] = []
        with self._entered(patch):
            root = self._dissected(patch.cells, fronts)
            if not fronts:
                self._merged([root], fronts)
        m = len(patch.multipliers)
        theta = np.empty((m, m))
        self._lib.read_theta(
            fronts[-1], pointer(patch.multipliers), m, self._workspace, pointer(theta)
        )
        return FactoredPatch(theta, partial(self._solve, patch, fronts))

    def recover(self, cell: int, values: np.ndarray, out: np.ndarray) -> None:
        """Write functions on the unknowns that `cell` owns, from their rows."""
        np.matmul(self._condensed[cell].extension, values, out=out)

    def variables(self, cell: int) -> np.ndarray:
        """What a cell's rows stand for: unknowns on its interface, and then its multipliers."""
        return self._condensed[cell].variables

    def reach(self, cell: int) -> np.ndarray:
        """The unknowns on which a cell's functions can leave a residual."""
        return self._condensed[cell].reach

    def forget(self, next_use: np.ndarray) -> None:
        """Drop the cells that have no next use, and those that would wait too long for theirs."""
        budget = _WAITING_BYTES
        for cell in sorted(self._condensed, key=next_use.__getitem__):
            budget -= self._condensed[cell].nbytes * (next_use[cell] > 0)
            if budget < 0 or np.isinf(next_use[cell]):
                del self._condensed[cell]

    def _condense(self, cell: Cell) -> "_CondensedCell":
        matrix, begin, end = self._region.matrix, cell.own.start, cell.own.stop
        columns = matrix.indices[matrix.indptr[begin] : matrix.indptr[end]]
        on_interface = (self._region.sharing[begin:end] > 1) | (self._last_column[begin:end] >= end)
        reach = np.concatenate(
            [
                columns[(columns < begin) | (columns >= end)],
                cell.closure[cell.closure < begin],
                begin + np.flatnonzero(on_interface),
            ]
        )
        condensed = _CondensedCell(cell, np.unique(reach).astype(np.int32))
        require_success(self._lib.condense(condensed.cell, self._matrix.c, self._workspace))
        return condensed

    @contextmanager
    def _entered(self, patch: Patch) -> Iterator[tuple[Any, int]]:
        """Mark a patch in the workspace. Yields its cells, and their number of variables."""
        table = self._ffi.new("cell *[]", [self._condensed[cell].cell for cell in patch.cells])
        yield table, self._lib.count_patch(table, len(table), 1, self._workspace)
        self._lib.count_patch(table, len(table), -1, self._workspace)

    def _dissected(self, cells: Cells, fronts: list[Any]) -> Any:
        """The front of some cells. Those that are made go to `fronts`, which keeps them alive."""
        if len(cells) == 1:
            return self._condensed[cells[0]].front
        halves = zip(cells) if len(cells) == 2 else self._bisector.halve(cells)
        return self._merged([self._dissected(half, fronts) for half in halves], fronts)

    def _merged(self, children: Sequence[Any], fronts: list[Any]) -> Any:
        front = self._ffi.new("front *", {"children": children, "num_children": len(children)})
        fronts.append(self._ffi.gc(front, self._lib.release))
        require_success(self._lib.merge(front, self._workspace))
        return front

    def _solve(self, patch: Patch, fronts: list[Any], combinations: np.ndarray) -> PatchSolution:
        cells, (m, n) = [self._condensed[cell] for cell in patch.cells], combinations.shape
        starts, reach = offsets_of([c.width for c in cells]), sum(len(c.reach) for c in cells)
        with self._entered(patch) as (table, num_variables):
            values, rows = np.empty((num_variables + 1, n)), np.empty(starts[-1], dtype=np.int32)
            values[0], values[1 : m + 1] = 0, combinations
            residual, outside = np.empty((reach, n)), np.empty(reach, dtype=np.int32)
            results = map(pointer, (values, rows, residual, outside))
            count = self._lib.substitute(
                fronts[-1],
                table,
                len(cells),
                pointer(patch.multipliers),
                m,
                n,
                self._workspace,
                *results,
            )
        require_success(self._lib.NO_MEMORY if count < 0 else self._lib.OK)
        by_cell = [rows[begin:end] for begin, end in itertools.pairwise(starts.tolist())]
        return PatchSolution(values[: rows.max() + 1], by_cell, residual[:count], outside[:count])


class _CondensedCell:
    """Owns the arrays of a ``cell`` of the C loops."""

    def __init__(self, cell: Cell, reach: np.ndarray):
        ffi, _ = library()
        multipliers = np.arange(len(cell.moments), dtype=np.int32) + cell.first_multiplier
        self.reach = reach
        self.variables = np.concatenate([reach[reach < cell.own.stop], multipliers])
        self.width = width = len(self.variables)
        self.extension = np.zeros((len(cell.own), width))
        self._schur, self._response = np.zeros((width, width)), np.zeros((len(reach), width))
        self.nbytes = self.extension.nbytes + self._schur.nbytes + self._response.nbytes
        front = {
            "num_rest": width,
            "variables": pointer(self.variables),
            "schur": pointer(self._schur),
        }
        sizes = (cell.own.start, cell.own.stop, len(cell.closure), len(reach), len(multipliers))
        arrays = (cell.closure, reach, cell.moments, self.extension, self._response)
        self.cell = ffi.new("cell *", [front, *sizes, *map(pointer, arrays)])
        self.front = ffi.addressof(self.cell, "front")
