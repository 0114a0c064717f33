"""The rows of A and C that a rank's patches need, in a numbering local to the rank."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._fine import Measurements, independent_rows, stack_blocks
from dolfinx_soc._partition import Cells
from dolfinx_soc._support import Exchange, cells_too_small, distinct, fetch_items, offsets_of, petsc


class Cell(NamedTuple):
    """A coarse cell. Its multipliers are its measurements, and then its loads."""

    own: range  # the unknowns that it owns
    closure: np.ndarray
    reach: np.ndarray  # the unknowns that its own couple to, without its interior
    moments: np.ndarray  # shaped (multiplier, unknown of the closure)
    norms: np.ndarray  # the norm of each measurement
    first_multiplier: int
    is_thin: bool  # whether its measurements are dependent on the unknowns that it alone has


class Patch(NamedTuple):
    """A patch problem: apply the inverse of A on some cells to each of some multipliers' rows."""

    cells: Cells
    multipliers: np.ndarray  # the measurements cell by cell, and then the loads
    owners: np.ndarray  # each multiplier's cell, by its position in `cells`
    num_measurements: int


class PatchSolution(NamedTuple):
    """Some combinations of the functions Z = A_II⁻¹ Cᵀ of a patch, one in each column."""

    values: np.ndarray  # shaped (row, function); the first row is zero
    rows: list[np.ndarray]  # for each cell, the rows of `values` that recover it
    residual: np.ndarray  # diag(A)^(-1/2) (A Z - Cᵀ)
    outside: np.ndarray  # the unknowns just outside the patch, which are the residual's rows


class FactoredPatch(NamedTuple):
    """A patch that is ready to be solved."""

    theta: np.ndarray  # C Z
    solve: Callable[[np.ndarray], PatchSolution]  # for combinations of the multipliers


