"""The *candidates* for interpolation: random points of an integral, with its leaves there.

Every leaf is affine in the parameters and the solution, so it is read once for each parameter.
Points are drawn by their positions, and so are the same on any number of ranks.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import basix
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms.analysis import extract_type

from dolfinx_soc._host import Compiler, compat, geometry
from dolfinx_soc._support import (
    Exchange,
    allreduce,
    deliver,
    distinct,
    distinct_everywhere,
    mix,
    offsets_of,
)
from dolfinx_soc._terms.coefficients import Coefficients
from dolfinx_soc._terms.formulas import Formula, Recorder, combine
from dolfinx_soc._terms.integrands import Integrand, Leaf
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
        """Some of the points."""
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
    chosen, numbers, tickets = _draw(mesh, domain, coefficients.zones, len(points), quota)
    leaves = domain.integrand.leaves
    reader = _LeafReader(mesh, leaves, points, unknowns.compiler)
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
        taps = _taps(states, leaves, tapped, points, domain.entities[entities], (rows, numbers))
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


def _taps(
    states: States,
    leaves: Sequence[Leaf],
    tapped: list[int],
    points: np.ndarray,
    entities: np.ndarray,
    chosen: tuple[np.ndarray, np.ndarray],
) -> sp.csr_array:
    """`Candidates.taps` for some of the leaves, at chosen pairs of an entity and a point."""
    unknowns = states.unknowns
    V = unknowns.V
    trial = {states.coefficients.unknown: ufl.TrialFunction(V)}
    shapes = ufl.as_vector([ufl.replace(leaves[j].expression, trial) for j in tapped])
    nodes = V.dofmap.list[entities[:, 0]]
    dofs = np.add.outer(V.dofmap.bs * nodes, np.arange(V.dofmap.bs))
    width = nodes.shape[1] * V.dofmap.bs
    if points.shape[1] == 0:  # the facets of intervals, which an expression takes as cells' points
        points = np.array([[0.0], [1.0]])
        chosen = chosen[0], entities[chosen[0], 1]
        entities = entities[:, :1]
    expression = unknowns.compiler.expression(shapes, points, V.mesh)
    on_entities = entities[:, 0] if entities.shape[1] == 1 else entities
    values = compat.evaluate(expression, V.mesh, on_entities, width)[chosen]
    numbers = unknowns.start + np.arange(unknowns.size, dtype=float)
    local = unknowns.function(numbers, np.full(unknowns.num_dofs, -1.0))
    columns = local.x.array[dofs.reshape(-1, width)[chosen[0]]].astype(int)
    point, leaf, dof = np.nonzero(values * (columns[:, None] >= 0))
    places = point * len(leaves) + np.array(tapped)[leaf], columns[point, dof]
    shape = len(values) * len(leaves), unknowns.num_fine
    return sp.csr_array((values[point, leaf, dof], places), shape)


def _join(parts: Sequence[Candidates]) -> Candidates:
    tickets, weights, offsets, readings, taps = zip(*parts, strict=True)
    arrays = np.concatenate(tickets), np.concatenate(weights), np.vstack(offsets)
    joined = Candidates(*arrays, sp.vstack(readings, "csr"), sp.vstack(taps, "csr"))
    return joined.take(np.argsort(joined.tickets, kind="stable"))


class PointRecorder:
    """Puts coefficients at points on a tape. Each distinct tap becomes one more parameter of it."""

    def __init__(self, recorder: Recorder):
        self._recorder = recorder
        self._num_parameters = recorder.num_parameters
        self._places: dict[tuple[bytes, bytes], int] = {}
        self._taps: list[tuple[np.ndarray, np.ndarray]] = []

    def record(self, integrand: Integrand, place: int, points: Candidates, index: int) -> int:
        """The place here of what is at a place of an integrand's tape, for one of some points."""
        return integrand.record(place, partial(self._leaf, points, index), self._recorder)

    def taps(self, width: int) -> sp.csr_array:
        """A row for each tap so far, given the number of their columns."""
        starts = offsets_of([len(columns) for columns, _ in self._taps])
        columns, weights = map(
            np.concatenate, zip((np.empty(0, int), []), *self._taps, strict=True)
        )
        return sp.csr_array((weights, columns, starts), (len(self._taps), width))

    def _leaf(self, points: Candidates, index: int, leaf: int) -> Formula:
        row = index * points.offsets.shape[1] + leaf
        (parameters, slopes), (columns, weights) = (
            (
                x.indices[x.indptr[row] : x.indptr[row + 1]],
                x.data[x.indptr[row] : x.indptr[row + 1]],
            )
            for x in (points.readings, points.taps)
        )
        places = []
        if (is_parameter := parameters < self._num_parameters).any():
            places.append(self._recorder.reading(parameters[is_parameter], slopes[is_parameter]))
        if len(columns):
            if (key := (columns.tobytes(), weights.tobytes())) not in self._places:
                self._places[key] = self._recorder.new_parameter()
                self._taps.append((columns, weights))
            places.append(self._places[key])
        summands: list[Formula] = [("place", place) for place in places]
        if (offset := float(points.offsets[index, leaf])) or not summands:
            summands.append(("number", offset))
        return reduce(partial(combine, "add"), summands)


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
    mesh: Mesh, domain: Domain, zones: np.ndarray, num_points: int, quota: float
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
