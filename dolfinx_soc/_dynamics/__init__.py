"""Motion in coarse coordinates: the basis enriched for some inputs, time steps, frequencies."""

from dolfinx_soc._dynamics.interface import Dynamics, Steps, require_mesh
from dolfinx_soc._dynamics.operator_dynamics import OperatorDynamics
from dolfinx_soc._dynamics.parametric_dynamics import ParametricDynamics
from dolfinx_soc._dynamics.ports import assemble_ports
from dolfinx_soc._dynamics.projection import Matrices, Projection
from dolfinx_soc._dynamics.small_model import SmallModel
from dolfinx_soc._dynamics.system import Damping, scales_of

__all__ = [
    "Damping",
    "Dynamics",
    "Matrices",
    "OperatorDynamics",
    "ParametricDynamics",
    "Projection",
    "SmallModel",
    "Steps",
    "assemble_ports",
    "require_mesh",
    "scales_of",
]
