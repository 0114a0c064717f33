"""Deciding on a basis: its plan and cost, its check, the one remedy, and updates."""

from dolfinx_soc._planning.compression import build_model, on_finer_cells
from dolfinx_soc._planning.defaults import choose_polynomials, default_partition
from dolfinx_soc._planning.plan import POOR
from dolfinx_soc._planning.update import update_model, with_kept_basis

__all__ = [
    "POOR",
    "build_model",
    "choose_polynomials",
    "default_partition",
    "on_finer_cells",
    "update_model",
    "with_kept_basis",
]
