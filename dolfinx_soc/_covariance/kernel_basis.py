"""A localized basis from a covariance K alone.

With W = KCᵀ and Θ = CW, the paper's functions WΘ⁻¹ are the best prediction of the field from
all its measurements. Predicting it on each coarse cell from the nearby measurements alone gives
functions of small support, and loses far less than cutting the paper's off. The covariance
WΘ⁻¹Wᵀ is then projected onto them in L². Matrices of the rank's size are dense, as Θ is, and
every rank holds them.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve, eigh

from dolfinx_soc._basis import Block, Blocks
from dolfinx_soc._covariance.kernel_matrix import KernelMatrix
from dolfinx_soc._fine import Measurements, mass_matrix
from dolfinx_soc._patches import patch_cells
from dolfinx_soc._support import allreduce, concatenate, dot, petsc


class IdealSpace:
    """W and Θ.

    Attributes:
        spectrum: The eigenvalues of Θ, ascending. The first is about the compression error.
    """

    def __init__(self, matrix: KernelMatrix, measurements: Measurements):
        self.measurements, self.unknowns = measurements, measurements.unknowns
        self.comm = self.unknowns.comm
        transposed = petsc.transposed(measurements.matrix)
        with petsc.destroying(transposed):
            columns = petsc.to_scipy(transposed)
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
        floor = max(1e-12 * largest, -2 * self.spectrum[0])
        self.theta = theta + floor * np.eye(len(theta))
        # The symmetric root is unique, so that a seed gives one sample on any number of ranks.
        self.inverse_root = (vectors / np.sqrt(self.spectrum + floor)) @ vectors.T
        self.mass = mass_matrix(self.unknowns)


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
        self.blocks = blocks = _predictors(ideal, patches, localization)
        self.owned = slice(*blocks.ranges[comm.rank : comm.rank + 2])

        self.gram = concatenate(comm, blocks.galerkin(ideal.mass, blocks).toarray())
        products = [blocks.project(petsc.multiply(ideal.mass, column)) for column in ideal.W.T]
        scale = 1 / np.sqrt(np.maximum(self.gram.diagonal(), np.finfo(float).tiny))[:, None]
        values, vectors = comm.bcast(eigh(scale * self.gram * scale.T))
        keep = values > 1e-14 * values[-1]
        # In factors, since an explicit inverse of a nearly singular Gram matrix is noise.
        half = scale * vectors[:, keep] / np.sqrt(values[keep])
        coordinates = half.T @ concatenate(comm, np.array(products).T)
        projection, self.factor = half @ coordinates, half @ (coordinates @ ideal.inverse_root)

        g, self.error = np.cos(np.arange(len(projection)) ** 2.0) + 1, 0.0
        for _ in range(6):  # the power method
            g /= max(np.linalg.norm(g), np.finfo(float).tiny)
            missed = ideal.W @ g - blocks.combine((projection @ g)[self.owned])
            load = petsc.multiply(ideal.mass, missed)
            self.error = max(self.error, np.sqrt(dot(comm, missed, load)))
            g = allreduce(comm, load @ ideal.W)


def _predictors(ideal: IdealSpace, patches: sp.csr_array, localization: str) -> Blocks:
    """On each coarse cell, the functions of the cells in its patch."""
    unknowns, offsets, parts = ideal.unknowns, ideal.measurements.offsets, []
    whole = None
    for cell in unknowns.cells:
        near = patches.indices[patches.indptr[cell] : patches.indptr[cell + 1]]
        near = np.concatenate([np.arange(offsets[c], offsets[c + 1], dtype=np.int32) for c in near])
        W = ideal.W[unknowns.rows(cell)]
        if localization == "super" and len(near) < len(ideal.theta):
            values = cho_solve(cho_factor(ideal.theta[np.ix_(near, near)]), W[:, near].T)
        else:
            whole = whole or cho_factor(ideal.theta)
            values = cho_solve(whole, W.T)[near]
        parts.append((cell, Block(near, np.ascontiguousarray(values.T))))
    return Blocks(unknowns, offsets, parts)
