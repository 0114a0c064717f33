"""From the user's forms to their terms: fine operators and ports, for any parameters."""

from dolfinx_soc._terms.balance import equation_weights
from dolfinx_soc._terms.box import Box
from dolfinx_soc._terms.candidates import Candidates
from dolfinx_soc._terms.coefficients import Coefficients
from dolfinx_soc._terms.displacement import Displacement, require_displacement
from dolfinx_soc._terms.family import Family, separate
from dolfinx_soc._terms.feedback import FineFeedback, separate_residual
from dolfinx_soc._terms.formulas import Recorder
from dolfinx_soc._terms.functionals import is_functional
from dolfinx_soc._terms.integrands import Integrand
from dolfinx_soc._terms.interpolation import Closeness
from dolfinx_soc._terms.operators import CellTerms, FineMatrix, FineOperator, ProductMatrix
from dolfinx_soc._terms.parameters import Parameter, holds
from dolfinx_soc._terms.point_recorder import PointRecorder
from dolfinx_soc._terms.ports import FinePorts, Port
from dolfinx_soc._terms.quadrature import all_points
from dolfinx_soc._terms.residual import Residual, jacobian_of, split_residual
from dolfinx_soc._terms.rewriting import principal_form, principal_order, with_degrees
from dolfinx_soc._terms.user_forms import UserForms

__all__ = [
    "Box",
    "Candidates",
    "CellTerms",
    "Closeness",
    "Coefficients",
    "Displacement",
    "Family",
    "FineFeedback",
    "FineMatrix",
    "FineOperator",
    "FinePorts",
    "Integrand",
    "Parameter",
    "PointRecorder",
    "Port",
    "ProductMatrix",
    "Recorder",
    "Residual",
    "UserForms",
    "all_points",
    "equation_weights",
    "holds",
    "is_functional",
    "jacobian_of",
    "principal_form",
    "principal_order",
    "require_displacement",
    "separate",
    "separate_residual",
    "split_residual",
    "with_degrees",
]
