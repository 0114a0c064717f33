"""Solving on patches of coarse cells, and localizing the solutions to basis functions."""

from dolfinx_soc._patches import memory
from dolfinx_soc._patches.gather import patch_cells
from dolfinx_soc._patches.sweep import Epsilon, Method, Request, Shares, Swept, sweep_patches

__all__ = [
    "Epsilon",
    "Method",
    "Request",
    "Shares",
    "Swept",
    "memory",
    "patch_cells",
    "sweep_patches",
]
