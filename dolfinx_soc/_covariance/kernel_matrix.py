"""The fine matrix K of a covariance function, and its product W = KR with sparse columns.

K is never held. It is an H²-matrix with interpolation (Hackbusch and Börm, Appl. Numer. Math. 43,
2002). Between two boxes that lie apart, with Chebyshev points ξ and η and Lagrange polynomials ℓ,

    k(x, y) ≈ Σ_ij ℓ_i(x) k(ξ_i, η_j) ℓ_j(y),

if the values there show that to be accurate. Otherwise the boxes are halved, down to pairs of
nodes. So W is a few dense columns on each coarse cell, and a few on the grid of each box above it.
"""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._basis import Block
from dolfinx_soc._covariance.boxes import Boxes
from dolfinx_soc._covariance.evaluation import Kernel, evaluate, evaluate_pairs, try_evaluate
from dolfinx_soc._covariance.traits import Traits
from dolfinx_soc._fine import Unknowns
from dolfinx_soc._host import elements
from dolfinx_soc._support import Report, agreed, allreduce, concatenate, memory, stack_rows

#: Some columns of W: their numbers, and their values shaped (column, point).
Part = tuple[np.ndarray, np.ndarray]
#: The most pairs in one call of a kernel, so that its arrays stay in the cache.
_PAIRS = 24_000


class KernelMatrix:
    """The matrix kernel(x_i, x_j) over the nodes of a scalar space.

    Attributes:
        accuracy: The error of the entries, relative to the variance. It is below `tol`, and far
            below what tells neighbouring coarse cells apart.
    """

    def __init__(self, traits: Traits, unknowns: Unknowns, tol: float | None, report: Report):
        self._kernel = traits.kernel
        self.unknowns = unknowns
        self._report = report
        comm = unknowns.comm
        self._x = unknowns.restrict(elements.owned_nodes(unknowns.V))
        roughness = traits.roughness(comm, np.median(unknowns.layout.extents, axis=1))
        self.accuracy = min(float(np.clip(3e-3 * roughness, 1e-6, 1e-4)), max(tol or 1, 1e-13))
        everywhere = concatenate(comm, self._x.T).T.copy()
        tolerance = self.accuracy * traits.variance
        with agreed(comm):
            self._boxes = Boxes(traits, everywhere, unknowns.offsets, tolerance)

    def product(self, rows: sp.csr_array) -> "KernelProduct":
        """Compute W = KR, for a sparse R that is given by this rank's rows."""
        columns = stack_rows(self.unknowns.comm, rows)
        return KernelProduct(self._kernel, self._boxes, self.unknowns, columns, self._report)

    def diagonal(self) -> np.ndarray:
        """This rank's part of K's diagonal, which is the variance at each node."""
        with agreed(self.unknowns.comm):
            variances = evaluate_pairs(self._kernel, self._x, self._x)
        return variances


