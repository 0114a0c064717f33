"""Eigenpairs, against closed forms."""

import numpy as np
import pytest
from dolfinx import fem

import dolfinx_soc as soc

import common
import materials
from problems import (
    ignore_accuracy,
    problem,
)

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)


def test_repeated_eigenvalues_are_all_found():
    p = problem(cell="hexahedron", n=14, contrast=1)
    values, _ = p.compress(7, layers=2).eigenpairs(17)
    line = 6 * 14**2 * (1 - (c := np.cos(np.pi * np.arange(1, 5) / 14))) / (2 + c)
    exact = np.sort(np.add.outer(np.add.outer(line, line), line).ravel())[:17]
    assert values == pytest.approx(exact, rel=0.01)  # multiplicities 1, 3, 3, 3, 1, 6


def test_spectrum_of_the_sphere(data):
    pytest.importorskip("meshio")
    V = fem.functionspace(common.read_gmsh(data("fmm_grid2.msh"), 1), ("Lagrange", 1))
    a = materials.diffusion(V, 1.0) + materials.mass(V)
    values, _ = soc.compress(a, soc.partition_graph(V.mesh, 120)).eigenpairs(9)
    degrees = np.repeat([0, 1, 2], [1, 3, 5])
    assert values == pytest.approx(1 + degrees * (degrees + 1) / 1.5**2, rel=5e-3)
