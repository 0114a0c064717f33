"""A form's *terms*: the matrices or vectors that its factors multiply, coarse cell by coarse cell.

A form with n factors is assembled for n values of the parameters, and its terms follow by
interpolation. So nothing is compiled anew, and the terms keep the form's own quadrature. The mesh
is cut apart between zones, so that each assembly serves all the regions at once.
"""

from collections.abc import Container, Iterator, Sequence
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type

from dolfinx_soc._fine import Unknowns
from dolfinx_soc._host import broken_form
from dolfinx_soc._support import agreed, anywhere, memory
from dolfinx_soc._terms.box import Box
from dolfinx_soc._terms.candidates import require_pointwise
from dolfinx_soc._terms.coefficients import Coefficients
from dolfinx_soc._terms.entries import BrokenDofs, DirichletValues, Entries, EntryMap, LocalEntries
from dolfinx_soc._terms.formulas import Recorder, evaluate
from dolfinx_soc._terms.interpolation import KINDS, Closeness, Interpolator, Task
from dolfinx_soc._terms.parameters import coefficients_in, holds
from dolfinx_soc._terms.point_recorder import PointRecorder
from dolfinx_soc._terms.rewriting import scalar_integrals
from dolfinx_soc._terms.separation import NotSeparableError, Separator
from dolfinx_soc._terms.states import States

#: Of the sizes that an entry is computed from, this share is rounding.
_ROUNDING = 1e-14
#: Terms that miss the form by this share do not add up to it.
_MISMATCH = 1e-7
#: A form that only measures errors is interpolated to this relative error.
_CUT_FOR_NORMS = 5e-2


class _Source(NamedTuple):
    """A form to separate."""

    form: ufl.Form
    noun: str  # for messages
    part: broken_form.FormPart  # "cells" also leaves out what couples a mixed element's fields
    is_operator: bool
    without: Container[str] = ()  # the types of integrals that are left out


class _Exact(NamedTuple):
    """Integrals that separate, in some zones."""

    separator: Separator
    factors: list[Any]
    kinds: set[str]
    is_inside: np.ndarray  # for each zone
    part: broken_form.FormPart


