"""Ranking the parameters of a nonlinear residual by a space's errors."""

from mpi4py import MPI

import numpy as np

from dolfinx_soc._evaluation import NewtonSolver
from dolfinx_soc._support import allreduce
from dolfinx_soc._terms import UserForms
from dolfinx_soc._training.fine_equations import FineEquations, FineState
from dolfinx_soc._training.space import Space
from dolfinx_soc._training.state_norms import StateNorms

#: A solution is judged by no less than this share of the usual size, since an interpolant's error
#: need not vanish where the solution does.
FAINT = 1e-2
#: A fine residual and Jacobian take about so many operations for each unknown.
_ASSEMBLY = 15000
#: Python's part in ranking one point takes as long as so many operations.
_OVERHEAD = 5e7


class ResidualIndicator:
    """Ranks points by the user's own residual at the small solution, in Jacobi's norm.

    The diagonal and the energy are the Jacobian's at that solution. Those at the middle solution
    would hide an error where a coefficient has fallen, as a hot part's conductivity does.
    """

    least_draws = 0

    def __init__(
        self,
        forms: UserForms,
        space: Space,
        solver: NewtonSolver,
        equations: FineEquations,
        norms: StateNorms,
    ):
        assert solver.projected.feedback is not None
        self._forms = forms
        self._space = space
        self._solver = solver
        self._equations = equations
        self._norms = norms
        family = space.family
        own_weights = (family.unknowns.field_masks * family.weights).max(axis=1, initial=0)
        self._field_weights = allreduce(family.comm, own_weights, MPI.MAX)
        self._least_energy = max((FAINT * solver.projected.feedback.scale) ** 2, 1e-300)
        self.operations = 5 * solver.operations + _ASSEMBLY * family.unknowns.num_fine + _OVERHEAD

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """For rows of points, one row of guesses at the errors of their fields."""
        return np.array([[self._guess(np.ascontiguousarray(mu)) for mu in points]])

    def _guess(self, mu: np.ndarray) -> float:
        family = self._space.family
        if (coefficients := self._solver.find(mu)) is None:
            return np.inf
        state = FineState(self._space.combine(coefficients)[0], family.dirichlet.at(mu))
        with self._forms.coefficients.assign(mu):
            forces = self._equations.residual(state)
            diagonal = abs(self._equations.diagonal(state))
            energy = self._field_weights @ self._norms.energies(state)
        with np.errstate(over="ignore", invalid="ignore"):
            square = family.comm.allreduce(forces**2 @ (family.weights / (diagonal + 1e-300)))
            ratio = square / max(energy, self._least_energy)
        return float(np.nan_to_num(ratio, nan=np.inf, posinf=np.inf) ** 0.5)
