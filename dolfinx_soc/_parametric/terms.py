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

from dolfinx_soc._fine import Unknowns, distinct_pairs, require_finite_matrix
from dolfinx_soc._host import compat
from dolfinx_soc._parametric.factors import Factor, Recorder, evaluate
from dolfinx_soc._parametric.parameters import Coefficients, interpolate
from dolfinx_soc._parametric.separation import Separator, scalar_integrals
from dolfinx_soc._support import agreed, anywhere, memory

#: In place of an unknown, the weight of the Dirichlet values.
LIFTING = -1
#: Of the sizes that an entry is computed from, this share is rounding.
_ROUNDING = 1e-14
#: Terms that miss the form by this share do not add up to it.
_MISMATCH = 1e-7
#: The random points that tell factors apart, for each variable.
_POINTS_PER_VARIABLE = 2
#: And so many besides.
_SPARE_POINTS = 200


class Entries(NamedTuple):
    """Some entries of terms, which may repeat. Those of a vector have their row as their column."""

    cells: np.ndarray  # a coarse cell that has both the row and the column
    factors: np.ndarray  # their places on the tape
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def numbers_of_dofs(unknowns: Unknowns, dirichlet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each local degree of freedom as a multiple of an unknown or of the lifting: which, and it."""
    counted = unknowns.function(unknowns.start + 1.0 + np.arange(unknowns.size))
    multiples = unknowns.function(np.ones(unknowns.size), dirichlet)
    return counted.x.array.astype(np.int32) - 1, multiples.x.array.copy()


class TermAssembler:
    """Assembles the terms of forms on one space.

    Args:
        unknowns: Of that space.
        coefficients: The parameters.
        dirichlet: The values on the owned degrees of freedom.
        recorder: For the factors.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        coefficients: Coefficients,
        dirichlet: np.ndarray,
        recorder: Recorder,
    ):
        self._unknowns = unknowns
        self._coefficients = coefficients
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
        self._numbers, self._multiples = (x[dofs] for x in numbers_of_dofs(unknowns, dirichlet))
        self._points = _trial_points(*coefficients.variable_ranges())

    def entries(self, form: ufl.Form) -> Iterator[Entries]:
        """This rank's integrals of a linear or bilinear form."""
        coefficients = self._coefficients
        comm = self._unknowns.comm
        compiled = self._unknowns.compiler(form)
        held = {c: v for c, v in coefficients.first_variables.items() if holds(form, c)}
        names = dict(zip(coefficients.first_variables, coefficients.ranges.names, strict=True))
        with agreed(comm):
            integrals = scalar_integrals(form)
        # Where a function's cells are not tagged, it is no parameter.
        is_tagged = coefficients.table[:, list(held.values())] >= 0
        patterns, pattern_of_zone = np.unique(is_tagged, axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            variables = {c: v for (c, v), is_in in zip(held.items(), pattern, strict=True) if is_in}
            separator = Separator(variables, names, self._points)
            is_inside = pattern_of_zone.ravel() == number
            yield from self._separate(form, compiled, separator, integrals, is_inside, "within")
        if facets := [i for i in integrals if i.integral_type() == "interior_facet"]:
            everywhere = np.ones(len(coefficients.table), dtype=bool)
            separator = Separator(held, names, self._points)
            yield from self._separate(form, compiled, separator, facets, everywhere, "between")

    def _separate(
        self,
        form: ufl.Form,
        compiled: fem.Form,
        separator: Separator,
        integrals: Sequence[ufl.Integral],
        is_inside: np.ndarray,
        part: compat.Part,
    ) -> Iterator[Entries]:
        coefficients = self._coefficients
        comm = self._unknowns.comm
        with agreed(comm):
            factors = separator.factors(integrals)
            points, weights = separator.interpolation(factors)
        labels = np.where(is_inside[coefficients.zones], self._piece_of_cell, -1)

        def assemble(mu: np.ndarray) -> Any:
            maps = self._unknowns.compiler.entity_maps
            with coefficients.assign(mu):
                matrix = compat.assemble_broken(form, compiled, maps, self._dofmap, labels, part)
            require_finite_matrix(comm, matrix.data)
            return matrix

        trial = coefficients.ranges.at(
            np.random.default_rng(0).random(len(coefficients.variable_of))
        )
        expected = assemble(trial).tocoo()
        rows = expected.row
        columns = expected.col if len(form.arguments()) == 2 else expected.row
        job = f"Separating {len(factors)} terms"
        memory.require(comm, 8.0 * (len(factors) + 8) * len(rows), job, "Use fewer constants")
        samples = [assemble(point[coefficients.variable_of]).data for point in points]
        zones = self._zones[rows]
        misfit = expected.data.copy()
        terms = []
        for factor, own in zip(factors, weights, strict=True):
            values = _combination(own, samples)
            misfit -= values * np.nan_to_num(evaluate(factor, trial[coefficients.table]))[zones]
            kept = np.flatnonzero(values)
            terms.append((factor, kept, values[kept]))
        self._require_fit(self._pieces[rows], misfit, expected.data)
        for factor, kept, values in terms:
            yield self._on_unknowns(factor, is_inside, rows[kept], columns[kept], values, form)

    def _require_fit(self, pieces: np.ndarray, misfit: np.ndarray, expected: np.ndarray) -> None:
        largest = np.zeros(self._piece_of_cell.max(initial=0) + 1)
        np.maximum.at(largest, pieces, np.abs(expected))
        if anywhere(self._unknowns.comm, (np.abs(misfit) > _MISMATCH * largest[pieces]).any()):
            raise ValueError(
                "The form does not separate: its terms do not add up to it. Write it as a sum of "
                "products, each of a function of the parameters alone and a part without them. If "
                "it is one, narrow the widest range, since rounding has swamped a term."
            )

    def _on_unknowns(
        self,
        factor: Factor,
        is_inside: np.ndarray,
        rows: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        form: ufl.Form,
    ) -> Entries:
        table = self._coefficients.table
        places = np.zeros(len(table), dtype=np.int32)
        places[is_inside] = [self._recorder.record(factor, row) for row in table[is_inside]]
        values = values * self._multiples[rows]
        if len(form.arguments()) == 2:
            values *= self._multiples[columns]
        cells = np.minimum(self._cells[rows], self._cells[columns])
        return Entries(
            cells, places[self._zones[rows]], self._numbers[rows], self._numbers[columns], values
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


def _trial_points(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """All variables low, then each alone high, and then random ones.

    From the first, an affine form's terms come with no cancellation, however wide the ranges are.
    """
    count = len(low)
    random = np.random.default_rng(0).random((_SPARE_POINTS + _POINTS_PER_VARIABLE * count, count))
    return interpolate(
        low, high, np.vstack([np.zeros(count), np.eye(count), np.ones(count), random])
    )
