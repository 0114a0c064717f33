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


@pytest.mark.serial
def test_the_fine_kernel_matrix_is_never_held():
    V = fem.functionspace(unit_mesh("triangle", 70), ("Lagrange", 1))
    partition = soc.partition_box(V.mesh, (7, 7))
    tracemalloc.start()
    soc.compress_kernel(soc.matern(0.5), V, partition)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.15 * 8 * 71**4
