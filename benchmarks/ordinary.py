"""Ordinary problems whose bases hardly localize: parts that bend, networks, and channels.

Each takes a `scale` for the number of cells along its sides, and returns a, L and the conditions.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from scipy.spatial import Delaunay

from cases import comm, common, materials

Problem = tuple[ufl.Form, ufl.Form, list[fem.DirichletBC]]
QUADRILATERAL = mesh.CellType.quadrilateral


def steel_cantilever(
    sides: Sequence[float], cells: Sequence[int], lift: float = 0.0, scale: float = 1
) -> Problem:
    """Quadratic simplices under gravity. The support may be displaced."""
    dim, counts = len(sides), [max(round(scale * count), 1) for count in cells]
    domain = (mesh.create_rectangle, mesh.create_box)[dim - 2](comm, [np.zeros(dim), sides], counts)
    V = fem.functionspace(domain, ("Lagrange", 2, (dim,)))
    weight = -7.7e4 * ufl.TestFunction(V)[dim - 1] * ufl.dx
    return materials.elasticity(V, 2e11), weight, _held(V, lambda x: x[0] < 1e-12, lift)


def rubber(scale: float = 1) -> Problem:
    """Poisson's ratio is 0.499999, on crossed triangles, which do not lock."""
    n = round(56 * scale)
    domain = mesh.create_unit_square(comm, n, n, diagonal=mesh.DiagonalType.crossed)
    V, (x, y) = fem.functionspace(domain, ("Lagrange", 2, (2,))), ufl.SpatialCoordinate(domain)
    force = ufl.dot(ufl.as_vector([ufl.sin(3 * y), x * x]), ufl.TestFunction(V)) * ufl.dx
    return (
        materials.elasticity(V, 120, fem.Constant(domain, 0.499999)),
        force,
        common.fixed_boundary(V),
    )


def mindlin_plate(scale: float = 1) -> Problem:
    """200 times as wide as thick, with its shear integrated at too few points, as is usual."""
    n, scalar = round(64 * scale), basix.ufl.element("Lagrange", "quadrilateral", 2)
    element = basix.ufl.mixed_element([scalar, basix.ufl.blocked_element(scalar, (2,))])
    V = fem.functionspace(mesh.create_unit_square(comm, n, n, QUADRILATERAL), element)
    (w, theta), (v, eta) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    bending = ufl.inner(ufl.sym(ufl.grad(theta)), ufl.grad(eta)) + 0.75 * ufl.div(theta) * ufl.div(
        eta
    )
    shear = 4 * 200**2 * ufl.dot(ufl.grad(w) - theta, ufl.grad(v) - eta)
    a = bending / 1.3 * ufl.dx + shear * ufl.dx(degree=2)
    return a, v * ufl.dx, _held(V, lambda x: x[0] < 1e-12)


def frame(scale: float = 1) -> Problem:
    """Seven storeys of seven by seven bays, of steel rods in five Timoshenko elements each."""
    top, links = 5 * max(round(7 * scale), 2), []
    for axis, i, j in itertools.product(range(3), *[range(0, top + 1, 5)] * 2):
        line = np.roll([(k, i, j) for k in range(top + 1)], axis, axis=1)
        links += itertools.pairwise(np.ravel_multi_index(line.T, [top + 1] * 3))
    domain = _graph(np.array(links), np.array(list(np.ndindex(*[top + 1] * 3))) / 5)
    vector = basix.ufl.element("Lagrange", "interval", 1, shape=(3,))
    V = fem.functionspace(domain, basix.ufl.mixed_element([vector, vector]))
    tangent = ufl.Jacobian(domain)[:, 0] / abs(ufl.JacobianDeterminant(domain))

    def product(p: Any, q: Any, axial: float, lateral: float) -> Any:
        return lateral * ufl.dot(p, q) + (axial - lateral) * ufl.dot(p, tangent) * ufl.dot(
            q, tangent
        )

    both = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    strains = (ufl.grad(u) * tangent - ufl.cross(theta, tangent) for u, theta in both)
    curvatures = (ufl.grad(theta) * tangent for _, theta in both)
    energy = product(*strains, 6.3e7, 2.2e7) + product(*curvatures, 1210, 1570)
    return energy * ufl.dx(degree=1), both[1][0][0] * ufl.dx, _held(V, lambda x: x[2] < 1e-9)


