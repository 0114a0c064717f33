"""Solving on patches of coarse cells, and localizing the solutions to basis functions."""

from dolfinx_soc._patches.gather import covered, eccentricities, patch_cells
from dolfinx_soc._patches.grouping import is_shared_by_ranks
from dolfinx_soc._patches.pilot import sample_of
from dolfinx_soc._patches.request import ForecastMissError, Method, Request, Shares, Swept
from dolfinx_soc._patches.sweep import sweep_patches

__all__ = [
    "ForecastMissError",
    "Method",
    "Request",
    "Shares",
    "Swept",
    "covered",
    "eccentricities",
    "is_shared_by_ranks",
    "patch_cells",
    "sample_of",
    "sweep_patches",
]
