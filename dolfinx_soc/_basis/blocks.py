"""A distributed set of localized functions, stored as one dense block per coarse cell."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._fine import Segments
from dolfinx_soc._native import Csr, library, pointer
from dolfinx_soc._support import Exchange, add_rows, fetch_items, offsets_of, owners_of, petsc


class Block(NamedTuple):
    """Some functions' values on the unknowns that one coarse cell owns."""

    functions: np.ndarray
    values: np.ndarray  # shaped (unknown, function)


class Pool:
    """Memory for many blocks in few allocations. Their huge pages make passes a third faster."""

    def __init__(self) -> None:
        self._unused = np.empty(0)
        self._total = 0

    def empty(self, rows: int, columns: int) -> np.ndarray:
        """Take an uninitialised array of this shape from the pool."""
        size = rows * columns
        if size > len(self._unused):
            self._unused = np.empty(max(size, min(self._total, 8_000_000)))
        place = self._unused[:size]
        self._unused = self._unused[size:]
        self._total += size
        return place.reshape(rows, columns)

    def copy(self, values: np.ndarray) -> np.ndarray:
        """Copy a matrix into the pool."""
        place = self.empty(*values.shape)
        place[:] = values
        return place


def join(blocks: list[Block]) -> Block:
    """Join several blocks of one coarse cell, side by side."""
    if len(blocks) == 1:
        return blocks[0]
    functions, values = zip(*blocks, strict=True)
    return Block(np.concatenate(functions), np.concatenate(values, axis=1))


