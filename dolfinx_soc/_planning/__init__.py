"""Deciding on a basis: its plan and cost, its check, the one remedy, and updates."""

from dolfinx_soc._planning.compression import compressed, on_finer_cells
from dolfinx_soc._planning.following import Follower, on_old_basis
from dolfinx_soc._planning.plan import can_be_sampled
from dolfinx_soc._planning.update import updated

__all__ = ["Follower", "can_be_sampled", "compressed", "on_finer_cells", "on_old_basis", "updated"]
