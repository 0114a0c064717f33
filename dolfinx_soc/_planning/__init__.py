"""Deciding on a basis: its plan and cost, its check, the one remedy, and updates."""

from dolfinx_soc._planning.compression import compressed, on_finer_cells
from dolfinx_soc._planning.cost import factor_bytes
from dolfinx_soc._planning.update import updated

__all__ = ["compressed", "factor_bytes", "on_finer_cells", "updated"]
