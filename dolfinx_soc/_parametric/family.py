"""The fine problem for all parameters at once, as sums of terms.

A term's number is twice its factor's place on the tape, and one more for a term of the mass.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl

from dolfinx_soc._fine import Lifting, Unknowns, assemble_on_dofs, load_columns, require_unlifted
from dolfinx_soc._native import run_tape
from dolfinx_soc._parametric.factors import ONE, Recorder
from dolfinx_soc._parametric.parameters import Coefficients
from dolfinx_soc._parametric.terms import LIFTING, Entries, TermAssembler, holds, numbers_of_dofs
from dolfinx_soc._solvers import Rows, System
from dolfinx_soc._support import (
    Exchange,
    allreduce,
    distinct,
    distinct_everywhere,
    petsc,
    sum_rows,
)


class CellTerms(NamedTuple):
    """The matrix terms' entries that belong to one coarse cell."""

    unknowns: np.ndarray  # ascending, and so with the lifting first
    terms: np.ndarray
    stacked: sp.csr_array  # a square block of rows for each term

    def matrix(self, weights: np.ndarray) -> sp.csr_array:
        """The sum of the terms."""
        size = len(self.unknowns)
        entries = self.stacked.tocoo()
        which, rows = np.divmod(entries.row, size)
        return sp.csr_array(
            (entries.data * weights[self.terms][which], (rows, entries.col)), (size, size)
        )


class FinePorts(NamedTuple):
    """Inputs or outputs. Each is a sum of some columns times their factors."""

    number: int
    ports: np.ndarray  # of each column
    factors: np.ndarray
    columns: sp.csr_array  # this rank's unknowns
    on_lifting: np.ndarray  # each column's product with the Dirichlet values

    def sums(self, values: np.ndarray) -> sp.csr_array:
        """What takes the columns to the ports, for the values of a tape."""
        places = np.arange(len(self.ports)), self.ports
        return sp.csr_array((values[self.factors], places), (len(self.ports), self.number))

    def matrix(self, values: np.ndarray) -> sp.csr_array:
        """One column for each port, likewise."""
        return self.columns @ self.sums(values)