def network(scale: float = 1) -> Problem:
    """Pipes along most of the short edges of a random triangulation, under a pressure drop."""
    rng, count = np.random.default_rng(0), round(60_000 * scale**2)
    x = rng.random((count, 2))
    starts, neighbours = Delaunay(x).vertex_neighbor_vertices
    links = np.column_stack([np.repeat(np.arange(count), np.diff(starts)), neighbours])
    is_short = np.hypot(*(x[links[:, 0]] - x[links[:, 1]]).T) < 1.7 / count**0.5
    links = links[is_short & (links[:, 0] < links[:, 1]) & (rng.random(len(links)) < 0.8)]
    graph = sp.coo_array((np.ones(len(links)), tuple(links.T)), (count, count))
    _, part = sp.csgraph.connected_components(graph, directed=False)
    domain = _graph(links[part[links[:, 0]] == np.bincount(part).argmax()], x)
    V, k = fem.functionspace(domain, ("Lagrange", 1)), materials.checkerboard(domain, 2000, 100)
    bcs = _held(V, lambda x: x[0] < 0.02) + _held(V, lambda x: x[0] > 0.98, 1.0)
    return materials.diffusion(V, k), ufl.TestFunction(V) * ufl.dx, bcs


def anisotropy(scale: float = 1) -> Problem:
    """Conduction that is a million times better along the closed contours of the source."""
    n = round(96 * scale)
    V = fem.functionspace(mesh.create_unit_square(comm, n, n, QUADRILATERAL), ("Lagrange", 2))
    (x, y), u, v = ufl.SpatialCoordinate(V.mesh), ufl.TrialFunction(V), ufl.TestFunction(V)
    source, dx = ufl.sin(np.pi * x) * ufl.sin(np.pi * y), ufl.dx(degree=5)
    along = ufl.perp(ufl.grad(source))
    k = ufl.Identity(2) + 1e6 * ufl.outer(along, along) / (ufl.dot(along, along) + 1e-30)
    return ufl.dot(k * ufl.grad(u), ufl.grad(v)) * dx, source * v * dx, common.fixed_boundary(V)


def through_pores(is_pore: np.ndarray, solid: float) -> Problem:
    """Diffusion across a segmented image, in which the solid conducts this much."""
    dim, shape = is_pore.ndim, is_pore.shape
    create, cell = (
        (mesh.create_rectangle, QUADRILATERAL)
        if dim == 2
        else (mesh.create_box, mesh.CellType.hexahedron)
    )
    V = fem.functionspace(create(comm, [np.zeros(dim), shape], shape, cell), ("Lagrange", 1))
    k = materials.cellwise(V.mesh, lambda x: np.maximum(is_pore[tuple(x[:dim].astype(int))], solid))
    bcs = _held(V, lambda x: x[0] < 0.5, 1.0) + _held(V, lambda x: x[0] > shape[0] - 0.5)
    return materials.diffusion(V, k), fem.Constant(V.mesh, 0.0) * ufl.TestFunction(V) * ufl.dx, bcs


def section(path: str, scale: float = 1) -> Problem:
    """One slice of a battery's electrode."""
    n = round(256 * scale)
    return through_pores(np.load(path)["phases"][100, :n, :n] == 0, 1e-9)


def electrode(path: str, scale: float = 1) -> Problem:
    """A corner of it."""
    n = round(48 * scale)
    return through_pores(np.load(path)["phases"][:n, :n, :n] == 0, 1e-6)


def _held(V: fem.FunctionSpace, where: Any, value: float = 0.0) -> list[fem.DirichletBC]:
    dim, g = V.mesh.topology.dim, fem.Function(V)
    g.x.array[:] = value
    V.mesh.topology.create_connectivity(dim - 1, dim)
    facets = mesh.locate_entities(V.mesh, dim - 1, where)
    return [fem.dirichletbc(g, fem.locate_dofs_topological(V, dim - 1, facets))]


def _graph(links: np.ndarray, x: np.ndarray) -> mesh.Mesh:
    """The mesh of some links, without the points that they leave out."""
    used, cells = np.unique(links, return_inverse=True)
    return common.mesh_from_arrays(cells.reshape(-1, 2), x[used], MPI.COMM_SELF)


IMAGES = {"section": section, "electrode": electrode}
PROBLEMS: dict[str, Callable[..., Problem]] = {
    "slab": partial(steel_cantilever, (3.2, 2.7, 0.6), (18, 14, 4)),
    "sheet": partial(steel_cantilever, (0.55, 0.2, 0.005), (40, 15, 1)),
    "rod": partial(steel_cantilever, (0.12, 0.003, 0.003), (100, 3, 3)),
    "moved support": partial(steel_cantilever, (10, 1), (300, 30), 1e-3),
    "rubber": rubber,
    "Mindlin plate": mindlin_plate,
    "frame": frame,
    "network": network,
    "anisotropy": anisotropy,
    **IMAGES,
}
