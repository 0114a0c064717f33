"""The terms of integrals that do not separate, by empirical interpolation on each coarse cell.

The factors are the integrand's coefficients at a few points, and go on the tape like any others.
The terms are fitted to the user's own form, as DOLFINx assembles it for some dozens of parameters.

Each coarse cell is a site, and so are the facets between each two. All of a facet's entries so get
the same factors, and a penalty on a jump still vanishes where there is none.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree

from dolfinx_soc._fine import Unknowns
from dolfinx_soc._host import compat
from dolfinx_soc._support import agreed, anywhere, distinct_everywhere, from_root, memory
from dolfinx_soc._terms.box import Box
from dolfinx_soc._terms.candidates import Candidates, Domain, gather_candidates
from dolfinx_soc._terms.coefficients import Coefficients
from dolfinx_soc._terms.entries import BrokenDofs, LocalEntries
from dolfinx_soc._terms.features import FeatureFinder, SiteFeatures
from dolfinx_soc._terms.formulas import Formula, Recorder, combine
from dolfinx_soc._terms.integrands import Integrand
from dolfinx_soc._terms.rewriting import lower, scalar_expression
from dolfinx_soc._terms.selection import design, least_squares

#: The types of integrals that can be interpolated.
KINDS = "cell", "exterior_facet", "interior_facet"
#: So many assembled samples are added to the terms at once.
_BATCH = 16
#: Entries that differ from their transposes by this share of the largest do so by rounding.
_ROUNDING = 1e-12
#: What an entry of a term takes at the peak of a build.
_BYTES_PER_ENTRY = 100


class Closeness(NamedTuple):
    """How closely forms are interpolated."""

    cut: float  # the relative error of a coefficient on a site, for the worst parameters
    points: int  # the candidates of each site


class _Layer(NamedTuple):
    """Integrals that are assembled together, since each coarse cell has them on one site only."""

    form: compat.BrokenForm
    order: np.ndarray  # of its entries, by site
    runs: dict[int, slice]  # of each site in that order


class Interpolator:
    """Interpolates forms on one space. Its calls are collective.

    Args:
        unknowns: Of that space.
        coefficients: The parameters.
        recorder: For the factors.

    Attributes:
        dofs: Of the mesh, cut apart between the coarse cells.
    """

    def __init__(self, unknowns: Unknowns, coefficients: Coefficients, recorder: Recorder):
        self._unknowns = unknowns
        self._comm = unknowns.comm
        self._coefficients = coefficients
        self._recorder = recorder
        self._labels = unknowns.labels_with_ghosts().astype(np.int64)
        self.dofs = BrokenDofs(unknowns.V, self._labels)

    def terms(
        self,
        form: ufl.Form,
        kind: str,
        box: Box,
        closeness: Closeness,
        is_operator: bool,
        noun: str,
    ) -> LocalEntries:
        """This rank's entries of a form's integrals of one kind, for parameters in a box."""
        comm = self._comm
        compiled = self._unknowns.compiler(form)
        entities = compat.integration_entities(form, compiled, kind)
        everywhere = np.vstack(list(entities.values()))
        pairs = distinct_everywhere(comm, self._pairs(everywhere))
        with agreed(comm):
            domains = list(self._domains(form, kind, entities, pairs))
        owners = np.linspace(0, len(pairs), comm.size + 1).astype(int)
        gather = partial(gather_candidates, owners=owners, quota=closeness.points)
        candidates = [gather(x, self._coefficients, self._unknowns.compiler) for x in domains]
        integrands = [domain.integrand for domain in domains]
        finder = FeatureFinder(comm, integrands, candidates, is_operator, noun)
        mus, sites = finder.find(box, closeness.cut)
        if not sites:
            return LocalEntries.join([])

        chosen = from_root(comm, design, [own.table for own in sites.values()])
        fits = {s: least_squares(x.table[chosen]) * x.weights[chosen] for s, x in sites.items()}
        layers = [self._layer(form, compiled, kind, pairs, some) for some in self._colours(pairs)]
        terms = self._fit(layers, fits, mus[chosen], noun)
        places = {site: self._record(integrands, own) for site, own in sites.items()}
        found = []
        for layer, own in zip(layers, terms, strict=True):
            while own:
                site, values = own.popitem()
                numbers, entries = values.nonzero()
                where = layer.order[layer.runs[site]][entries]
                rows = layer.form.rows[where]
                columns = layer.form.columns[where]
                found.append(
                    LocalEntries(places[site][numbers], rows, columns, values[values != 0])
                )
        return LocalEntries.join(found)

    def _pairs(self, entities: np.ndarray) -> np.ndarray:
        """For each row of entities, one number for the coarse cells on its one or two sides."""
        sides = self._labels[entities[:, ::2]]
        return sides.min(axis=1) * self._unknowns.num_cells + sides.max(axis=1)

    def _domains(
        self, form: ufl.Form, kind: str, entities: dict[int, np.ndarray], pairs: np.ndarray
    ) -> Iterator[Domain]:
        displacement = self._coefficients.displacement
        for integral in lower(form).integrals_by_type(kind):
            tags = integral.subdomain_id()
            tags = list(entities) if tags == "everywhere" else np.atleast_1d(tags).tolist()
            own = np.vstack([entities[tag] for tag in tags])
            integrand = integral.integrand()
            degree = integral.metadata().get("quadrature_degree", -1)
            degree = estimate_total_polynomial_degree(integrand) if degree < 0 else degree
            if displacement:
                integrand = displacement.pull_back(integrand, kind)
            sites = np.searchsorted(pairs, self._pairs(own))
            yield Domain(Integrand(scalar_expression(integrand)), degree, own, sites)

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
        broken = compat.BrokenForm(form, compiled, maps, self.dofs.dofmap, is_kept)
        of_entry = sites[self.dofs.labels[broken.rows]]
        order = np.argsort(of_entry, kind="stable")
        present, starts, lengths = np.unique(of_entry[order], return_index=True, return_counts=True)
        runs = zip(present.tolist(), map(slice, starts, starts + lengths), strict=True)
        return _Layer(broken, order, dict(runs))

    def _fit(
        self, layers: list[_Layer], fits: dict[int, np.ndarray], mus: np.ndarray, noun: str
    ) -> list[dict[int, np.ndarray]]:
        """For each layer and site, the terms with the axes (terms, entries)."""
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
                with self._coefficients.assign(mu):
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
            integrands[number].record(place, partial(self._leaf, point), self._recorder)
            for number, place, point in site.features
        )
        return np.fromiter(places, np.int32)

    def _leaf(self, point: Candidates, leaf: Any) -> Formula:
        offset = "number", float(point.offsets[0, leaf])
        slopes = point.readings
        own = slice(*slopes.indptr[leaf : leaf + 2])
        if own.start == own.stop:
            return offset
        reading = "place", self._recorder.reading(slopes.indices[own], slopes.data[own])
        return combine("add", reading, offset) if offset[1] else reading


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
