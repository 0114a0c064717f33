"""The lowest modes Kx = λMx of a projected family, and their derivatives ∂λ = xᵀ(∂K - λ∂M)x.

With the factor K + σM = LLᵀ, they are the largest eigenpairs of L⁻¹ML⁻ᵀ, whose values are
1 / (λ + σ). That holds for a mass that is only semidefinite too. A vector y = Lᵀx is *whitened*:
its length is the energy of x.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from dolfinx_soc._evaluation.lanczos import largest_eigenpairs
from dolfinx_soc._evaluation.projected import MASS, STIFFNESS, Projected
from dolfinx_soc._evaluation.small_solver import SmallSolver

#: The shift is this many times the least one, so that a nearly rigid motion costs no digits.
_MARGIN = 1e4
#: Eigenvalues within this share of each other are one that is repeated.
_REPEATED = 1e-9
#: A direction whose value is below this share of the largest has no mass.
_MASSLESS = 1e-15


class SmallModes(NamedTuple):
    """Eigenpairs of a projected family."""

    values: np.ndarray  # ascending
    coefficients: np.ndarray  # of unit mass, with the axes (functions, modes)


class Pencil:
    """The stiffness and the mass of a projected family, for some parameters. It gives no warning.

    Attributes:
        factor: Of K + σM.
        apply: Multiplies whitened columns by L⁻¹ML⁻ᵀ.
        rigid: The rigid motions, as whitened and orthonormal columns.
    """

    def __init__(self, solver: SmallSolver, mu: np.ndarray):
        projected = solver.projected
        floating = projected.floating
        values = projected.tape.values(mu)
        least = floating.traces.least_shift(values) if floating else 0.0
        mass = solver.operator(MASS, values)
        self.factor = solver.shifted_factor(mu, _MARGIN * least)
        self.apply = partial(self.factor.whitened_times, mass)
        self.rigid = np.empty((projected.size - 1, 0))
        if len(projected.motions):
            momenta = mass.times(projected.motions.T)
            self.rigid = np.linalg.qr(self.factor.whiten(momenta))[0]

    def eigenpairs(self, count: int, spare: int, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """The lowest eigenvalues, ascending, and their whitened modes as orthonormal columns.

        Args:
            count: So many have a residual within the tolerance, with the rigid motions counted.
            spare: So many further ones are less accurate. Those that have no mass are left out.
            tolerance: Relative to the reciprocal of each shifted eigenvalue.

        Raises:
            ValueError: If the mass leaves fewer modes than the count.
        """
        num_rigid = self.rigid.shape[1]
        for wanted in (max(count - num_rigid, 1), count):
            inverses, vectors = largest_eigenpairs(self.apply, self.rigid, wanted, spare, tolerance)
            has_mass = inverses > _MASSLESS * abs(inverses).max(initial=0)
            values = 1 / inverses[has_mass] - self.factor.shift
            if not num_rigid or (values[:wanted] >= 0).any():  # or more may lie below the rigid
                break
        if num_rigid + len(values) < count:
            raise ValueError(
                "The mass is not positive, or not finite, for these parameters. Keep them within "
                "`model.bounds`."
            )
        values = np.r_[np.zeros(num_rigid), values]
        order = np.argsort(values, kind="stable")
        return values[order], np.hstack([self.rigid, vectors[:, has_mass]])[:, order]

    def modes(self, count: int, spare: int, tolerance: float) -> SmallModes:
        """At most count + spare of the lowest eigenpairs, with coefficients of unit mass."""
        values, vectors = (
            x[..., : count + spare] for x in self.eigenpairs(count, spare, tolerance)
        )
        scales = np.sqrt(values + self.factor.shift)
        return SmallModes(values, self.factor.unwhiten(vectors) * scales)


def eigenvalue_derivatives(projected: Projected, mu: np.ndarray, modes: SmallModes) -> np.ndarray:
    """∂λ/∂μ, with the axes (modes, parameters). A repeated value has that of its copies' mean."""
    tape = projected.tape
    values = modes.values
    x = modes.coefficients
    by_stiffness, by_mass = (
        projected.operators[name].term_products(projected.functions, tape.size, x, x)
        for name in (STIFFNESS, MASS)
    )
    by_factor = (by_stiffness - values * by_mass) * (values != 0)  # rigid motions stay rigid
    derivatives = tape.pull_back(tape.values(mu), by_factor).T
    is_new = np.r_[True, np.diff(values) > _REPEATED * abs(values[1:])]
    copies = np.cumsum(is_new) - 1
    sums = np.add.reduceat(derivatives, np.flatnonzero(is_new))
    return (sums / np.bincount(copies)[:, None])[copies]


class ModeSolver:
    """A model's lowest modes for any parameters. It gives no warning, and threads may share it.

    Args:
        solver: The model's.
        count: The number of modes.
        error: The model's, in energy.

    Attributes:
        tolerance: Of the small eigen-solves. It is far below the model's error, so that their
            results are smooth enough to take differences of.
    """

    def __init__(self, solver: SmallSolver, count: int, error: float):
        self.solver = solver
        self.projected = solver.projected
        self.count = count
        self.tolerance = float(np.clip(1e-2 * error, 1e-11, 1e-5))
        # No symmetry cancels these, so that the shapes alone decide the modes' signs.
        self._weights = 1 + np.arange(self.projected.outputs.number) * np.pi % 1

    def solve(self, mu: np.ndarray) -> tuple[SmallModes, np.ndarray]:
        """The modes, and their outputs with the axes (outputs, modes)."""
        projected = self.projected
        values, coefficients = Pencil(self.solver, mu).modes(self.count, 0, self.tolerance)
        shapes = (
            projected.outputs.matrix(projected.tape.values(mu), projected.size).T @ coefficients
        )
        signs = np.where(self._weights @ shapes < 0, -1, 1)
        return SmallModes(values, signs * coefficients), signs * shapes
