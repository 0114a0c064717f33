"""Motion in coarse coordinates: the basis enriched for some inputs, time steps, frequencies."""

from dolfinx_soc._dynamics import frequencies

from .ports import Ports, assemble_ports
from .projection import Matrices, Projection
from .reduction import Reduction
from .system import Damping
from .transients import stepped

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
