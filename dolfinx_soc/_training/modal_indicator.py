"""Ranking parameters by the residuals (K - λM)x of a space's modes, beside their energy norms."""

import numpy as np

from dolfinx_soc._evaluation import MASS, STIFFNESS, Pencil
from dolfinx_soc._terms import Family
from dolfinx_soc._training.residuals import Residuals, RowLottery
from dolfinx_soc._training.space import Space
from dolfinx_soc._training.study import Indicator

#: The points whose whole residuals show which rows matter.
_PILOTS = 2
#: Modes are solved to this tolerance. What they then lack is smooth, and has next to no residual.
_TOLERANCE = 1e-2
#: A small eigen-solve takes as long as so many factors.
_FACTORS = 8
#: Python's part in it takes as long as so many operations.
_OVERHEAD = 6e7


class ModalIndicator:
    """The `Indicator` of a space for some modes.

    Args:
        family: The problems.
        space: To be tested.
        lottery: Of the rows.
        count: The number of modes, with the rigid ones.
        linear: A further indicator for the same points, whose kinds of error follow this one's.
        least_draws: As an `Indicator` has it.
    """

    def __init__(
        self,
        family: Family,
        space: Space,
        lottery: RowLottery,
        count: int,
        linear: Indicator | None,
        least_draws: int,
    ):
        self.operations = _FACTORS * space.solver.operations + _OVERHEAD
        self.least_draws = least_draws
        self._family = family
        self._space = space
        self._count = count
        self._linear = linear
        pilots = family.box.corners(
            np.random.default_rng(space.projected.size), np.full(_PILOTS, 0.5)
        )
        squares = np.array([self._squares(mu) for mu in pilots])
        self._residuals = Residuals(family, space, *lottery.by_shares(squares))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Guesses at the worst mode's error, and then the linear indicator's."""
        mus = np.ascontiguousarray(points[:, : len(self._family.ranges.low)])
        guesses = np.concatenate([self._worst(mus[i : i + 16]) for i in range(0, len(mus), 16)])
        return np.vstack([guesses, *(self._linear(points) if self._linear else ())])

    def _worst(self, mus: np.ndarray) -> np.ndarray:
        eigenvalues, coefficients = zip(*map(self._modes, mus), strict=True)
        values = np.nan_to_num(self._family.tape.values(mus).T, posinf=0, neginf=0)
        values = values.repeat(self._count, axis=1)
        multiples = {STIFFNESS: values, MASS: -np.concatenate(eigenvalues) * values}
        loads = np.zeros((len(self._family.inputs.ports), values.shape[1]))
        norms = self._residuals.norms(multiples, loads, np.hstack(coefficients))
        worst = norms.reshape(len(mus), -1).max(axis=1)
        # The fine problem is to tell whether the form is at fault where there are no modes.
        return np.where([x.any() for x in coefficients], worst, np.inf)

    def _modes(self, mu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues, and columns of unit energy. Rigid motions, and any that fail, are zero."""
        try:
            pencil = Pencil(self._space.solver, mu)
            values, coefficients = pencil.modes(self._count, 0, _TOLERANCE)
        except ValueError:
            return np.zeros(self._count), np.zeros((self._space.projected.size, self._count))
        return values, coefficients * (values != 0) / np.sqrt(values + pencil.factor.shift)

    def _squares(self, mu: np.ndarray) -> np.ndarray:
        """The squares of the highest mode's whole residual, in Jacobi's weights."""
        values, coefficients = self._modes(mu)
        matrix = self._family.matrix(mu, {STIFFNESS: 1.0, MASS: -values[-1]})
        (residual,) = matrix.times(self._space.combine(coefficients[:, -1:]))
        return residual**2 / np.maximum(abs(matrix.diagonal), 1e-100)
