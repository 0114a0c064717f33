"""The entries of terms: on the mesh that is cut apart, and then on the unknowns."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_soc._fine import Unknowns, distinct_pairs
from dolfinx_soc._host import elements
from dolfinx_soc._support import distinct_everywhere
from dolfinx_soc._terms.formulas import Recorder, combine


class LocalEntries(NamedTuple):
    """Some entries of terms on this rank's degrees of freedom, which may be broken ones."""

    factors: np.ndarray  # their places on the tape
    rows: np.ndarray
    columns: np.ndarray  # of a vector, its rows
    values: np.ndarray

    @classmethod
    def join(cls, found: Sequence["LocalEntries"]) -> "LocalEntries":
        """Some entries as one record, which may be empty."""
        nothing = np.empty(0, np.int32)
        empty = cls(nothing, nothing, nothing, np.empty(0))
        return cls(*(np.concatenate(arrays) for arrays in zip(empty, *found, strict=True)))


class Entries(NamedTuple):
    """Some entries of terms, which may repeat. Those of a vector have their row as their column.

    A row or a column is an unknown. The negative one -1 - p stands for the Dirichlet values of
    field p of a mixed element, by which the entry has been multiplied.
    """

    cells: np.ndarray  # a coarse cell that has both the row and the column
    factors: np.ndarray  # their places on the tape
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def join(cls, found: Sequence["Entries"]) -> "Entries":
        """Some entries as one record, which may be empty."""
        if len(found) == 1:
            return found[0]
        nothing = np.empty(0, np.int32)
        empty = cls(nothing, nothing, nothing, nothing, np.empty(0))
        return cls(*(np.concatenate(arrays) for arrays in zip(empty, *found, strict=True)))


class BrokenDofs:
    """This rank's degrees of freedom, when the mesh is cut apart between labels of its cells.

    Attributes:
        dofmap: In place of the space's own.
        labels: That of each broken degree of freedom.
        dofs: For each, the local one that it is a copy of.
        fields: For each, its field of a mixed element.
    """

    def __init__(self, V: fem.FunctionSpace, labels: np.ndarray):
        present, pieces = np.unique(labels, return_inverse=True)
        piece_of_node, nodes, self.dofmap = distinct_pairs(pieces, V.dofmap.list)
        size = V.dofmap.index_map_bs
        self.labels = present[piece_of_node].repeat(size)
        self.dofs = np.add.outer(nodes * size, np.arange(size)).ravel()
        fields = np.zeros(len(nodes), dtype=np.int32)
        fields[self.dofmap] = elements.field_of_nodes(V)
        self.fields = fields.repeat(size)


class DirichletValues(NamedTuple):
    """g(μ) = fixed + Σ μᵢ slopesᵢ, on the owned degrees of freedom."""

    fixed: np.ndarray
    slopes: sp.csc_array  # with the axes (degrees of freedom, parameters)
    parameters: list[int]  # those whose slopes are not zero on every rank

    def at(self, mu: np.ndarray) -> np.ndarray:
        """The values for some parameters."""
        return self.fixed + self.slopes @ mu


class EntryMap:
    """Takes entries from the local degrees of freedom to the unknowns. Its calls are collective.

    Args:
        unknowns: The rows.
        dirichlet: The values that multiply an entry which has no unknown as its row or its column.
        recorder: For the products of factors and of the parameters that those values hold.
    """

    def __init__(self, unknowns: Unknowns, dirichlet: DirichletValues, recorder: Recorder):
        self._unknowns = unknowns
        self._comm = unknowns.comm
        self._recorder = recorder
        self._parameters = np.array(dirichlet.parameters, dtype=np.int64)

        def local(x: np.ndarray, fixed: np.ndarray) -> np.ndarray:
            function = unknowns.function(x, fixed)
            return function.x.array.copy()

        rows = unknowns.start + np.arange(unknowns.size, dtype=float)
        self._numbers = local(rows, -1.0 - elements.owned_fields(unknowns.V)).astype(np.int32)
        self._multiples = local(np.ones(unknowns.size), dirichlet.fixed)
        slopes = (dirichlet.slopes[:, [i]].toarray()[:, 0] for i in dirichlet.parameters)
        columns = [sp.csc_array(local(0 * rows, slope)[:, None]) for slope in slopes]
        self._slopes = sp.hstack(columns, "csr") if columns else None

    @cached_property
    def fields(self) -> np.ndarray:
        """For each row of `Entries` on this rank, the negative ones too, its field."""
        V = self._unknowns.V
        everywhere = np.broadcast_to(elements.field_of_nodes(V), V.dofmap.list.shape)
        found = np.zeros(self._unknowns.num_fine + everywhere.max(initial=0) + 1, dtype=np.int8)
        found[self._numbers] = elements.on_nodes(V, everywhere).repeat(V.dofmap.index_map_bs)
        return found

    def on_unknowns(self, cells: np.ndarray, entries: LocalEntries, is_matrix: bool) -> Entries:
        """Entries whose rows and columns are local degrees of freedom, each in a coarse cell."""
        found = self._times_values(Entries(cells, *entries), entries.rows)
        if is_matrix:
            found = self._times_values(found, found.columns)
        columns = self._numbers[found.columns] if is_matrix else found.columns
        return found._replace(rows=self._numbers[found.rows], columns=columns)

    def _times_values(self, entries: Entries, dofs: np.ndarray) -> Entries:
        """Multiply each entry by the Dirichlet value of its row or its column, if that has one."""
        plain = entries._replace(values=entries.values * self._multiples[dofs])
        if self._slopes is None:
            return plain
        touched = np.flatnonzero(np.diff(self._slopes.indptr)[dofs])
        slopes = self._slopes[dofs[touched]].tocoo()
        more = Entries(*(array[touched[slopes.row]] for array in entries))
        keys = more.factors.astype(np.int64) * len(self._parameters) + slopes.col
        present = distinct_everywhere(self._comm, keys)
        factors, columns = np.divmod(present, len(self._parameters))
        products = (
            self._recorder.record(combine("multiply", ("place", factor), ("place", parameter)))
            for factor, parameter in zip(
                factors.tolist(), self._parameters[columns].tolist(), strict=True
            )
        )
        places = np.fromiter(products, np.int32)[np.searchsorted(present, keys)]
        return Entries.join(
            [plain, more._replace(factors=places, values=more.values * slopes.data)]
        )
