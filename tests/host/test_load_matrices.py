"""Sparse matrices of loads, against single loads and DOLFINx's own integrals."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc

from problems import DIMENSIONS, assembled, comm, dense, difference, problem, unit_mesh, whole


def tagged(domain, dim, label, ghosts=True):
    """Tags of `label(x)` at the entities' midpoints, without those that are negative."""
    domain.topology.create_connectivity(dim, domain.topology.dim)
    index_map = domain.topology.index_map(dim)
    entities = np.arange(index_map.size_local + ghosts * index_map.num_ghosts, dtype=np.int32)
    values = label(mesh.compute_midpoints(domain, dim, entities).T).astype(np.int32)
    return mesh.meshtags(domain, dim, entities[values >= 0], values[values >= 0])


@pytest.mark.parametrize(
    ("cell", "element"),
    [
        ("triangle", ("P", 2, (2,))),
        ("interval", ("P", 3)),
        ("quadrilateral", ("DG", 1)),
        ("quadrilateral", ("S", 3)),
        ("tetrahedron", ("P", 1)),
        ("hexahedron", ("P", 2)),
    ],
)
def test_columns_are_the_single_loads_and_the_means(cell, element):
    dim, domain = DIMENSIONS[cell], unit_mesh(cell, 4)
    cells = tagged(domain, dim, lambda x: np.select([x[0] < 0.25, x[0] > 0.5], [9, 2], -1))
    outer, inner = (
        tagged(
            domain, dim - 1, lambda x, at=at: np.where(np.isclose(x[0], at), 9, -1), ghosts=False
        )
        for at in (1, 0.5)
    )
    V = fem.functionspace(domain, element)
    points = np.vstack(
        [np.random.default_rng(0).random((60, dim)), np.full(dim, 0.5), np.ones(dim)]
    )
    x, v, value = (
        domain.geometry.x,
        ufl.TestFunction(V),
        np.arange(2.0, 2 + V.dofmap.bs).reshape(V.value_shape),
    )
    x[:, 0] += 0.4 * x[:, 0] * (1 - x[:, 0]) * (x[:, 1] + x[:, 2] - 0.7)  # no longer affine

    columns = dense(soc.point_loads(V, points, value)).T
    for column, point in list(zip(columns, points, strict=True))[-8:]:
        assert np.allclose(column, whole(soc.point_load(V, point, value)), rtol=0, atol=1e-12)

    force = fem.Constant(domain, value)
    for tags, name, numbers in ((cells, "dx", (2, 9)), (outer, "ds", (9,)), (inner, "dS", (9,))):
        measure = ufl.Measure(name, domain, subdomain_data=tags, metadata={"quadrature_degree": 8})
        work = ufl.inner(force, v)
        work = ufl.avg(work) if name == "dS" else work
        for column, number in zip(dense(soc.region_loads(V, tags, value)).T, numbers, strict=True):
            size = comm.allreduce(fem.assemble_scalar(fem.form(1 * measure(number))))
            expected = whole(assembled(work * measure(number))) / size
            assert np.abs(column - expected).max() < 1e-5 * np.abs(expected).max()


def test_a_mixed_element_takes_a_value_for_each_component():
    parts = [
        basix.ufl.element("P", "triangle", degree, shape=shape)
        for degree, shape in ((2, None), (1, (2,)))
    ]
    V = fem.functionspace(unit_mesh("triangle", 4), basix.ufl.mixed_element(parts))
    u, tags = fem.Function(V), tagged(V.mesh, 2, lambda x: 2 * x[0])
    u.sub(0).interpolate(lambda x: x[0] ** 2)
    u.sub(1).interpolate(lambda x: x[:2])
    means = whole(u) @ dense(soc.region_loads(V, tags, (12, 0, 100)))
    assert means == pytest.approx([1 + 50, 7 + 50])


def test_solve_many_takes_matrices_among_its_loads():
    p, points = problem(n=16, squares=8), np.random.default_rng(0).random((70, 2))
    op, matrix = p.compress(4), soc.point_loads(p.V, points)
    singles = [p.L, *(soc.point_load(p.V, point) for point in points), p.L]
    expected = op.solve_many(singles, correct=False)
    for loads, wanted in (([p.L, matrix, p.L], expected), (matrix, expected[1:-1])):
        for u, v in zip(op.solve_many(loads, correct=False), wanted, strict=True):
            assert difference(u, v) < 1e-10
    assert op.solve_many(soc.point_loads(p.V, np.empty((0, 2)))) == []


def test_bad_matrices_of_loads():
    p, other = problem(n=16, squares=8), problem(n=8, squares=4)
    op, points = p.compress(4), np.full((80, 2), 0.5)
    points[[17, 60], 0] = 1.01
    spoilt = soc.point_loads(p.V, points[:3])
    spoilt.scale(np.inf)
    for cause, call in [
        (r"Point 17 at \(1.01, 0.5\) is outside.*1 more", lambda: soc.point_loads(p.V, points)),
        ("Point 1 at", lambda: soc.point_loads(p.V, points[16:19])),
        ("row of 2 coordinates", lambda: soc.point_loads(p.V, (0.5, 0.5))),
        ("shape of the space's values", lambda: soc.point_loads(p.V, points[:2], (1, 2))),
        ("another mesh", lambda: soc.region_loads(p.V, tagged(other.V.mesh, 2, lambda x: x[0]))),
        ("dimension 0", lambda: soc.region_loads(p.V, tagged(p.V.mesh, 0, lambda x: x[0]))),
        ("MeshTags", lambda: soc.region_loads(p.V, [1, 2])),
        ("another mesh", lambda: op.solve_many(soc.point_loads(other.V, points[:2]))),
        ("not finite", lambda: op.reduced_model(spoilt)),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            call()
