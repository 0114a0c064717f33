"""What is measured on a coarse cell."""

import pytest
from dolfinx import fem

import dolfinx_soc as soc

import materials
from problems import (
    dense,
    ignore_accuracy,
    unit_mesh,
    whole,
)

pytestmark = pytest.mark.filterwarnings(ignore_accuracy)


@pytest.mark.parametrize("cell", ["interval", "triangle", "quadrilateral", "tetrahedron"])
def test_measurements_are_orthonormal_moments(cell):
    V = fem.functionspace(unit_mesh(cell, 4), ("Lagrange", 3))
    V.mesh.geometry.x[:, 0] *= 1 + V.mesh.geometry.x.sum(axis=1) / 3
    dim = V.mesh.geometry.dim
    op = soc.compress(
        materials.mass(V), soc.partition_box(V.mesh, (2,) + (1,) * (dim - 1)), degree=1, layers=1
    )
    f = fem.Function(V)
    f.interpolate(lambda x: 1 + 2 * x[0] - x[1])
    moments = dense(op.measurements) @ whole(f)
    assert op.rank == 2 * (dim + 1)
    # Parseval's identity, for a function in the polynomials' span.
    assert moments @ moments == pytest.approx(
        whole(f) @ dense(materials.mass(V)) @ whole(f), rel=1e-11
    )
