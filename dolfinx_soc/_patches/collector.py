"""Collecting a sweep's functions by the coarse cell that they touch, on the rank that owns it."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from dolfinx_soc._basis import Block, Blocks, Pool, join
from dolfinx_soc._fine import Numbering
from dolfinx_soc._support import deliver

#: A function (cell, rows, out) that writes functions on a cell's own unknowns into `out`, from the
#: rows that a patch solver gives for them.
Recover = Callable[[int, np.ndarray, np.ndarray], None]


class Collector:
    """A store that holds each coarse cell's blocks until the last has come.

    Args:
        unknowns: The numbering of the rows.
        recover: The function that recovers values on an owned cell.
        shared: The cells that are in patches of ranks that do not own them. Their rows are fewer
            than their values, and travel to the owner at the end.
    """

    def __init__(self, unknowns: Numbering, recover: Recover, shared: set[int]):
        self._unknowns = unknowns
        self._recover = recover
        self._shared = shared
        self._pool = Pool()
        self._parts: dict[int, list[Block]] = defaultdict(list)
        self._blocks: dict[int, Block] = {}

    def add(self, cell: int, rows: Block, is_last: bool) -> None:
        """Take some functions on a cell. A cell's only block is never copied."""
        if cell in self._shared:
            self._parts[cell].append(rows)
        elif is_last and cell not in self._parts:
            self._blocks[cell] = self._recover_block(cell, rows, self._pool.empty)
        else:
            self._parts[cell].append(
                self._recover_block(cell, rows, lambda *shape: np.empty(shape))
            )

    def close(self, cell: int) -> None:
        """Join a cell's blocks, once no more of this rank's functions will touch it."""
        if cell in self._parts and cell not in self._shared:
            functions, values = join(self._parts.pop(cell))
            self._blocks[cell] = Block(functions, self._pool.copy(values))

    def finish(self, offsets: np.ndarray) -> Blocks:
        """Send the shared cells' rows to their owners, and return all ranks' functions.

        `offsets` says where the numbers of each coarse cell's functions start.
        """
        unknowns = self._unknowns
        arrived = defaultdict(list)
        parcels = {cell: join(self._parts.pop(cell)) for cell in list(self._parts)}
        for cell, rows in deliver(unknowns.comm, unknowns.cell_ranges, parcels):
            arrived[cell].append(rows)
        for cell in sorted(arrived):
            self._blocks[cell] = self._recover_block(
                cell, join(arrived.pop(cell)), self._pool.empty
            )
        return Blocks(unknowns, offsets, self._blocks.items())

    def _recover_block(
        self, cell: int, rows: Block, empty: Callable[[int, int], np.ndarray]
    ) -> Block:
        """Recover a cell's block from a patch solver's rows, into an array that `empty` makes."""
        begin, end = self._unknowns.offsets[cell : cell + 2]
        values = empty(end - begin, len(rows.functions))
        self._recover(cell, rows.values, values)
        return Block(rows.functions, values)
