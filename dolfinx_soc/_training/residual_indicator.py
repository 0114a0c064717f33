"""Ranking the parameters of a nonlinear residual by a space's errors."""

import numpy as np

from dolfinx_soc._evaluation import STIFFNESS, NewtonSolver
from dolfinx_soc._training.fine_newton import FineNewton
from dolfinx_soc._training.sampler import Sampler
from dolfinx_soc._training.space import Space

#: A solution is judged by no less than this share of the usual size, since an interpolant's error
#: need not vanish where the solution does.
FAINT = 1e-2
#: A fine residual takes about so many operations for each unknown.
_ASSEMBLY = 5000
#: Python's part in ranking one point takes as long as so many operations.
_OVERHEAD = 5e7


class ResidualIndicator:
    """Ranks points by the user's own residual at the small solution, in Jacobi's norm."""

    least_draws = 0

    def __init__(self, sampler: Sampler, space: Space, solver: NewtonSolver, newton: FineNewton):
        self._family = sampler.family
        self._space = space
        self._solver = solver
        self._newton = newton
        self.operations = (
            5 * solver.operations + _ASSEMBLY * self._family.unknowns.num_fine + _OVERHEAD
        )

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """For rows of points, one row of guesses at the errors of their fields."""
        return np.array([[self._guess(np.ascontiguousarray(mu)) for mu in points]])

    def _guess(self, mu: np.ndarray) -> float:
        family = self._family
        space = self._space
        if (coefficients := self._solver.find(mu)) is None:
            return np.inf
        values = family.tape.values(mu)
        forces = family.weights * self._newton.residual(mu, space.combine(coefficients)[0])
        square = family.comm.allreduce(forces**2 @ (1 / abs(family.product.diagonals @ values)))
        operator = space.principal or space.projected.operators[STIFFNESS]
        (energy,) = operator.energies(space.projected.functions, values[None], coefficients)
        feedback = self._solver.projected.feedback
        assert feedback is not None
        energy = max(abs(energy), (FAINT * feedback.scale) ** 2, 1e-300)
        return float(np.nan_to_num(square / energy, nan=np.inf, posinf=np.inf) ** 0.5)
