"""Motion in coarse coordinates: the basis enriched for some inputs, time steps, frequencies."""

from dolfinx_soc._dynamics import frequencies
from dolfinx_soc._dynamics.ports import Ports, assemble_ports
from dolfinx_soc._dynamics.projection import Matrices, Projection
from dolfinx_soc._dynamics.reduction import Reduction
from dolfinx_soc._dynamics.system import Damping
from dolfinx_soc._dynamics.transients import stepped

__all__ = [
    "Damping",
    "Matrices",
    "Ports",
    "Projection",
    "Reduction",
    "assemble_ports",
    "frequencies",
    "stepped",
]