class Blocks:
    """The matrix Ψ whose columns are the functions. Only `drain` changes it, and uses it up.

    Args:
        unknowns: The numbering of the rows.
        offsets: Where each coarse cell's own functions start.
        parts: Blocks of owned coarse cells. A cell may have none, or several.
    """

    def __init__(self, unknowns: Segments, offsets: np.ndarray, parts: Iterable[tuple[int, Block]]):
        self.unknowns = unknowns
        self.offsets = offsets
        self.comm = unknowns.comm
        self.ranges = ranges = offsets[unknowns.cell_ranges]
        self.owned = slice(*ranges[self.comm.rank : self.comm.rank + 2])
        self.num_owned = int(ranges[self.comm.rank + 1] - ranges[self.comm.rank])
        by_cell = defaultdict(list)
        for cell, block in parts:
            by_cell[cell].append(block)
        blocks = {}
        for cell in unknowns.cells:
            height = unknowns.offsets[cell + 1] - unknowns.offsets[cell]
            empty = Block(np.empty(0, np.int32), np.empty((height, 0)))
            blocks[cell] = join(by_cell.get(cell, [empty]))
        self.blocks: Mapping[int, Block] = blocks
        self.total_bytes = self.comm.allreduce(sum(b.values.nbytes for b in self.blocks.values()))

    def shapes(self) -> np.ndarray:
        """The shape of each owned block, as an array (cell, 2) of its rows and columns."""
        return np.array([b.values.shape for b in self.blocks.values()], dtype=int).reshape(-1, 2)

    def factors(self, cell: int) -> tuple[Block, list[np.ndarray]]:
        """An owned cell's block as it is stored, and its local bases, of which there are none."""
        return self.blocks[cell], []

    def drain(self) -> Iterator[tuple[int, Block]]:
        """Hand over the owned blocks one by one, so that each makes room for what it becomes."""
        blocks = dict(self.blocks)
        self.blocks = {}
        for cell in list(blocks):
            yield cell, blocks.pop(cell)

    def replace(self, is_stale: np.ndarray, fresh: "Blocks") -> "Blocks":
        """Make new blocks from these without the stale functions, and from the fresh ones."""
        parts = []
        for cell, (functions, values) in self.blocks.items():
            keep = ~is_stale[functions]
            new = fresh.blocks[cell]
            kept = [Block(functions, values)]
            if not keep.all():
                kept = [Block(functions[keep], values.compress(keep, axis=1))]
            parts.append((cell, join([b for b in (*kept, new) if len(b.functions)] or [new])))
        return Blocks(self.unknowns, self.offsets, parts)

    def project(self, fine: np.ndarray, positions: np.ndarray | None = None) -> np.ndarray:
        """Compute Ψᵀx, from ([vector,] unknown) to ([vector,] owned function).

        `positions` gives each unknown's place along the last axis of x, if that is not its number.
        """
        coarse = self._tables.route.reduce(self.project_here(fine, positions))
        return coarse[:, 0] if fine.ndim == 1 else coarse.T

    def combine(
        self, coarse: np.ndarray, out: np.ndarray | None = None, positions: np.ndarray | None = None
    ) -> np.ndarray:
        """Compute Ψc, from ([vector,] owned function) to ([vector,] unknown).

        `positions` gives each unknown's place along the last axis of `out`, if that is not its
        number.
        """
        out = np.empty((*coarse.shape[:-1], self.unknowns.size)) if out is None else out
        return self.combine_here(self._tables.route.fetch(np.atleast_2d(coarse).T), out, positions)

    @property
    def needed(self) -> np.ndarray:
        """The functions that touch this rank's unknowns."""
        return self._tables.needed

    def project_here(self, fine: np.ndarray, positions: np.ndarray | None = None) -> np.ndarray:
        """Compute this rank's term of Ψᵀx, shaped (needed function, vector). It sends nothing."""
        rows = np.atleast_2d(fine)
        coarse = np.zeros((len(self.needed), len(rows)))
        self._run(library()[1].project, rows, positions, coarse)
        return coarse

    def combine_here(
        self, coarse: np.ndarray, out: np.ndarray, positions: np.ndarray | None = None
    ) -> np.ndarray:
        """Write Ψc into `out`, for c shaped (needed function, vector). It sends nothing."""
        self._run(library()[1].combine, np.atleast_2d(out), positions, np.ascontiguousarray(coarse))
        return out

    def squared_norms(self, weights: np.ndarray) -> np.ndarray:
        """Compute Σ_i w_i ψ_i² for each owned function ψ, with a weight w_i for each unknown."""
        squares = np.zeros(len(self.needed))
        for cell, (functions, values) in self.blocks.items():
            places = np.searchsorted(self.needed, functions)
            squares[places] += weights[self.unknowns.rows(cell)] @ values**2
        return self._tables.route.reduce(squares)

    def galerkin(self, matrix: PETSc.Mat, right: "Blocks") -> sp.csr_array:
        """This rank's rows of ΨᵀBΦ, for a matrix B on the unknowns and other functions Φ."""
        total = _BlockSum((self.ranges[-1], right.ranges[-1]))
        for cell, (functions, product) in right.multiply(matrix):
            if len(functions):
                left = self.blocks[cell]
                total.add(left.functions, functions, left.values.T @ product)
        return add_rows(self.comm, self.ranges, total.matrix())

    def multiply(self, matrix: PETSc.Mat) -> Iterator[tuple[int, Block]]:
        """Yield the blocks of BΨ, one owned coarse cell at a time. The first step communicates."""
        unknowns = self.unknowns
        lib = library()[1]
        rows = petsc.to_scipy(matrix)
        offsets = unknowns.offsets
        is_remote = (rows.indices < unknowns.start) | (
            rows.indices >= unknowns.start + unknowns.size
        )
        remote = np.unique(owners_of(offsets, rows.indices[is_remote]))
        blocks = {
            **self.blocks,
            **fetch_items(self.comm, unknowns.cell_ranges, self.blocks, remote),
        }
        table = _table(blocks, len(offsets) - 1)
        csr = Csr(rows)
        slot, functions = np.zeros((2, self.ranges[-1]), dtype=np.int32)
        shared = (pointer(offsets), len(offsets) - 1, table, pointer(slot), pointer(functions))
        for cell in unknowns.cells:
            span = unknowns.rows(cell)
            width = lib.coupled_functions(csr.c, span.start, span.stop, *shared)
            product = np.zeros((span.stop - span.start + 1, width))
            if width > 0:
                lib.multiply_rows(csr.c, span.start, span.stop, *shared, width, pointer(product))
            yield cell, Block(functions[:width].copy(), product[:-1])

    def matrix(self) -> PETSc.Mat:
        """Ψ as a sparse matrix, from coarse coordinates to the unknowns."""
        total = _BlockSum((self.unknowns.size, self.ranges[-1]))
        for cell, block in self.blocks.items():
            total.add(np.r_[self.unknowns.rows(cell)], block.functions, block.values)
        return petsc.to_petsc(self.comm, total.matrix(), self.num_owned)

    def _run(
        self, loop: Any, fine: np.ndarray, positions: np.ndarray | None, coarse: np.ndarray
    ) -> None:
        """Run one of the C loops over all blocks, between fine and coarse arrays."""
        tables = self._tables
        positions = tables.identity if positions is None else positions
        fields = [*fine.shape, pointer(fine), pointer(positions)]
        vectors = library()[0].new("vectors *", fields)
        scratch = np.empty(len(fine) * tables.span)
        loop(
            tables.table,
            len(self.blocks),
            pointer(tables.slots),
            vectors,
            pointer(coarse),
            pointer(scratch),
        )

    @cached_property
    def _tables(self) -> "_PassTables":
        return _PassTables(self)


