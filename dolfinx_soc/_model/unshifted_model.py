"""Static solves for a form A itself, in the basis that was built for A + sM.

The coarse matrix and the fine solver are A's own. The cheap bound stays that of A + sM. Where it
does not hold for A, every load goes to the fine solver.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._basis import Blocks, CoarseSpace, add_transpose
from dolfinx_soc._fine import FineProblem, Lifting, NullSpace
from dolfinx_soc._model.galerkin_model import GalerkinModel
from dolfinx_soc._solvers import FineSystem
from dolfinx_soc._support import NotDefiniteError, dot, linalg, petsc

#: Rounding may leave a rigid motion minus this share of the diagonal's energy, which is put back.
_TRACE = 1e-15
#: Below this share of the diagonal's energy, a function that is no rigid motion has none either.
#: It is twice the machine's precision, since rounding alone leaves up to about half of that.
_NO_ENERGY = 2 * np.finfo(float).eps
#: The largest sε, shift times compression error, at which the upper bound for A + sM serves for A.
#: Up to there it loses less than its usual slack.
_TOO_LARGE = 0.5


class UnshiftedModel(GalerkinModel):
    """A model of A + sM, as it solves for the positive semidefinite A itself."""

    null_space: NullSpace

    def __init__(self, shifted: GalerkinModel):
        self._shifted = shifted
        self._fine = shifted.fine.without_shift()
        basis = shifted.coarse.basis
        self.null_space = shifted.fine.null_space
        rows = add_transpose(basis, basis.galerkin(self._fine.matrix, basis)) / 2
        if self.null_space.size:
            trace = _TRACE * basis.squared_norms(petsc.diagonal(shifted.fine.matrix))
            rows = petsc.plus_diagonal(rows, basis.owned.start, trace)
        try:
            coarse = _DeflatedSpace(basis, sp.csr_array(rows), self.null_space)
        except NotDefiniteError:
            raise indefinite() from None
        super().__init__(
            shifted.problem, coarse, shifted.layers, shifted.regularizations, shifted.target
        )
        # Even with the user's layers, the basis does not solve any load of A exactly.
        self.may_leave_localization_error = False
        self._system = FineSystem(
            self._fine.matrix, shifted.system.rows, self.null_space, indefinite
        )
        self._slowest_rate = self._find_slowest_rate()

    @property
    def fine(self) -> FineProblem:
        """The fine problem of A."""
        return self._fine

    @property
    def system(self) -> FineSystem:
        """A, with its null space."""
        return self._system

    @cached_property
    def needs_fine_solves(self) -> bool:
        """Whether A is like a time step's matrix, or the bound for A + sM says little of A.

        An error that is small in the energy of A + sM may be s / λ times larger in that of A, for
        A's lowest eigenvalue λ above zero. That is tiny behind a seal, or in a slender body.
        """
        share = _TOO_LARGE * min(1, self._slowest_rate / abs(self._shifted.fine.shift))
        return super().needs_fine_solves or self._shifted.is_dominated_by_mass(share)

    def improve(self, x: np.ndarray, load: np.ndarray) -> np.ndarray:
        """Compute the Galerkin solution among x plus the basis's span, with no rigid motion."""
        return super().improve(self.null_space.remove_motion(x), load)

    def project_onto_range(self, load: np.ndarray) -> np.ndarray:
        """Remove the net force that quadrature leaves in a load. Refuse one that is unbalanced."""
        return self.null_space.project_onto_range(load)

    def dirichlet_corrector(self, lifting: Lifting) -> np.ndarray:
        """The Dirichlet corrector for A + sM, which differs from A's by a smooth load."""
        return self._shifted.dirichlet_corrector(self._shifted.fine.lifting(lifting.values))

    def lacks_dirichlet_corrector(self, lifting: Lifting) -> bool:
        """Whether the shifted model's corrector is for Dirichlet values of another shape."""
        return self._shifted.lacks_dirichlet_corrector(self._shifted.fine.lifting(lifting.values))

    def _find_slowest_rate(self) -> float:
        """Estimate the basis's lowest eigenvalue above zero. A mechanism is refused."""
        comm = self.comm
        diagonal = self._shifted.system.diagonal
        _, x = linalg.power_iteration(
            lambda x: self.coarse.apply(diagonal * x),
            np.random.default_rng(comm.rank).normal(size=len(diagonal)),
            steps=3,
            norm=lambda x: dot(comm, x, diagonal * x) ** 0.5,
        )
        energy = dot(comm, x, self.times(x))
        if energy < _NO_ENERGY * dot(comm, x, diagonal * x):
            raise NotDefiniteError(
                "The form is singular beyond the constants and rigid motions of its parts, as a "
                "hinge or a mechanism is, so a static solution is not determined. Hold that motion "
                "with a boundary condition. Eigenpairs and reduced models need none."
            )
        return energy / (dot(comm, x, petsc.multiply(self._fine.mass_matrix, x)) + 1e-300)


def indefinite() -> NotDefiniteError:
    """The error for an indefinite A whose A + sM is definite, so that no shift is a cure."""
    return NotDefiniteError(
        "The form is indefinite: it has a negative eigenvalue, so no static solution minimises "
        "its energy. Ask for its eigenpairs or a reduced model, or solve with a direct solver."
    )


class _DeflatedSpace(CoarseSpace):
    """A coarse space whose solutions are orthogonal to a null space."""

    def __init__(self, basis: Blocks, rows: sp.csr_array, null_space: NullSpace):
        super().__init__(basis, rows)
        self._null_space = null_space

    def apply(self, load: np.ndarray) -> np.ndarray:
        """The Galerkin solution for the part of a load that balances."""
        return self._null_space.remove_motion(
            super().apply(self._null_space.remove_net_force(load))
        )
