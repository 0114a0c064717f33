"""A parametric model without its mesh: its small operators, and solving with them.

It calls neither DOLFINx nor PETSc, and does not communicate.
"""

from dolfinx_soc._evaluation.projected import (
    MASS,
    STIFFNESS,
    Projected,
    SmallOperator,
    SmallPorts,
    TermSums,
    TimeScales,
    shifted,
)
from dolfinx_soc._evaluation.ranges import Ranges
from dolfinx_soc._evaluation.small_solver import SmallFactor, SmallSolver
from dolfinx_soc._evaluation.stationary_model import stationary_model
from dolfinx_soc._evaluation.tape import OPERATIONS, Tape

__all__ = [
    "MASS",
    "OPERATIONS",
    "STIFFNESS",
    "Projected",
    "Ranges",
    "SmallFactor",
    "SmallOperator",
    "SmallPorts",
    "SmallSolver",
    "Tape",
    "TermSums",
    "TimeScales",
    "shifted",
    "stationary_model",
]
