"""The balancing two-level preconditioner, whose coarse level is the basis."""

import numpy as np

from dolfinx_soc._model import GalerkinModel


def precondition(model: GalerkinModel, residual: np.ndarray) -> np.ndarray:
    """Apply it to a vector, or to each row of an array. It is symmetric."""
    coarse = model.coarse.apply(residual)
    return model.improved(coarse + model.problem.smoother(residual - model.times(coarse)), residual)
