"""The *candidates* for interpolation: random points of an integral, with its leaves there.

Every leaf is affine in the parameters, so it is read once for each parameter. Points are drawn by
their positions, and so are the same on any number of ranks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import basix
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx.mesh import Mesh
from ufl import classes

from dolfinx_soc._host import Compiler, compat, geometry
from dolfinx_soc._support import allreduce, deliver, distinct_everywhere, mix
from dolfinx_soc._terms.coefficients import Coefficients
from dolfinx_soc._terms.integrands import Integrand, Leaf
from dolfinx_soc._terms.parameters import coefficients_in

#: Each zone of a site has about so many points or more, however many zones there are.
_LEAST = 8
#: Points are those of a quadrature rule, of no more than this degree.
_HIGHEST_DEGREE = 12


class Domain(NamedTuple):
    """Where one integrand is integrated, on this rank."""

    integrand: Integrand
    degree: int  # of its quadrature
    entities: np.ndarray  # a row for each: a cell; a cell and its facet; or two such pairs
    sites: np.ndarray  # of each


class Candidates(NamedTuple):
    """Some points, at which leaf j of point i is offsets[i, j] + readings[i × leaves + j] · μ."""

    tickets: np.ndarray  # which put them in a random order
    offsets: np.ndarray
    readings: sp.csr_array

    def take(self, points: np.ndarray) -> "Candidates":
        """Some of the points."""
        count = self.offsets.shape[1]
        rows = np.add.outer(points * count, np.arange(count)).ravel()
        return Candidates(self.tickets[points], self.offsets[points], self.readings[rows])

    def leaves(self, mus: np.ndarray) -> list[np.ndarray]:
        """Each leaf for rows of parameters, as (rows, points). One without any has one row."""
        count = self.offsets.shape[1]
        slopes = (self.readings[j::count] for j in range(count))
        return [
            offsets + (own @ mus.T).T if own.nnz else offsets[None]
            for offsets, own in zip(self.offsets.T, slopes, strict=True)
        ]


def gather_candidates(
    domain: Domain, coefficients: Coefficients, compiler: Compiler, owners: np.ndarray, quota: int
) -> dict[int, Candidates]:
    """About so many points of each site, on its owner, given the ranks' ranges of sites."""
    mesh = coefficients.mesh
    points = _reference_points(mesh, domain)
    chosen, numbers, tickets = _draw(mesh, domain, coefficients.zones, len(points), quota)
    reader = _LeafReader(mesh, domain.integrand.leaves, points, compiler)
    entities, rows = np.unique(chosen, return_inverse=True)

    def read(mu: np.ndarray) -> np.ndarray:
        with coefficients.assign(mu, moves_mesh=False):
            return reader(domain.entities[entities])[rows, numbers]

    size = len(coefficients.ranges.low)
    offsets = read(np.zeros(size))
    is_held = coefficients.held_by(coefficients_in(x for x, _ in domain.integrand.leaves))
    nothing = sp.csr_array((1, offsets.size))
    slopes = [
        sp.csr_array((read(np.eye(1, size, i)[0]) - offsets).reshape(1, -1)) if is_in else nothing
        for i, is_in in enumerate(np.pad(is_held, (0, size - len(is_held))))
    ]
    found = Candidates(tickets, offsets, sp.csr_array(sp.vstack(slopes).T))
    sites = domain.sites[chosen]
    parcels = {int(site): found.take(np.flatnonzero(sites == site)) for site in np.unique(sites)}
    by_site: dict[int, list[Candidates]] = {}
    for site, some in deliver(mesh.comm, owners, parcels):
        by_site.setdefault(site, []).append(some)
    return {site: _join(parts) for site, parts in by_site.items()}


def _join(parts: Sequence[Candidates]) -> Candidates:
    tickets, offsets, readings = zip(*parts, strict=True)
    joined = Candidates(np.concatenate(tickets), np.vstack(offsets), sp.vstack(readings, "csr"))
    return joined.take(np.argsort(joined.tickets, kind="stable"))


