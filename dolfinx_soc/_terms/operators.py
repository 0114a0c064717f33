"""A bilinear form on the fine mesh as a sum of terms, and its matrix for some parameters."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._fine import Unknowns, is_symmetric
from dolfinx_soc._host import elements
from dolfinx_soc._support import Exchange, allreduce, distinct, petsc, sum_rows
from dolfinx_soc._terms.entries import Entries

#: In a closure, the place of the Dirichlet values.
LIFTING = -1


class CellTerms(NamedTuple):
    """The entries of an operator's terms that belong to one coarse cell, on its closure."""

    factors: np.ndarray  # each term's place on the tape
    stacked: sp.csr_array  # a square block of rows for each term

    def matrix(self, weights: np.ndarray) -> sp.csr_array:
        """The sum of the terms, each times a weight."""
        size = self.stacked.shape[1]
        return sp.csr_array(sp.kron(weights[None], sp.eye_array(size), "csr") @ self.stacked)

    def traces(self) -> np.ndarray:
        """The trace of each term, without the lifting's entry."""
        size = self.stacked.shape[1]
        return np.array(
            [self.stacked.diagonal(-i * size)[1:].sum() for i in range(len(self.factors))]
        )


class FineOperator:
    """A(μ) = Σ f(μ) × term, held twice: by rows to solve with, and by coarse cells to project.

    Args:
        unknowns: Its rows and columns.
        entries: Those that this rank has assembled.
        values: Of the tape, in which no term vanishes.

    Attributes:
        cells: The terms of each owned coarse cell, once `by_cell` has found them.
        diagonals: Takes the values of a tape to this rank's part of A's diagonal.
        couplings: Takes them to Ag on this rank's unknowns, for the Dirichlet values g.
        energies: Takes them to g·Ag, for each field of a mixed element.
    """

    def __init__(self, unknowns: Unknowns, entries: Entries, values: np.ndarray):
        comm = unknowns.comm
        self.unknowns = unknowns
        self.cells: dict[int, CellTerms] = {}
        _, factors, rows, columns, data = entries
        count = len(values)

        def by_row(is_taken: np.ndarray) -> sp.csr_array:
            triplets = data[is_taken], (rows[is_taken], factors[is_taken])
            whole = sp.coo_array(triplets, (unknowns.num_fine, count))
            return sum_rows(comm, unknowns.ranges, whole)

        self.diagonals = by_row((rows >= 0) & (rows == columns))
        self.couplings = by_row((rows >= 0) & (columns < 0))
        is_given = (rows < 0) & (columns < 0)
        triplets = data[is_given], (-1 - rows[is_given], factors[is_given])
        shape = elements.field_of_nodes(unknowns.V).max() + 1, count
        self.energies = comm.allreduce(sp.csr_array(triplets, shape))

        self._set_up_rows(entries, count)
        self._trial_values = values

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether the operator is symmetric. Reading this is collective the first time."""
        with petsc.destroying(matrix := self.matrix(self._trial_values).to_petsc()):
            return is_symmetric(matrix, self.unknowns)

    def matrix(self, values: np.ndarray) -> "FineMatrix":
        """The operator's matrix, for the values of a tape."""
        return FineMatrix([(self, values)])

    def term_energies(self, x: np.ndarray) -> np.ndarray:
        """For each place of the tape, x·Tx for the term T that its value multiplies."""
        products = x.repeat(np.diff(self._starts)) * self.with_ghosts(x)[self._local_columns]
        return allreduce(self.unknowns.comm, self._data.T @ products)

    def rows(self, values: np.ndarray) -> sp.csr_array:
        """This rank's rows of A for the values of a tape, with columns as `with_ghosts` has."""
        shape = self.unknowns.size, len(self.global_columns)
        return sp.csr_array((self._data @ values, self._local_columns, self._starts), shape)

    def with_ghosts(self, x: np.ndarray) -> np.ndarray:
        """A vector, or each row of an array, followed by other ranks' entries that A reaches."""
        ghosts = self._to_ghosts.reply(x[..., self._to_ghosts.targets].T).T
        return np.concatenate([x, ghosts], axis=-1) if ghosts.size else x

    def _set_up_rows(self, entries: Entries, num_values: int) -> None:
        """Find the pattern of the owned rows, and what takes a tape's values to its entries."""
        unknowns = self.unknowns
        is_free = (entries.rows >= 0) & (entries.columns >= 0)
        rows = entries.rows[is_free]
        route = Exchange(unknowns.comm, unknowns.ranges, rows)
        rows = route.targets.astype(np.int32)
        columns = route.send(entries.columns[is_free])
        shape = unknowns.size, unknowns.num_fine
        pattern = sp.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape)
        self._starts = pattern.indptr.astype(np.int32)
        numbers = np.arange(pattern.nnz, dtype=np.int32)
        numbered = sp.csr_array((numbers, pattern.indices, pattern.indptr), shape)
        places = numbered[rows, columns] if len(rows) else rows
        del rows, columns
        factors, data = (route.send(x[is_free]) for x in (entries.factors, entries.values))
        self._data = sp.csr_array((data, (places, factors)), (pattern.nnz, num_values))
        columns = pattern.indices.astype(np.int64)
        local = columns - unknowns.start
        is_ghost = (local < 0) | (local >= unknowns.size)
        ghosts = distinct(columns[is_ghost])
        local[is_ghost] = unknowns.size + np.searchsorted(ghosts, columns[is_ghost])
        self._local_columns = local.astype(np.int32)
        self._to_ghosts = Exchange(unknowns.comm, unknowns.ranges, ghosts)
        owned = unknowns.start + np.arange(unknowns.size)
        self.global_columns = np.r_[owned, ghosts].astype(PETSc.IntType)


