"""Deciding on a basis: its plan and cost, its check, the one remedy, and updates."""

from dolfinx_soc._planning.compression import compressed, on_finer_cells
from dolfinx_soc._planning.plan import POOR, can_be_sampled
from dolfinx_soc._planning.update import updated

__all__ = ["POOR", "can_be_sampled", "compressed", "on_finer_cells", "updated"]
