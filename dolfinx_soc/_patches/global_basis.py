"""The global basis: one nested dissection of the whole domain, which all ranks share.

    Ψ = A⁻¹CᵀΘ⁻¹,   ΨᵀAΨ = Θ⁻¹,   Θ = CA⁻¹Cᵀ   (Hou and Zhang, Res. Math. Sci. 4, 2017).

Each rank eliminates what lies inside its own coarse cells. Pairs of ranks then merge their fronts,
and pairs of pairs, until rank 0 has Θ. The functions' values come back down the same tree, and
each rank recovers them on its own cells. Nothing is eliminated twice.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._basis import Block, Blocks, Pool
from dolfinx_soc._fine import Measurements
from dolfinx_soc._native import Csr, library, pointer
from dolfinx_soc._patches.fronts import CondensedCell, Workspace
from dolfinx_soc._patches.gather import Region
from dolfinx_soc._patches.localization import Localization
from dolfinx_soc._patches.pilot import LEAST_REGULARIZATION
from dolfinx_soc._patches.request import Request, Swept
from dolfinx_soc._support import Exchange, agreed, deliver, distinct


class _Remainder(NamedTuple):
    """What is left of a front, in a form that can be sent. Multipliers follow all unknowns."""

    variables: np.ndarray  # in the global numbering, ascending
    merged: np.ndarray  # for each variable, how many of the front's cells hold it
    holders: np.ndarray  # for each variable, how many of the whole domain's cells hold it
    weight: np.ndarray  # diag(A)^(-1/2), for the variables that are unknowns
    schur: np.ndarray  # the upper triangle of the Schur complement


def global_basis(matrix: PETSc.Mat, measurements: Measurements, request: Request) -> Swept:
    """Build Hou and Zhang's functions on the whole domain, and the correctors of any loads."""
    unknowns = measurements.unknowns
    comm = measurements.unknowns.comm
    nothing = np.zeros_like(measurements.offsets)
    ranks = np.arange(comm.size + 1)
    own = measurements.offsets
    loads = request.loads.offsets if request.loads else nothing
    subdomain = _Subdomain(matrix, measurements, request, own + loads)
    with agreed(comm):
        remainder = subdomain.eliminate()

    # Rank r leads the ranks up to r + 2 * step, and takes the front of those from r + step on.
    merges: list[tuple[int, _Merge | None]] = []
    for step in (2**level for level in range((comm.size - 1).bit_length())):
        is_sender = comm.rank % (2 * step) == step
        arrived = deliver(comm, ranks, {comm.rank - step: remainder} if is_sender else {})
        with agreed(comm):
            merge = _Merge(remainder, arrived[0][1], unknowns.offsets[-1]) if arrived else None
            remainder = merge.remainder() if merge else remainder
        merges.append((step, merge))

    size = own[-1] * request.with_basis
    values = np.empty((0, 0))
    rows = {}
    with agreed(comm):
        if comm.rank == 0:
            values, inverse = _weights(remainder.schur, own, loads, request.with_basis)
            rows = dict(enumerate(np.split(inverse, measurements.ranges[1:-1])))
    del remainder
    while merges:
        step, merge = merges.pop()
        parcels = {}
        with agreed(comm):
            if merge:
                values, parcels[comm.rank + step] = merge.back_substitute(values)
        values = next((part for _, part in deliver(comm, ranks, parcels)), values)

    with agreed(comm):
        parts = list(subdomain.recover(values, size))
    basis, correctors = (
        Blocks(unknowns, offsets, ((cell, blocks[i]) for cell, *blocks in parts))
        for i, offsets in enumerate((own if size else nothing, loads))
    )
    ((_, inverse),) = deliver(comm, ranks, rows)
    everywhere = np.ones(unknowns.num_cells)
    gammas = LEAST_REGULARIZATION * everywhere
    coarse_rows = sp.csr_array(inverse) if size else None
    return Swept(basis, correctors, gammas, 0 * everywhere, coarse_rows)


