"""Periodic cells that are no boxes."""

import numpy as np
import pytest
from dolfinx import fem, mesh

import dolfinx_soc as soc

import materials
from problems import unit_mesh


def skewed(lattice, n=18):
    domain = unit_mesh("triangle", n)
    domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ lattice
    return fem.functionspace(domain, ("Lagrange", 2))


def plane_waves(lattice, count):
    """The Laplacian's lowest eigenvalues on a torus: the squares of the reciprocal lattice."""
    steps = np.array(list(np.ndindex(7, 7))) - 3
    return np.sort(((2 * np.pi * steps @ np.linalg.inv(lattice).T) ** 2).sum(axis=1))[:count]


@pytest.mark.parametrize(("angle", "size"), [(60, 1.0), (120, 1e-9), (35, 1e3)])
def test_a_rhombus(folder, angle, size):
    lattice = size * np.array([[1, 0], [np.cos(np.radians(angle)), np.sin(np.radians(angle))]])
    a, exact = materials.diffusion(skewed(lattice), 1), plane_waves(lattice, 3)
    soc.compress(a, periodic=lattice, shift="auto").save(folder / "op")
    values = soc.load(folder / "op", a).eigenpairs(3)[0]
    assert values == pytest.approx(exact, rel=1e-2, abs=1e-4 * exact[1])


def test_a_hexagon_whose_three_pairs_of_sides_wrap():
    turned = np.array([[1, 0], [-0.5, 0.75**0.5]])
    rhombus = skewed(turned, 24).mesh
    x = mesh.compute_midpoints(rhombus, 2, np.arange(rhombus.topology.index_map(2).size_local))
    u, v = (x[:, :2] @ np.linalg.inv(turned)).T
    hexagon = mesh.create_submesh(rhombus, 2, np.flatnonzero(abs(u - v) < 0.5).astype(np.int32))[0]
    lattice, V = (
        np.array([[1, 0.5], [0.5, 1]]) @ turned,
        fem.functionspace(hexagon, ("Lagrange", 2)),
    )
    values = soc.compress(materials.diffusion(V, 1), periodic=lattice, shift="auto").eigenpairs(7)[
        0
    ]
    assert values == pytest.approx(plane_waves(lattice, 7), rel=2e-2, abs=1e-2)


def test_one_vector_leaves_the_other_sides_free():
    V = skewed(np.array([[2, 0], [0.7, 0.5]]))
    values = soc.compress(materials.diffusion(V, 1), periodic=[[2, 0]], shift="auto").eigenpairs(3)[
        0
    ]
    assert values[1:] == pytest.approx(np.pi**2, rel=1e-2)


def test_vectors_that_do_not_fit():
    lattice = np.array([[1, 0], [0.5, 0.8]])
    V = skewed(lattice, 6)
    a = materials.diffusion(V, 1) + materials.mass(V)
    for wrong in (2 * lattice, 0.9 * lattice, [[1, 0], [0.52, 0.8]], (0, 1)):
        with pytest.raises(ValueError, match="not periodic"):
            soc.compress(a, periodic=wrong)
    for nonsense in ([[1, 0], [2, 0]], [[1, 0, 1]], [[np.nan, 0]]):
        with pytest.raises(ValueError, match="`periodic`"):
            soc.compress(a, periodic=nonsense)
    x = V.mesh.geometry.x
    x[np.isclose(x[:, 0], 0.5) & np.isclose(x[:, 1], 0), 0] += 0.01
    with pytest.raises(ValueError, match="do not match"):
        soc.compress(a, periodic=lattice)
