"""Covariance kernels and Gaussian fields."""

import tracemalloc

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from scipy.linalg import eigvalsh

import dolfinx_soc as soc

import materials
from problems import comm, dense, difference, problem, smooth_load, unit_mesh, whole


def kernel_matrix(kernel, V):
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : V.mesh.geometry.dim]
    x = np.concatenate(comm.allgather(x)).T
    return kernel(x[:, :, None], x[:, None, :])


def assert_covariance(op, expected, count):
    rng = np.random.default_rng(0)
    samples = np.array([whole(op.sample(rng)) for _ in range(count)])
    variances = expected.diagonal()
    deviations = np.sqrt((np.outer(variances, variances) + expected**2) / count)
    assert (np.abs(samples.T @ samples / count - expected) <= 4.5 * deviations).all()


def test_matern_closed_forms():
    x = np.array([[0, 1e-12, 0.1, 0.7, 3, 1e4]])
    s = np.sqrt(5) * x[0] / 0.4
    expected = 2 * (1 + s + s**2 / 3) * np.exp(-s)
    for nu in (2.5, 2.5 + 1e-10):  # the closed form, and the Bessel function
        assert np.allclose(soc.matern(nu, 0.4, 2)(x, np.zeros((1, 1))), expected, rtol=1e-8)
    assert np.allclose(soc.matern(0.5)(x, np.zeros((1, 1))), np.exp(-x[0]))
    assert soc.matern(49.9)(x, np.zeros((1, 1)))[:2] == pytest.approx(1)


@pytest.mark.parametrize(("nu", "degree"), [(0.5, 0), (1, 1), (2.5, 0)])
def test_kernel_in_2d_is_near_the_best_of_its_rank(nu, degree):
    V, kernel = fem.functionspace(unit_mesh("triangle", 20), ("Lagrange", 1)), soc.matern(nu, 0.3)
    op = soc.compress_kernel(kernel, V, soc.partition_box(V.mesh, (5, 5)), degree=degree)
    K, M = kernel_matrix(kernel, V), dense(materials.mass(V))
    variances = eigvalsh(M @ K @ M, M)[::-1]
    assert variances[op.rank] <= op.error() < 3 * variances[op.rank]
    values, components = op.eigenpairs(4)
    assert 1 / values == pytest.approx(variances[:4], rel=0.03)
    assert whole(components[3]) @ M @ whole(components[3]) == pytest.approx(1)
    L = smooth_load(V)
    exact = K @ M @ whole(L.coefficients()[0])
    assert np.abs(whole(op.solve(L)) - exact).max() < 0.03 * exact.max()


@pytest.mark.skipif(comm.size == 1, reason="it compares one rank with several")
def test_kernel_samples_do_not_depend_on_the_ranks():
    def sample(communicator):
        V = fem.functionspace(unit_mesh("quadrilateral", 18, communicator), ("Lagrange", 1))
        partition = soc.partition_box(V.mesh, (6, 6))
        return soc.compress_kernel(soc.matern(1.5, 0.2), V, partition, layers=2).sample(3)

    assert difference(sample(comm), sample(MPI.COMM_SELF)) < 1e-6


def test_a_gaussian_kernel_is_compressed_to_rounding():
    V = fem.functionspace(unit_mesh("interval", 256), ("Lagrange", 1))
    partition = soc.partition_box(V.mesh, (32,))
    assert soc.compress_kernel(lambda x, y: np.exp(-((x - y) ** 2)), V, partition).error() < 1e-6


@pytest.mark.serial
def test_samples_have_the_kernels_covariance():
    V, kernel = fem.functionspace(unit_mesh("interval", 96), ("Lagrange", 1)), soc.matern(1.5, 0.3)
    op = soc.compress_kernel(kernel, V, soc.partition_box(V.mesh, (24,)))
    assert_covariance(op, kernel_matrix(kernel, V), 4000)


@pytest.mark.serial
def test_samples_of_a_form_have_its_compressed_covariance():
    p = problem(n=16, squares=8)
    op = p.compress(4)
    Psi = dense(op.basis)
    assert_covariance(op, Psi @ np.linalg.solve(Psi.T @ dense(p.a) @ Psi, Psi.T), 4000)


