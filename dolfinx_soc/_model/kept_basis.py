"""A basis that is kept through a small change of the coefficients, with the new matrix projected.

A rebuilt basis depends on what was rebuilt before, and so moves a solution by far more than a tiny
change of the coefficients does. In a kept basis the solution is smooth in them.
"""

import numpy as np

from dolfinx_soc._basis import CoarseSpace
from dolfinx_soc._fine import FineProblem, Lifting
from dolfinx_soc._model.galerkin_model import GalerkinModel


class KeptBasisModel(GalerkinModel):
    """The basis and the Dirichlet correctors of one model, for a problem that differs little.

    Args:
        origin: The model that the basis was built for.
        fine: The problem with the changed coefficients.
    """

    def __init__(self, origin: GalerkinModel, fine: FineProblem):
        with origin.options.report.phase("coarse"):
            coarse = CoarseSpace.assemble(fine.matrix, origin.coarse.basis, None)
        problem = origin.problem.with_similar_matrix(fine)
        super().__init__(problem, coarse, origin.layers, origin.regularizations, origin.target)
        self._origin = origin

    @property
    def origin(self) -> GalerkinModel:
        """The model that the basis was built for."""
        return self._origin

    def dirichlet_corrector(self, lifting: Lifting) -> np.ndarray:
        """The corrector that the original model has for the same Dirichlet values."""
        return self._origin.dirichlet_corrector(self._origin.fine.lifting(lifting.values))

    def lacks_dirichlet_corrector(self, lifting: Lifting) -> bool:
        """Whether the original model's corrector is for Dirichlet values of another shape."""
        return self._origin.lacks_dirichlet_corrector(self._origin.fine.lifting(lifting.values))
