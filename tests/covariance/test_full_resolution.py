"""Samples down to one cell, and conditioned fields, beside the kernel and dense kriging."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy.spatial.distance import cdist

import dolfinx_soc as soc

from problems import comm, difference, unit_mesh, whole


def distance(x, y):
    return np.sqrt(((x - y) ** 2).sum(axis=0))


def spherical(x, y):
    r = np.minimum(distance(x, y) / 0.3, 1)
    return 1 - 1.5 * r + 0.5 * r**3


def slanted(x, y):
    d = x - y
    return np.exp(-np.hypot((0.8 * d[0] + 0.6 * d[1]) / 0.8, (0.6 * d[0] - 0.8 * d[1]) / 0.08))


def by_column_and_row(x, y):
    return np.exp(-4 * cdist(x.reshape(2, -1).T, y.reshape(2, -1).T))


def with_nugget(x, y):
    return 0.7 * np.exp(-distance(x, y) / 0.1) + 0.3 * (distance(x, y) == 0)


def smooth_with_nugget(x, y):
    return 0.7 * np.exp(-25 * distance(x, y) ** 2) + 0.3 * (distance(x, y) == 0)


def in_two_zones(x, y):
    """An exponential kernel that jumps to zero across a line of nodes, which is no nugget."""
    return np.exp(-distance(x, y) / 0.3) * ((x[0] < 0.5) == (y[0] < 0.5))


def nodes(V):
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : V.mesh.geometry.dim]
    return np.concatenate(comm.allgather(x))


def between(kernel, x, y):
    return kernel(x.T[:, :, None], y.T[:, None, :])


def covariance_of(field):
    """The exact covariance matrix of a field's samples, each of which is linear in its noise."""
    sampler = field._vecchia_factor
    root = sampler(np.eye(sampler.size))
    V = sampler._places.function(0).function_space
    root = np.concatenate(comm.allgather(root[: V.dofmap.index_map.size_local]))
    return root @ root.T


@pytest.fixture(autouse=True)
def few_dense_places(tune):
    """Lower the number of places that are sampled densely, so that small meshes have others."""
    tune(dense_places=150)


def field_on(cell, n, kernel, element=("Lagrange", 1), communicator=comm):
    V = fem.functionspace(unit_mesh(cell, n, communicator), element)
    return soc.compress_kernel(kernel, V, soc.partition_box(V.mesh, (2,) * V.mesh.geometry.dim))


@pytest.mark.slow
@pytest.mark.serial
def test_a_short_gaussian_range_in_a_solid(tune):
    def kernel(x, y):
        return np.exp(-50 * distance(x, y) ** 2)

    def error():
        field = field_on("hexahedron", 12, kernel, ("DG", 0))
        x = nodes(field.function_space)
        return np.abs(covariance_of(field) - between(kernel, x, x)).max()

    # With few dense places, neighbours stop short. One search would find only 2.7% of this.
    with pytest.warns(soc.AccuracyWarning, match="off by 3.0%"):
        assert error() == pytest.approx(0.03, abs=1e-3)
    tune(dense_places=1200)  # the default
    assert error() < 0.025