def _reference_points(mesh: Mesh, domain: Domain) -> np.ndarray:
    """In the reference cell or facet. Both sides of an interior facet agree on its midpoint."""
    width = domain.entities.shape[1]
    cell = mesh.basix_cell()
    if width > 1 and mesh.topology.dim == 1:
        return np.empty((1, 0))
    if width > 1:
        cell = basix.cell.subentity_types(cell)[-2][0]
    degree = 0 if width == 4 else min(domain.degree, _HIGHEST_DEGREE)
    return basix.make_quadrature(cell, degree)[0]


def _draw(
    mesh: Mesh, domain: Domain, zones: np.ndarray, num_points: int, quota: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each chosen point: its entity, its number among the reference points, and its ticket."""
    comm = mesh.comm
    cells = domain.entities[:, ::2]
    keys = np.zeros(cells.shape, dtype=np.uint64)
    vertices = geometry.cell_vertices(mesh, len(zones))
    for x in geometry.lattice_points(mesh):
        keys = mix(keys + x[vertices].sum(axis=1)[cells].astype(np.uint64))
    tickets = mix(keys.sum(axis=1) + domain.entities[:, 1::2].sum(axis=1).astype(np.uint64))

    # A *stratum* is the entities of one site with the same zones, and so the same parameters.
    kinds = (mix(zones[cells]).sum(axis=1) >> np.uint64(34)).astype(np.int64)
    names = (domain.sites.astype(np.int64) << 30) + kinds
    present = distinct_everywhere(comm, names)
    strata = np.searchsorted(present, names)
    counts = allreduce(comm, np.bincount(strata, minlength=len(present)))
    shares = np.maximum(quota / np.bincount(present >> 30)[present >> 30], _LEAST) / counts
    chosen = np.flatnonzero(tickets * 2.0**-64 < shares[strata])
    repeats = np.minimum(np.ceil(shares[strata[chosen]]), num_points).astype(int)
    chosen = chosen.repeat(repeats)
    turns = np.arange(len(chosen)) - np.searchsorted(chosen, chosen)
    numbers = ((tickets[chosen] % np.uint64(num_points)).astype(int) + turns) % num_points
    return chosen, numbers, mix(tickets[chosen] + turns.astype(np.uint64))


class _LeafReader:
    """Evaluates leaves at reference points. Making it is collective."""

    def __init__(self, mesh: Mesh, leaves: Sequence[Leaf], points: np.ndarray, compiler: Compiler):
        self._mesh = mesh
        self._sides = np.array([side for _, side in leaves], dtype=int)
        # The coordinate ties the expression to the mesh, even if it has only constants.
        expressions = [*(x for x, _ in leaves), ufl.SpatialCoordinate(mesh)[0]]
        self._is_at_ends = points.shape[1] == 0
        if self._is_at_ends:  # the facets of intervals, which an expression takes as cells' points
            points = np.array([[0.0], [1.0]])
            tangent = classes.Jacobian(mesh)[:, 0]
            along = {ufl.FacetNormal(mesh): tangent / ufl.sqrt(ufl.dot(tangent, tangent))}
            given = expressions
            expressions = [ufl.replace(x, along) for x in given]
            self._is_normal = np.array([x != y for x, y in zip(given, expressions, strict=True)])
        vector = compat.with_facet_tables(ufl.as_vector(expressions), mesh)
        self._expression = compiler.expression(vector, points, mesh)

    def __call__(self, entities: np.ndarray) -> np.ndarray:
        """The leaves' present values, with the axes (entities, points, leaves)."""
        sides = np.split(entities, max(entities.shape[1] // 2, 1), axis=1)
        first, *second = (self._on_side(side)[..., :-1] for side in sides)
        return np.where(self._sides, second[0], first) if second else first

    def _on_side(self, entities: np.ndarray) -> np.ndarray:
        if entities.shape[1] == 2 and not self._is_at_ends:
            return compat.evaluate(self._expression, self._mesh, entities)
        values = compat.evaluate(self._expression, self._mesh, entities[:, 0])
        if not self._is_at_ends:
            return values
        ends = entities[:, 1]
        signs = np.where(self._is_normal, 2 * ends[:, None] - 1, 1)
        return (signs * values[np.arange(len(ends)), ends])[:, None]
