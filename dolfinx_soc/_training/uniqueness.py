"""The search for a second stable solution of a nonlinear residual. It is no proof."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from dolfinx_soc._evaluation import NewtonSolver
from dolfinx_soc._terms import UserForms
from dolfinx_soc._training.fine_equations import FineState
from dolfinx_soc._training.fine_newton import FineNewton, several_solutions
from dolfinx_soc._training.linear_studies import LinearSample
from dolfinx_soc._training.norms import Norms
from dolfinx_soc._training.residual_indicator import FAINT
from dolfinx_soc._training.sampler import Sampler
from dolfinx_soc._training.space import Space
from dolfinx_soc._training.state_norms import StateNorms

#: The small problem starts from other guesses at the middle, and at so many of the samples.
_RESTARTS = 12
#: Two solutions differ if they are this share of their norms apart.
_DISTINCT = 0.05


class Restarts:
    """Starts Newton's method from other guesses. Its calls are collective.

    Both methods raise a `ValueError` if that leads to another stable solution on the fine mesh.
    """

    def __init__(self, forms: UserForms, sampler: Sampler, newton: FineNewton, norms: StateNorms):
        self._forms = forms
        self._sampler = sampler
        self._family = sampler.family
        self._newton = newton
        self._state_norms = norms

    def try_mirror_images(self, ends: Sequence[LinearSample]) -> None:
        """Start from the middle solution and those of some samples, mirrored in their offsets."""
        lifting = self._sampler.lifting
        norms = Norms(self._family, lifting)
        solutions = [(sample.mu, sample.solutions.rows[0] + lifting) for sample in ends]
        for mu, x in [(self._family.ranges.middle, lifting), *solutions]:
            matrix = self._sampler.matrix(mu)
            (offset,) = norms.offsets(matrix, matrix.times(x[None])) @ norms.constants
            dirichlet = self._family.dirichlet.at(mu)
            self._require_same(mu, FineState(x, dirichlet), FineState(2 * offset - x, dirichlet))

    def try_small_problem(self, space: Space, solver: NewtonSolver, mus: list[np.ndarray]) -> None:
        """Start the small problem from its first two solutions, for some of these parameters."""
        feedback = solver.projected.feedback
        assert feedback is not None
        mus = [*mus[:_RESTARTS], self._family.ranges.middle]
        solutions = [(mu, own) for mu in mus if (own := solver.find(mu)) is not None]
        for (mu, own), (_, guess) in product(solutions, solutions[:2]):
            other = solver.iterate(mu, guess)
            if other is None or np.linalg.norm(own - other) <= _DISTINCT * feedback.scale:
                continue
            dirichlet = self._family.dirichlet.at(mu)
            first, second = (FineState(space.combine(x)[0], dirichlet) for x in (own, other))
            if confirmed := self._newton.iterate(mu, first):
                self._require_same(mu, confirmed, second)

    def _require_same(self, mu: np.ndarray, solution: FineState, guess: FineState) -> None:
        other = self._newton.iterate(mu, guess)
        if other and self._state_norms.relative(solution, mu, other.x, FAINT) > _DISTINCT:
            raise several_solutions(self._forms, mu, "two from different guesses")