@pytest.mark.parametrize(
    ("cell", "n", "element", "kernel", "promise"),
    [
        ("quadrilateral", 32, ("DG", 0), soc.matern(0.5, 0.25), 0.02),
        ("triangle", 14, ("Lagrange", 2), soc.matern(2.5, (0.5, 0.1)), 0.02),
        ("triangle", 14, ("DG", 1), soc.matern(1.5, 0.2), 0.02),
        ("triangle", 30, ("Lagrange", 1), lambda x, y: np.exp(-20 * distance(x, y) ** 2), 0.02),
        ("triangle", 30, ("Lagrange", 1), spherical, 0.025),
        ("triangle", 30, ("Lagrange", 1), slanted, 0.02),
        ("triangle", 20, ("Lagrange", 1), by_column_and_row, 0.02),
        ("quadrilateral", 30, ("DG", 0), with_nugget, 0.02),
        ("triangle", 30, ("Lagrange", 1), smooth_with_nugget, 0.01),
        ("triangle", 24, ("Lagrange", 1), in_two_zones, 0.02),
        ("hexahedron", 12, ("DG", 0), spherical, 0.025),
        ("hexahedron", 9, ("DG", 0), soc.matern(0.5, (1, 0.5, 0.2)), 0.02),
        ("interval", 500, ("Lagrange", 1), soc.matern(1.5, 0.1), 0.02),
    ],
)
def test_samples_have_the_covariance_down_to_one_cell(cell, n, element, kernel, promise):
    field = field_on(cell, n, kernel, element)
    x, found = nodes(field.function_space), covariance_of(field)
    exact = between(kernel, x, x)
    assert np.abs(found - exact).max() < promise
    i, j = np.arange(len(x)), np.where(cdist(x, x) > 1e-9, cdist(x, x), np.inf).argmin(axis=1)
    ours, true = ((K[i, i] + K[j, j] - 2 * K[i, j]).mean() for K in (found, exact))
    assert ours == pytest.approx(true, rel=0.03)


def test_a_kernel_that_wraps_around_warns():
    def on_a_cylinder(x, y):
        return np.exp(-8 * np.sin(np.pi * (x[0] - y[0])) ** 2 - 20 * (x[1] - y[1]) ** 2)

    with pytest.warns(soc.AccuracyWarning, match="covariance is off by .* wraps around"):
        field_on("quadrilateral", 30, lambda x, y: on_a_cylinder(3 * x, 3 * y)).sample(0)


def test_a_seed_gives_one_field_on_any_ranks():
    points, values = [(0.5, 0.5), (0.31, 0.77), (0.9, 0.12)], [1, -1, 2]
    ours, alone = (field_on("triangle", 24, slanted, ("DG", 0), c) for c in (comm, MPI.COMM_SELF))
    assert difference(ours.sample(3), alone.sample(3)) < 1e-6
    samples = (field.condition(points, values, 0.1).sample(3) for field in (ours, alone))
    assert difference(*samples) < 1e-6


@pytest.mark.parametrize("noise", [0, 0.2])
@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_conditioning_agrees_with_dense_kriging(nu, noise):
    kernel, rng = soc.matern(nu, 0.2, variance=2), np.random.default_rng(0)
    field = field_on("triangle", 24, kernel)
    at_nodes = np.array([(0.5, 0.5), (0, 0), (7 / 24, 1 / 3)])
    borehole = np.column_stack([np.full(40, 0.71), np.linspace(0.3, 0.5, 40)])
    points, x = np.vstack([at_nodes, rng.random((20, 2)), borehole]), nodes(field.function_space)
    theta = between(kernel, points, points) + noise**2 * np.eye(len(points))
    values = 5 + np.linalg.cholesky(theta) @ rng.normal(size=len(points))
    given = field.condition(points, values, noise, mean=5)

    weights = np.linalg.solve(theta, between(kernel, points, x))
    exact = between(kernel, x, x) - weights.T @ between(kernel, points, x)
    assert whole(given.mean) == pytest.approx(5 + (values - 5) @ weights, abs=1e-3)
    assert whole(given.variance) == pytest.approx(exact.diagonal(), abs=1e-3)
    assert np.abs(covariance_of(given) - exact).max() < 0.05 * exact.max()
    misses = whole(given.sample(1))[cdist(at_nodes, x).argmin(axis=1)] - values[:3]
    assert (np.abs(misses).max() < 1e-9) == (noise == 0)


def test_conditioning_with_a_nugget():
    field = field_on("triangle", 24, smooth_with_nugget)
    x = nodes(field.function_space)
    points = np.vstack([[(0.5, 0.5)], np.random.default_rng(0).random((20, 2))])
    cross = between(smooth_with_nugget, points, x.round(12))
    weights = np.linalg.solve(between(smooth_with_nugget, points, points), cross)
    exact = between(smooth_with_nugget, x, x) - weights.T @ cross
    assert np.abs(covariance_of(field.condition(points, np.ones(21))) - exact).max() < 0.01


