"""Ranking linear problems by a space's errors, from its residuals.

A field's relative error is about its residual's norm η over its size. An output's error is at most
about η times the norm of its adjoint, and is set beside the largest output.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_soc._evaluation import MASS, STIFFNESS, rigid_deflation, shifted
from dolfinx_soc._support import NotDefiniteError, allreduce, concatenate
from dolfinx_soc._terms import Family
from dolfinx_soc._training.residuals import Residuals, RowLottery
from dolfinx_soc._training.space import Space

#: The points whose whole residuals show which rows matter.
PILOTS = 6
#: The median of about so many of a field's values stands for its offset.
_MEDIAN_OF = 64
#: Outputs are ranked by no less than this share of the most that their field could give them.
_FAINTEST = 1e-4

#: Takes rows of points to their parameters, and to the shift s of each one's matrix K + sM.
Unpack = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class _PoolSolutions(NamedTuple):
    """A space's solutions for some points, which are the last axis of every array."""

    values: np.ndarray  # of the tape
    shifts: np.ndarray  # with what makes a floating family definite
    is_at_rest: np.ndarray
    loads: np.ndarray  # the weights of the inputs' columns
    coefficients: np.ndarray
    adjoint_norms: np.ndarray  # for a mixture of the outputs
    is_definite: np.ndarray


class LinearIndicator:
    """The `Indicator` of a space for K + sM. At each point it takes one input, drawn at random.

    Args:
        family: The problems.
        space: To be tested.
        lottery: Of the rows.
        constants: For each component, the function on the unknowns that is 1 in it.
        unpack: The meaning of a point.
        pilots: Rows of points, whose whole residuals show which rows matter.
    """

    def __init__(
        self,
        family: Family,
        space: Space,
        lottery: RowLottery,
        constants: np.ndarray,
        unpack: Unpack,
        pilots: np.ndarray,
    ):
        self.operations = space.solver.operations
        self.least_draws = 0
        self._family = family
        self._space = space
        self._unpack = unpack
        self._rng = np.random.default_rng(space.projected.size)
        self._rigid = rigid_deflation(space.projected)
        self._residuals = Residuals(family, space, *lottery.by_shares(self._squares(pilots)))
        # Only a scalar field has one constant that its median can stand for.
        rows = lottery.evenly(_MEDIAN_OF if len(constants) == 1 else 0)
        self._some_values = concatenate(family.comm, space.values_at(rows))
        self._on_constant = allreduce(family.comm, constants[0] @ family.outputs.columns)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Guesses at the fields' errors, and at the outputs' if there are any."""
        solved = self._solve(points)
        values = {STIFFNESS: solved.values, MASS: solved.shifts * solved.values}
        norms = self._residuals.norms(values, solved.loads, solved.coefficients)
        sizes = self._sizes(solved)
        guesses = [norms / sizes]
        if self._family.outputs.number:
            floors = _FAINTEST * sizes * solved.adjoint_norms + 1e-300
            guesses.append(norms * solved.adjoint_norms / np.maximum(self._largest(solved), floors))
        # The fine problem is to tell whether the form is at fault there.
        return np.where(solved.is_definite, guesses, np.inf)

    def _solve(self, points: np.ndarray) -> _PoolSolutions:
        family = self._family
        space = self._space
        mus, shifts = self._unpack(points)
        values = np.nan_to_num(family.tape.values(mus).T, posinf=0, neginf=0)
        chosen = self._rng.integers(family.inputs.number, size=len(points))
        loads = values[family.inputs.factors] * np.equal.outer(family.inputs.ports, chosen)
        signs = self._rng.choice([-1, 1], family.outputs.number)[family.outputs.ports, None]
        probes = space.output_columns @ (signs * values[family.outputs.factors])
        sides = np.stack([space.input_columns @ loads, probes], axis=2).transpose(1, 0, 2)
        is_at_rest = shifts == 0
        at_rest = sides[is_at_rest].transpose(0, 2, 1)
        sides[is_at_rest] = self._rigid.remove_net_force(at_rest).transpose(0, 2, 1)
        shifts = shifts.copy()
        solutions = np.zeros(sides.shape)
        is_definite = np.ones(len(points), dtype=bool)
        for i, (mu, shift) in enumerate(zip(mus, shifts, strict=True)):
            try:
                factor = space.solver.shifted_factor(mu, shift)
            except NotDefiniteError:
                is_definite[i] = False
            else:  # The Dirichlet values count only at rest.
                solutions[i] = factor.solve(sides[i], lifted=np.array([not shift, 0]))
                if not family.is_symmetric:
                    solutions[i, :, 1:] = factor.solve_transposed(sides[i, :, 1:])
                shifts[i] = factor.shift
        coefficients, adjoints = solutions.T
        norms = np.abs((adjoints * probes).sum(axis=0)) ** 0.5
        return _PoolSolutions(values, shifts, is_at_rest, loads, coefficients, norms, is_definite)

    def _squares(self, points: np.ndarray) -> np.ndarray:
        """For each point, a row with the squares of its whole residual, in Jacobi's weights."""
        family = self._family
        solved = self._solve(points)
        loads = (family.inputs.columns @ solved.loads).T
        fields = self._space.combine(solved.coefficients)
        squares = []
        for i, (mu, shift) in enumerate(zip(self._unpack(points)[0], solved.shifts, strict=True)):
            matrix = family.matrix(mu, shifted(shift))
            forces = matrix.times(fields[i]) + solved.coefficients[0, i] * matrix.coupling
            squares.append((loads[i] - forces) ** 2 / np.maximum(matrix.diagonal, 1e-100))
        return np.array(squares)

    def _sizes(self, solved: _PoolSolutions) -> np.ndarray:
        """The solutions' energy norms, which at rest are no more than the principal part's."""
        space = self._space
        given = space.projected.functions, solved.values.T, solved.coefficients
        energies = {
            name: space.projected.operators[name].energies(*given) for name in self._family.system
        }
        whole = np.abs(energies[STIFFNESS] + solved.shifts * energies.get(MASS, 0))
        principal = np.abs(space.principal.energies(*given)) if space.principal else whole
        has_no_energy = not self._family.is_symmetric
        is_less = solved.is_at_rest & (principal > 0) & ((principal < whole) | has_no_energy)
        return np.where(is_less, principal + 1e-16 * whole, whole) ** 0.5 + 1e-150

    def _largest(self, solved: _PoolSolutions) -> np.ndarray:
        """Each solution's largest output, with the median of its values as its offset."""
        outputs = self._family.outputs
        some_values = self._some_values @ solved.coefficients
        offsets = np.median(some_values, axis=0) if len(some_values) else 0 * solved.shifts
        by_column = self._space.output_columns.T @ solved.coefficients
        to_ports = outputs.sums(np.ones(len(solved.values))).T
        whole, moved = (
            np.abs(to_ports @ (x * solved.values[outputs.factors]))
            for x in (by_column, by_column - np.outer(self._on_constant, offsets))
        )
        return np.minimum(whole, moved).max(axis=0)
