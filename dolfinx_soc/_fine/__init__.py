"""The fine problem as arrays: the unknowns by coarse cell, A, loads and the measurements C."""

from dolfinx_soc._fine.assembled_form import AssembledForm, distinct_pairs
from dolfinx_soc._fine.assembled_system import AssembledSystem
from dolfinx_soc._fine.assembly import (
    assemble_full,
    assemble_matrix,
    mass_matrix,
    plain_mass,
    require_finite_matrix,
    to_unknowns,
)
from dolfinx_soc._fine.definiteness import is_symmetric, require_definite, require_no_saddle_point
from dolfinx_soc._fine.dirichlet import Lifting, are_same, dirichlet_values, fixed_mask
from dolfinx_soc._fine.enrichment import enrich
from dolfinx_soc._fine.independence import independent_rows, stack_blocks
from dolfinx_soc._fine.loads import (
    Load,
    Loads,
    Role,
    assemble_load,
    assemble_on_dofs,
    load_columns,
    num_arguments,
    require_finite_load,
    require_layout,
    require_unlifted,
    values_of,
)
from dolfinx_soc._fine.measurements import Measurements, measure, require_room
from dolfinx_soc._fine.null_space import NullSpace
from dolfinx_soc._fine.numbering import Closure, Numbering, Segments, factor_bytes, fill_in
from dolfinx_soc._fine.periodic import Periodic
from dolfinx_soc._fine.polynomials import (
    Polynomials,
    constant_fields,
    polynomial_fields,
    rigid_motions,
)
from dolfinx_soc._fine.problem import FineProblem, Forms
from dolfinx_soc._fine.rotations import rotations_are_free
from dolfinx_soc._fine.unknowns import Unknowns

__all__ = [
    "AssembledForm",
    "AssembledSystem",
    "Closure",
    "FineProblem",
    "Forms",
    "Lifting",
    "Load",
    "Loads",
    "Measurements",
    "NullSpace",
    "Numbering",
    "Periodic",
    "Polynomials",
    "Role",
    "Segments",
    "Unknowns",
    "are_same",
    "assemble_full",
    "assemble_load",
    "assemble_matrix",
    "assemble_on_dofs",
    "constant_fields",
    "dirichlet_values",
    "distinct_pairs",
    "enrich",
    "factor_bytes",
    "fill_in",
    "fixed_mask",
    "independent_rows",
    "is_symmetric",
    "load_columns",
    "mass_matrix",
    "measure",
    "num_arguments",
    "plain_mass",
    "polynomial_fields",
    "require_definite",
    "require_finite_load",
    "require_finite_matrix",
    "require_layout",
    "require_no_saddle_point",
    "require_room",
    "require_unlifted",
    "rigid_motions",
    "rotations_are_free",
    "stack_blocks",
    "to_unknowns",
    "values_of",
]
