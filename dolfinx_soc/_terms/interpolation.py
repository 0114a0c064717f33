"""The terms of integrals that do not separate, by empirical interpolation on each coarse cell.

The factors are the integrand's coefficients at a few points, and go on the tape like any others.
The terms are fitted to the user's own form, as DOLFINx assembles it for some dozens of parameters.

Each coarse cell is a site, and so are the facets between each two. All of a facet's entries so get
the same factors, and a penalty on a jump still vanishes where there is none.
"""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree

from dolfinx_soc._fine import Unknowns
from dolfinx_soc._host import broken_form, compat
from dolfinx_soc._support import agreed, anywhere, distinct_everywhere, from_root, memory
from dolfinx_soc._terms.box import Box
from dolfinx_soc._terms.candidates import Domain, gather_candidates
from dolfinx_soc._terms.coefficients import Coefficients
from dolfinx_soc._terms.entries import BrokenDofs, LocalEntries
from dolfinx_soc._terms.features import FeatureFinder, SiteFeatures
from dolfinx_soc._terms.integrands import Integrand
from dolfinx_soc._terms.point_recorder import PointRecorder
from dolfinx_soc._terms.rewriting import lower, scalar_expression
from dolfinx_soc._terms.selection import design, least_squares
from dolfinx_soc._terms.states import States

#: The types of integrals that can be interpolated.
KINDS = "cell", "exterior_facet", "interior_facet"
#: The number of assembled samples that are added to the terms at once.
_BATCH = 16
#: Entries that differ from their transposes by this share of the largest do so by rounding.
_ROUNDING = 1e-12
#: What an entry of a term takes at the peak of a build.
_BYTES_PER_ENTRY = 100


class Closeness(NamedTuple):
    """How closely forms are interpolated."""

    cut: float  # the relative error of a coefficient on a site, for the worst parameters
    points: int  # the candidates of each site


class Task(NamedTuple):
    """What to interpolate some forms for."""

    closeness: Closeness
    is_operator: bool  # whether a soft place of a bilinear form counts as much as a stiff one
    noun: str  # for messages


class _Layer(NamedTuple):
    """Integrals that are assembled together, since each coarse cell has them on one site only."""

    form: broken_form.BrokenForm
    order: np.ndarray  # of its entries, by site
    runs: dict[int, slice]  # of each site in that order


