"""Steps and frequencies on the sparse matrices, for models that are too large to diagonalise.

A step applies the Padé approximant of type (1, 2) or (2, 2),

    exp(z) ≈ 1 + Re(w z / (z - p)),

whose pair of poles p takes one complex solve. See Hairer and Wanner, Solving Ordinary Differential
Equations II (1996), sections IV.3 and IV.4.
"""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from dolfinx_soc._dynamics.system import Damping, Step, Steps
from dolfinx_soc._support import agreed


class _Approximant(NamedTuple):
    """A Padé approximant of exp(z), as 1 + Re(weight z / (z - pole)).

    Its error is about z^(order + 1) / divisor.
    """

    pole: complex
    weight: complex
    order: int
    divisor: int


#: The approximant of type (1, 2), which damps what a step cannot resolve.
_DAMPING = _Approximant(2 + 2**0.5 * 1j, -1 - 2 * 2**0.5 * 1j, 3, 72)
#: The approximant of type (2, 2), which keeps the energy.
_CONSERVING = _Approximant(3 + 3**0.5 * 1j, -4 * 3**0.5 * 1j, 4, 720)
#: The fewest substeps of the damping approximant. On the negative axis one is up to a tenth off,
#: and these together a thousandth.
_FEWEST_SUBSTEPS = 4
#: The most substeps. A step that needs more is not trusted to keep a wave's phase.
_MOST_SUBSTEPS = 100
#: A mode that decays by this many powers of e within a step is gone, whatever its phase.
_GONE = 6
#: A basis with the compression error ε has a frequency ω too high by about this times (εω²)².
_DETUNING = 0.1
#: The factor by which the filter of `phase_error_observer` may fall short where errors level off.
_BLUNT = 1.5


def factorize(matrix: sp.sparray) -> SuperLU:
    """SuperLU's factors of a symmetric matrix, which may be complex where PETSc is real."""
    return splu(sp.csc_matrix(matrix), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})


class PadeSystem:
    """A sparse `ReducedSystem`, whose coordinates are the model's own coefficients."""

    def __init__(
        self,
        comm: MPI.Comm,
        M: sp.csr_array,
        K: sp.csr_array,
        B: np.ndarray,
        C: np.ndarray,
        shift: float,
    ):
        self._M = M
        self._K = K
        self.forces = B
        self._shift = shift
        self._definite = K + shift * M if shift else K
        with agreed(comm):
            self.statics = factorize(self._definite).solve(B)
            self.observer = C

    def enter(self, coefficients: np.ndarray) -> np.ndarray:
        """The positions of rows of coefficients, which are those rows themselves."""
        return coefficients

    def leave(self, position: np.ndarray) -> np.ndarray:
        """The coefficients of a position, which are that position itself."""
        return position

    def step(self, dt: float, order: int, damping: Damping, epsilon: float) -> Step:
        """A step that is stable for any length, and takes a complex solve for each substep."""
        M = self._M
        K = self._K
        alpha, beta = damping
        approximant, count = _scheme(dt, order, damping, epsilon)
        # The conserving approximant acts on the system without its decay, which is applied exactly.
        # That needs a rest to decay to, which a shifted form may not have.
        decay = alpha / 2 * (approximant is _CONSERVING and not self._shift)
        pole = approximant.pole
        weight = approximant.weight
        h = dt / count
        s = pole / h - decay
        factor = 1 / (1 + (weight * decay / (decay - pole / h)).real)
        solve = factorize(
            K + s * M if order == 1 else (1 + beta * s) * K + s * (s + alpha) * M
        ).solve

        def advance(state: np.ndarray, rest: np.ndarray) -> np.ndarray:
            state = state.copy()
            state[0] -= rest
            # The rest position is that of K + σM, so σM times it is a further force.
            lack = self._shift * (M @ rest) if self._shift else 0.0
            for _ in range(count):
                if order == 1:
                    change = solve(K @ state[0] - lack + 0j)[None]
                else:
                    change = solve(K @ state[0] - lack - s * (M @ state[1]))
                    change = np.array([change, state[1] + s * change])
                change += decay / s * (change - state)
                state = factor * (state + (weight * change).real)
            state[0] += rest
            return state

        return advance

    def responses(self, stiffness: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """C (κK + mM)⁻¹ B as (pairs, outputs, inputs), by factoring for each pair κ and m."""
        factors = (
            factorize(k * self._K + m * self._M) for k, m in zip(stiffness, mass, strict=True)
        )
        return np.array([self.observer @ factor.solve(self.forces + 0j) for factor in factors])

    def solve(self, stiffness: np.ndarray, mass: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """(κK + mM)⁻¹b for each κ, m and row b of loads, by a factorisation for each."""
        each = zip(stiffness, mass, loads, strict=True)
        return np.array([factorize(k * self._K + m * self._M).solve(b) for k, m, b in each])

    def norms(self, positions: np.ndarray, shift: float) -> np.ndarray:
        """The norm of each row of positions in K + (σ + shift) M."""
        products = positions @ (self._definite + shift * self._M)
        return np.sqrt(abs(np.einsum("ij,ij->i", positions, products)))

    def dual_norms(self, rows: np.ndarray, shift: float) -> np.ndarray:
        """The norm of each row of loads or observers in the inverse of K + (σ + shift) M."""
        solutions = factorize(self._definite + shift * self._M).solve(rows.T)
        return np.sqrt(abs(np.einsum("ij,ji->i", rows, solutions)))

    def phase_error_observer(self, steps: Steps, epsilon: float) -> np.ndarray | None:
        """The observer with each mode weighted by about its share `Steps.out_of_phase`.

        With no modes to examine, the weights are a high-pass filter that follows their usual errors
        for the compression error `epsilon`. It is None where the steps are too long to keep phases.
        """
        approximant, count = _scheme(steps.dt, 2, steps.damping, epsilon)
        if count == _MOST_SUBSTEPS:
            return None
        values = np.geomspace(1e-8, 1e2, 200) / epsilon
        late = (steps.dt / count * values**0.5) ** approximant.order / approximant.divisor
        fractions = steps.out_of_phase(values, late + _DETUNING * (epsilon * values) ** 2)
        # The filter is the largest share × (λ / (λ + corner))³, and is exact at a tenth of that.
        corner = values[np.argmax(fractions >= fractions.max() / 10)] * (10 ** (1 / 3) - 1)
        solve = factorize(self._K + corner * self._M).solve
        rows = self.observer.T
        for _ in range(3):
            rows = self._K @ solve(rows)
        return _BLUNT * fractions.max() * rows.T


def _scheme(dt: float, order: int, damping: Damping, epsilon: float) -> tuple[_Approximant, int]:
    """The approximant for a step, and the number of substeps that it needs."""
    left = _GONE - damping.alpha * dt / 2
    if order == 1 or left <= 0:
        return _DAMPING, _FEWEST_SUBSTEPS
    if damping.beta == 0:
        return _CONSERVING, max(math.ceil(damping.alpha * dt), 1)
    # Half a radian for each mode that outlasts a step and rings, as far as the basis has such.
    highest = min(2 * left / (damping.beta * dt), 4 / damping.beta**2, 4 / epsilon)
    return _DAMPING, int(np.clip(2 * dt * highest**0.5, _FEWEST_SUBSTEPS, _MOST_SUBSTEPS))
