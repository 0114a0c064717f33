"""Steps and frequencies on the sparse matrices, for models that are too large to diagonalise."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from dolfinx_soc._dynamics.system import Damping, Step
from dolfinx_soc._support import agreed

#: Padé's approximants of exp(z), as 1 + Re(weight z / (z - pole)). That of third order damps what
#: a step cannot resolve. That of fourth order keeps the energy.
_DAMPING = 2 + 2**0.5 * 1j, -1 - 2 * 2**0.5 * 1j
_CONSERVING = 3 + 3**0.5 * 1j, -4 * 3**0.5 * 1j


def factored(matrix: sp.sparray) -> SuperLU:
    """The factors of a symmetric matrix, real or complex, as a real PETSc cannot give them."""
    return splu(sp.csc_matrix(matrix), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})


class PadeSystem:
    """A `System` in the model's own coordinates."""

    def __init__(
        self, comm: MPI.Comm, M: sp.csr_array, K: sp.csr_array, B: np.ndarray, C: np.ndarray
    ):
        self._M, self._K, self._B = M, K, B
        with agreed(comm):
            self.statics, self.observer = factored(K).solve(B), C

    def enter(self, coefficients: np.ndarray) -> np.ndarray:
        """The same."""
        return coefficients

    def leave(self, position: np.ndarray) -> np.ndarray:
        """The same."""
        return position

    def step(self, dt: float, order: int, damping: Damping) -> Step:
        """One complex solve, stable for any step."""
        M, K, (alpha, beta) = self._M, self._K, damping
        pole, weight = _CONSERVING if order == 2 and beta == 0 else _DAMPING
        s = pole / dt
        if order == 1:
            solve = factored(K + s * M).solve
            return lambda state, rest: state + (weight * solve(K @ (state[0] - rest) + 0j)).real
        solve = factored((1 + beta * s) * K + s * (s + alpha) * M).solve

        def advance(state: np.ndarray, rest: np.ndarray) -> np.ndarray:
            change = solve(K @ (state[0] - rest) - s * (M @ state[1]))
            return state + (weight * np.array([change, state[1] + s * change])).real

        return advance

    def response(self, stiffness: complex, mass: complex) -> np.ndarray:
        """C (stiffness K + mass M)⁻¹ B."""
        return self.observer @ factored(stiffness * self._K + mass * self._M).solve(self._B + 0j)