class Family:
    """K(μ) + sM(μ), the inputs and the outputs, on the unknowns.

    Args:
        unknowns: Of the forms' space.
        coefficients: The parameters.
        forms: The stiffness, and perhaps the mass.
        ports: The inputs and the outputs.
        dirichlet: The values on the owned degrees of freedom.

    Attributes:
        cells: The terms of each owned coarse cell.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        coefficients: Coefficients,
        forms: Sequence[ufl.Form],
        ports: tuple[Sequence[Any], Sequence[Any]],
        dirichlet: np.ndarray,
    ):
        self.unknowns = unknowns
        self.comm = unknowns.comm
        self.ranges = coefficients.ranges
        self.dirichlet = dirichlet
        self.rows = Rows(forms[0], unknowns.V, unknowns.num_fine, unknowns)
        recorder = Recorder(len(self.ranges.low))
        assembler = TermAssembler(unknowns, coefficients, dirichlet, recorder)
        matrices = [list(assembler.entries(form)) for form in forms]
        loads = [self._port_entries(some, coefficients, assembler, recorder) for some in ports]
        self.tape, places = recorder.finish()
        self.num_values = len(places)
        self.inputs, self.outputs = (self._gather_ports(*some, places) for some in loads)
        self.cells = self._gather_cells(matrices, places)
        self._prepare_matrix()

    def values(self, mu: np.ndarray) -> np.ndarray:
        """Those of the tape."""
        return run_tape(self.tape.numbers, self.tape.steps, mu)

    def weights(self, mu: np.ndarray, shift: float = 0.0) -> np.ndarray:
        """Those of the terms in K + shift M."""
        return np.outer(np.nan_to_num(self.values(mu)), [1, shift]).ravel()

    def mass_weights(self, mu: np.ndarray) -> np.ndarray:
        """Those of the terms in M."""
        return np.outer(np.nan_to_num(self.values(mu)), [0, 1]).ravel()

    def system(self, weights: np.ndarray) -> System:
        """The sum of the terms. Its matrix is always the same object, with new values."""
        self._set_values(self._values * weights[self._terms])
        return System(self._matrix, self.rows)

    def lifting(self, weights: np.ndarray) -> Lifting:
        """That of the Dirichlet values, for the same sum."""
        return Lifting(self.dirichlet, -(self._coupling @ weights), self._energies @ weights)

    def _port_entries(
        self,
        loads: Sequence[Any],
        coefficients: Coefficients,
        assembler: TermAssembler,
        recorder: Recorder,
    ) -> tuple[int, list[Entries]]:
        """The number of some ports, and their entries with the port as the column."""
        unknowns = self.unknowns
        count = 0
        found = []
        numbers, multiples = numbers_of_dofs(unknowns, self.dirichlet)
        for load in loads:
            if any(holds(load, coefficient) for coefficient in coefficients.first_variables):
                assemble_on_dofs(unknowns, load)  # which refuses what is no load
                found += [e._replace(columns=0 * e.rows + count) for e in assembler.entries(load)]
                count += 1
                continue
            columns = load_columns(unknowns, load).tocoo()
            if not isinstance(load, PETSc.Mat):
                require_unlifted(unknowns, load, columns.toarray()[:, 0], self.dirichlet)
            factors = np.full(columns.nnz, recorder.record(ONE))
            values = columns.data * multiples[columns.row]
            found.append(
                Entries(factors, factors, numbers[columns.row], columns.col + count, values)
            )
            count += columns.shape[1]
        return count, found

    def _gather_ports(self, count: int, found: list[Entries], places: np.ndarray) -> FinePorts:
        _, factors, rows, ports, values = _concatenate(found)
        keys = ports.astype(np.int64) * len(places) + places[factors]
        present = distinct_everywhere(self.comm, keys)
        columns = np.searchsorted(present, keys)
        is_free = rows != LIFTING
        entries = values[is_free], (rows[is_free], columns[is_free])
        shape = self.unknowns.num_fine, len(present)
        on_lifting = np.bincount(columns[~is_free], values[~is_free], len(present))
        return FinePorts(
            count,
            *np.divmod(present, len(places)),
            sum_rows(self.comm, self.unknowns.ranges, sp.coo_array(entries, shape)),
            allreduce(self.comm, on_lifting.astype(float)),
        )

    def _gather_cells(
        self, matrices: list[list[Entries]], places: np.ndarray
    ) -> dict[int, CellTerms]:
        """Send the entries to the owners of their cells. It uses them up."""
        unknowns = self.unknowns
        found = []
        for is_mass, some in enumerate(matrices):
            while some:
                entries = some.pop()
                found.append(entries._replace(factors=2 * places[entries.factors] + is_mass))
        cells, *arrays = _concatenate(found)
        del found
        route = Exchange(self.comm, unknowns.cell_ranges, cells)
        order = np.argsort(
            route.targets.astype(np.min_scalar_type(unknowns.num_cells)), kind="stable"
        )
        arrays = [route.send(array) for array in arrays]
        starts = np.cumsum(np.bincount(route.targets, minlength=len(unknowns.cells)))
        gathered = {}
        for cell, own in zip(unknowns.cells, np.split(order, starts), strict=False):
            terms, rows, columns, values = (array[own] for array in arrays)
            owned = np.arange(*unknowns.offsets[cell : cell + 2], dtype=np.int32)
            closure = distinct(np.array([LIFTING], np.int32), rows, owned)
            present = distinct(terms)
            rows = np.searchsorted(present, terms) * len(closure) + np.searchsorted(closure, rows)
            triplets = (
                values,
                (rows.astype(np.int32), np.searchsorted(closure, columns).astype(np.int32)),
            )
            stacked = sp.csr_array(triplets, (len(present) * len(closure), len(closure)))
            gathered[cell] = CellTerms(closure, present, stacked)
        return gathered

    def _prepare_matrix(self) -> None:
        """Let PETSc find once where each entry goes, and split off those of the lifting."""
        unknowns = self.unknowns
        found = []
        for closure, terms, stacked in self.cells.values():
            entries = stacked.tocoo()
            which, rows = np.divmod(entries.row, len(closure))
            found.append(
                Entries(rows[:0], terms[which], closure[rows], closure[entries.col], entries.data)
            )
        # With every diagonal entry, so that a row without stiffness is seen for what it is.
        owned = np.arange(unknowns.start, unknowns.start + unknowns.size, dtype=np.int32)
        found.append(Entries(owned[:0], 0 * owned, owned, owned, np.zeros(len(owned))))
        _, self._terms, rows, columns, self._values = _concatenate(found)
        del found
        lifted = np.flatnonzero(columns == LIFTING)
        count = 2 * self.num_values
        own = lifted[rows[lifted] == LIFTING]
        coupled = lifted[rows[lifted] != LIFTING]
        energies = np.bincount(self._terms[own], self._values[own], count)
        self._energies = allreduce(self.comm, energies.astype(float))
        places = rows[coupled], self._terms[coupled]
        coupling = sp.coo_array((self._values[coupled], places), (unknowns.num_fine, count))
        self._coupling = sum_rows(self.comm, unknowns.ranges, coupling)
        self._matrix, self._set_values = petsc.with_entries(
            self.comm, unknowns.ranges, rows, columns
        )


def _concatenate(found: list[Entries]) -> Entries:
    nothing = np.empty(0, np.int32)
    empty = Entries(nothing, nothing, nothing, nothing, np.empty(0))
    return Entries(*(np.concatenate(arrays) for arrays in zip(empty, *found, strict=True)))
