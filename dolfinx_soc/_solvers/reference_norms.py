"""What errors are measured against.

A penalty or a Robin term can give a solution so much energy that any error inside is small
beside it. So errors count both in energy and in the nodal values, relative to their spread.
"""

import numpy as np

from dolfinx_soc._fine import Lifting
from dolfinx_soc._solvers.system import System
from dolfinx_soc._support import allreduce

#: The spread of a nearly constant solution is taken as this share of its size.
_LEAST_SPREAD = 1e-3
#: Rounding leaves this share of x·diag(A)x in any energy.
_ROUNDING = 1e-16
_TINY = 1e-150


class ReferenceNorms:
    """The sizes of a solution.

    Args:
        system: Its matrix A.
        x: Its values on the free rows.
        product: Ax.
        lifting: Of its Dirichlet values.

    Attributes:
        energy: Its energy norm, but no less than rounding leaves of a constant's.
        size: The Euclidean norm of x.
        spread: The same, without its mean.
        rounding: About the relative error that rounding in A causes, with any solver.
    """

    def __init__(self, system: System, x: np.ndarray, product: np.ndarray, lifting: Lifting):
        lifted = x @ lifting.load if np.ndim(lifting.load) else 0.0
        sums = np.array([x @ product, lifted, x @ (system.diagonal * x), x.sum(), x @ x])
        free, lifted, on_diagonal, total, square = allreduce(system.comm, sums)
        self._noise = _ROUNDING * (on_diagonal + lifting.energy)
        self.energy = float(np.sqrt(max(free - 2 * lifted + lifting.energy, self._noise))) + _TINY
        self.rounding = float(_ROUNDING * on_diagonal / (abs(free) + _TINY**2))
        self.size = float(np.sqrt(square)) + _TINY
        variation = np.sqrt(max(square - total**2 / max(system.rows.num_free, 1), 0))
        self.spread = max(float(variation), _LEAST_SPREAD * self.size)

    def relative(self, squares: np.ndarray) -> tuple[float, float]:
        """An error's squared norms, as relative errors in energy and in the values."""
        return float(squares[0] ** 0.5 / self.energy), float(squares[1] ** 0.5 / self.spread)

    def allowed(self, limit: float) -> np.ndarray:
        """The squared norms that an error may have, to be within a relative limit in both."""
        return (limit * np.array([self.energy, self.spread])) ** 2

    def lacks_energy(self) -> bool:
        """Whether it is a constant, or a rigid motion, whose energy is mere rounding."""
        return self.energy**2 < 10 * self._noise
