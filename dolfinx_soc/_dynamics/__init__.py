"""Motion in coarse coordinates: the basis enriched for some inputs, time steps, frequencies."""

from dolfinx_soc._dynamics import frequencies
from dolfinx_soc._dynamics.interface import Dynamics, Stepped, Steps
from dolfinx_soc._dynamics.operator_dynamics import OperatorDynamics
from dolfinx_soc._dynamics.ports import assemble_ports
from dolfinx_soc._dynamics.projection import Matrices, Projection, project_in_mass
from dolfinx_soc._dynamics.system import Damping, Trajectory, scales_of

__all__ = [
    "Damping",
    "Dynamics",
    "Matrices",
    "OperatorDynamics",
    "Projection",
    "Stepped",
    "Steps",
    "Trajectory",
    "assemble_ports",
    "frequencies",
    "project_in_mass",
    "scales_of",
]