@pytest.mark.serial
def test_samples_and_kriging_build_no_basis():
    domain = unit_mesh("triangle", 12)
    V = fem.functionspace(domain, ("Lagrange", 1))
    expected = soc.compress_kernel(slanted, V).eigenpairs(3)[0]
    field = soc.compress_kernel(slanted, V)
    given = field.condition([(0.5, 0.5)], [1.0])
    for has_sampled in (False, True):
        assert ("_vecchia_factor" in vars(given) | vars(field)) == has_sampled
        field.sample(0)
    assert field._built is None
    domain.geometry.x[:] *= 3
    assert field.eigenpairs(3)[0] == pytest.approx(expected)
    assert domain.geometry.x.max() == 3


def test_one_rank_alone_may_read_the_size_of_a_default_basis():
    field = soc.compress_kernel(slanted, fem.functionspace(unit_mesh("triangle", 8), ("DG", 0)))
    if comm.rank == 0:
        assert field.captured_variance > 0.8
        assert f"rank {field.rank}" in repr(field)


def test_a_kernel_that_has_changed_is_refused():
    length = 0.3
    field = field_on("triangle", 8, lambda x, y: np.exp(-distance(x, y) / length))
    given = field.condition([(0.5, 0.5)], [1.0])
    length = 0.1
    for call in (field.sample, given.sample, lambda: given.variance):
        with pytest.raises(ValueError, match="other values than it did"):
            call()


def test_repeated_measurements_count_as_their_mean():
    field = field_on("triangle", 8, soc.matern(0.5, 0.3))
    twice = field.condition([(0.3, 0.4)] * 2, [1, 2], 0.2)
    once = field.condition([(0.3, 0.4)], [1.5], 0.2 / 2**0.5)
    assert difference(twice.mean, once.mean) < 1e-12
    assert difference(twice.variance, once.variance) < 1e-12
    none = field.condition(np.empty((0, 2)), [], mean=3)
    assert whole(none.sample(0)) == pytest.approx(3 + whole(field.sample(0)))
    x = nodes(field.function_space)
    everywhere = field.condition(x, x[:, 0])
    assert whole(everywhere.sample(0)) == pytest.approx(x[:, 0])


def test_bad_measurements_are_named():
    field, points = field_on("triangle", 8, soc.matern(2.5, 1)), [(0.1, 0.2), (0.5, 0.5)]
    for cause, arguments in [
        ("Point 2 .* is outside", ([*points, (1.5, 0)], [0, 0, 0])),
        ("`values` is not finite, first at entry 1", (points, [0, np.nan])),
        ("Points 0 and 2 are at one place", ([*points, points[0]], [1, 2, 3])),
        ("a value for each point", (points, [1])),
        ("must not be negative", (points, [1, 2], -1)),
        ("up to 5000 points", (np.zeros((5001, 2)), np.zeros(5001))),
    ]:
        with pytest.raises(ValueError, match=cause):
            field.condition(*arguments)
    with pytest.warns(soc.AccuracyWarning, match="too rough for so smooth a kernel"):
        field.condition([(0.3, 0.3), (0.3, 0.3 + 1e-8)], [0, 1])


@pytest.mark.slow
def test_the_default_basis_is_bounded_until_more_components_are_wanted():
    domain = mesh.create_unit_interval(comm, 1500)
    field = soc.compress_kernel(soc.matern(0.5, 2e-3), fem.functionspace(domain, ("DG", 0)))
    assert field.rank < 1100
    # For the exponential kernel on a long line, mode j has about the frequency jπ.
    exact = (1 + (2e-3 * np.pi * np.arange(1, 301)) ** 2) / 4e-3
    values, _ = field.eigenpairs(field.rank + 1)
    assert values[:300] == pytest.approx(exact, rel=0.05)
