"""Rough coefficients, and the operators that the demos build from them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc

from common import bounds


def cellwise(domain: mesh.Mesh, values: Callable[[np.ndarray], np.ndarray]) -> fem.Function:
    """A coefficient that is constant on each cell, with `values(x)` of the cell's midpoint."""
    coefficient = fem.Function(fem.functionspace(domain, ("DG", 0)))
    coefficient.interpolate(values)
    return coefficient


def checkerboard(domain: mesh.Mesh, squares: Any, contrast: float, seed: int = 0) -> fem.Function:
    """Independent log-uniform values from 1 to `contrast`, on a grid over the bounding box."""
    lower, upper = bounds(domain)
    shape = np.broadcast_to(squares, len(lower))
    table = contrast ** np.random.default_rng(seed).random(shape)
    steps = (shape / (upper - lower))[:, None]
    # The offset settles midpoints on a grid line, whatever their rounding.
    return cellwise(
        domain,
        lambda x: table[tuple(((x[: len(lower)] - lower[:, None]) * steps + 1e-9).astype(int))],
    )


def oscillatory(modes: int, seed: int) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Hou and Zhang's random coefficient without scale separation. In 1D, pass x twice."""
    sines, cosines = np.random.default_rng(seed).uniform(-0.5, 0.5, (2, modes))
    k = np.arange(1, modes + 1)[:, None]
    return lambda x, y: 1 + np.sin(sines @ np.sin(k * x) + cosines @ np.cos(k * y)) / 2


def a20(point: np.ndarray) -> np.ndarray:
    """Hou and Zhang's plate coefficient a₂₀, with four scales from 1/5 to 1/31."""
    x, y = 2 * np.pi * point[:2]
    ratios = (
        (1.1 + np.sin(5 * x)) / (1.1 + np.sin(5 * y))
        + (1.1 + np.sin(13 * y)) / (1.1 + np.cos(13 * x))
        + (1.1 + np.cos(17 * x)) / (1.1 + np.sin(17 * y))
        + (1.1 + np.sin(31 * y)) / (1.1 + np.cos(31 * x))
    )
    return (ratios + np.sin(4 * point[0] ** 2 * point[1] ** 2) + 1) / 6


def diffusion(V: fem.FunctionSpace, conductivity: Any) -> ufl.Form:
    """The bilinear form of −∇·(conductivity ∇u)."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return ufl.inner(conductivity * ufl.grad(u), ufl.grad(v)) * ufl.dx


def mass(V: fem.FunctionSpace, density: Any = 1) -> ufl.Form:
    """The mass form ∫ density u·v dx."""
    return density * ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx


def plate(
    V: fem.FunctionSpace, rigidity: Any, twisting: Any = None, clamped: Any = ufl.ds
) -> ufl.Form:
    """The form of a Kirchhoff plate, with its own rigidity against twisting if one is given."""
    twisting = rigidity if twisting is None else twisting
    terms = {((2, 0), (2, 0)): rigidity, ((0, 2), (0, 2)): rigidity, ((1, 1), (1, 1)): 2 * twisting}
    return soc.divergence_form(V, terms, clamped)


def papers_plate(V: fem.FunctionSpace) -> ufl.Form:
    """The form of the clamped plate in Hou and Zhang's section 8.3."""
    a11 = oscillatory(20, seed=0)
    return plate(V, cellwise(V.mesh, a20), cellwise(V.mesh, lambda x: a11(x[0], x[1])))


def elasticity(V: fem.FunctionSpace, modulus: Any, poisson: float = 0.3) -> ufl.Form:
    """The form of linear isotropic elasticity, which in 2D is plane strain."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    shear = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    bulk = poisson / (1 - 2 * poisson) * ufl.div(u) * ufl.div(v)
    return modulus / (1 + poisson) * (shear + bulk) * ufl.dx


def tags(domain: mesh.Mesh, label: Callable[[np.ndarray], np.ndarray]) -> mesh.MeshTags:
    """Cell tags of ⌊label(x)⌋ at the midpoints. A cell whose label is negative gets no tag."""
    dim = domain.topology.dim
    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    labels = np.floor(label(mesh.compute_midpoints(domain, dim, cells).T)).astype(np.int32)
    return mesh.meshtags(domain, dim, cells[labels >= 0], labels[labels >= 0])


def boundary_tags(domain: mesh.Mesh, where: Callable[[np.ndarray], np.ndarray]) -> mesh.MeshTags:
    """Facet tags with the value 1 on the part of the boundary that `where(x)` marks."""
    dim = domain.topology.dim - 1
    return mesh.meshtags(domain, dim, np.sort(mesh.locate_entities_boundary(domain, dim, where)), 1)


def blocks(domain: mesh.Mesh, across: int) -> mesh.MeshTags:
    """Cell tags of `across` blocks per side of a unit square or cube, numbered along x first."""
    dim = domain.topology.dim
    return tags(domain, lambda x: across ** np.arange(dim) @ np.floor(across * x[:dim]))


def assign(parameters: Sequence[soc.Parameter], mu: Sequence[float]) -> None:
    """Give the coefficients the values of a model's parameters, for a fine solve."""
    left = np.asarray(mu, dtype=float)
    for parameter in parameters:
        coefficient, regions = parameter.coefficient, parameter.regions
        if parameter.basis is not None:
            own, left = np.split(left, [len(parameter.basis)])
            coefficient.x.array[:] = own @ np.array([f.x.array for f in parameter.basis])
            continue
        if regions is None:
            own, left = np.split(left, [coefficient.value.size])
            coefficient.value = own.reshape(coefficient.value.shape)
            continue
        comm = coefficient.function_space.mesh.comm
        present = np.unique(np.concatenate(comm.allgather(np.unique(regions.values))))
        own, left = np.split(left, [len(present)])
        coefficient.x.array[regions.indices] = own[np.searchsorted(present, regions.values)]
        coefficient.x.scatter_forward()