def number_functions(unknowns: Segments, count: int, parts: Iterable[tuple[int, Block]]) -> Blocks:
    """Make `Blocks` of `count` functions of no coarse cell. The first cell's rank owns them."""
    return Blocks(unknowns, np.r_[0, np.full(unknowns.num_cells, count)], parts)


def side_by_side(sets: Sequence[Blocks]) -> Blocks:
    """Join several results of `number_functions` into one, numbered in turn."""
    starts = offsets_of([functions.ranges[-1] for functions in sets]).tolist()
    parts = (
        (cell, Block(block.functions + start, block.values))
        for functions, start in zip(sets, starts, strict=False)
        for cell, block in functions.blocks.items()
        if len(block.functions)
    )
    return number_functions(sets[0].unknowns, starts[-1], parts)


def blocks_of(unknowns: Segments, columns: sp.csr_array) -> Iterator[tuple[int, Block]]:
    """Yield each owned coarse cell's block of the sparse columns that are not zero on it."""
    for cell in unknowns.cells:
        rows = unknowns.rows(cell)
        starts = columns.indptr[rows.start : rows.stop + 1]
        entries = slice(starts[0], starts[-1])
        active, which = np.unique(columns.indices[entries], return_inverse=True)
        values = np.zeros((len(starts) - 1, len(active)))
        values[np.repeat(np.arange(len(values)), np.diff(starts)), which] = columns.data[entries]
        yield cell, Block(active.astype(np.int32), values)


class _PassTables:
    """What the C loops need for a pass over the blocks, and the route of the coarse values."""

    def __init__(self, basis: Blocks):
        blocks = list(basis.blocks.values())
        functions = np.concatenate([np.empty(0, np.int32), *(block.functions for block in blocks)])
        needed, slots = np.unique(functions, return_inverse=True)
        self.table = _table(dict(enumerate(blocks)), len(blocks))
        self.slots = slots.astype(np.int32)
        self.route = Exchange(basis.comm, basis.ranges, needed)
        self.needed = needed
        self.identity = np.arange(basis.unknowns.size, dtype=np.int32)
        self.span = max((sum(block.values.shape) for block in blocks), default=0)


def _table(blocks: dict[int, Block], size: int) -> Any:
    """A C array of `size` blocks, with pointers to the given ones at their indices."""
    table = library()[0].new("block[]", size)
    for index, (functions, values) in blocks.items():
        table[index] = (*values.shape, pointer(functions), pointer(values))
    return table


class _BlockSum:
    """A sparse sum of dense blocks, added up in batches so that few are held at once."""

    def __init__(self, shape: tuple[int, int]):
        self._shape = shape
        self._size = 0
        self._batch: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._sums = [sp.csr_array(shape)]

    def add(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        """Add a dense block at some rows and columns."""
        self._batch.append((rows, columns, values))
        self._size += values.size
        if self._size > 1_000_000:
            self._flush()

    def matrix(self) -> sp.csr_array:
        """Finish the sum, and return it."""
        self._flush()
        while len(self._sums) > 1:
            self._sums.append(self._sums.pop() + self._sums.pop())
        return self._sums.pop()

    def _flush(self) -> None:
        """Turn the waiting blocks into one sparse sum."""
        if not self._batch:
            return
        rows = np.concatenate([r for r, _, _ in self._batch]).astype(np.int32)
        columns = np.concatenate([np.tile(c, len(r)) for r, c, _ in self._batch])
        values = np.concatenate([v.ravel() for _, _, v in self._batch])
        starts = offsets_of(np.concatenate([np.full(len(r), len(c)) for r, c, _ in self._batch]))
        starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
        stacked = sp.csr_array((values, columns, starts), shape=(len(rows), self._shape[1]))
        positions = np.arange(len(rows), dtype=np.int32)
        adding = sp.csr_array((np.ones(len(rows)), (rows, positions)), (self._shape[0], len(rows)))
        self._sums.append(adding @ stacked)
        # Adding sums of like size keeps the total cost linear, up to a logarithm.
        while len(self._sums) > 1 and self._sums[-2].nnz <= 2 * self._sums[-1].nnz:
            self._sums[-2:] = [self._sums[-2] + self._sums[-1]]
        self._batch = []
        self._size = 0
