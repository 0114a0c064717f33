"""The system M c′ + K c = B s, y = C c + D s, for the coefficients c of some functions Φ."""

from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._dynamics.exponential import ExponentialSystem
from dolfinx_soc._dynamics.modal import ModalSystem
from dolfinx_soc._dynamics.pade import PadeSystem, factorize
from dolfinx_soc._dynamics.system import ReducedSystem
from dolfinx_soc._support import checksum, from_root, tuning

#: The multiple of K, over the slowest function's time, that keeps M regular where there are voids.
_TRACE = 1e-12


class Matrices(NamedTuple):
    """The matrices of M c′ + K c = B s, y = C c + D s."""

    M: sp.csr_array
    K: sp.csr_array
    B: np.ndarray  # with the axes (functions, inputs)
    C: np.ndarray  # with the axes (outputs, functions)
    D: np.ndarray  # with the axes (outputs, inputs)

    def checksums(self) -> list[Any]:
        """Checksums of all five matrices, which change if any entry does."""
        sparse = (part for A in (self.M, self.K) for part in (A.data, A.indices, A.indptr))
        return checksum(*sparse, self.B, self.C, self.D)


class Projection:
    """A system's matrices, and the space that its coefficients are in.

    Attributes:
        space: An operator's `EnrichedSpace`. For a parametric model, columns of coefficients for
            its functions, or None for those functions themselves.
        lifting_coefficients: The coefficients that make an operator's liftings orthogonal to the
            space, with the axes (functions, Dirichlet inputs).
        shift: The multiple σ of M that makes K + σM positive definite.
        is_symmetric: Whether K is symmetric.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        space: Any,
        matrices: Matrices,
        lifting_coefficients: np.ndarray | None = None,
        shift: float = 0.0,
        is_symmetric: bool = True,
    ):
        self.is_symmetric = is_symmetric
        self.shift = shift
        self._comm = comm
        self.space = space
        self.matrices = matrices
        self.lifting_coefficients = (
            np.empty((len(matrices.B), 0)) if lifting_coefficients is None else lifting_coefficients
        )

    def with_matrices(self, matrices: Matrices) -> "Projection":
        """The projection that has other matrices in the same space."""
        kept = self.lifting_coefficients, self.shift, self.is_symmetric
        return Projection(self._comm, self.space, matrices, *kept)

    @property
    def definite(self) -> sp.csr_array:
        """The positive definite matrix K + σM."""
        M, K, *_ = self.matrices
        return K + self.shift * M if self.shift else K

    @property
    def is_exact_in_time(self) -> bool:
        """Whether the system is small or dense enough to diagonalise, which makes steps exact."""
        M = self.matrices.M
        return (
            M.shape[0] <= tuning.most_diagonalised
            or M.nnz > tuning.dense_from_fill * M.shape[0] ** 2
        )

    @cached_property
    def system(self) -> ReducedSystem:
        """The system for steps and frequencies. With no output it observes the inputs' work."""
        M, K, B, C, _ = self.matrices
        given = M, K, B, C if len(C) else B.T, self.shift
        if not self.is_symmetric:
            return ExponentialSystem(*given)
        return (ModalSystem if self.is_exact_in_time else PadeSystem)(self._comm, *given)


def project_in_mass(
    comm: MPI.Comm, M: sp.csr_array, K: sp.csr_array, momenta: np.ndarray, forces: Any = 0.0
) -> np.ndarray:
    """The coefficients that are nearest in the mass to some fields u, as (functions, fields).

    `momenta` is ΦᵀMu. `forces` is ΦᵀKu, which decides only where there is no mass.
    """
    if momenta.size == 0:
        return momenta
    trace = _TRACE * (M.diagonal() / K.diagonal()).max()
    return from_root(comm, lambda: factorize(M + trace * K).solve(momenta + trace * forces))
