"""A form's *terms*: the matrices or vectors that its factors multiply, coarse cell by coarse cell.

A form with n factors is assembled for n values of the parameters, and its terms follow by
interpolation. So nothing is compiled anew, and the terms keep the form's own quadrature. The mesh
is cut apart between zones, so that each assembly serves all the regions at once.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_soc._fine import Unknowns, distinct_pairs
from dolfinx_soc._host import compat, elements
from dolfinx_soc._support import agreed, anywhere, memory
from dolfinx_soc._terms.box import Box
from dolfinx_soc._terms.formulas import ONE, Formula, Recorder, evaluate
from dolfinx_soc._terms.parameters import Coefficients
from dolfinx_soc._terms.rewriting import scalar_integrals
from dolfinx_soc._terms.separation import Separator

#: Of the sizes that an entry is computed from, this share is rounding.
_ROUNDING = 1e-14
#: Terms that miss the form by this share do not add up to it.
_MISMATCH = 1e-7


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
        nothing = np.empty(0, np.int32)
        empty = cls(nothing, nothing, nothing, nothing, np.empty(0))
        return cls(*(np.concatenate(arrays) for arrays in zip(empty, *found, strict=True)))


class _Source(NamedTuple):
    """A form to separate."""

    form: ufl.Form
    compiled: fem.Form
    noun: str  # for messages
    numbers: np.ndarray  # of the broken dofs, as `numbers_of_dofs` gives them
    multiples: np.ndarray  # likewise


def numbers_of_dofs(unknowns: Unknowns, dirichlet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each local degree of freedom, its row as `Entries` has it, and its multiple of that."""
    rows = unknowns.start + np.arange(unknowns.size, dtype=float)
    counted = unknowns.function(rows, -1.0 - elements.owned_fields(unknowns.V))
    multiples = unknowns.function(np.ones(unknowns.size), dirichlet)
    return counted.x.array.astype(np.int32), multiples.x.array.copy()


