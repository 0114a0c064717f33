"""M and K diagonalised, which makes every time step and every frequency exact.

Under a constant force f, a mode of order 1 moves in one step as

    q ← exp(-λ dt) q + (1 - exp(-λ dt)) f / λ,

and one of order 2 as a damped oscillator does (Nigam and Jennings, Bull. Seismol. Soc. Am. 59,
1969).
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._dynamics.system import Damping, Step, by_parts
from dolfinx_soc._spectra import spectrum


class ModalSystem:
    """A `ReducedSystem` in the modes of unit energy in K + σM.

    Each mode's amplitude q follows q″ + (α + βλ) q′ + λq = (λ + σ) b·s.

    Attributes:
        values: The eigenvalues λ of K.
        shifted: The eigenvalues λ + σ of K + σM.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        M: sp.csr_array,
        K: sp.csr_array,
        B: np.ndarray,
        C: np.ndarray,
        shift: float,
    ):
        self._K = K + shift * M if shift else K
        self.shifted, self._modes = spectrum.dense_eigenpairs(comm, M, self._K)
        values = self.shifted - shift
        self.values = np.where(abs(values) < spectrum.ZERO * shift, 0, values)
        self.statics = self._modes.T @ B
        self.observer = C @ self._modes
        self.forces = self.statics

    def enter(self, coefficients: np.ndarray) -> np.ndarray:
        """The amplitudes of the modes, for each row of the model's coefficients."""
        return coefficients @ self._K @ self._modes

    def leave(self, position: np.ndarray) -> np.ndarray:
        """The model's coefficients for amplitudes of the modes, or for each column of them."""
        return self._modes @ position

    def step(self, dt: float, order: int, damping: Damping, epsilon: float) -> Step:
        """The exact step of every mode under constant signals."""
        values = self.values
        if order == 1:
            kept = np.exp(-dt * values)
            gain = self.shifted * _integral(-values, dt)
            return lambda state, rest: kept * state + gain * rest

        # Written to lose no digits, whether a mode rings, creeps or is critically damped.
        decay = damping.decay(values)
        gap = np.sqrt(decay**2 - values + 0j)
        fast = -decay - gap
        slow = np.where(gap.real > 0, values / np.where(fast == 0, 1, fast), gap - decay)
        z = np.where(gap == 0, 1e-30, 2 * gap * dt)
        impulse = np.exp(slow * dt) * dt * -np.expm1(-z) / z
        from_offset = np.array([np.expm1(slow * dt) - slow * impulse, -values * impulse]).real
        from_speed = np.array([impulse, np.expm1(fast * dt) + slow * impulse]).real
        # A unit force moves a mode by the impulse's integral, which for a free one is dt² / 2.
        is_free = abs(fast * dt) < 1e-5
        moved = (impulse - _integral(slow, dt)) / np.where(is_free, 1, fast)
        moved = np.where(is_free, dt**2 * (1 / 2 + (slow + fast) * dt / 6), moved)
        from_rest = self.shifted * np.array([moved, impulse]).real
        return lambda state, rest: (
            state + from_offset * state[0] + from_speed * state[1] + from_rest * rest
        )

    def responses(self, stiffness: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """C (κK + mM)⁻¹ B for each pair of factors κ and m, as (pairs, outputs, inputs)."""
        gains = self.shifted / (np.outer(stiffness, self.values) + mass[:, None])
        # For each input at once over the frequencies, or the other way round if those are fewer.
        if self.statics.shape[1] <= len(gains):
            residues = (self.observer * forces for forces in self.statics.T)
            columns = [gains.real @ x.T + 1j * (gains.imag @ x.T) for x in residues]
            return np.moveaxis(np.reshape(columns, (-1, len(gains), len(self.observer))), 0, 2)
        return np.array([by_parts(lambda x: x @ self.statics, self.observer * g) for g in gains])

    def norms(self, positions: np.ndarray, shift: float) -> np.ndarray:
        """The norm of each row of positions in K + (σ + shift) M."""
        return np.sqrt(positions**2 @ (1 + shift / self.shifted))

    def dual_norms(self, rows: np.ndarray, shift: float) -> np.ndarray:
        """The norm of each row of loads or observers in the inverse of K + (σ + shift) M."""
        return np.sqrt(rows**2 @ (1 / (1 + shift / self.shifted)))

    def solve(self, stiffness: np.ndarray, mass: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """(κK + mM)⁻¹b for each κ, m and row b of loads, in the model's own coefficients."""
        gains = self.shifted / (np.outer(stiffness, self.values) + mass[:, None])
        amplitudes = gains * by_parts(lambda rows: rows @ self._modes, loads)
        return by_parts(lambda rows: rows @ self._modes.T, amplitudes)


def _integral(rates: np.ndarray, dt: float) -> np.ndarray:
    """The integral of exp(rate t) from 0 to dt, for each rate."""
    return np.where(rates == 0, dt, np.expm1(rates * dt) / np.where(rates == 0, 1, rates))
