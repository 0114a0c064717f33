"""From the user's forms to their terms: fine operators and ports, for any parameters."""

from dolfinx_soc._terms.box import Box
from dolfinx_soc._terms.coefficients import Coefficients
from dolfinx_soc._terms.displacement import Displacement, require_displacement
from dolfinx_soc._terms.family import Family, separate
from dolfinx_soc._terms.functionals import is_functional
from dolfinx_soc._terms.interpolation import Closeness
from dolfinx_soc._terms.operators import CellTerms, FineMatrix, FineOperator, ProductMatrix
from dolfinx_soc._terms.parameters import Parameter
from dolfinx_soc._terms.ports import FinePorts, Port
from dolfinx_soc._terms.rewriting import principal_order
from dolfinx_soc._terms.user_forms import UserForms

__all__ = [
    "Box",
    "CellTerms",
    "Closeness",
    "Coefficients",
    "Displacement",
    "Family",
    "FineMatrix",
    "FineOperator",
    "FinePorts",
    "Parameter",
    "Port",
    "ProductMatrix",
    "UserForms",
    "is_functional",
    "principal_order",
    "require_displacement",
    "separate",
]
