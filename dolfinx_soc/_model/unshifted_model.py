"""Static solves for a form A itself, in the basis that was built for A + sM.

The coarse matrix is A's own. The smoother, the bounds and the correctors stay those of A + sM,
which differ from A's by about sε. Where that is not small, solutions are iterated to eight digits.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._basis import Blocks, CoarseSpace, symmetrized
from dolfinx_soc._fine import FineProblem, NullSpace
from dolfinx_soc._model.galerkin_model import GalerkinModel
from dolfinx_soc._support import dot, linalg, petsc

#: Rounding may leave a rigid motion minus this share of the diagonal's energy, which is put back.
_TRACE = 1e-15
#: Below this share of the diagonal's energy, a function that is no rigid motion has none either.
_NO_ENERGY = 1e-16
#: Up to this sε, the upper bound loses less than its usual slack.
_TOO_LARGE = 0.5


class UnshiftedModel(GalerkinModel):
    """A shifted model, as it serves a positive semidefinite A."""

    null_space: NullSpace

    def __init__(self, shifted: GalerkinModel):
        self._shifted, self._fine, basis = (
            shifted,
            shifted.fine.without_shift(),
            shifted.coarse.basis,
        )
        self.null_space = shifted.fine.null_space
        rows = symmetrized(basis, basis.galerkin(self._fine.matrix, basis)) / 2
        if self.null_space.size:
            trace = _TRACE * basis.squared_norms(petsc.diagonal(shifted.fine.matrix))
            rows = petsc.plus_diagonal(rows, basis.owned.start, trace)
        try:
            coarse = _DeflatedSpace(basis, sp.csr_array(rows), self.null_space)
        except ValueError:  # it has no Cholesky factor
            raise self.refusal() from None
        # Even with the user's layers, the basis does not solve any load of A exactly.
        target = shifted.target or np.inf
        super().__init__(shifted.problem, coarse, shifted.layers, shifted.regularizations, target)
        self._require_no_mechanism()

    @property
    def fine(self) -> FineProblem:
        """The fine problem of A."""
        return self._fine

    @cached_property
    def has_mass_term(self) -> bool:
        """Whether A has one, or the shift is so large that the bounds cannot be trusted."""
        return super().has_mass_term or self._shifted.is_heavy(_TOO_LARGE)

    def improved(self, x: np.ndarray, load: np.ndarray) -> np.ndarray:
        """As for any model."""
        return super().improved(self.null_space.removed(x), load)

    def refusal(self) -> ValueError:
        """A + sM is definite, so a larger shift would be no cure."""
        return ValueError(
            "The form is indefinite: it has a negative eigenvalue, so no static solution minimises "
            "its energy. Ask for its eigenpairs or a reduced model, or solve with a direct solver."
        )

    def admitted(self, load: np.ndarray) -> np.ndarray:
        """A load that balances, without what quadrature has left over. Others are refused."""
        self.null_space.require_balanced(load)
        return self.null_space.balanced(load)

    def lift(self, load: np.ndarray, dirichlet: np.ndarray) -> np.ndarray:
        """That for A + sM, which differs by a smooth load."""
        return self._shifted.lift(self._shifted.fine.boundary_load(dirichlet), dirichlet)

    def _require_no_mechanism(self) -> None:
        comm, diagonal = self.comm, petsc.diagonal(self._shifted.fine.matrix)
        _, x = linalg.power_iteration(
            lambda x: self.coarse.apply(diagonal * x),
            np.random.default_rng(comm.rank).normal(size=len(diagonal)),
            steps=3,
            norm=lambda x: dot(comm, x, diagonal * x) ** 0.5,
        )
        if dot(comm, x, self.times(x)) < _NO_ENERGY * dot(comm, x, diagonal * x):
            raise ValueError(
                "The form is singular beyond the constants and rigid motions of its parts, as a "
                "hinge or a mechanism is, so a static solution is not determined. Hold that motion "
                "with a boundary condition. Eigenpairs and reduced models need none."
            )


class _DeflatedSpace(CoarseSpace):
    """A coarse space whose solutions are orthogonal to a null space."""

    def __init__(self, basis: Blocks, rows: sp.csr_array, null_space: NullSpace):
        super().__init__(basis, rows)
        self._null_space = null_space

    def apply(self, load: np.ndarray) -> np.ndarray:
        """The Galerkin solution for the part of a load that balances."""
        return self._null_space.removed(super().apply(self._null_space.balanced(load)))
