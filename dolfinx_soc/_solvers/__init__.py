"""Solving on the fine mesh: one interface, with a factor, multigrid or Schwarz behind it."""

from dolfinx_soc._solvers.conjugate_gradients import ErrorBounds, Preconditioner
from dolfinx_soc._solvers.convergence import (
    MOST_STEPS,
    PROMISED,
    TIME_STEP,
    Accuracy,
    ReferenceNorms,
    Solution,
    converge,
)
from dolfinx_soc._solvers.fine_solver import FineSolver, Workload
from dolfinx_soc._solvers.history import SolutionHistory
from dolfinx_soc._solvers.lu import LUSolver
from dolfinx_soc._solvers.schwarz import Schwarz
from dolfinx_soc._solvers.system import FineSystem, Rows, suits_multigrid

__all__ = [
    "MOST_STEPS",
    "PROMISED",
    "TIME_STEP",
    "Accuracy",
    "ErrorBounds",
    "FineSolver",
    "FineSystem",
    "LUSolver",
    "Preconditioner",
    "ReferenceNorms",
    "Rows",
    "Schwarz",
    "Solution",
    "SolutionHistory",
    "Workload",
    "converge",
    "suits_multigrid",
]