def _weights(
    schur: np.ndarray, own: np.ndarray, loads: np.ndarray, with_basis: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the multipliers' values from the last Schur complement, which is -Θ.

    Returns them shaped (multiplier, function or corrector), and the coarse matrix Θ⁻¹.
    """
    counts = np.column_stack([np.diff(own), np.diff(loads)]).ravel()
    order = np.argsort(np.resize([False, True], len(counts)).repeat(counts), kind="stable")
    theta = -(np.triu(schur) + np.triu(schur, 1).T)[order][:, order]
    size = own[-1] * with_basis
    weights = Localization(theta, np.empty((0, len(theta))), size, loads[-1]).weights(None)[0]
    return weights[np.argsort(order)], weights[:size, :size]


class _Subdomain:
    """This rank's part of the dissection. `offsets` says where each cell's multipliers start."""

    def __init__(
        self, matrix: PETSc.Mat, measurements: Measurements, request: Request, offsets: np.ndarray
    ):
        self._unknowns = unknowns = measurements.unknowns
        rows = request.loads.rows if request.loads else {}
        self._region = region = Region(matrix, measurements, unknowns.cells, rows)
        self._cells = {number: CondensedCell(region, number) for number in unknowns.cells}
        self._workspace = workspace = Workspace(region.sharing, region.weight, region.num_variables)
        multipliers = np.arange(*offsets[[unknowns.cells.start, unknowns.cells.stop]])
        self._names = np.r_[region.numbering, unknowns.offsets[-1] + multipliers]

        # Other ranks' cells are in the patch too, and hold their variables back.
        count = len(region.weight)
        route = Exchange(unknowns.comm, unknowns.ranges, region.numbering)
        with workspace.enter(list(self._cells.values())):
            inside = workspace.num_inside[:count].copy()
            holders = workspace.num_holders[:count].copy()
        workspace.num_inside[:count] = region.sharing - inside
        workspace.num_holders[:count] = route.fetch(route.reduce(holders)) - holders

    def eliminate(self) -> _Remainder:
        """Eliminate all the unknowns that no other rank holds, and return what is left."""
        workspace = self._workspace
        region = self._region
        matrix = Csr(self._region.matrix)
        if not self._cells:
            nothing = np.empty(0, np.int32)
            return _Remainder(nothing, nothing, nothing, np.empty(0), np.empty((0, 0)))

        def front_of(number: int) -> Any:
            return self._cells[number].condense(matrix, workspace).front

        def let_go(number: int) -> None:
            self._cells[number].hold(*np.empty((2, 0)))

        with workspace.enter(list(self._cells.values())):
            bisector = self._unknowns.layout.bisector
            self._fronts = workspace.dissect(tuple(self._cells), bisector, front_of, let_go)
            remainder, self._rest = _remainder(
                self._fronts[-1], workspace, self._names, region.weight
            )
        return remainder

    def recover(self, values: np.ndarray, size: int) -> Iterator[tuple[int, Block, Block]]:
        """Yield each cell's number, its block of the basis, and its block of the correctors.

        `values` is shaped (variable of the remainder, column), and its first `size` columns are the
        basis's.
        """
        cells = list(self._cells.values())
        pool = Pool()
        if not cells:
            return
        count = len(distinct(*(cell.variables for cell in cells)))
        with self._workspace.enter(cells):
            solution = self._workspace.back_substitute(
                self._fronts[-1], cells, self._rest, values, count
            )
        self._fronts.clear()
        numbers = [np.arange(n, dtype=np.int32) for n in (size, values.shape[1] - size)]
        for number, cell, rows in zip(self._cells, cells, solution.rows, strict=True):
            blocks = [Block(n, pool.empty(len(cell.extension), len(n))) for n in numbers]
            for block, part in zip(blocks, np.hsplit(solution.values[rows], [size]), strict=True):
                np.matmul(cell.extension, part, out=block.values)
            del cell.extension
            yield number, blocks[0], blocks[1]


class _Merge:
    """The front of two remainders, in a numbering of its own. Multipliers start at `first`."""

    def __init__(self, left: _Remainder, right: _Remainder, first: int):
        self._names = names = distinct(left.variables, right.variables)
        self._places = [np.searchsorted(names, x.variables).astype(np.int32) for x in (left, right)]
        self._weight = np.ones(np.searchsorted(names, first))
        ones = np.ones(len(self._weight), dtype=np.int32)
        self._workspace = workspace = Workspace(ones, self._weight, len(names))
        workspace.num_inside[:] = 1
        self._children = []
        for part, places in zip((left, right), self._places, strict=True):
            self._weight[places[: len(part.weight)]] = part.weight
            workspace.num_holders[places] = part.holders
            arrays = {"variables": places, "num_merged": part.merged, "schur": part.schur}
            fields = {name: pointer(array) for name, array in arrays.items()}
            self._children.append(library()[0].new("front *", {"num_rest": len(places), **fields}))
        self._front = workspace.merge(self._children)

    def remainder(self) -> _Remainder:
        """Move out what the merge has left of the two remainders."""
        remainder, self._rest = _remainder(self._front, self._workspace, self._names, self._weight)
        return remainder

    def back_substitute(self, values: np.ndarray) -> list[np.ndarray]:
        """Solve for the values on each of the two merged remainders, from those on its own."""
        count = len(self._names)
        front = self._front
        x = self._workspace.back_substitute(front, [], self._rest, values, count).values
        rows = 1 + np.argsort(np.r_[self._rest, _integers(front.variables, front.num_pivots)])
        return [x[rows[places]] for places in self._places]


def _remainder(
    front: Any, workspace: Workspace, names: np.ndarray, weight: np.ndarray
) -> tuple[_Remainder, np.ndarray]:
    """Move a front's Schur complement into a `_Remainder`.

    Returns that, and the numbers that its variables have in the workspace.
    """
    count = front.num_rest
    rest = _integers(front.variables + front.num_pivots, count)
    ffi, lib = library()
    owned = ffi.gc(front.schur, lib.free)
    front.schur = ffi.NULL
    schur = np.frombuffer(ffi.buffer(owned, 8 * count**2)).reshape(count, count)
    merged = _integers(front.num_merged, count)
    holders = workspace.num_holders[rest]
    return _Remainder(names[rest], merged, holders, weight[rest[rest < len(weight)]], schur), rest


def _integers(address: Any, count: int) -> np.ndarray:
    """Copy `count` integers out of an array of the C loops."""
    return np.frombuffer(library()[0].buffer(address, 4 * count), np.int32).copy()
