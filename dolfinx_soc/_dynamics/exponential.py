"""Exact steps and frequencies of order 1, for a stiffness that is not symmetric.

The modes of such a system may be nearly dependent, as a flow's are. So a step is the matrix
exponential, and frequencies use the Schur form of T = (K + σM)⁻¹M, whose eigenvalues are the
reciprocals of λ + σ.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import expm, lu_factor, lu_solve, schur, solve_triangular

from dolfinx_soc._dynamics.system import Damping, Step, by_parts

#: The share of a step after which a field with no mass has followed the other fields.
_LAG = 1e-6
#: An eigenvalue of T below this share of the largest belongs to a field with no mass.
_MASSLESS = 1e-9
#: A mode grows if its rate is above this share of |λ| + σ, which is more than rounding gives.
_GROWING = 1e-6


class ExponentialSystem:
    """A dense `ReducedSystem` of order 1, whose coordinates give K + σM a unit diagonal."""

    def __init__(
        self, M: sp.csr_array, K: sp.csr_array, B: np.ndarray, C: np.ndarray, shift: float
    ):
        self._scale = abs(K.diagonal() + shift * M.diagonal()) ** 0.5
        self._M, self._K = (A.toarray() / np.outer(self._scale, self._scale) for A in (M, K))
        self._shift = shift
        self._definite = lu_factor(self._K + shift * self._M)
        self.forces = B / self._scale[:, None]
        self.statics = lu_solve(self._definite, self.forces)
        self.observer = C / self._scale

    @property
    def is_stable(self) -> bool:
        """Whether no mode grows."""
        times = self._schur[0].diagonal()
        rates = 1 / times[abs(times) > _MASSLESS * abs(times).max(initial=0)] - self._shift
        return bool((rates.real >= -_GROWING * (abs(rates) + self._shift)).all())

    def enter(self, coefficients: np.ndarray) -> np.ndarray:
        """The position of each row of the model's coefficients."""
        return coefficients * self._scale

    def leave(self, position: np.ndarray) -> np.ndarray:
        """The model's coefficients for a position, or for each column of positions."""
        return (position.T / self._scale).T

    def step(self, dt: float, order: int, damping: Damping, epsilon: float) -> Step:
        """The exact step under constant signals, by the matrix exponential."""
        size = len(self._K)
        rates = np.linalg.solve(self._M + _LAG * (dt * self._K + self._M), dt * self._K)
        if self._shift:  # The rest is that of K + σM, and so σ times it is a further force.
            blocks = [[-rates, self._shift * dt * np.eye(size)], [np.zeros((size, 2 * size))]]
            kept, drift = np.hsplit(expm(np.block(blocks))[:size], 2)
        else:
            kept = expm(-rates)
            drift = 0 * kept
        gain = np.eye(size) - kept + drift
        return lambda state, rest: (kept @ state[0] + gain @ rest)[None]

    def positions(self, stiffness: complex, mass: complex, statics: np.ndarray) -> np.ndarray:
        """(κK + mM)⁻¹b for the factors κ and m, given a column (K + σM)⁻¹b for each load b."""
        triangle, basis = self._schur
        matrix = stiffness * np.eye(len(basis)) + (mass - stiffness * self._shift) * triangle
        return basis @ solve_triangular(matrix, basis.conj().T @ statics, check_finite=False)

    def responses(self, stiffness: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """C (κK + mM)⁻¹ B for each pair of factors κ and m, as (pairs, outputs, inputs)."""
        pairs = zip(stiffness, mass, strict=True)
        return np.array([self.observer @ self.positions(*pair, self.statics) for pair in pairs])

    def norms(self, positions: np.ndarray, shift: float) -> np.ndarray:
        """The root of |x·(K + σM + shift M)x| for each row x."""
        return abs(np.einsum("ij,ij->i", positions @ self._shifted(shift), positions)) ** 0.5

    def dual_norms(self, rows: np.ndarray, shift: float) -> np.ndarray:
        """The root of |b·(K + σM + shift M)⁻¹b| for each row b."""
        solutions = np.linalg.solve(self._shifted(shift), rows.T)
        return abs(np.einsum("ij,ji->i", rows, solutions)) ** 0.5

    def solve(self, stiffness: np.ndarray, mass: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """(κK + mM)⁻¹b for each κ, m and row b of loads, in the model's own coefficients."""
        statics = by_parts(lambda rows: lu_solve(self._definite, (rows / self._scale).T).T, loads)
        triples = zip(stiffness, mass, statics, strict=True)
        return np.array([self.leave(self.positions(*triple)) for triple in triples])

    def _shifted(self, shift: float) -> np.ndarray:
        return self._K + (self._shift + shift) * self._M

    @cached_property
    def _schur(self) -> tuple[np.ndarray, np.ndarray]:
        """The triangle and the unitary basis of the Schur form of (K + σM)⁻¹M."""
        return schur(lu_solve(self._definite, self._M), output="complex")
