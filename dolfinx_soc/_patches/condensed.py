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

from dolfinx_soc import _kernels
from dolfinx_soc._bisection import Bisector, Cells
from dolfinx_soc._definiteness import NOT_DEFINITE
from dolfinx_soc._kernels import pointer
from dolfinx_soc._mpi import offsets_of
from dolfinx_soc._patches.gather import Cell, Patch, PatchSolution, Region

#: A piece of up to this many cells is merged at once. The kernels allow no more.
_LEAF = 4


class CondensedSolver:
    """Solves the patches of a region, holding each condensed cell until it is recovered."""

    def __init__(self, region: Region, bisector: Bisector):
        self._region, self._bisector = region, bisector
        self._ffi, self._lib = _kernels.load()
        self._matrix = _kernels.Csr(region.matrix)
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
        roots = _Dissection(self._bisector, {c: self._condensed[c] for c in cells}).plan(patches)
        for patch in patches:
            # Popping frees each front after the last patch that uses it.
            yield self._solve_patch(patch, roots.pop(0))

    def num_rows(self, cell: int) -> int:
        """How many of a solution's `rows` belong to this cell."""
        return len(self._condensed[cell].variables)

    def recover(self, cell: int, values: np.ndarray) -> np.ndarray:
        """Functions on the unknowns whose home is `cell`, from their rows. Drops the cell."""
        return self._condensed.pop(cell).extension @ values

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
        _require_success(self._lib.condense(condensed.cell, self._matrix.c, self._workspace))
        return condensed

    def _solve_patch(self, patch: Patch, root: "_Front") -> PatchSolution:
        cells = [self._condensed[cell] for cell in patch.cells]
        table, m = self._ffi.new("cell *[]", [c.cell for c in cells]), len(patch.multipliers)
        num_variables = self._lib.count_patch(table, len(cells), 1, self._workspace)
        root.factor(self._workspace)
        values = np.empty((num_variables + 1, m))
        rows = np.empty(sum(len(c.variables) for c in cells), dtype=np.int32)
        residual = np.empty((sum(len(c.reach) for c in cells), m))
        num_residuals = self._lib.substitute(
            root.front,
            table,
            len(cells),
            pointer(patch.multipliers),
            m,
            self._workspace,
            pointer(values),
            pointer(rows),
            pointer(residual),
        )
        self._lib.count_patch(table, len(cells), -1, self._workspace)
        _require_success(self._lib.NO_MEMORY if num_residuals < 0 else self._lib.OK)
        theta = -root.schur(patch.multipliers)
        return PatchSolution(theta, residual[:num_residuals], values[: rows.max() + 1], rows)


class _CondensedCell:
    """Owns the arrays of a ``cell`` of the kernels."""

    def __init__(self, cell: Cell, reach: np.ndarray):
        ffi, _ = _kernels.load()
        multipliers = np.arange(len(cell.moments), dtype=np.int32) + cell.first_multiplier
        self.reach = reach
        self.variables = np.concatenate([reach[reach < cell.home.stop], multipliers])
        width = len(self.variables)
        self.extension = np.zeros((len(cell.home), width))
        self._schur, self._response = np.zeros((width, width)), np.zeros((len(reach), width))
        front = {
            "num_rest": width,
            "variables": pointer(self.variables),
            "schur": pointer(self._schur),
        }
        sizes = (cell.home.start, cell.home.stop, len(cell.closure), len(reach), len(multipliers))
        arrays = (cell.closure, reach, cell.moments, self.extension, self._response)
        self.cell = ffi.new("cell *", [front, *sizes, *map(pointer, arrays)])
        self.front = ffi.addressof(self.cell, "front")

    def factor(self, workspace: Any) -> None:
        """A cell is a leaf of the dissection, and is factored already."""


class _Front:
    """Owns a ``front`` of the kernels, and keeps its children alive."""

    def __init__(self, children: "Sequence[_Front | _CondensedCell]"):
        self._children = children
        self.front: Any = None

    def factor(self, workspace: Any) -> None:
        """Factor what has not been factored for an earlier patch."""
        if self.front is not None:
            return
        ffi, lib = _kernels.load()
        for child in self._children:
            child.factor(workspace)
        fronts = [child.front for child in self._children]
        front = ffi.new("front *", {"num_children": len(fronts), "children": fronts})
        self.front = ffi.gc(front, lib.release)
        _require_success(lib.merge(self.front, workspace))

    def schur(self, variables: np.ndarray) -> np.ndarray:
        """The Schur complement on some of the variables that are left."""
        ffi, front, n = _kernels.load()[0], self.front, self.front.num_rest
        rest = np.frombuffer(ffi.buffer(front.variables + front.num_pivots, 4 * n), np.int32)
        upper = np.frombuffer(ffi.buffer(front.schur, 8 * n * n)).reshape(n, n)
        at = np.searchsorted(rest, variables)
        return upper[np.minimum.outer(at, at), np.maximum.outer(at, at)]


class _Dissection:
    """Plans the fronts of a batch of patches, one front for each distinct piece."""

    def __init__(self, bisector: Bisector, cells: dict[int, _CondensedCell]):
        self._bisector, self._cells = bisector, cells
        self._fronts: dict[tuple[Cells, frozenset[int]], _Front] = {}
        self._parts: dict[Cells, Sequence[Cells]] = {}
        variables = [cell.variables for cell in cells.values()]
        _, columns = np.unique(np.concatenate(variables), return_inverse=True)
        starts = offsets_of([len(row) for row in variables])
        holds = sp.csr_array((np.ones(len(columns), bool), columns, starts))
        touching, names = holds @ holds.T, np.array(list(cells))
        neighbours = np.split(names[touching.indices], touching.indptr[1:-1])
        self._halos: dict[Cells, frozenset[int]] = {
            (cell,): frozenset(row.tolist()) - {cell}
            for cell, row in zip(cells, neighbours, strict=True)
        }

    def plan(self, patches: Sequence[Patch]) -> list[_Front]:
        """The root front of each patch."""
        return [self._front(patch.cells, frozenset(patch.cells)) for patch in patches]

    def _front(self, piece: Cells, patch: frozenset[int]) -> _Front:
        key = (piece, self._halo(piece) & patch)
        if key not in self._fronts:
            self._fronts[key] = _Front(
                [
                    self._cells[part[0]] if len(part) == 1 else self._front(part, patch)
                    for part in self._split(piece)
                ]
            )
        return self._fronts[key]

    def _split(self, piece: Cells) -> Sequence[Cells]:
        if piece not in self._parts:
            is_leaf = len(piece) <= _LEAF
            self._parts[piece] = [(c,) for c in piece] if is_leaf else self._bisector.halve(piece)
        return self._parts[piece]

    def _halo(self, piece: Cells) -> frozenset[int]:
        """The other cells that hold a variable of this piece."""
        if piece not in self._halos:
            first, *others = map(self._halo, self._split(piece))
            self._halos[piece] = first.union(*others).difference(piece)
        return self._halos[piece]


def _require_success(status: int) -> None:
    lib = _kernels.load()[1]
    if status == lib.NOT_POSITIVE:
        raise ValueError(NOT_DEFINITE)
    if status == lib.NO_MEMORY:
        raise MemoryError("A patch does not fit in memory. Use fewer layers or more coarse cells.")