class KernelProduct:
    """This rank's rows of W = KR, as dense columns on coarse cells and on the boxes' grids.

    Args:
        kernel: The kernel.
        boxes: The tree of boxes over all the unknowns.
        unknowns: The numbering of the unknowns.
        columns: All of R.
        report: For the progress bar.
    """

    def __init__(
        self,
        kernel: Kernel,
        boxes: Boxes,
        unknowns: Unknowns,
        columns: sp.csr_array,
        report: Report,
    ):
        self._kernel = kernel
        self._boxes = boxes
        self._unknowns = unknowns
        self.width = columns.shape[1]
        self._box_of = {int(c): b for b, c in enumerate(boxes.cells) if int(c) in unknowns.cells}
        self._above: set[int] = set()
        for box in self._box_of.values():
            while box >= 0 and box not in self._above:
                self._above.add(box)
                box = int(boxes.parents[box])
        self._near: dict[int, Part] = {}  # by coarse cell
        self._far: dict[int, Part] = {}  # by box
        # From a box's grid to its nodes, for a coarse cell; and from its parent's grid to its own.
        self._to_nodes: dict[int, np.ndarray] = {}
        self._from_parent = {
            box: boxes.interpolation(boxes.parents[box], boxes.grids[:, box])
            for box in self._above - {0}
        }
        self._moments, self._weights = _sources(boxes, columns[boxes.order])
        self._room = memory.room(unknowns.comm) / 2
        with report.progress(unknowns.size, "node") as bar, agreed(unknowns.comm):
            if self._above:
                self._descend(0, np.zeros(1, dtype=int), bar.update)
        del self._moments, self._weights

    def on_cell(self, cell: int, wanted: np.ndarray) -> np.ndarray:
        """Evaluate some columns of W on an owned coarse cell, shaped (column, its unknown)."""
        if cell not in self._box_of:
            return np.empty((len(wanted), 0))
        path = [self._box_of[cell]]
        while path[-1] > 0:
            path.append(int(self._boxes.parents[path[-1]]))
        values = np.zeros((len(wanted), self._boxes.width))
        for box in reversed(path[:-1]):
            values = values @ self._from_parent[box]
            _add_wanted(values, wanted, self._far[box])
        values = values @ self._to_nodes[cell]
        _add_wanted(values, wanted, self._near[cell])
        return values

    def times(self, g: np.ndarray) -> np.ndarray:
        """Compute Wg on this rank's unknowns."""
        on_grids = {0: np.zeros(self._boxes.width)}
        result = np.zeros(self._unknowns.size)
        for box in sorted(self._from_parent):
            columns, values = self._far[box]
            inherited = on_grids[self._boxes.parents[box]]
            on_grids[box] = inherited @ self._from_parent[box] + g[columns] @ values
        for cell, (columns, values) in self._near.items():
            smooth = on_grids[self._box_of[cell]] @ self._to_nodes[cell]
            result[self._unknowns.rows(cell)] = smooth + g[columns] @ values
        return result

    def transposed_times(self, load: np.ndarray) -> np.ndarray:
        """Compute Wᵀb, whole on every rank."""
        result = np.zeros(self.width)
        on_grids = np.zeros((len(self._boxes.sizes), self._boxes.width))
        for cell, (columns, values) in self._near.items():
            result[columns] += values @ load[self._unknowns.rows(cell)]
            on_grids[self._box_of[cell]] = self._to_nodes[cell] @ load[self._unknowns.rows(cell)]
        for box in sorted(self._from_parent, reverse=True):
            result[self._far[box][0]] += self._far[box][1] @ on_grids[box]
            on_grids[self._boxes.parents[box]] += self._from_parent[box] @ on_grids[box]
        return allreduce(self._unknowns.comm, result)

    def project_onto(self, blocks: Iterable[tuple[int, Block]], count: int) -> np.ndarray:
        """Compute ΦᵀW on every rank, for `count` functions Φ that are given block by block."""
        result = np.zeros((count, self.width))
        pending: dict[int, list[Part]] = {}

        def absorb(box: int, functions: np.ndarray, moments: np.ndarray) -> None:
            # A parent follows as soon as it can, so that few moments are held.
            while box > 0:
                columns, values = self._far[box]
                result[np.ix_(functions, columns)] += moments @ values.T
                moments = moments @ self._from_parent[box].T
                box = int(self._boxes.parents[box])
                parts = [*pending.pop(box, []), (functions, moments)]
                if len(parts) < len(self._above.intersection(self._boxes.children[box])):
                    pending[box] = parts
                    return
                functions, moments = _sum_parts(parts)

        for cell, (functions, values) in blocks:
            if cell in self._near:
                columns, near = self._near[cell]
                result[np.ix_(functions, columns)] += (near @ values).T
                absorb(self._box_of[cell], functions, (self._to_nodes[cell] @ values).T)
        return allreduce(self._unknowns.comm, result)

    def _descend(self, box: int, others: np.ndarray, advance: Callable[[int], object]) -> None:
        """Compute W in a box of one or more coarse cells, from the source boxes still left."""
        boxes = self._boxes
        cell = int(self._boxes.cells[box])
        parts, others = self._interpolate(box, others)
        self._far[box] = _sum_parts(parts, boxes.width)
        if cell < 0:
            for child in self._above.intersection(boxes.children[box]):
                self._descend(int(child), others, advance)
            return
        nodes = boxes.nodes(box)
        columns, values = self._inside(box, others, [])
        as_numbered = np.argsort(boxes.order[nodes])
        self._near[cell] = columns, values.take(as_numbered, axis=1)
        self._to_nodes[cell] = boxes.interpolation(box, boxes.x[:, nodes][:, as_numbered])
        advance(len(as_numbered))
        self._room -= values.nbytes
        if self._room < 0:
            raise ValueError(
                "The kernel is not smooth away from x = y, and its values do not fit in memory. "
                "Use fewer coarse cells or a coarser mesh, or scale the samples of a smooth kernel."
            )

    def _inside(self, box: int, others: np.ndarray, parts: list[Part]) -> Part:
        """Compute W on the nodes of a box inside a coarse cell.

        `parts` is what the box's grid has already, and `others` are the source boxes still left.
        """
        boxes = self._boxes
        x = self._boxes.x[:, self._boxes.nodes(box)]
        if parts:
            columns, values = _sum_parts(parts)
        if boxes.is_leaf[box]:
            smooth = [(columns, values @ boxes.interpolation(box, x))] if parts else []
            return _sum_parts(smooth + self._direct(x, others), x.shape[1])
        halves = []
        for child in boxes.children[box]:
            found, left = self._interpolate(child, others)
            if parts:
                found.append((columns, values @ boxes.interpolation(box, boxes.grids[:, child])))
            halves.append(self._inside(child, left, found))
        columns = np.union1d(halves[0][0], halves[1][0])
        joined = np.zeros((len(columns), x.shape[1]))
        for half, place in zip(halves, np.hsplit(joined, [halves[0][1].shape[1]]), strict=True):
            place[np.searchsorted(columns, half[0])] = half[1]
        return columns, joined

    def _interpolate(self, box: int, others: np.ndarray) -> tuple[list[Part], np.ndarray]:
        """Interpolate from the source boxes that allow it, onto a box's grid.

        Returns their parts of W, and the source boxes that are left for the box's inside.
        """
        boxes = self._boxes
        parts = []
        left = [others[:0]]
        step = max(_PAIRS // boxes.width**2, 1)
        while len(others):
            is_done = boxes.are_apart(box, others)
            tried = np.flatnonzero(is_done)
            for some in (tried[i : i + step] for i in range(0, len(tried), step)):
                y = boxes.grids[:, others[some]].reshape(len(boxes.x), -1)
                values = try_evaluate(self._kernel, y, boxes.grids[:, box])
                if values is None:
                    is_done[some] = False
                    continue
                values = values.reshape(-1, boxes.width, boxes.width)
                is_done[some] = boxes.are_resolved(values)
                for i in np.flatnonzero(is_done[some]):
                    columns, moments = self._moments[others[some[i]]]
                    parts.append((columns, moments @ values[i]))
            others = others[~is_done]
            is_larger = boxes.is_leaf[box] | (boxes.sizes[others] > 1.1 * boxes.sizes[box])
            is_halved = is_larger & ~boxes.is_leaf[others]
            left.append(others[~is_halved])
            others = boxes.children[others[is_halved]].ravel()
        return parts, np.concatenate(left)

    def _direct(self, x: np.ndarray, leaves: np.ndarray) -> list[Part]:
        """Compute the parts of W that some leaves give on the nodes x, pair by pair."""
        boxes = self._boxes
        parts = []
        batches = np.cumsum(boxes.counts[leaves]) * x.shape[1] // _PAIRS
        for some in np.split(leaves, np.flatnonzero(np.diff(batches)) + 1) if len(leaves) else ():
            y = np.hstack([boxes.x[:, boxes.nodes(leaf)] for leaf in some])
            tile = evaluate(self._kernel, y[:, :, None], x[:, None, :])
            start = 0
            for columns, weights in (self._weights[leaf] for leaf in some):
                end = start + weights.shape[1]
                parts.append((columns, weights @ tile[start:end]))
                start = end
        return parts


def _sources(boxes: Boxes, columns: sp.csr_array) -> tuple[dict[int, Part], dict[int, Part]]:
    """Compute R's moments on the grid of each box, and its values on the nodes of each leaf."""
    moments: dict[int, Part] = {}
    weights: dict[int, Part] = {}
    for box in reversed(range(len(boxes.sizes))):
        if boxes.is_leaf[box]:
            nodes = boxes.nodes(box)
            starts = columns.indptr[nodes.start : nodes.stop + 1]
            active, rows = np.unique(columns.indices[starts[0] : starts[-1]], return_inverse=True)
            values = np.zeros((len(active), len(starts) - 1))
            places = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            values[rows, places] = columns.data[starts[0] : starts[-1]]
            weights[box] = active, values
            moments[box] = active, values @ boxes.interpolation(box, boxes.x[:, nodes]).T
        else:
            moments[box] = _sum_parts(
                [
                    (moments[c][0], moments[c][1] @ boxes.interpolation(box, boxes.grids[:, c]).T)
                    for c in boxes.children[box]
                ]
            )
    return moments, weights


def _sum_parts(parts: list[Part], width: int = 0) -> Part:
    """Add up some parts, into one that has each column once, in ascending order."""
    if not any(len(columns) for columns, _ in parts):
        return np.empty(0, dtype=np.int32), np.empty((0, parts[0][1].shape[1] if parts else width))
    columns, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    order = np.argsort(columns, kind="stable")
    firsts = np.flatnonzero(np.diff(columns[order], prepend=-1))
    return columns[order[firsts]], np.add.reduceat(values[order], firsts)


def _add_wanted(values: np.ndarray, wanted: np.ndarray, part: Part) -> None:
    """Add a part's wanted columns to `values`, which is shaped (wanted column, point)."""
    if len(part[0]):
        places = np.minimum(np.searchsorted(part[0], wanted), len(part[0]) - 1)
        is_there = part[0][places] == wanted
        values[is_there] += part[1][places[is_there]]