class Interpolator:
    """Interpolates forms on one space. Its calls are collective.

    Args:
        unknowns: Of that space.
        coefficients: The parameters.
        points: Records the factors.

    Attributes:
        dofs: Of the mesh, cut apart between the coarse cells.
    """

    def __init__(self, unknowns: Unknowns, coefficients: Coefficients, points: PointRecorder):
        self._unknowns = unknowns
        self._comm = unknowns.comm
        self._coefficients = coefficients
        self._points = points
        self._labels = unknowns.labels_with_ghosts().astype(np.int64)
        self.dofs = BrokenDofs(unknowns.V, self._labels)

    def terms(
        self, forms: Sequence[ufl.Form], kind: str, source: Box | States, task: Task
    ) -> list[LocalEntries]:
        """This rank's entries of some forms' integrals of one kind, which share their factors.

        The forms are interpolated for the parameters in a box, or for mixtures of some states.
        """
        comm = self._comm
        unknowns = self._unknowns
        states = source
        if isinstance(states, Box):
            states = States.without_solutions(unknowns, self._coefficients, None)
        compiled = [unknowns.compiler(form) for form in forms]
        entities = [
            compat.integration_entities(*x, kind) for x in zip(forms, compiled, strict=True)
        ]
        everywhere = np.vstack([some for own in entities for some in own.values()])
        pairs = distinct_everywhere(comm, self._pairs(everywhere))
        domains = []
        are_operators = []
        with agreed(comm):
            for form, own in zip(forms, entities, strict=True):
                for integrand, degree, some in integrands_of(form, kind, own, self._coefficients):
                    of_entity = np.searchsorted(pairs, self._pairs(some))
                    domains.append(
                        Domain(Integrand(scalar_expression(integrand)), degree, some, of_entity)
                    )
                    are_operators.append(task.is_operator and len(form.arguments()) == 2)
        owners = np.linspace(0, len(pairs), comm.size + 1).astype(int)
        candidates = [gather_candidates(x, states, owners, task.closeness.points) for x in domains]
        integrands = [domain.integrand for domain in domains]
        finder = FeatureFinder(comm, integrands, candidates, are_operators, task.noun)
        points, sites = finder.find(source, task.closeness.cut)
        if not sites:
            return [LocalEntries.join([]) for _ in forms]

        chosen = from_root(comm, design, [own.table for own in sites.values()])
        fits = {s: least_squares(x.table[chosen]) * x.weights[chosen] for s, x in sites.items()}
        places = {site: self._record(integrands, own) for site, own in sites.items()}
        colours = self._colours(pairs)
        found = []
        for pair in zip(forms, compiled, strict=True):
            layers = [self._layer(*pair, kind, pairs, some) for some in colours]
            terms = self._fit(layers, fits, points[chosen], states, task.noun)
            found.append(LocalEntries.join(list(_entries(layers, terms, places))))
        return found

    def _pairs(self, entities: np.ndarray) -> np.ndarray:
        """For each row of entities, one number for the coarse cells on its one or two sides."""
        sides = self._labels[entities[:, ::2]]
        return sides.min(axis=1) * self._unknowns.num_cells + sides.max(axis=1)

    def _colours(self, pairs: np.ndarray) -> list[np.ndarray]:
        """Sets of sites that have no coarse cell in common, as each cell's site or -1."""
        num_cells = self._unknowns.num_cells
        colours: list[np.ndarray] = []
        for site, cells in enumerate(np.transpose(np.divmod(pairs, num_cells))):
            free = next(i for i in count() if i == len(colours) or (colours[i][cells] < 0).all())
            if free == len(colours):
                colours.append(np.full(num_cells, -1))
            colours[free][cells] = site
        return colours

    def _layer(
        self, form: ufl.Form, compiled: fem.Form, kind: str, pairs: np.ndarray, sites: np.ndarray
    ) -> _Layer:
        def is_kept(name: str, cells: np.ndarray) -> np.ndarray:
            own = np.searchsorted(pairs, self._pairs(cells.repeat(2, axis=1)))
            return (name == kind) & (sites[self._labels[cells[:, 0]]] == own)

        maps = self._unknowns.compiler.entity_maps
        broken = broken_form.BrokenForm(form, compiled, maps, self.dofs.dofmap, is_kept)
        of_entry = sites[self.dofs.labels[broken.rows]]
        order = np.argsort(of_entry, kind="stable")
        present, starts, lengths = np.unique(of_entry[order], return_index=True, return_counts=True)
        runs = zip(present.tolist(), map(slice, starts, starts + lengths), strict=True)
        return _Layer(broken, order, dict(runs))

    def _fit(
        self,
        layers: list[_Layer],
        fits: dict[int, np.ndarray],
        mus: np.ndarray,
        states: States,
        noun: str,
    ) -> list[dict[int, np.ndarray]]:
        """Fit the terms to assembled samples: for each layer and site, as (terms, entries)."""
        shapes = [
            {s: (len(fits[s]), run.stop - run.start) for s, run in layer.runs.items() if s in fits}
            for layer in layers
        ]
        nbytes = _BYTES_PER_ENTRY * sum(a * b for own in shapes for a, b in own.values())
        cure = "Use a coarser mesh, narrower ranges, a finer `partition` or a larger `tol`"
        memory.require(self._comm, nbytes, f"Interpolating the {noun}", cure)
        terms = [{site: np.zeros(shape) for site, shape in own.items()} for own in shapes]
        samples = [np.empty((min(_BATCH, len(mus)), len(layer.order))) for layer in layers]
        for start in range(0, len(mus), _BATCH):
            batch = mus[start : start + _BATCH]
            for i, mu in enumerate(batch):
                with states.assign(mu):
                    for layer, rows in zip(layers, samples, strict=True):
                        rows[i] = layer.form.assemble()[layer.order]
                if anywhere(self._comm, not all(np.isfinite(rows[i]).all() for rows in samples)):
                    raise ValueError(
                        f"The {noun} is not finite. Look for NaN, inf or a division by zero in it."
                    )
            for layer, rows, own in zip(layers, samples, terms, strict=True):
                for site, values in own.items():
                    weights = fits[site][:, start : start + _BATCH]
                    values += weights @ rows[: len(batch), layer.runs[site]]
        for layer, rows, own in zip(layers, samples, terms, strict=True):
            _symmetrize(layer, rows.sum(axis=0), own)
        return terms

    def _record(self, integrands: Sequence[Integrand], site: SiteFeatures) -> np.ndarray:
        """The places of a site's factors on the tape."""
        places = (
            self._points.record(integrands[number], place, point, 0)
            for number, place, point in site.features
        )
        return np.fromiter(places, np.int32)


def integrands_of(
    form: ufl.Form, kind: str, entities: dict[int, np.ndarray], coefficients: Coefficients
) -> Iterator[tuple[Any, int, np.ndarray]]:
    """Each of a form's integrands of one kind on the mesh as it is, its degree and its entities."""
    displacement = coefficients.displacement
    for integral in lower(form).integrals_by_type(kind):
        tags = integral.subdomain_id()
        tags = list(entities) if tags == "everywhere" else np.atleast_1d(tags).tolist()
        integrand = integral.integrand()
        degree = integral.metadata().get("quadrature_degree", -1)
        degree = estimate_total_polynomial_degree(integrand) if degree < 0 else degree
        if displacement:
            integrand = displacement.pull_back(integrand, kind)
        yield integrand, degree, np.vstack([entities[tag] for tag in tags])


def _entries(
    layers: list[_Layer], terms: list[dict[int, np.ndarray]], places: dict[int, np.ndarray]
) -> Iterator[LocalEntries]:
    """The entries of each layer's fitted terms, which it uses up."""
    for layer, own in zip(layers, terms, strict=True):
        while own:
            site, values = own.popitem()
            numbers, entries = values.nonzero()
            where = layer.order[layer.runs[site]][entries]
            rows = layer.form.rows[where]
            columns = layer.form.columns[where]
            yield LocalEntries(places[site][numbers], rows, columns, values[values != 0])


def _symmetrize(layer: _Layer, sample: np.ndarray, terms: dict[int, np.ndarray]) -> None:
    """Make a site's terms symmetric if a sample is. Fitting magnifies the rounding between them."""
    for site, values in terms.items():
        run = layer.runs[site]
        rows, columns = (x[layer.order[run]] for x in (layer.form.rows, layer.form.columns))
        transposed = np.empty(len(rows), dtype=int)
        transposed[np.lexsort((columns, rows))] = np.lexsort((rows, columns))
        own = sample[run]
        if abs(own - own[transposed]).max() <= _ROUNDING * abs(own).max():
            values += values[:, transposed]
            values /= 2
