"""Models for any parameters: separating a form, sampling it, reducing it, and evaluating it."""

from dolfinx_soc._parametric.building import build
from dolfinx_soc._parametric.dynamics import ParametricDynamics
from dolfinx_soc._parametric.factors import OPERATIONS, Tape
from dolfinx_soc._parametric.fields import Fields, require_mesh
from dolfinx_soc._parametric.parameters import Coefficients, Parameter, Ranges
from dolfinx_soc._parametric.projected import Element, Projected, SmallPorts
from dolfinx_soc._parametric.samples import TimeScales
from dolfinx_soc._parametric.small_solver import SmallSolver
from dolfinx_soc._parametric.stationary_model import stationary_model

__all__ = [
    "OPERATIONS",
    "Coefficients",
    "Element",
    "Fields",
    "Parameter",
    "ParametricDynamics",
    "Projected",
    "Ranges",
    "SmallPorts",
    "SmallSolver",
    "Tape",
    "TimeScales",
    "build",
    "require_mesh",
    "stationary_model",
]
