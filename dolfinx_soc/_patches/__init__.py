"""Solving on patches of coarse cells, and localizing the solutions to basis functions."""

from dolfinx_soc._patches.gather import patch_cells
from dolfinx_soc._patches.memory import compression_bytes
from dolfinx_soc._patches.request import Epsilon, Method, Request, Shares, Swept
from dolfinx_soc._patches.sizing import sample_of
from dolfinx_soc._patches.sweep import sweep_patches

__all__ = [
    "Epsilon",
    "Method",
    "Request",
    "Shares",
    "Swept",
    "compression_bytes",
    "patch_cells",
    "sample_of",
    "sweep_patches",
]
