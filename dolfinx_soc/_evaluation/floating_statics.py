"""Static solutions of a model whose parts may float, as fast as those of a model that is held.

Leaving out one function for each rigid motion holds the parts, and a load that balances does not
strain such supports. The motion that they leave in a solution is then taken out of the outputs.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from dolfinx_soc._evaluation.projected import (
    MASS,
    STIFFNESS,
    Projected,
    SmallOperator,
    SmallPorts,
)
from dolfinx_soc._evaluation.small_factor import Inverse
from dolfinx_soc._evaluation.small_solver import SmallSolver
from dolfinx_soc._support import Deflation, NotDefiniteError

#: A net force below this share of the forces that it is the sum of is rounding.
_NO_FORCE = 1e-7


class FloatingStatics(SmallSolver):
    """The `SmallSolver` of the functions that are left. Solutions have all the functions again.

    They are orthogonal to the rigid motions, in the mass for the middle parameters.

    Args:
        whole: A family that has `floating`.
        is_checked: Whether each call tests that the supports make the form definite.
    """

    def __init__(self, whole: Projected, is_checked: bool):
        assert whole.floating
        self._family = whole
        self._traces = whole.floating.traces
        self._is_checked = is_checked
        self._rigid = rigid_deflation(whole)
        self._is_kept = np.ones(whole.size, dtype=bool)
        self._is_kept[_supports(whole)] = False
        numbers = np.cumsum(self._is_kept, dtype=np.int32) - 1
        masks = [self._is_kept[own] for own in whole.functions]
        held = whole._replace(
            size=int(self._is_kept.sum()),
            functions=[numbers[own[self._is_kept[own]]] for own in whole.functions],
            operators={name: _restrict(A, masks) for name, A in whole.operators.items()},
            inputs=self._relieve(whole.inputs),
            outputs=self._relieve(whole.outputs),
            floating=None,
        )
        super().__init__(held)

    def is_definite(self, mu: np.ndarray) -> bool:
        """Whether the lowest eigenvalue, with the supports, is positive beyond rounding."""
        least = self._traces.least_shift(self.projected.tape.values(mu))
        try:
            self.factor(mu, {STIFFNESS: 1.0, MASS: -least})
        except NotDefiniteError:
            return False
        return True

    def outputs(self, mu: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The outputs for μ or each row of it, once the supports are seen to hold the form."""
        self._require_definite(mu)
        return super().outputs(mu, shape)

    def derivatives(
        self, mu: np.ndarray, weights: np.ndarray | None, shape: tuple[int, ...]
    ) -> np.ndarray:
        """The derivatives of the outputs or of their weighted sum, with a last axis for μ."""
        self._require_definite(mu)
        return super().derivatives(mu, weights, shape)

    def static_inverse(self, mu: np.ndarray) -> Inverse:
        """The stiffness's inverse, with a row for each function of the whole family."""
        self._require_definite(mu)
        return _FloatingInverse(super().static_inverse(mu), self._rigid, self._is_kept)

    @property
    def _whole(self) -> Projected:
        return self._family

    def _require_definite(self, mu: np.ndarray) -> None:
        if self._is_checked and not all(map(self.is_definite, np.atleast_2d(mu))):
            raise NotDefiniteError(
                "For these parameters the form is indefinite, or singular beyond the rigid motions "
                "that it has for all of them, so there is no static solution. Take parameters at "
                "which it is held, or ask for its modes or its responses."
            )

    def _relieve(self, ports: SmallPorts) -> SmallPorts:
        """Each term of some ports without its net force, on the functions that are left."""
        kinds, columns = np.unique(ports.indices[:, 1:], axis=0, return_inverse=True)
        entries = ports.entries, (ports.indices[:, 0], columns.ravel())
        terms = sp.csr_array(entries, (len(self._is_kept), len(kinds)))
        net = sp.csr_array(net_forces(self._rigid.motions, terms))
        relieved = sp.coo_array((terms - sp.csr_array(self._rigid.inertia.T) @ net)[self._is_kept])
        indices = np.column_stack([relieved.row, kinds[relieved.col]]).astype(np.int32)
        return SmallPorts(ports.number, indices, relieved.data)


class _FloatingInverse(NamedTuple):
    """The `Inverse` that solves for the part of a load that balances, and leaves no motion."""

    held: Inverse  # on the functions that are kept
    rigid: Deflation
    is_kept: np.ndarray

    def solve(self, loads: np.ndarray, lifted: np.ndarray | float = 0.0) -> np.ndarray:
        return self._relieved(partial(self.held.solve, lifted=lifted), loads)

    def solve_transposed(self, loads: np.ndarray) -> np.ndarray:
        return self._relieved(self.held.solve_transposed, loads)

    def _relieved(self, solve: Callable[..., np.ndarray], loads: np.ndarray) -> np.ndarray:
        x = np.zeros(loads.shape)
        x[self.is_kept] = solve(self.rigid.remove_net_force(loads.T).T[self.is_kept])
        return self.rigid.remove_motion(x.T).T


def net_forces(motions: np.ndarray, loads: np.ndarray | sp.csr_array) -> np.ndarray:
    """The products of rows of motions with columns of loads, with zeros where those balance."""
    net = motions @ loads
    return net * (abs(net) > _NO_FORCE * (abs(motions) @ abs(loads)))


def rigid_deflation(projected: Projected) -> Deflation:
    """The deflation of a family's rigid motions, in the mass for the middle parameters."""
    motions = projected.motions
    if not len(motions):
        return Deflation(MPI.COMM_SELF, motions, motions)
    values = projected.tape.values(projected.ranges.middle)
    momenta = projected.operators[MASS].times(projected.functions, values, motions.T).T
    return Deflation(MPI.COMM_SELF, motions, momenta)


def _supports(projected: Projected) -> np.ndarray:
    """The fewest functions without which no rigid motion is left. They lie far apart."""
    count = len(projected.motions)
    if not count:
        return np.empty(0, dtype=int)
    return qr(projected.motions, mode="r", pivoting=True)[1][:count]


def _restrict(operator: SmallOperator, masks: list[np.ndarray]) -> SmallOperator:
    pairs = zip(operator.blocks, masks, strict=True)
    blocks = [some if mask.all() else some[:, mask][:, :, mask] for some, mask in pairs]
    return operator._replace(blocks=blocks)
