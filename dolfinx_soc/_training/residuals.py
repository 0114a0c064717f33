"""A cheap indicator of a space's error: its fine residual r, in Jacobi's norm √(r·diag(A)⁻¹r).

The sum runs over some rows only, so that its cost does not grow with the mesh. A row is drawn with
a probability that follows its share in a few whole residuals, and counts with its reciprocal.
"""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._fine import polynomial_fields
from dolfinx_soc._host import elements, geometry
from dolfinx_soc._support import Exchange, allreduce, offsets_of
from dolfinx_soc._terms import CellTerms, Family
from dolfinx_soc._training.space import Space

#: About so many rows are drawn by their shares, and as many evenly.
_ROWS = 1024
#: Steps for each axis, by which neighbouring nodes get unrelated numbers.
_STRIDES = 1e5 * np.sqrt([2, 3, 5])


class RowLottery:
    """Draws unknowns by their nodes' positions, and so the same on any number of ranks."""

    def __init__(self, family: Family):
        V = family.unknowns.V
        lower, upper = geometry.bounding_box(V.mesh)
        places = (elements.owned_nodes(V).T - lower) / (upper - lower).max()
        phases = (places @ _STRIDES[: len(lower)]).repeat(V.dofmap.index_map_bs)
        self._tickets = (family.unknowns.pick(phases) + np.pi) % 1
        self._family = family

    def noise(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Random values with the axes (count, owned unknowns)."""
        unknowns = self._family.unknowns
        constants = unknowns.pick(polynomial_fields(unknowns.V, 0))
        rates = rng.uniform(1e2, 1e3, (count, len(constants))) @ constants
        return (rates * self._tickets) % 1 - 0.5

    def evenly(self, count: int) -> np.ndarray:
        """About so many of all ranks' unknowns, as indices of the owned ones."""
        return np.flatnonzero(self._tickets < count / self._family.unknowns.num_fine)

    def by_shares(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some owned unknowns and their probabilities, for sums like those of rows of squares."""
        totals = allreduce(self._family.comm, squares.sum(axis=1, keepdims=True))
        shares = (squares / (totals + 1e-300)).mean(axis=0) + 1 / self._family.unknowns.num_fine
        probabilities = np.minimum(_ROWS * shares, 1)
        rows = np.flatnonzero(self._tickets < probabilities)
        return rows, probabilities[rows]


class Residuals:
    """The residuals of a space's functions, on some rows.

    Args:
        family: The problems.
        space: The functions.
        rows: Some owned unknowns.
        probabilities: With which those were drawn.
    """

    def __init__(self, family: Family, space: Space, rows: np.ndarray, probabilities: np.ndarray):
        self._comm = comm = family.comm
        self._weights = 1 / probabilities
        self._loads = family.inputs.columns[rows]
        self._diagonals = {name: A.diagonals[rows] for name, A in family.system.items()}
        ranges = offsets_of(comm.allgather(len(rows)))
        numbers = np.zeros((family.unknowns.size, 1), dtype=np.int64)
        numbers[rows, 0] = 1 + ranges[comm.rank] + np.arange(len(rows))
        self._cells = []
        targets = [np.empty(0, dtype=np.int64)]
        on_cells = zip(space.blocks.items(), space.closures.fetch(numbers), strict=True)
        for (cell, (functions, values)), own in on_cells:
            if len(drawn := np.flatnonzero(own)):
                terms = {name: A.cells[cell] for name, A in family.system.items()}
                products = {name: _rows_times(A, drawn, values) for name, A in terms.items()}
                self._cells.append((functions, terms, products))
                targets.append(own[drawn, 0] - 1)
        self._route = Exchange(comm, ranges, np.concatenate(targets))
        count = len(self._route.targets)
        entries = np.ones(count), (self._route.targets, np.arange(count))
        self._sums = sp.csr_array(entries, (len(rows), count))

    def norms(
        self, values: Mapping[str, np.ndarray], loads: np.ndarray, coefficients: np.ndarray
    ) -> np.ndarray:
        """The residual's norm for each of some problems, which are the last axis of every array.

        Args:
            values: For each operator by name, the values of the tape times its multiple.
            loads: The weights of the inputs' columns.
            coefficients: Those of the space's functions.
        """
        count = coefficients.shape[1]
        forces = [np.empty((0, count))]
        for functions, terms, products in self._cells:
            own = coefficients[functions]
            weighted = (
                (values[name][A.factors, None] * own).reshape(-1, count)
                for name, A in terms.items()
            )
            pairs = zip(products.values(), weighted, strict=True)
            forces.append(np.sum([T @ x for T, x in pairs], axis=0))
        residuals = self._loads @ loads - self._sums @ self._route.send(np.vstack(forces))
        diagonals = sum(A @ values[name] for name, A in self._diagonals.items())
        squares = residuals**2 / np.maximum(abs(diagonals), 1e-300)
        return allreduce(self._comm, self._weights @ squares) ** 0.5


def _rows_times(terms: CellTerms, rows: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """Some rows of each term's product with a cell's functions, with the terms side by side."""
    stacked = np.add.outer(rows, len(functions) * np.arange(len(terms.factors)))
    return (terms.stacked[stacked.ravel()] @ functions).reshape(len(rows), -1)
