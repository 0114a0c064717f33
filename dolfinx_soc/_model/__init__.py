"""An operator's state: the fine problem, its basis, and the solvers on single coarse cells."""

from dolfinx_soc._model.galerkin_model import GalerkinModel, Plan
from dolfinx_soc._model.measured_problem import MeasuredProblem, Options
from dolfinx_soc._model.sampled_problem import SampledProblem
from dolfinx_soc._model.unshifted_model import UnshiftedModel

__all__ = [
    "GalerkinModel",
    "MeasuredProblem",
    "Options",
    "Plan",
    "SampledProblem",
    "UnshiftedModel",
]
