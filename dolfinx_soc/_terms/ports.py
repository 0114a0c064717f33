"""A model's inputs or outputs on the fine mesh, as sums of terms."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._fine import Role, assemble_on_dofs, load_columns, require_unlifted
from dolfinx_soc._support import allreduce, distinct_everywhere, sum_rows
from dolfinx_soc._terms.assembly import Entries, TermAssembler, numbers_of_dofs


class Port(NamedTuple):
    """One entry of the user's `inputs` or `outputs`: a load, or a matrix of them."""

    load: Any
    role: Role


class FinePorts(NamedTuple):
    """Inputs or outputs. Each is a sum of some columns times their factors."""

    origins: np.ndarray  # for each port, its entry in the user's list
    ports: np.ndarray  # of each column
    factors: np.ndarray
    columns: sp.csr_array  # this rank's unknowns
    on_lifting: np.ndarray  # each column's product with the Dirichlet values

    @property
    def number(self) -> int:
        """The number of ports."""
        return len(self.origins)

    def sums(self, values: np.ndarray) -> sp.csr_array:
        """The matrix that takes the columns to the ports, for the values of a tape."""
        places = np.arange(len(self.ports)), self.ports
        return sp.csr_array((values[self.factors], places), (len(self.ports), self.number))

    def matrix(self, values: np.ndarray) -> sp.csr_array:
        """The ports for the values of a tape, with the axes (unknowns, ports)."""
        return self.columns @ self.sums(values)

    def combine(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A load on the unknowns for each row of the ports' weights, for the values of a tape."""
        return (self.columns @ (weights[:, self.ports] * values[self.factors]).T).T


class PortEntries:
    """Assembled inputs or outputs, whose factors have no final places on the tape as yet.

    Args:
        assembler: Of the family.
        ports: What the user gave.
    """

    def __init__(self, assembler: TermAssembler, ports: Sequence[Port]):
        unknowns = assembler.unknowns
        self._unknowns = unknowns
        self._found: list[Entries] = []  # with the port as the column
        numbers, multiples = numbers_of_dofs(unknowns, assembler.dirichlet)
        self._origins: list[int] = []
        for origin, (load, role) in enumerate(ports):
            first = len(self._origins)
            if assembler.holds_parameters(load):
                assemble_on_dofs(unknowns, load, role)  # which refuses what is no load
                terms = assembler.entries(load, role.noun)
                self._found += [some._replace(columns=0 * some.rows + first) for some in terms]
                self._origins.append(origin)
            else:
                columns = load_columns(unknowns, load, role).tocoo()
                if not isinstance(load, PETSc.Mat):
                    values = columns.toarray()[:, 0]
                    require_unlifted(unknowns, load, values, assembler.dirichlet, role)
                factors = np.full(columns.nnz, assembler.place_of_one())
                values = columns.data * multiples[columns.row]
                rows = numbers[columns.row]
                self._found.append(Entries(factors, factors, rows, columns.col + first, values))
                self._origins += [origin] * columns.shape[1]

    def gather(self, places: np.ndarray) -> FinePorts:
        """The ports on the owners of their unknowns, given the final places on the tape."""
        unknowns = self._unknowns
        comm = unknowns.comm
        _, factors, rows, ports, values = Entries.join(self._found)
        keys = ports.astype(np.int64) * len(places) + places[factors]
        present = distinct_everywhere(comm, keys)
        columns = np.searchsorted(present, keys)
        is_free = rows >= 0
        entries = values[is_free], (rows[is_free], columns[is_free])
        shape = unknowns.num_fine, len(present)
        on_lifting = np.bincount(columns[~is_free], values[~is_free], len(present))
        return FinePorts(
            np.array(self._origins, dtype=int),
            *np.divmod(present, len(places)),
            sum_rows(comm, unknowns.ranges, sp.coo_array(entries, shape)),
            allreduce(comm, on_lifting.astype(float)),
        )
