"""From the user's forms to their terms: fine operators and ports, for any parameters."""

from dolfinx_soc._terms.box import Box
from dolfinx_soc._terms.family import Family, separate
from dolfinx_soc._terms.operators import CellTerms, FineMatrix, FineOperator
from dolfinx_soc._terms.parameters import Coefficients, Parameter
from dolfinx_soc._terms.ports import FinePorts, Port
from dolfinx_soc._terms.user_forms import UserForms

__all__ = [
    "Box",
    "CellTerms",
    "Coefficients",
    "Family",
    "FineMatrix",
    "FineOperator",
    "FinePorts",
    "Parameter",
    "Port",
    "UserForms",
    "separate",
]
