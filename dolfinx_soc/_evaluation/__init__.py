"""A parametric model without its mesh: its small operators, and solving with them.

It calls neither DOLFINx nor PETSc, and does not communicate.
"""

from dolfinx_soc._evaluation.cubature import Cubature
from dolfinx_soc._evaluation.dissection import PER_ENTRY
from dolfinx_soc._evaluation.floating_statics import FloatingStatics, net_forces, rigid_deflation
from dolfinx_soc._evaluation.newton import NewtonSolver, by_continuation, solver_of
from dolfinx_soc._evaluation.pencil import ModeSolver, Pencil, SmallModes, eigenvalue_derivatives
from dolfinx_soc._evaluation.projected import (
    MASS,
    STIFFNESS,
    Feedback,
    Floating,
    Projected,
    SmallOperator,
    SmallPorts,
    TermSums,
    TimeScales,
    quadratic_name,
    shifted,
)
from dolfinx_soc._evaluation.ranges import DEVIATIONS, Ranges
from dolfinx_soc._evaluation.shifts import Traces
from dolfinx_soc._evaluation.small_factor import SmallFactor
from dolfinx_soc._evaluation.small_solver import SmallSolver
from dolfinx_soc._evaluation.static_outputs import (
    ConditionInputs,
    SolutionOutputs,
    Statics,
    row_of_input,
    with_signals,
)
from dolfinx_soc._evaluation.stationary_model import stationary_model
from dolfinx_soc._evaluation.tape import OPERATIONS, Tape, reading_matrix

__all__ = [
    "DEVIATIONS",
    "MASS",
    "OPERATIONS",
    "PER_ENTRY",
    "STIFFNESS",
    "ConditionInputs",
    "Cubature",
    "Feedback",
    "Floating",
    "FloatingStatics",
    "ModeSolver",
    "NewtonSolver",
    "Pencil",
    "Projected",
    "Ranges",
    "SmallFactor",
    "SmallModes",
    "SmallOperator",
    "SmallPorts",
    "SmallSolver",
    "SolutionOutputs",
    "Statics",
    "Tape",
    "TermSums",
    "TimeScales",
    "Traces",
    "by_continuation",
    "eigenvalue_derivatives",
    "net_forces",
    "quadratic_name",
    "reading_matrix",
    "rigid_deflation",
    "row_of_input",
    "shifted",
    "solver_of",
    "stationary_model",
    "with_signals",
]