class TermAssembler:
    """Assembles the terms of forms on one space. Types of integrals that separate are exact.

    Args:
        unknowns: Of that space.
        coefficients: The parameters.
        dirichlet: The values of the conditions.
        closeness: For what does not separate.

    Attributes:
        recorder: Of the factors.
        points: Puts those that are interpolated on it.
        entry_map: Takes entries to the unknowns, with those Dirichlet values.
        has_interpolated: Whether any form so far has not separated.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        coefficients: Coefficients,
        dirichlet: DirichletValues,
        closeness: Closeness,
    ):
        self.unknowns = unknowns
        self.coefficients = coefficients
        self.dirichlet = dirichlet
        self._closeness = closeness
        self.recorder = Recorder(len(coefficients.ranges.low))
        self.points = PointRecorder(self.recorder)
        self.entry_map = EntryMap(unknowns, dirichlet, self.recorder)
        self.has_interpolated = False
        self._loads: dict[ufl.Form, Entries] = {}
        self._num_zones = len(coefficients.table)
        self._pieces = unknowns.labels_with_ghosts().astype(np.int64) * self._num_zones
        self._pieces += coefficients.zones
        self._variables = Box.plain(*coefficients.variable_ranges())

    @property
    def box(self) -> Box:
        """The parameters' ranges, with the landmarks of all the forms so far."""
        ranges = self.coefficients.ranges
        landmarks = [self._variables.landmarks[i] for i in self.coefficients.variable_of]
        plain = Box.plain(ranges.low, ranges.high)._replace(normal=ranges.normal)
        return plain.with_landmarks(landmarks)

    def varies(self, load: Any) -> bool:
        """Whether a load is a UFL form that has any parameter, or whose mesh moves."""
        if not isinstance(load, ufl.Form) or load.empty():
            return False
        coefficients = self.coefficients
        is_held = any(holds(load, coefficient) for coefficient in coefficients.first_variables)
        return is_held or coefficients.displacement is not None

    def entries(self, form: ufl.Form, noun: str, is_operator: bool = False) -> Entries:
        """This rank's integrals of a linear or bilinear form, which messages call by a noun."""
        source = _Source(form, noun, "within", is_operator)
        if len(form.arguments()) == 2:
            return self._on_unknowns(source, self.entry_map)
        if form not in self._loads:  # an output is often an input again
            self._loads[form] = self._on_unknowns(source, self.entry_map)
        return self._loads[form]

    def entries_at(self, states: States, forms: Sequence[ufl.Form]) -> list[Entries]:
        """This rank's integrals of some forms that hold the unknown, interpolated at states."""
        unknown = self.coefficients.unknown
        reading = [x for form in forms for x in form.integrals() if holds(ufl.Form([x]), unknown)]
        kinds = sorted({x.integral_type() for x in reading})
        with agreed(self.unknowns.comm):
            alike = [x for form in forms for x in form.integrals() if x.integral_type() in kinds]
            require_pointwise(ufl.Form(alike), self.coefficients.mesh, "residual")
        sources = (_Source(form, "residual", "within", True, kinds) for form in forms)
        found = [[self._on_unknowns(source, self.entry_map)] for source in sources]
        task = Task(self._closeness, True, "residual")
        for kind in kinds:
            chosen = [i for i, form in enumerate(forms) if form.integrals_by_type(kind)]
            terms = self._interpolator.terms([forms[i] for i in chosen], kind, states, task)
            for i in chosen:
                pair = _unbroken(self._interpolator.dofs, 1, terms.pop(0), "within")
                found[i].append(self.entry_map.on_unknowns(*pair, len(forms[i].arguments()) == 2))
        return [Entries.join(some) for some in found]

    def principal_entries(self, form: ufl.Form, dirichlet: DirichletValues) -> Entries:
        """A form's integrals over cells, for other Dirichlet values, within each field."""
        entry_map = EntryMap(self.unknowns, dirichlet, self.recorder)
        return self._on_unknowns(_Source(form, "form", "cells", True), entry_map)

    def local_entries(self, form: ufl.Form, noun: str) -> LocalEntries:
        """This rank's integrals of a linear form, on its local degrees of freedom."""
        found = self._terms(_Source(form, noun, "within", False))
        return LocalEntries.join([entries for _, entries in found])

    @cached_property
    def _dofs(self) -> BrokenDofs:
        return BrokenDofs(self.unknowns.V, self._pieces)

    @cached_property
    def _interpolator(self) -> Interpolator:
        return Interpolator(self.unknowns, self.coefficients, self.points)

    def _on_unknowns(self, source: _Source, entry_map: EntryMap) -> Entries:
        is_matrix = len(source.form.arguments()) == 2
        found = self._terms(source)
        return Entries.join([entry_map.on_unknowns(*pair, is_matrix) for pair in found])

    def _terms(self, source: _Source) -> Iterator[tuple[np.ndarray, LocalEntries]]:
        """Entries on the local degrees of freedom, and the coarse cell of each."""
        comm = self.unknowns.comm
        with agreed(comm):
            integrals = scalar_integrals(source.form)
            integrals = [x for x in integrals if x.integral_type() not in source.without]
            integrals = [
                x for x in integrals if source.part != "cells" or x.integral_type() == "cell"
            ]
            kinds = sorted({x.integral_type() for x in integrals})
            others = [kind for kind in kinds if not self._separates(source, integrals, kind)]
            exact = self._plan(source, [x for x in integrals if x.integral_type() not in others])
        for some in exact:
            for entries in self._separate(source, some):
                yield _unbroken(self._dofs, self._num_zones, entries, source.part)
        closeness = self._closeness
        if source.part == "cells":
            closeness = closeness._replace(cut=max(closeness.cut, _CUT_FOR_NORMS))
        for kind in others:
            self.has_interpolated = True
            task = Task(closeness, source.is_operator, source.noun)
            (entries,) = self._interpolator.terms([source.form], kind, self.box, task)
            yield _unbroken(self._interpolator.dofs, 1, entries, source.part)

    def _separates(self, source: _Source, integrals: Sequence[ufl.Integral], kind: str) -> bool:
        """Whether the integrals of one type do. They are refused if they cannot be interpolated."""
        coefficients = self.coefficients
        own = [x for x in integrals if x.integral_type() == kind]
        held = coefficients_in(x.integrand() for x in own)
        try:
            self._plan(source, own)
            if coefficients.displacement or any(c in coefficients.bases for c in held):
                raise NotSeparableError(f"The {source.noun} has a `basis` or a `displacement`.")
        except NotSeparableError as error:
            specials = (f for x in own for f in extract_type(x, classes.BesselFunction))
            is_special = coefficients.held_by(coefficients_in(specials)).any()
            domains = {x.ufl_domain() for x in integrals}
            domains.update(*(ufl.domain.extract_domains(x.integrand()) for x in integrals))
            if is_special or kind not in KINDS or domains != {coefficients.mesh.ufl_domain()}:
                raise ValueError(
                    f"{error} It cannot be interpolated, as no form can that has several meshes, "
                    "an integral over vertices or ridges, or a Bessel function of a parameter."
                ) from None
            return False
        return True

    def _plan(self, source: _Source, integrals: Sequence[ufl.Integral]) -> list[_Exact]:
        """The factors of some integrals. It notes their landmarks, and does not communicate."""
        if not integrals:
            return []
        coefficients = self.coefficients
        held = {
            c: variable
            for c, variable in coefficients.first_variables.items()
            if holds(source.form, c) and c not in coefficients.bases
        }
        # Where a function's cells are not tagged, it is no parameter.
        is_tagged = coefficients.table[:, list(held.values())] >= 0
        patterns, pattern_of_zone = np.unique(is_tagged, axis=0, return_inverse=True)
        tasks = [
            (
                integrals,
                dict(compress(held.items(), pattern)),
                pattern_of_zone.ravel() == i,
                source.part,
            )
            for i, pattern in enumerate(patterns)
        ]
        if facets := [x for x in integrals if x.integral_type() == "interior_facet"]:
            tasks.append((facets, held, np.ones(self._num_zones, dtype=bool), "between"))
        names = dict(zip(coefficients.first_variables, coefficients.ranges.names, strict=False))
        found = []
        for own, variables, is_inside, part in tasks:
            separator = Separator(own, variables, self._variables, names, source.noun)
            self._variables = separator.box
            kinds = {x.integral_type() for x in own}
            found.append(_Exact(separator, separator.factors(), kinds, is_inside, part))
        return found

    def _separate(self, source: _Source, exact: _Exact) -> Iterator[LocalEntries]:
        """The terms of some of a form's integrals, on the broken degrees of freedom."""
        form, noun, *_ = source
        separator, factors, kinds, is_inside, part = exact
        coefficients = self.coefficients
        comm = self.unknowns.comm
        compiler = self.unknowns.compiler
        with agreed(comm):
            points, weights = separator.interpolation(factors)
        is_kept = broken_form.taking(
            np.where(is_inside[coefficients.zones], self._pieces, -1), part, kinds
        )
        broken = broken_form.BrokenForm(
            form, compiler(form), compiler.entity_maps, self._dofs.dofmap, is_kept
        )

        def assemble(mu: np.ndarray) -> np.ndarray:
            with coefficients.assign(mu):
                values = broken.assemble()
            if anywhere(comm, not np.isfinite(values).all()):
                raise ValueError(
                    f"The {noun} is not finite. Look for NaN, inf or a division by zero in it."
                )
            return values

        trial = Box.plain(coefficients.ranges.low, coefficients.ranges.high).trial_point()
        expected = assemble(trial)
        job = f"Separating {len(factors)} terms"
        memory.require(comm, 8.0 * (len(factors) + 8) * len(expected), job, "Use fewer constants")
        samples = [assemble(point[coefficients.variable_of]) for point in points]
        pieces = self._dofs.labels[broken.rows]
        zones = pieces % self._num_zones
        misfit = expected.copy()
        terms = []
        for factor, own in zip(factors, weights, strict=True):
            values = _combination(own, samples)
            misfit -= values * np.nan_to_num(evaluate(factor, trial[coefficients.table]))[zones]
            kept = np.flatnonzero(values)
            terms.append((factor, kept, values[kept]))
        self._require_fit(pieces, misfit, expected, noun)
        for factor, kept, values in terms:
            places = np.zeros(self._num_zones, dtype=np.int32)
            places[is_inside] = [
                self.recorder.record(factor, x) for x in coefficients.table[is_inside]
            ]
            yield LocalEntries(places[zones[kept]], broken.rows[kept], broken.columns[kept], values)

    def _require_fit(
        self, pieces: np.ndarray, misfit: np.ndarray, expected: np.ndarray, noun: str
    ) -> None:
        largest = np.zeros(self._pieces.max(initial=0) + 1)
        np.maximum.at(largest, pieces, np.abs(expected))
        if anywhere(self.unknowns.comm, (np.abs(misfit) > _MISMATCH * largest[pieces]).any()):
            raise ValueError(
                f"The {noun} does not separate: its terms do not add up to it. Write it as a sum "
                "of products, each of a function of the parameters alone and a part without them. "
                "If it is one, narrow the widest range, since rounding has swamped a term."
            )


def _unbroken(
    dofs: BrokenDofs, num_zones: int, entries: LocalEntries, part: broken_form.FormPart
) -> tuple[np.ndarray, LocalEntries]:
    """The coarse cells of entries on broken degrees of freedom; and them, on the local ones."""
    if part == "cells":
        is_own = dofs.fields[entries.rows] == dofs.fields[entries.columns]
        entries = LocalEntries(*(array[is_own] for array in entries))
    cells = (dofs.labels // num_zones).astype(np.int32)
    local = dofs.dofs.astype(np.int32)
    moved = entries._replace(rows=local[entries.rows], columns=local[entries.columns])
    return np.minimum(cells[entries.rows], cells[entries.columns]), moved


def _combination(weights: np.ndarray, samples: list[np.ndarray]) -> np.ndarray:
    """A sum of multiples of arrays, with zeros where they cancel."""
    total, size = np.zeros((2, len(samples[0])))
    for weight, sample in zip(weights, samples, strict=True):
        if weight:
            total += weight * sample
            size += np.abs(weight * sample)
    return np.where(np.abs(total) > _ROUNDING * size, total, 0)
