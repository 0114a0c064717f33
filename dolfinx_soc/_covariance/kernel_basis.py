"""A localized basis from a covariance K alone.

With W = KCᵀ and Θ = CW, Hou and Zhang's functions WΘ⁻¹ are the best prediction of the field
from all its measurements. Predicting it on each coarse cell from the nearby measurements alone
gives functions of small support, and loses far less than cutting theirs off. The covariance
WΘ⁻¹Wᵀ is then projected onto them in L². Matrices of the basis size are dense, as Θ is, and
every rank holds them.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve, eigh

from dolfinx_soc._basis import Block, Blocks, Pool, blocks_of
from dolfinx_soc._covariance.evaluation import not_a_covariance
from dolfinx_soc._covariance.kernel_matrix import KernelMatrix
from dolfinx_soc._fine import Measurements, mass_matrix
from dolfinx_soc._patches import patch_cells
from dolfinx_soc._support import agreed, dot, from_root, linalg, petsc, stack_rows


class IdealSpace:
    """The products W = KCᵀ and Θ = CW, which give Hou and Zhang's functions WΘ⁻¹.

    Attributes:
        spectrum: The eigenvalues of Θ, ascending. The first is about the compression error.
    """

    def __init__(self, matrix: KernelMatrix, measurements: Measurements):
        self.matrix = matrix
        self.measurements = measurements
        self.unknowns = matrix.unknowns
        self.comm = comm = self.unknowns.comm
        transposed = petsc.transpose_copy(measurements.matrix)
        with petsc.destroying(transposed):
            columns = petsc.to_scipy(transposed)
        self.W = matrix.product(columns)
        self.theta = theta = self.W.project_onto(
            blocks_of(self.unknowns, columns), columns.shape[1]
        )
        theta += theta.T
        theta /= 2
        self.spectrum, vectors = from_root(comm, eigh, theta, driver="evd")
        largest = self.spectrum[-1]
        if largest <= 0 or self.spectrum[0] < -max(1e-9, matrix.accuracy) * largest:
            raise not_a_covariance()
        # Very smooth kernels have eigenvalues below the errors of rounding and interpolation.
        floor = max(1e-12 * largest, -2 * self.spectrum[0])
        theta[np.diag_indices_from(theta)] += floor
        # The symmetric root is unique, so that a seed gives one sample on any number of ranks.
        vectors *= (self.spectrum + floor) ** -0.25
        self.inverse_root = vectors @ vectors.T
        self.mass = mass_matrix(self.unknowns)


class KernelBasis:
    """Localized functions Ψ, and W projected onto them.

    Attributes:
        gram: ΨᵀMΨ.
        error: How far W is from the span of Ψ, from coefficients to L².
    """

    def __init__(self, ideal: IdealSpace, layers: int, localization: str):
        unknowns = ideal.unknowns
        comm = ideal.comm
        self.layers = layers
        centres = np.arange(unknowns.partition.num_cells, dtype=np.int32)
        patches = patch_cells(unknowns.adjacency, centres, np.full(len(centres), layers))
        self.is_global = patches.nnz == len(centres) ** 2
        with agreed(comm):
            parts = _predictors(ideal, patches, localization)
        self.blocks = blocks = Blocks(unknowns, ideal.measurements.offsets, parts)
        basis_size = len(ideal.theta)

        self.gram = stack_rows(comm, blocks.galerkin(ideal.mass, blocks))
        products = ideal.W.project_onto(blocks.multiply(ideal.mass), basis_size)
        # With pivots, since the functions of a very smooth kernel are nearly dependent.
        self._scale = 1 / np.sqrt(np.maximum(self.gram.diagonal(), np.finfo(float).tiny))
        scaling = sp.diags_array(self._scale)
        self._R, self._kept = from_root(comm, _pivoted_cholesky, scaling @ self.gram @ scaling)
        self._products = products[self._kept]
        self._products *= self._scale[self._kept, None]

        def subtract_projection(g: np.ndarray) -> np.ndarray:
            return ideal.W.times(g) - blocks.combine(self.project(g[:, None])[blocks.owned, 0])

        # The norm is taken of the functions, since its square would be lost in rounding.
        def length(g: np.ndarray) -> float:
            x = subtract_projection(g)
            return dot(comm, x, petsc.multiply(ideal.mass, x)) ** 0.5

        _, g = linalg.power_iteration(
            lambda g: ideal.W.transposed_times(petsc.multiply(ideal.mass, subtract_projection(g))),
            np.cos(np.arange(basis_size) ** 2.0) + 1,
            steps=5,
        )
        self.error = length(g / max(float(np.linalg.norm(g)), np.finfo(float).tiny))

    def project(self, columns: np.ndarray) -> np.ndarray:
        """Compute the coefficients in Ψ of the L² projection of Wg, for each column g."""
        result = np.zeros_like(columns)
        solved = cho_solve((self._R, False), self._products @ columns, True, check_finite=False)
        result[self._kept] = np.multiply(solved, self._scale[self._kept, None], out=solved)
        return result


def captured_variance(ideal: IdealSpace, blocks: Blocks, factor: np.ndarray) -> float:
    """The share of the kernel's variance, over the domain, that the covariance ΨFFᵀΨᵀ has."""
    weights = petsc.diagonal(ideal.mass)
    covariance = factor @ factor.T
    total = 0.0
    for cell, (functions, values) in blocks.blocks.items():
        variances = ((values @ covariance[np.ix_(functions, functions)]) * values).sum(axis=1)
        total += weights[ideal.unknowns.rows(cell)] @ variances
    return float(ideal.comm.allreduce(total) / dot(ideal.comm, weights, ideal.matrix.diagonal()))


def _pivoted_cholesky(gram: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The upper Cholesky factor of the independent functions' Gram matrix, and their numbers."""
    taken, factor = linalg.independent_factor(gram.toarray("F"), 1e-13)
    return factor.T, taken


def _predictors(
    ideal: IdealSpace, patches: sp.csr_array, localization: str
) -> list[tuple[int, Block]]:
    """Compute each owned coarse cell's block: the functions of the cells in its patch."""
    unknowns = ideal.unknowns
    offsets = ideal.measurements.offsets
    parts = []
    pool = Pool()
    whole = None
    everything = np.arange(len(ideal.theta))
    for cell in unknowns.cells:
        near = patches.indices[patches.indptr[cell] : patches.indptr[cell + 1]]
        near = np.concatenate([np.arange(offsets[c], offsets[c + 1], dtype=np.int32) for c in near])
        if localization == "super" and len(near) < len(everything):
            factor = cho_factor(ideal.theta[np.ix_(near, near)])
            values = cho_solve(factor, ideal.W.on_cell(cell, near))
        else:
            whole = whole or cho_factor(ideal.theta)
            values = cho_solve(whole, ideal.W.on_cell(cell, everything), check_finite=False)[near]
        parts.append((cell, Block(near, pool.copy(values.T))))
    return parts
