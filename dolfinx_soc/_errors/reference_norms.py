"""What errors are measured against.

A penalty or a Robin term can give a solution so much energy that any error inside is small
beside it. So errors count both in energy and in the nodal values, relative to their spread.
"""

import numpy as np

from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._support import allreduce, dot, petsc

#: The spread of a nearly constant solution is taken as this share of its size.
_LEAST_SPREAD = 1e-3
_TINY = 1e-150


class ReferenceNorms:
    """The sizes of a solution.

    Args:
        model: Its model.
        x: Its unknowns.
        dirichlet: Its Dirichlet values.
        product: Ax, if that is at hand.

    Attributes:
        energy: Its energy norm.
        size: The Euclidean norm of its unknowns.
        spread: The same, without their mean.
    """

    def __init__(
        self,
        model: GalerkinModel,
        x: np.ndarray,
        dirichlet: np.ndarray,
        product: np.ndarray | None = None,
    ):
        self._model, self._x, comm = model, x, model.comm
        energy = (
            dot(comm, x, product)
            if product is not None and model.fine.is_homogeneous(dirichlet)
            else 0.0
        )
        self.energy = energy**0.5 if energy > 0 else model.fine.energy_norm(x, dirichlet) + _TINY
        total, square = allreduce(comm, np.array([x.sum(), x @ x]))
        self.size = float(np.sqrt(square)) + _TINY
        variation = np.sqrt(max(square - total**2 / model.unknowns.offsets[-1], 0))
        self.spread = max(float(variation), _LEAST_SPREAD * self.size)

    def relative(self, squares: np.ndarray) -> tuple[float, float]:
        """An error's squared norms, as relative errors in energy and in the values."""
        return float(squares[0] ** 0.5 / self.energy), float(squares[1] ** 0.5 / self.spread)

    def allowed(self, limit: float) -> np.ndarray:
        """The squared norms that an error may have, to be within a relative limit in both."""
        return (limit * np.array([self.energy, self.spread])) ** 2

    def lacks_energy(self) -> bool:
        """Whether it is a constant, or a rigid motion, whose energy is mere rounding."""
        weighted = self._x * petsc.diagonal(self._model.fine.matrix)
        return self.energy**2 < 1e-15 * dot(self._model.comm, self._x, weighted)
