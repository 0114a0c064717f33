"""The fast product with a kernel's matrix, against every pair of nodes."""

import numpy as np
import pytest
import scipy.sparse as sp
from dolfinx import fem

import dolfinx_soc as soc

from problems import comm, unit_mesh

SMOOTH = soc.matern(1.5, 0.25)


def spherical(x, y):
    r = np.minimum(np.sqrt(((x - y) ** 2).sum(axis=0)) / 0.43, 1)
    return 1 - 1.5 * r + 0.5 * r**3


def with_inclusion(x, y):
    first, second = (1 + (np.hypot(z[0] - 0.37, z[1] - 0.61) < 0.012) for z in (x, y))
    return first * second * SMOOTH(x, y)


def only_on_the_mesh(x, y):
    if any((np.abs(z * 64 - np.rint(z * 64)) > 1e-9).any() for z in (x, y)):
        raise KeyError("no such node")
    return SMOOTH(x, y)


KERNELS = {
    "smooth": SMOOTH,
    "rough": soc.matern(0.5, (0.4, 0.03)),
    "kink on a circle": spherical,
    "kinks on the axes": lambda x, y: np.exp(-3 * np.abs(x - y).sum(axis=0)),
    "sheet": lambda x, y: np.minimum(x + 1, y + 1).prod(axis=0),
    "inclusion": with_inclusion,
    "nugget": lambda x, y: SMOOTH(x, y) + 0.2 * (x == y).all(axis=0),
    "table": only_on_the_mesh,
}


@pytest.mark.filterwarnings("ignore::dolfinx_soc.AccuracyWarning")
@pytest.mark.parametrize("name", KERNELS)
def test_single_entries_are_right(name):
    V, kernel = fem.functionspace(unit_mesh("quadrilateral", 64), ("Lagrange", 1)), KERNELS[name]
    matrix = soc.compress_kernel(kernel, V, soc.partition_graph(V.mesh, 7), layers=1)._model.matrix
    x, unknowns = matrix._x, matrix.unknowns
    everywhere = np.concatenate(comm.allgather(x.T)).T
    chosen = np.random.default_rng(0).choice(everywhere.shape[1], 40, replace=False)
    columns = sp.eye_array(everywhere.shape[1], format="csr")[:, chosen]
    product = matrix.product(columns[unknowns.start : unknowns.start + unknowns.size])
    exact = kernel(x[:, :, None], everywhere[:, None, chosen])
    assert np.abs(np.array([product.times(g) for g in np.eye(40)]).T - exact).max() < 2e-4


@pytest.mark.serial
@pytest.mark.slow
def test_evaluations_grow_linearly_for_one_partition():
    def count(n):
        sizes, V = [], fem.functionspace(unit_mesh("quadrilateral", n), ("DG", 0))

        def kernel(x, y):
            sizes.append((values := SMOOTH(x, y)).size)
            return values

        soc.compress_kernel(kernel, V, soc.partition_box(V.mesh, (4, 4)))
        return sum(sizes)

    assert count(256) < 5 * count(128) < 128**4
