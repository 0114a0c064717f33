"""The *candidates* for interpolation: random points of an integral, with its leaves there.

Every leaf is affine in the parameters and the solution, so it is read once for each parameter.
Points are drawn by their positions, and so are the same on any number of ranks.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import basix
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms.analysis import extract_type

from dolfinx_soc._host import geometry
from dolfinx_soc._support import (
    Exchange,
    allreduce,
    deliver,
    distinct,
    distinct_everywhere,
    mix,
)
from dolfinx_soc._terms.coefficients import Coefficients
from dolfinx_soc._terms.integrands import Integrand
from dolfinx_soc._terms.leaves import LeafReader, leaf_taps
from dolfinx_soc._terms.parameters import coefficients_in
from dolfinx_soc._terms.states import States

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
    """Some points. Row i × leaves + j of each matrix is for leaf j of point i.

    That leaf is offsets[i, j] + readings · μ + taps · x, for a solution x on the unknowns.
    """

    tickets: np.ndarray  # which put them in a random order
    weights: np.ndarray  # of the quadrature, on the reference cell or facet
    offsets: np.ndarray
    readings: sp.csr_array
    taps: sp.csr_array

    def take(self, points: np.ndarray) -> "Candidates":
        """The points with some indices."""
        count = self.offsets.shape[1]
        rows = np.add.outer(points * count, np.arange(count)).ravel()
        tickets, weights, offsets = (x[points] for x in self[:3])
        return Candidates(tickets, weights, offsets, self.readings[rows], self.taps[rows])

    def leaves(self, mus: np.ndarray, tapped: np.ndarray | None = None) -> list[np.ndarray]:
        """Each leaf for rows of parameters, as (rows, points). One that never varies has one row.

        If the points have taps, their values are `tapped`, with a column for each row.
        """
        count = self.offsets.shape[1]
        are_read, are_tapped = (
            np.diff(x.indptr).reshape(self.offsets.shape).any(axis=0)
            for x in (self.readings, self.taps)
        )
        read = self.readings @ mus.T if are_read.any() else None
        found = []
        for j, offsets in enumerate(self.offsets.T):
            leaf = offsets[None]
            for values, is_varying in ((read, are_read[j]), (tapped, are_tapped[j])):
                if is_varying and values is not None:
                    leaf = leaf + values[j::count].T
            found.append(leaf)
        return found


def require_pointwise(form: ufl.Form, mesh: Mesh, noun: str) -> None:
    """Refuse integrals that read the solution, but not at points of one cell of its mesh."""
    integrals = form.integrals()
    domains = {x.ufl_domain() for x in integrals}
    domains.update(*(ufl.domain.extract_domains(x.integrand()) for x in integrals))
    specials = extract_type(form, classes.BesselFunction)
    kinds = {x.integral_type() for x in integrals} - {"cell", "exterior_facet"}
    if kinds or specials or domains != {mesh.ufl_domain()}:
        raise ValueError(
            f"The {noun} is nonlinear in `unknown` on interior facets, vertices or ridges, or has "
            "several meshes or a Bessel function in such a term. Only integrals over the cells and "
            "the boundary of one mesh may be so."
        )


def gather_candidates(
    domain: Domain, states: States, owners: np.ndarray, quota: float
) -> dict[int, Candidates]:
    """About so many points of each site, on its owner, given the ranks' ranges of sites.

    Their readings have a further column for each of the states' solutions, with their taps' values.
    """
    coefficients = states.coefficients
    unknowns = states.unknowns
    mesh = coefficients.mesh
    points, weights = _reference_points(mesh, domain)
    prominence = states.prominence(domain.entities[:, 0], domain.sites)
    chosen, numbers, tickets = _draw(
        mesh, domain, coefficients.zones, len(points), quota, prominence
    )
    leaves = domain.integrand.leaves
    reader = LeafReader(mesh, leaves, points, unknowns.compiler)
    entities, rows = np.unique(chosen, return_inverse=True)

    def read(mu: np.ndarray) -> np.ndarray:
        with states.assign(mu, moves_mesh=False):
            return reader(domain.entities[entities])[rows, numbers]

    size = len(coefficients.ranges.low)
    offsets = read(np.zeros(size))
    is_held = coefficients.held_by(coefficients_in(x for x, _ in leaves))
    is_held = np.pad(is_held, (0, size - len(is_held)))
    taps = sp.csr_array((offsets.size, unknowns.num_fine))
    tapped = [j for j, (x, _) in enumerate(leaves) if _holds_unknown(x, coefficients)]
    if tapped and states.dirichlet is not None:
        is_held[states.dirichlet.parameters] = True
        taps = leaf_taps(states, leaves, tapped, points, domain.entities[entities], (rows, numbers))
    nothing = sp.csr_array((1, offsets.size))
    slopes = [
        sp.csr_array((read(np.eye(1, size, i)[0]) - offsets).reshape(1, -1)) if is_in else nothing
        for i, is_in in enumerate(is_held)
    ]
    reached = distinct(taps.indices)
    solutions = Exchange(mesh.comm, unknowns.ranges, reached).fetch(states.solutions.T)
    readings = sp.hstack([sp.vstack(slopes).T, sp.csr_array(taps[:, reached] @ solutions)], "csr")
    found = Candidates(tickets, weights[numbers], offsets, readings, taps)
    sites = domain.sites[chosen]
    parcels = {int(site): found.take(np.flatnonzero(sites == site)) for site in np.unique(sites)}
    by_site: dict[int, list[Candidates]] = {}
    for site, some in deliver(mesh.comm, owners, parcels):
        by_site.setdefault(site, []).append(some)
    return {site: _join(parts) for site, parts in by_site.items()}


def _holds_unknown(expression: Any, coefficients: Coefficients) -> bool:
    return any(x is coefficients.unknown for x in coefficients_in([expression]))


def _join(parts: Sequence[Candidates]) -> Candidates:
    tickets, weights, offsets, readings, taps = zip(*parts, strict=True)
    arrays = np.concatenate(tickets), np.concatenate(weights), np.vstack(offsets)
    joined = Candidates(*arrays, sp.vstack(readings, "csr"), sp.vstack(taps, "csr"))
    return joined.take(np.argsort(joined.tickets, kind="stable"))


def _reference_points(mesh: Mesh, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights in the reference cell or facet.

    Both sides of an interior facet agree on its midpoint.
    """
    width = domain.entities.shape[1]
    cell = mesh.basix_cell()
    if width > 1 and mesh.topology.dim == 1:
        return np.empty((1, 0)), np.ones(1)
    if width > 1:
        cell = basix.cell.subentity_types(cell)[-2][0]
    degree = 0 if width == 4 else min(domain.degree, _HIGHEST_DEGREE)
    return basix.make_quadrature(cell, degree)


def _draw(
    mesh: Mesh,
    domain: Domain,
    zones: np.ndarray,
    num_points: int,
    quota: float,
    prominence: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw points. Returns each one's entity, its number among the reference points, its ticket."""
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
    chances = shares[strata] * prominence
    chosen = np.flatnonzero(tickets * 2.0**-64 < chances)
    repeats = np.minimum(np.ceil(chances[chosen]), num_points).astype(int)
    chosen = chosen.repeat(repeats)
    turns = np.arange(len(chosen)) - np.searchsorted(chosen, chosen)
    numbers = ((tickets[chosen] % np.uint64(num_points)).astype(int) + turns) % num_points
    return chosen, numbers, mix(tickets[chosen] + turns.astype(np.uint64))
