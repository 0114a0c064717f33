"""An operator's state: the fine problem, its basis, and the solvers on single coarse cells."""

from dolfinx_soc._model.bare_problem import BareProblem
from dolfinx_soc._model.galerkin_model import GalerkinModel, Plan
from dolfinx_soc._model.kept_basis import KeptBasisModel
from dolfinx_soc._model.measured_problem import MeasuredProblem, Options
from dolfinx_soc._model.sampled_problem import SampledProblem
from dolfinx_soc._model.unshifted_model import UnshiftedModel

__all__ = [
    "BareProblem",
    "GalerkinModel",
    "KeptBasisModel",
    "MeasuredProblem",
    "Options",
    "Plan",
    "SampledProblem",
    "UnshiftedModel",
]