@pytest.mark.slow
@pytest.mark.serial
def test_the_fine_kernel_matrix_is_never_held():
    V = fem.functionspace(unit_mesh("triangle", 70), ("Lagrange", 1))
    partition = soc.partition_box(V.mesh, (7, 7))
    tracemalloc.start()
    soc.compress_kernel(soc.matern(0.5), V, partition)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.15 * 8 * 71**4


def covariance_with(op, point):
    return whole(op.solve(soc.point_load(op.function_space, point)))


def nodes(V):
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : V.mesh.geometry.dim]
    return np.concatenate(comm.allgather(x))


@pytest.mark.parametrize(
    ("cell", "n", "element", "lengths"),
    [
        ("quadrilateral", 64, ("DG", 0), (0.8, 0.15)),
        ("triangle", 24, ("DG", 1), (0.3, 0.9)),
        ("hexahedron", 14, ("DG", 0), (2.0, 0.4, 1.0)),
        ("tetrahedron", 14, ("Lagrange", 1), (0.6, 2.0, 1.0)),
    ],
)
def test_anisotropic_fields_with_no_options(cell, n, element, lengths):
    V = fem.functionspace(unit_mesh(cell, n), element)
    op, x = soc.compress_kernel(soc.matern(1.5, lengths, variance=3), V), nodes(V)
    assert 0.95 < op.captured_variance <= 1.001
    assert op.layers.max() <= 3
    for point in x[:: len(x) // 7]:
        s = np.sqrt(3) * np.linalg.norm((x - point) / lengths, axis=1)
        assert np.abs(covariance_with(op, point) / 3 - (1 + s) * np.exp(-s)).max() < 0.05


@pytest.mark.parametrize(("cell", "n", "coarse"), [("triangle", 24, 4), ("hexahedron", 9, 3)])
def test_samples_have_the_captured_variance(cell, n, coarse):
    V = fem.functionspace(unit_mesh(cell, n), ("DG", 0))
    partition = soc.partition_box(V.mesh, (coarse,) * V.mesh.geometry.dim)
    op, rng = soc.compress_kernel(soc.matern(0.5, 0.15, 2), V, partition), np.random.default_rng(0)
    with pytest.warns(soc.AccuracyWarning, match="only .*% .* more coarse cells") as caught:
        samples = np.array([whole(op.sample(rng, subgrid=False)) for _ in range(600)])
    assert len(caught) == 1
    assert (samples**2).mean() / 2 == pytest.approx(op.captured_variance, rel=0.04)
    assert op.captured_variance < 0.6
    assert f"captured variance {op.captured_variance:.1%}" in repr(op)


def test_the_default_partition_follows_the_kernel_and_not_the_ranks():
    def field(communicator):
        V = fem.functionspace(unit_mesh("quadrilateral", 48, communicator), ("DG", 0))
        return soc.compress_kernel(soc.matern(0.5, (2, 0.2)), V)

    ours, alone = field(comm), field(MPI.COMM_SELF)
    assert ours.captured_variance > 0.95
    assert ours.rank < 600
    assert difference(ours.sample(1), alone.sample(1)) < 1e-6


def test_lengths_must_suit_the_mesh():
    V = fem.functionspace(unit_mesh("triangle", 8), ("DG", 0))
    with pytest.raises(ValueError, match="3 entries, and the mesh 2 axes"):
        soc.compress_kernel(soc.matern(0.5, (1, 2, 3)), V)
    with pytest.raises(ValueError, match="`length` must be positive"):
        soc.matern(0.5, (1, 0))


@pytest.mark.parametrize("nu", [50, 49.5, 0.7])
@pytest.mark.parametrize("length", [1e-7, 1e-200])
def test_a_very_short_matern_kernel_is_white_noise(nu, length):
    x, kernel = np.array([[0, 1e-3, 1]]), soc.matern(nu, length, 2)
    assert kernel(x, np.zeros((1, 1))).tolist() == [2, 0, 0]
    V = fem.functionspace(unit_mesh("interval", 64), ("Lagrange", 1))
    field = soc.compress_kernel(kernel, V)
    assert np.var([whole(field.sample(seed)) for seed in range(60)]) == pytest.approx(2, rel=0.1)
    with pytest.warns(soc.AccuracyWarning, match="only .*% .* Leave out subgrid=False"):
        field.sample(0, subgrid=False)
