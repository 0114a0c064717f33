"""Choosing among the basis, an update of it and the fine solver, as the user's problem changes."""

from dolfinx_soc._policy.eigenpairs import find_eigenpairs
from dolfinx_soc._policy.operator_state import OperatorState
from dolfinx_soc._policy.petsc_solvers import put_into_ksp, put_into_newton
from dolfinx_soc._policy.preconditioner import FollowingPreconditioner
from dolfinx_soc._policy.repeated_solves import DEFAULT_RTOL, RepeatedSolves, SolveError

__all__ = [
    "DEFAULT_RTOL",
    "FollowingPreconditioner",
    "OperatorState",
    "RepeatedSolves",
    "SolveError",
    "find_eigenpairs",
    "put_into_ksp",
    "put_into_newton",
]