class Region:
    """The rows of A and C on all the coarse cells that this rank's patches span.

    Args:
        matrix: A.
        measurements: C.
        cells: The coarse cells to fetch, and the owned ones that other ranks fetch.
        loads: For some owned coarse cells, rows of loads on the unknowns that they own.
        with_all_rows: Whether `matrix` is to have the rows of other ranks' cells too.

    Attributes:
        numbering: The global number of each unknown here.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        measurements: Measurements,
        cells: Collection[int],
        loads: Mapping[int, np.ndarray],
        with_all_rows: bool = False,
    ):
        unknowns = measurements.unknowns
        offsets = measurements.unknowns.offsets
        fetch = partial(fetch_items, unknowns.comm, unknowns.cell_ranges, keys=cells)
        items: dict[int, Any] = {
            cell: (*unknowns.closures[cell], moments, loads.get(cell))
            for cell, moments in measurements.moments.items()
            if with_all_rows or cell in cells
        }
        items = fetch(items) if with_all_rows else items
        closures = np.concatenate([np.empty(0, int), *(item[0] for item in items.values())])
        near, self.matrix = petsc.submatrix(matrix, closures, rings=1)
        for cell, item in items.items():
            items[cell] = *item, _reach(self.matrix, near, offsets[cell : cell + 2], *item[:2])
        fetched = items if with_all_rows else fetch(items)
        far = [
            x for cell, item in fetched.items() if cell not in items for x in (item[0], item[-1])
        ]
        self.numbering = numbering = distinct(near, *far) if far else near
        if far:
            self.matrix = _spread(self.matrix, np.searchsorted(numbering, near), len(numbering))
        route = Exchange(unknowns.comm, unknowns.ranges, numbering)
        self.weight = route.fetch(petsc.diagonal(matrix)) ** -0.5
        self.sharing = np.ones(len(numbering), dtype=np.int32)
        self.cells: dict[int, Cell] = {}
        self.num_variables = len(numbering)
        for cell in sorted(fetched):
            closure, sharing, (moments, norms, _, is_thin), load, reach = fetched[cell]
            ends = offsets[cell : cell + 2].astype(numbering.dtype)
            own = range(*np.searchsorted(numbering, ends))
            closure, reach = (
                np.searchsorted(numbering, x).astype(np.int32) for x in (closure, reach)
            )
            self.sharing[closure] = sharing
            if load is not None:
                spread = np.zeros((len(load), len(closure)))
                is_own = closure >= own.start
                spread[:, is_own] = load[:, closure[is_own] - own.start]
                moments = np.vstack([moments, spread])
            self.cells[cell] = Cell(
                own, closure, reach, moments, norms, self.num_variables, is_thin
            )
            self.num_variables += len(moments)
        self._measurements = {
            cell: range(data.first_multiplier, data.first_multiplier + len(data.norms))
            for cell, data in self.cells.items()
        }
        self._thin = {cell for cell, data in self.cells.items() if data.is_thin}

    def patch(self, centres: Collection[int], cells: Cells) -> Patch:
        """Pose the patch problem of some centres, without measurements that add no constraint."""
        redundant = set() if self._thin.isdisjoint(cells) else self._redundant(centres, cells)
        pairs = [
            (multiplier, position)
            for position, cell in enumerate(cells)
            for multiplier in self._measurements[cell]
            if multiplier not in redundant
        ]
        num_measurements = len(pairs)
        for position, cell in enumerate(cells):
            if cell in centres:
                own = self._measurements[cell]
                pairs += [
                    (i, position)
                    for i in range(own.stop, own.start + len(self.cells[cell].moments))
                ]
        multipliers, owners = np.ascontiguousarray(np.array(pairs, dtype=np.int32).T)
        return Patch(cells, multipliers, owners, num_measurements)

    def inside(self, cells: Cells) -> np.ndarray:
        """The unknowns whose whole support is in these cells."""
        closures = np.concatenate([self.cells[cell].closure for cell in cells])
        unknowns, counts = np.unique(closures, return_counts=True)
        return unknowns[counts == self.sharing[unknowns]]

    def constraints(self, cells: Cells) -> tuple[sp.csr_array, np.ndarray]:
        """The rows of these cells' measurements and loads, and each row's multiplier."""
        data = [self.cells[cell] for cell in cells]
        numbers = [c.first_multiplier + q for c in data for q in range(len(c.moments))]
        return stack_blocks([(c.moments, c.closure) for c in data], len(self.weight)), np.array(
            numbers
        )

    def _redundant(self, centres: Collection[int], cells: Cells) -> set[int]:
        """The measurements of thin cells that depend on earlier ones, within this patch."""
        thin = sorted(self._thin.intersection(cells), key=lambda cell: (cell not in centres, cell))
        rows, numbers = self.constraints(tuple(thin))
        wanted = [i for cell in thin for i in self._measurements[cell]]
        norms = np.concatenate([self.cells[cell].norms for cell in thin])
        rows = sp.diags_array(1 / norms) @ rows[np.isin(numbers, wanted)][:, self.inside(cells)]
        redundant = set(compress(wanted, ~independent_rows(rows)))
        if any(not redundant.isdisjoint(self._measurements[cell]) for cell in centres):
            raise cells_too_small()
        return redundant


def _reach(
    matrix: sp.csr_array,
    numbering: np.ndarray,
    own: np.ndarray,
    closure: np.ndarray,
    sharing: np.ndarray,
) -> np.ndarray:
    """Find the unknowns on which a cell's functions can leave a residual.

    `matrix` is a submatrix of A whose rows have the global numbers `numbering`. The cell's range
    `own`, its closure and the result are numbered globally.
    """
    begin, end = np.searchsorted(numbering, own.astype(numbering.dtype))
    columns = matrix.indices[matrix.indptr[begin] : matrix.indptr[end]]
    # Interior unknowns are in one closure and couple to no later cell. Only one side of an
    # interior-penalty coupling then joins the interface, which keeps it thin.
    couples_later = matrix.indices[matrix.indptr[begin + 1 : end + 1] - 1] >= end
    beyond = columns[(columns < begin) | (columns >= end)]
    joined = numbering[begin:end][couples_later]
    return distinct(numbering[beyond], joined, closure[sharing > 1])


def _spread(matrix: sp.csr_array, places: np.ndarray, size: int) -> sp.csr_array:
    """Embed a matrix in a larger one, with its rows and columns at some ascending places."""
    lengths = np.zeros(size, dtype=int)
    lengths[places] = np.diff(matrix.indptr)
    columns = places.astype(np.int32)[matrix.indices]
    starts = offsets_of(lengths).astype(np.int32)
    return sp.csr_array((matrix.data, columns, starts), (size, size))
