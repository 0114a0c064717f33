"""Reduced models in time and in frequency: their functions, their runs, and the checks of those.

`OperatorDynamics` enriches a compressed operator's basis, and checks each result on the fine mesh.
`ParametricDynamics` projects a parametric model, whose errors were tested when it was built. Both
make a `Projection` with `Ports`, take their shifts from `ladder`, and run as a `Trajectory`.
"""

from dolfinx_soc._dynamics.interface import Dynamics, require_mesh
from dolfinx_soc._dynamics.operator_dynamics import OperatorDynamics
from dolfinx_soc._dynamics.parametric_dynamics import ParametricDynamics
from dolfinx_soc._dynamics.port_columns import assemble_ports
from dolfinx_soc._dynamics.projection import Matrices, Projection
from dolfinx_soc._dynamics.promises import scales_of
from dolfinx_soc._dynamics.small_model import SmallModel
from dolfinx_soc._dynamics.system import Damping, Steps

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
