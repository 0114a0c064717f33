"""The polynomial fields of each coarse cell, integrated against the shape functions."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_soc._fine.unknowns import Unknowns
from dolfinx_soc._host import elements, geometry
from dolfinx_soc._support import Exchange


class Polynomials(NamedTuple):
    """The measured polynomials: all up to a degree, and with degree 0 perhaps the rotations."""

    degree: int
    with_rotations: bool = False

    def count(self, unknowns: Unknowns) -> int:
        """The number of these polynomials on a flat coarse cell, in all components together."""
        dim = unknowns.V.mesh.topology.dim
        components = elements.num_components(unknowns.V)
        rotations = math.comb(components, 2) * self.with_rotations
        return math.comb(self.degree + dim, dim) * components + rotations


def integrate(
    unknowns: Unknowns, polynomials: Polynomials, masses: sp.csr_array | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each owned coarse cell's Gram matrix of the polynomials, and their moments.

    The moments are (polynomial, broken dof), and the constants come first. The inner product is
    that of `masses`, a matrix on the broken dofs, or else of L².
    """
    degree = max(polynomials)
    components = elements.num_components(unknowns.V)
    if masses is None:
        grams, moments = _integrate_monomials(unknowns, degree)
        moments = elements.in_each_component(unknowns.V, moments, unknowns.broken_parts())
    else:
        values = elements.in_each_component(
            unknowns.V, interpolate_monomials(unknowns, degree), unknowns.broken_parts()
        )
        moments = (masses @ values.T).T
    for i, (begin, end) in enumerate(itertools.pairwise(unknowns.broken_starts)):
        rows = moments[:, begin:end]
        if masses is None:
            gram = grams[i] if components == 1 else np.kron(grams[i], np.eye(components))
        else:
            gram = rows @ values[:, begin:end].T
        if polynomials.with_rotations:
            motions = _rigid_motions(unknowns.layout.extents[:, unknowns.cells[i]])
            gram = motions @ gram @ motions.T
            rows = motions @ rows
        yield gram, rows


def _rigid_motions(extents: np.ndarray) -> np.ndarray:
    """The translations and rotations of a box with these sides, as (motion, field).

    The fields are the box's monomials up to degree 1, each in each component.
    """
    dim = len(extents)
    motions = np.zeros((dim + math.comb(dim, 2), dim + 1, dim))
    motions[:dim, 0] = np.eye(dim)
    for motion, (i, j) in zip(motions[dim:], itertools.combinations(range(dim), 2), strict=True):
        motion[1 + j, i] = extents[j]
        motion[1 + i, j] = -extents[i]
        motion /= max(extents[i], extents[j])
    return motions.reshape(len(motions), -1)


def _monomials(unknowns: Unknowns, labels: np.ndarray, x: np.ndarray, degree: int) -> np.ndarray:
    """The monomials up to a degree, as (monomial, fine cell, point).

    The points are (axis, fine cell, point). Each is scaled so that the box of its coarse cell,
    which `labels` gives, is (-1, 1) along every axis.
    """
    layout = unknowns.layout
    centres = layout.centres[:, labels, None]
    extents = layout.extents[:, labels, None]
    return geometry.monomials(2 * (x - centres) / extents, degree)


def interpolate_monomials(unknowns: Unknowns, degree: int) -> np.ndarray:
    """Each owned coarse cell's monomials up to a degree, as (monomial, broken node)."""
    labels = unknowns.partition.labels
    values = elements.interpolate(
        unknowns.V, np.arange(len(labels)), lambda x: _monomials(unknowns, labels, x, degree)
    )
    return unknowns.mean_over_cells(values)


def constant_fields(unknowns: Unknowns) -> np.ndarray:
    """The field that is 1 in one component alone, as (component, owned broken dof)."""
    V = unknowns.V
    parts = unknowns.broken_parts()
    ones = np.ones((1, len(parts))) if elements.is_nodal(V) else interpolate_monomials(unknowns, 0)
    return elements.in_each_component(V, ones, parts)


def polynomial_fields(V: fem.FunctionSpace, degree: int) -> np.ndarray:
    """The monomials up to a degree in each component, as (field, owned degree of freedom)."""
    lower, upper = geometry.bounding_box(V.mesh)

    def monomials(x: np.ndarray) -> np.ndarray:
        return geometry.monomials(((x.T - (lower + upper) / 2) / (upper - lower).max()).T, degree)

    values = np.ones((1, V.dofmap.index_map.size_local))
    if degree > 0 or not elements.is_nodal(V):
        values = elements.owned_values(V, monomials)
    return elements.in_each_component(V, values, elements.owned_parts(V))


def rigid_motions(V: fem.FunctionSpace, with_rotations: bool) -> np.ndarray:
    """The translations, and if asked the rotations, as (motion, owned degree of freedom)."""
    fields = polynomial_fields(V, int(with_rotations))
    return _rigid_motions(np.ones(V.mesh.geometry.dim)) @ fields if with_rotations else fields


def _integrate_monomials(unknowns: Unknowns, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Integrate each owned coarse cell's monomials against each other and the shape functions.

    Returns:
        The Gram matrices, and the moments as ``(monomial, broken node)``.
    """
    partition = unknowns.partition
    mesh = unknowns.V.mesh
    map_degree = geometry.coordinate_element(mesh).degree
    is_simplex = geometry.cell_vertices(mesh).shape[1] == mesh.topology.dim + 1
    exactness = degree * map_degree + max(elements.degree(unknowns.V), degree * map_degree)
    exactness += mesh.topology.dim * (map_degree - 1 if is_simplex else map_degree)
    points, weights = basix.make_quadrature(mesh.basix_cell(), exactness - (not is_simplex))
    shapes = elements.shape_values(unknowns.V, points)

    count = math.comb(degree + mesh.geometry.dim, degree)
    touched, slot = np.unique(partition.labels, return_inverse=True)
    grams = np.zeros((len(touched), count, count))
    moments = np.empty((count, len(partition.labels), shapes.shape[1]))
    for cells, x, scale in geometry.quadrature(mesh, points):
        values = _monomials(unknowns, partition.labels[cells], x, degree)
        weighted = values * (scale * weights)
        moments[:, cells] = weighted @ shapes
        np.add.at(grams, slot[cells], np.einsum("icq,jcq->cij", weighted, values))

    moments *= elements.signs(unknowns.V, np.arange(len(partition.labels)))
    sums = [unknowns.sum_over_cells(values) for values in moments]
    grams = Exchange(unknowns.comm, unknowns.cell_ranges, touched).reduce(grams)
    return grams, np.array([rows.data for rows in sums])