class FineMatrix:
    """A sum of operators for some parameters. It never changes.

    Args:
        summands: Each operator, with the values of the tape times its multiple.

    Attributes:
        diagonal: This rank's part.
        coupling: Ag on this rank's unknowns, for the Dirichlet values g.
        energies: g·Ag, for each field of a mixed element.
    """

    def __init__(self, summands: Sequence[tuple[FineOperator, np.ndarray]]):
        self._unknowns = summands[0][0].unknowns
        self._rows = [(operator, operator.rows(values)) for operator, values in summands]
        self.diagonal, self.coupling, self.energies = (
            np.sum(some, axis=0)
            for some in zip(
                *((A.diagonals @ x, A.couplings @ x, A.energies @ x) for A, x in summands),
                strict=True,
            )
        )

    def times(self, x: np.ndarray) -> np.ndarray:
        """Ax, for a vector or for each row of an array."""
        products = np.zeros(x.shape)
        for operator, rows in self._rows:
            pairs = zip(
                np.atleast_2d(products), np.atleast_2d(operator.with_ghosts(x)), strict=True
            )
            for product, vector in pairs:
                product += rows @ vector
        return products

    def to_petsc(self) -> PETSc.Mat:
        """A new matrix, which has room for every diagonal entry and for all that vanish here."""
        unknowns = self._unknowns
        shape = unknowns.size, unknowns.num_fine
        pattern = sp.eye_array(*shape, k=unknowns.start, format="csr")
        for starts, columns, data in self._compressed():
            pattern += sp.csr_array((np.ones(len(data)), columns, starts), shape)
        matrix = petsc.to_petsc(unknowns.comm, pattern, unknowns.size)
        self.copy_to(matrix)
        return matrix

    def copy_to(self, matrix: PETSc.Mat) -> None:
        """Overwrite a matrix that `to_petsc` has made of these operators, or of more."""
        matrix.zeroEntries()
        for compressed in self._compressed():
            matrix.setValuesCSR(*compressed, addv=PETSc.InsertMode.ADD)
        matrix.assemble()

    def _compressed(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for operator, rows in self._rows:
            starts = rows.indptr.astype(PETSc.IntType)
            yield starts, operator.global_columns[rows.indices], rows.data


class ProductMatrix(FineMatrix):
    """A sum of symmetric operators, with springs on the diagonal that leave no row sum negative.

    A source of flow, or a reaction, adds a negative multiple of the mass to the symmetric part of
    a form. The springs take that out again, so that the product is definite.
    """

    def __init__(self, summands: Sequence[tuple[FineOperator, np.ndarray]]):
        super().__init__(summands)
        self._springs = np.maximum(-super().times(np.ones(len(self.diagonal))), 0)
        self.diagonal = self.diagonal + self._springs

    def times(self, x: np.ndarray) -> np.ndarray:
        """The product with a vector, or with each row of an array."""
        return super().times(x) + self._springs * x


def by_cell(
    unknowns: Unknowns, operators: Sequence[Entries], given: dict[int, np.ndarray] | None = None
) -> tuple[dict[int, np.ndarray], list[dict[int, CellTerms]]]:
    """Send some operators' entries to the owners of their coarse cells.

    Returns:
        For each owned cell its *closure*: `LIFTING`, and then the unknowns that it owns or that
        any of its entries has, ascending, with those of any closures that are given. And for each
        operator, each owned cell's terms.
    """
    received = [_to_cells(unknowns, entries) for entries in operators]
    closures = {}
    terms: list[dict[int, CellTerms]] = [{} for _ in operators]
    for cell, *own in zip(unknowns.cells, *received, strict=True):
        owned = np.arange(*unknowns.offsets[cell : cell + 2], dtype=np.int32)
        reached = (x for some in own for x in (some.rows, some.columns))
        closure = distinct(np.array([LIFTING], np.int32), given[cell] if given else owned, *reached)
        closures[cell] = closure
        for found, (_, factors, rows, columns, values) in zip(terms, own, strict=True):
            present = distinct(factors)
            rows = np.searchsorted(present, factors) * len(closure) + np.searchsorted(closure, rows)
            places = rows.astype(np.int32), np.searchsorted(closure, columns).astype(np.int32)
            shape = len(present) * len(closure), len(closure)
            found[cell] = CellTerms(present, sp.csr_array((values, places), shape))
    return closures, terms


def _to_cells(unknowns: Unknowns, entries: Entries) -> Iterator[Entries]:
    """Each owned cell's entries, with the Dirichlet values of all fields as one."""
    route = Exchange(unknowns.comm, unknowns.cell_ranges, entries.cells)
    order = np.argsort(route.targets.astype(np.min_scalar_type(unknowns.num_cells)), kind="stable")
    factors, rows, columns, values = (route.send(array) for array in entries[1:])
    ends = np.cumsum(np.bincount(route.targets, minlength=len(unknowns.cells)))
    return (
        Entries(own, factors[own], rows[own].clip(LIFTING), columns[own].clip(LIFTING), values[own])
        for own in np.split(order, ends)[:-1]
    )
