"""Compressing a covariance: its coarse cells, and as many layers as its accuracy needs."""

import math
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_soc._basis import Blocks
from dolfinx_soc._covariance.coarse_cells import partition_for
from dolfinx_soc._covariance.kernel_basis import IdealSpace, KernelBasis, captured_variance
from dolfinx_soc._covariance.kernel_matrix import KernelMatrix
from dolfinx_soc._covariance.traits import Traits
from dolfinx_soc._fine import Measurements, Polynomials, Unknowns, fixed_mask, measure, require_room
from dolfinx_soc._host import Compiler
from dolfinx_soc._native import compile_once
from dolfinx_soc._partition import Partition
from dolfinx_soc._planning import POOR
from dolfinx_soc._support import Report, memory, warn

#: The share of the covariance that localization may lose.
_LOSS = 1e-3
#: The share of the covariance that localization may lose on default cells, which aim no higher.
_LOSS_BY_DEFAULT = POOR
#: The share of the covariance that localization may lose on a line. There layers cost next to
#: nothing, and go on to the best that the basis size allows.
_LOSS_ON_A_LINE = 1e-7


class KernelOptions(NamedTuple):
    """The arguments of `compress_kernel` that shape the basis, with their defaults."""

    partition: Partition | None = None
    layers: int | None = None
    tol: float | None = None
    degree: int = 0
    localization: str = "super"


class KernelModel(NamedTuple):
    """The compressed covariance ΨFFᵀΨᵀ, beside the fine matrices that judge it."""

    unknowns: Unknowns
    measurements: Measurements
    matrix: KernelMatrix
    mass: PETSc.Mat
    norm: float  # about the norm of the covariance
    blocks: Blocks  # Ψ
    gram: sp.csr_array  # ΨᵀMΨ
    layers: int
    factor: np.ndarray  # F, whole on every rank
    captured_variance: float


class KernelCompressor:
    """Builds the models of one kernel on one space. Its calls are collective."""

    def __init__(
        self, traits: Traits, V: fem.FunctionSpace, options: KernelOptions, compiler: Compiler
    ):
        self.traits = traits
        self.V = V
        self.options = options
        self.compiler = compiler

    def default_cells(self, limit: int) -> Partition:
        """Find about the fewest coarse cells that hold the variance, up to `limit` functions."""
        degree = self.options.degree
        per_cell = math.comb(degree + self.V.mesh.topology.dim, degree)
        return partition_for(self.traits, self.V, per_cell, limit)

    def compress(self, partition: Partition, report: Report) -> KernelModel:
        """Build the model on some coarse cells, and warn if localization loses too much."""
        V = self.V
        comm = V.mesh.comm
        unknowns = Unknowns(V, partition, fixed_mask(V, ()), (), self.compiler)
        polynomials = Polynomials(self.options.degree)
        require_room(unknowns, polynomials)
        basis_size = len(partition) * polynomials.count(unknowns)
        nodes = V.dofmap.index_map.size_global / comm.size
        cure = "Use fewer coarse cells, a lower `degree` or a coarser mesh"
        memory.require(comm, 8.0 * (150 * nodes + 10 * basis_size**2), "This compression", cure)

        compile_once(comm, self.compiler.jit_options)
        with report.phase("kernel"):
            measurements = measure(unknowns, polynomials, mass=None)
            matrix = KernelMatrix(self.traits, unknowns, self.options.tol, report)
            ideal = IdealSpace(matrix, measurements)
        with report.phase("patches"):
            basis = self._localize(ideal)
            factor = basis.project(ideal.inverse_root)
            return KernelModel(
                unknowns,
                measurements,
                matrix,
                ideal.mass,
                ideal.spectrum[-1],
                basis.blocks,
                basis.gram,
                basis.layers,
                factor,
                captured_variance(ideal, basis.blocks, factor),
            )

    def _localize(self, ideal: IdealSpace) -> KernelBasis:
        """Build the basis with the user's layers, or add layers until it reaches its target."""
        partition, layers, tol, _, localization = self.options
        smallest, largest = ideal.spectrum[[0, -1]]
        is_line = self.V.mesh.topology.dim == 1
        loss = _LOSS_ON_A_LINE if is_line else _LOSS_BY_DEFAULT if partition is None else _LOSS
        first = 1 if is_line else 2
        basis = KernelBasis(ideal, first if layers is None else layers, localization)
        limit = POOR * largest
        if layers is None:
            target = tol * largest if tol else max(0.4 * smallest, loss * largest)
            while basis.error > target and not basis.is_global:
                more = basis.layers + 1 + basis.layers // 3
                del basis
                basis = KernelBasis(ideal, more, localization)
            limit = target if tol else max(target, _LOSS * largest)
        if basis.error > limit:
            warn(
                f"The basis is poor: localization loses {basis.error / largest:.1e} of the "
                "covariance. Compress with more `layers`, or leave `layers` and `tol` out."
            )
        return basis
