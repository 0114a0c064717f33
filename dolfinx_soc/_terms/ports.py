"""A model's inputs or outputs on the fine mesh, as sums of terms."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl

from dolfinx_soc._fine import (
    Role,
    assemble_on_dofs,
    load_columns,
    polynomial_fields,
    require_unlifted,
)
from dolfinx_soc._host import inspection
from dolfinx_soc._support import agreed, allreduce, distinct_everywhere, sum_rows
from dolfinx_soc._terms.assembly import TermAssembler
from dolfinx_soc._terms.candidates import require_pointwise
from dolfinx_soc._terms.entries import Entries, LocalEntries
from dolfinx_soc._terms.formulas import ONE
from dolfinx_soc._terms.functionals import is_functional, split_functional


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
    on_lifting: np.ndarray  # each column's product with the Dirichlet values, and what is constant
    is_functional: np.ndarray  # for each port, whether it is written in the solution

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
        may_be_functionals: Whether they may be forms with no argument, as outputs may.

    Attributes:
        quadratic: For each port that has one, the entries of its quadratic part.
        others: The outputs that are neither affine nor quadratic, and so have no entries.
    """

    def __init__(self, assembler: TermAssembler, ports: Sequence[Port], may_be_functionals: bool):
        self._assembler = assembler
        self._unknowns = assembler.unknowns
        self._found: list[Entries] = []  # with the port as the column
        self._origins: list[int] = []
        self._functionals: list[int] = []
        self.quadratic: dict[int, Entries] = {}
        self.others: dict[int, ufl.Form] = {}
        for origin, (load, role) in enumerate(ports):
            count = 1
            if may_be_functionals and is_functional(load):
                self._add_functional(load, role)
            elif assembler.varies(load):
                with assembler.coefficients.assign(assembler.box.trial_point()):
                    assemble_on_dofs(self._unknowns, load, role)  # which refuses what is no load
                self._add(assembler.entries(load, role.noun))
            else:
                count = self._add_fixed(load, role)
            self._origins += [origin] * count

    def _add(self, entries: Entries) -> None:
        self._found.append(entries._replace(columns=0 * entries.rows + len(self._origins)))

    def _add_fixed(self, load: Any, role: Role) -> int:
        """Add a load or a matrix of loads with no parameter, and return the number of its ports."""
        assembler = self._assembler
        columns = load_columns(self._unknowns, load, role).tocoo()
        if not isinstance(load, PETSc.Mat):
            dirichlet = assembler.dirichlet.at(assembler.coefficients.ranges.nominal)
            require_unlifted(self._unknowns, load, columns.toarray()[:, 0], dirichlet, role)
        factors = np.full(columns.nnz, assembler.recorder.record(ONE))
        entries = LocalEntries(factors, columns.row, columns.col + len(self._origins), columns.data)
        self._found.append(assembler.entry_map.on_unknowns(factors, entries, is_matrix=False))
        return columns.shape[1]

    def _add_functional(self, output: Any, role: Role) -> None:
        assembler = self._assembler
        unknowns = self._unknowns
        with agreed(unknowns.comm):
            parts = split_functional(output, assembler.coefficients.unknown, role.noun)
            checked = parts.constant if parts else output
            inspection.require_form_on(
                unknowns.V, checked, role.noun, unknowns.compiler.entity_maps
            )
            if parts is None:
                require_pointwise(output, unknowns.V.mesh, role.noun)
        self._functionals.append(len(self._origins))
        if parts is None:
            self.others[len(self._origins)] = output
            return
        if not parts.linear.empty():
            self._add(assembler.entries(parts.linear, role.noun))
        if not parts.quadratic.empty():
            self.quadratic[len(self._origins)] = assembler.entries(parts.quadratic, role.noun)
        # The constant is the product with a function that is 1. It counts like a Dirichlet value.
        first = polynomial_fields(unknowns.V, 0)[0]
        one = unknowns.function(unknowns.pick(first), first)
        factors, rows, _, values = assembler.local_entries(parts.constant, role.noun)
        self._add(Entries(rows, factors, np.full(len(rows), -1), rows, values * one.x.array[rows]))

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
            np.isin(np.arange(len(self._origins)), self._functionals),
        )