class TermAssembler:
    """Assembles the terms of forms on one space.

    Args:
        unknowns: Of that space.
        coefficients: The parameters.
        dirichlet: The values on the owned degrees of freedom.
        recorder: For the factors.

    Attributes:
        box: The variables' ranges, with the landmarks of all the forms so far.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        coefficients: Coefficients,
        dirichlet: np.ndarray,
        recorder: Recorder,
    ):
        self.unknowns = unknowns
        self._coefficients = coefficients
        self.dirichlet = dirichlet
        self._recorder = recorder
        V = unknowns.V
        num_zones = len(coefficients.table)
        keys = unknowns.labels_with_ghosts().astype(np.int64) * num_zones + coefficients.zones
        pieces, self._piece_of_cell = np.unique(keys, return_inverse=True)
        piece_of_node, nodes, self._dofmap = distinct_pairs(self._piece_of_cell, V.dofmap.list)
        size = V.dofmap.index_map_bs
        dofs = np.add.outer(nodes * size, np.arange(size)).ravel()
        self._pieces = piece_of_node.repeat(size)  # like what follows, for each broken dof
        self._cells, self._zones = (
            x.astype(np.int32) for x in np.divmod(pieces[self._pieces], num_zones)
        )
        self._dofs = dofs
        fields = np.zeros(len(nodes), dtype=np.int32)
        fields[self._dofmap] = elements.field_of_nodes(V)
        self._fields = fields.repeat(size)
        self.box = Box.plain(*coefficients.variable_ranges())

    def holds_parameters(self, load: Any) -> bool:
        """Whether a load is a UFL form that has any parameter."""
        return any(holds(load, coefficient) for coefficient in self._coefficients.first_variables)

    def place_of_one(self) -> int:
        """The place on the tape of the factor 1, which a term without parameters has."""
        return self._recorder.record(ONE)

    def entries(self, form: ufl.Form, noun: str) -> Iterator[Entries]:
        """This rank's integrals of a linear or bilinear form, which messages call by a noun."""
        return self._entries(self._source(form, noun, self.dirichlet), "within")

    def principal_entries(self, form: ufl.Form, dirichlet: np.ndarray) -> Iterator[Entries]:
        """A form's integrals over cells, for other Dirichlet values, within each field."""
        return self._entries(self._source(form, "form", dirichlet), "cells")

    def _source(self, form: ufl.Form, noun: str, dirichlet: np.ndarray) -> _Source:
        numbers = (x[self._dofs] for x in numbers_of_dofs(self.unknowns, dirichlet))
        return _Source(form, self.unknowns.compiler(form), noun, *numbers)

    def _entries(self, source: _Source, part: compat.Part) -> Iterator[Entries]:
        coefficients = self._coefficients
        comm = self.unknowns.comm
        form = source.form
        held = {c: v for c, v in coefficients.first_variables.items() if holds(form, c)}
        with agreed(comm):
            integrals = scalar_integrals(form)
        if part == "cells":
            integrals = [i for i in integrals if i.integral_type() == "cell"]
        # Where a function's cells are not tagged, it is no parameter.
        is_tagged = coefficients.table[:, list(held.values())] >= 0
        patterns, pattern_of_zone = np.unique(is_tagged, axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            variables = {c: v for (c, v), is_in in zip(held.items(), pattern, strict=True) if is_in}
            is_inside = pattern_of_zone.ravel() == number
            yield from self._separate(source, integrals, variables, is_inside, part)
        if facets := [i for i in integrals if i.integral_type() == "interior_facet"]:
            everywhere = np.ones(len(coefficients.table), dtype=bool)
            yield from self._separate(source, facets, held, everywhere, "between")

    def _separate(
        self,
        source: _Source,
        integrals: Sequence[ufl.Integral],
        variables: dict[Any, int],
        is_inside: np.ndarray,
        part: compat.Part,
    ) -> Iterator[Entries]:
        """The terms of some of a form's integrals, in the zones that are inside."""
        form, compiled, noun, *_ = source
        coefficients = self._coefficients
        comm = self.unknowns.comm
        names = dict(zip(coefficients.first_variables, coefficients.ranges.names, strict=True))
        with agreed(comm):
            separator = Separator(integrals, variables, self.box, names, noun)
            factors = separator.factors()
            points, weights = separator.interpolation(factors)
        self.box = separator.box
        labels = np.where(is_inside[coefficients.zones], self._piece_of_cell, -1)

        def assemble(mu: np.ndarray) -> Any:
            maps = self.unknowns.compiler.entity_maps
            with coefficients.assign(mu):
                matrix = compat.assemble_broken(form, compiled, maps, self._dofmap, labels, part)
            if anywhere(comm, not np.isfinite(matrix.data).all()):
                raise ValueError(
                    f"The {noun} is not finite. Look for NaN, inf or a division by zero in it."
                )
            return matrix

        trial = Box.plain(coefficients.ranges.low, coefficients.ranges.high).trial_point()
        expected = assemble(trial).tocoo()
        rows = expected.row
        columns = expected.col if len(form.arguments()) == 2 else expected.row
        job = f"Separating {len(factors)} terms"
        memory.require(comm, 8.0 * (len(factors) + 8) * len(rows), job, "Use fewer constants")
        samples = [assemble(point[coefficients.variable_of]).data for point in points]
        zones = self._zones[rows]
        is_wanted = part != "cells" or self._fields[rows] == self._fields[columns]
        misfit = expected.data.copy()
        terms = []
        for factor, own in zip(factors, weights, strict=True):
            values = _combination(own, samples)
            misfit -= values * np.nan_to_num(evaluate(factor, trial[coefficients.table]))[zones]
            kept = np.flatnonzero((values != 0) & is_wanted)
            terms.append((factor, kept, values[kept]))
        self._require_fit(self._pieces[rows], misfit, expected.data, noun)
        for factor, kept, values in terms:
            yield self._on_unknowns(factor, is_inside, rows[kept], columns[kept], values, source)

    def _require_fit(
        self, pieces: np.ndarray, misfit: np.ndarray, expected: np.ndarray, noun: str
    ) -> None:
        largest = np.zeros(self._piece_of_cell.max(initial=0) + 1)
        np.maximum.at(largest, pieces, np.abs(expected))
        if anywhere(self.unknowns.comm, (np.abs(misfit) > _MISMATCH * largest[pieces]).any()):
            raise ValueError(
                f"The {noun} does not separate: its terms do not add up to it. Write it as a sum "
                "of products, each of a function of the parameters alone and a part without them. "
                "If it is one, narrow the widest range, since rounding has swamped a term."
            )

    def _on_unknowns(
        self,
        factor: Formula,
        is_inside: np.ndarray,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        source: _Source,
    ) -> Entries:
        table = self._coefficients.table
        places = np.zeros(len(table), dtype=np.int32)
        places[is_inside] = [self._recorder.record(factor, row) for row in table[is_inside]]
        values = values * source.multiples[rows]
        if len(source.form.arguments()) == 2:
            values *= source.multiples[columns]
        cells = np.minimum(self._cells[rows], self._cells[columns])
        return Entries(
            cells, places[self._zones[rows]], source.numbers[rows], source.numbers[columns], values
        )


def holds(form: Any, coefficient: Any) -> bool:
    """Whether something is a UFL form that has a coefficient."""
    return isinstance(form, ufl.Form) and any(
        coefficient is other for other in (*form.coefficients(), *form.constants())
    )


def _combination(weights: np.ndarray, samples: list[np.ndarray]) -> np.ndarray:
    """A sum of multiples of arrays, with zeros where they cancel."""
    total, size = np.zeros((2, len(samples[0])))
    for weight, sample in zip(weights, samples, strict=True):
        if weight:
            total += weight * sample
            size += np.abs(weight * sample)
    return np.where(np.abs(total) > _ROUNDING * size, total, 0)
