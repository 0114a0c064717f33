"""Patch solves by static condensation and nested dissection, shared between patches.

Each coarse cell's interior is eliminated once. A patch is then halved recursively, and each
piece's front eliminates the interface unknowns inside the piece. A front depends only on its
piece and on which of the piece's neighbours are in the patch, so that overlapping patches
find many of their fronts already factored.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._native import Csr, library, pointer, require_success
from dolfinx_soc._partition import Bisector, Cells
from dolfinx_soc._patches.gather import Cell, Patch, PatchSolution, Region
from dolfinx_soc._support import offsets_of


class CondensedSolver:
    """Solves the patches of a region, holding each condensed cell until it is recovered."""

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

    def solve(self, patches: Sequence[Patch]) -> Iterator[PatchSolution]:
        """Solve some patches in turn. The nearer they are to each other, the more they share."""
        cells = sorted({cell for patch in patches for cell in patch.cells})
        for cell in cells:
            if cell not in self._condensed:
                self._condensed[cell] = self._condense(self._region.cells[cell])
        roots = _plan(self._bisector, {cell: self._condensed[cell] for cell in cells}, patches)
        for patch in patches:
            # Popping frees each front after the last patch that uses it.
            yield self._solve_patch(patch, roots.pop(0))

    def recover(self, cell: int, values: np.ndarray) -> np.ndarray:
        """Functions on the unknowns whose home is `cell`, from their rows. Drops the cell."""
        condensed = self._condensed.pop(cell, None) or self._condense(self._region.cells[cell])
        return condensed.extension @ values

    def trim(self, nbytes: int, fewest: int) -> None:
        """Drop the newest cells that do not fit, down to some number. They are condensed again."""
        surplus = sum(cell.nbytes for cell in self._condensed.values()) - nbytes
        while surplus > 0 and len(self._condensed) > fewest:
            surplus -= self._condensed.popitem()[1].nbytes

    def _condense(self, cell: Cell) -> "_CondensedCell":
        matrix, begin, end = self._region.matrix, cell.home.start, cell.home.stop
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

    def _solve_patch(self, patch: Patch, root: "_Front") -> PatchSolution:
        cells = [self._condensed[cell] for cell in patch.cells]
        table, m = self._ffi.new("cell *[]", [c.cell for c in cells]), len(patch.multipliers)
        num_variables = self._lib.count_patch(table, len(cells), 1, self._workspace)
        root.factor(self._workspace)
        counts = [c.width for c in cells]
        values, rows = np.empty((num_variables + 1, m)), np.empty(sum(counts), dtype=np.int32)
        theta, residual = np.empty((m, m)), np.empty((sum([c.num_reach for c in cells]), m))
        results = map(pointer, (values, rows, theta, residual))
        num_residuals = self._lib.substitute(
            root.front, table, len(cells), pointer(patch.multipliers), m, self._workspace, *results
        )
        self._lib.count_patch(table, len(cells), -1, self._workspace)
        require_success(self._lib.NO_MEMORY if num_residuals < 0 else self._lib.OK)
        values = values[: rows.max() + 1]
        return PatchSolution(theta, residual[:num_residuals], values, rows, counts)


class _CondensedCell:
    """Owns the arrays of a ``cell`` of the C loops."""

    def __init__(self, cell: Cell, reach: np.ndarray):
        ffi, _ = library()
        multipliers = np.arange(len(cell.moments), dtype=np.int32) + cell.first_multiplier
        self._reach, self.num_reach = reach, len(reach)
        self.variables = np.concatenate([reach[reach < cell.home.stop], multipliers])
        self.width = width = len(self.variables)
        self.extension = np.zeros((len(cell.home), width))
        self._schur, self._response = np.zeros((width, width)), np.zeros((len(reach), width))
        self.nbytes = self.extension.nbytes + self._schur.nbytes + self._response.nbytes
        front = {
            "num_rest": width,
            "num_users": -1,
            "variables": pointer(self.variables),
            "schur": pointer(self._schur),
        }
        sizes = (cell.home.start, cell.home.stop, len(cell.closure), len(reach), len(multipliers))
        arrays = (cell.closure, reach, cell.moments, self.extension, self._response)
        self.cell = ffi.new("cell *", [front, *sizes, *map(pointer, arrays)])
        self.front = ffi.addressof(self.cell, "front")


class _Front:
    """Owns a ``front`` of the C loops, and keeps its children alive."""

    __slots__ = ("_children", "front", "num_users")

    def __init__(self, children: list[Any]):
        self._children, self.num_users = children, 0
        self.front: Any = None

    def factor(self, workspace: Any) -> None:
        """Factor what has not been factored for an earlier patch."""
        if self.front is not None:
            return
        ffi, lib = library()
        for child in self._children:
            if child.front is None:
                child.factor(workspace)
        front = ffi.new("front *")
        front.children = [child.front for child in self._children]
        front.num_children, front.num_users = len(self._children), self.num_users
        self.front = ffi.gc(front, lib.release)
        require_success(lib.merge(front, workspace))


class _Piece:
    """Some cells, with a front for each way in which patches surround them.

    Sets of cells are bit masks. The halo is the other cells that hold a variable of these.
    """

    __slots__ = ("_fronts", "_parts", "cell", "halo", "mask")

    def __init__(self, parts: list["_Piece"], cell: _CondensedCell | None = None):
        self._parts, self.cell, self.mask, self.halo = parts, cell, 0, 0
        self._fronts: dict[int, _Front] = {}
        for part in parts:
            self.mask |= part.mask
            self.halo |= part.halo
        self.halo &= ~self.mask

    def front(self, patch: int) -> _Front:
        """The front that this piece has in a patch."""
        front = self._fronts.get(self.halo & patch)
        if front is None:
            front = _Front([part.cell or part.front(patch) for part in self._parts])
            self._fronts[self.halo & patch] = front
        front.num_users += 1
        return front


def _plan(
    bisector: Bisector, cells: dict[int, _CondensedCell], patches: Sequence[Patch]
) -> list[_Front]:
    """The root front of each patch."""
    variables = [cell.variables for cell in cells.values()]
    _, columns = np.unique(np.concatenate(variables), return_inverse=True)
    starts = offsets_of([len(row) for row in variables])
    holds = sp.csr_array((np.ones(len(columns), bool), columns, starts))
    touching = np.packbits((holds @ holds.T).toarray(), axis=1, bitorder="little")
    pieces: dict[Cells, _Piece] = {}
    for bit, (number, cell) in enumerate(cells.items()):
        leaf = pieces[number,] = _Piece([], cell)
        leaf.mask, leaf.halo = 1 << bit, int.from_bytes(touching[bit].tobytes(), "little")
    roots = [_dissect(bisector, patch.cells, pieces) for patch in patches]
    return [(_Piece([root]) if root.cell else root).front(root.mask) for root in roots]


def _dissect(bisector: Bisector, cells: Cells, pieces: dict[Cells, _Piece]) -> _Piece:
    piece = pieces.get(cells)
    if piece is None:
        parts = zip(cells) if len(cells) == 2 else bisector.halve(cells)
        piece = pieces[cells] = _Piece([_dissect(bisector, part, pieces) for part in parts])
    return piece
