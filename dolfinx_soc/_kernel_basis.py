"""A localized basis from a covariance K alone.

The ideal space is spanned by W = KCᵀ, and gives the covariance WΘ⁻¹Wᵀ with Θ = CW. A function
combines the columns of W on its patch so that its moments outside are small, and is then cut
off. The covariance is projected onto these functions in L². Matrices of the rank's size are
dense, as Θ is, and every rank holds them.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh, pinvh

from dolfinx_soc import _fine, _petsc
from dolfinx_soc._blocks import Block, Blocks
from dolfinx_soc._kernel_matrix import KernelMatrix
from dolfinx_soc._localization import Localization, choose_epsilon
from dolfinx_soc._measurements import Measurements
from dolfinx_soc._mpi import allreduce, concatenate, dot
from dolfinx_soc._patches.gather import patch_cells


class IdealSpace:
    """W and Θ.

    Attributes:
        spectrum: The eigenvalues of Θ, ascending. The first is about the compression error.
    """

    def __init__(self, matrix: KernelMatrix, measurements: Measurements):
        self.measurements, self.unknowns = measurements, measurements.unknowns
        self.comm = self.unknowns.comm
        transposed = _petsc.transposed(measurements.matrix)
        with _petsc.destroying(transposed):
            columns = _petsc.to_scipy(transposed)
        self.W = matrix.times(columns)
        theta = allreduce(self.comm, columns.T @ self.W)
        theta = (theta + theta.T) / 2
        self.spectrum, vectors = self.comm.bcast(eigh(theta))
        largest = self.spectrum[-1]
        if largest <= 0 or self.spectrum[0] < -1e-9 * largest:
            raise ValueError(
                "The kernel is not positive definite, so it is not a covariance. "
                "Use one that is, such as dolfinx_soc.matern."
            )
        # Very smooth kernels have eigenvalues below rounding.
        floor = max(1e-14 * largest, -2 * self.spectrum[0])
        self.theta = theta + floor * np.eye(len(theta))
        # The symmetric root is unique, so that a seed gives one sample on any number of ranks.
        self.inverse_root = (vectors / np.sqrt(self.spectrum + floor)) @ vectors.T
        self.mass = _fine.mass_matrix(self.unknowns)


class KernelBasis:
    """Localized functions Ψ, and the factor F of the compressed covariance ΨFFᵀΨᵀ.

    Attributes:
        gram: ΨᵀMΨ.
        error: How far W is from the span of Ψ, from coefficients to L².
    """

    def __init__(self, ideal: IdealSpace, layers: int, localization: str):
        unknowns, comm, self.layers = ideal.unknowns, ideal.comm, layers
        centres = np.arange(unknowns.partition.num_cells, dtype=np.int32)
        patches = patch_cells(unknowns.adjacency, centres, np.full(len(centres), layers))
        self.is_global = patches.nnz == len(centres) ** 2
        self.blocks = blocks = _cut_off(ideal, patches, _weights(ideal, patches, localization))
        self.owned = slice(*blocks.ranges[comm.rank : comm.rank + 2])

        self.gram = concatenate(comm, blocks.galerkin(ideal.mass, blocks).toarray())
        products = [blocks.project(_petsc.multiply(ideal.mass, column)) for column in ideal.W.T]
        scale = 1 / np.sqrt(np.maximum(self.gram.diagonal(), np.finfo(float).tiny))[:, None]
        inverse = scale * pinvh(scale * self.gram * scale.T, rtol=1e-14) * scale.T
        projection = inverse @ concatenate(comm, np.array(products).T)
        self.factor = projection @ ideal.inverse_root

        g, self.error = np.cos(np.arange(len(projection)) ** 2.0) + 1, 0.0
        for _ in range(6):  # the power method
            g /= max(np.linalg.norm(g), np.finfo(float).tiny)
            missed = ideal.W @ g - blocks.combine((projection @ g)[self.owned])
            load = _petsc.multiply(ideal.mass, missed)
            self.error = max(self.error, np.sqrt(dot(comm, missed, load)))
            g = allreduce(comm, load @ ideal.W)


def _functions_of(measurements: Measurements, cells: np.ndarray) -> np.ndarray:
    offsets = measurements.offsets
    return np.concatenate([np.arange(offsets[c], offsets[c + 1], dtype=np.int32) for c in cells])


def _weights(ideal: IdealSpace, patches: sp.csr_array, localization: str) -> np.ndarray:
    """For each function, a column of its coefficients in W."""
    theta, offsets, problems = ideal.theta, ideal.measurements.offsets, []
    for centre in ideal.unknowns.cells:
        cells = patches.indices[patches.indptr[centre] : patches.indptr[centre + 1]]
        inside = _functions_of(ideal.measurements, np.r_[centre, cells[cells != centre]])
        outside = np.delete(theta[:, inside], inside, axis=0) / np.sqrt(ideal.spectrum[-1])
        own = offsets[centre + 1] - offsets[centre]
        problems.append((inside, own, Localization(theta[np.ix_(inside, inside)], outside, own)))
    epsilon = np.inf
    if localization == "super":
        attainable = [p.attainable_residuals() for _, _, p in problems if p.has_residual]
        epsilon = choose_epsilon(concatenate(ideal.comm, np.concatenate([[], *attainable])))
    weights = np.zeros_like(theta)
    for inside, own, problem in problems:
        weights[np.ix_(inside, inside[:own])] = problem.weights(epsilon)[0]
    return allreduce(ideal.comm, weights)


def _cut_off(ideal: IdealSpace, patches: sp.csr_array, weights: np.ndarray) -> Blocks:
    """The functions, each on the unknowns whose whole support is in its patch."""
    unknowns, measurements, parts = ideal.unknowns, ideal.measurements, []
    supports = unknowns.supports
    for cell in unknowns.cells:
        rows, centres = unknowns.rows(cell), patches[[cell]].indices
        functions = _functions_of(measurements, centres)
        held = (supports[rows] @ patches[centres].T).toarray()
        is_inside = held == np.diff(supports[rows].indptr)[:, None]
        mask = np.repeat(is_inside, np.diff(measurements.offsets)[centres], axis=1)
        values = np.ascontiguousarray(ideal.W[rows] @ weights[:, functions] * mask)
        parts.append((cell, Block(functions, values)))
    return Blocks(unknowns, measurements.ranges, parts)
