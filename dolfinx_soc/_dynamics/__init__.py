"""Motion in coarse coordinates: the basis enriched for some inputs, time steps, frequencies."""

from .enriched import EnrichedSpace
from .modal import ModalSystem
from .pade import PadeSystem, factored
from .system import Damping, System, Trajectory

__all__ = [
    "Damping",
    "EnrichedSpace",
    "ModalSystem",
    "PadeSystem",
    "System",
    "Trajectory",
    "factored",
]
