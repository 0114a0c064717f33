"""Solving on patches of coarse cells, and localizing the solutions to basis functions.

Hou and Zhang's function ψ_i has the least energy on its patch for the measurements C:

    ψ_i = argmin ψ·Aψ  subject to  Cψ = e_i,   that is,   Ψ = A⁻¹Cᵀ(CA⁻¹Cᵀ)⁻¹.

See Hou and Zhang, Res. Math. Sci. 4 (2017). `localization` changes it to leak less from the patch.
"""

from dolfinx_soc._patches.grouping import is_shared_by_ranks
from dolfinx_soc._patches.layers import cells_within, eccentricities, patch_cells
from dolfinx_soc._patches.pilot import pick_evenly
from dolfinx_soc._patches.request import ForecastMissError, LocalLoads, Method, Request, Swept
from dolfinx_soc._patches.sweep import sweep_patches

__all__ = [
    "ForecastMissError",
    "LocalLoads",
    "Method",
    "Request",
    "Swept",
    "cells_within",
    "eccentricities",
    "is_shared_by_ranks",
    "patch_cells",
    "pick_evenly",
    "sweep_patches",
]
