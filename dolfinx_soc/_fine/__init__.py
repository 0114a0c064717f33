"""The fine problem as arrays: the unknowns by coarse cell, A, loads and the measurements C."""

from dolfinx_soc._fine.assembly import (
    Load,
    assemble_load,
    assemble_matrix,
    mass_matrix,
    num_arguments,
    require_finite_load,
    require_layout,
)
from dolfinx_soc._fine.measurements import Measurements, count_per_cell, orthonormal_combinations
from dolfinx_soc._fine.problem import FineProblem, fixed_mask
from dolfinx_soc._fine.unknowns import Unknowns

__all__ = [
    "FineProblem",
    "Load",
    "Measurements",
    "Unknowns",
    "assemble_load",
    "assemble_matrix",
    "count_per_cell",
    "fixed_mask",
    "mass_matrix",
    "num_arguments",
    "orthonormal_combinations",
    "require_finite_load",
    "require_layout",
]
