"""Keeping the promise for a solution's error, and estimating the error of any function."""

from dolfinx_soc._errors.correction import solve_as_promised, solve_to_accuracy
from dolfinx_soc._errors.estimation import estimate

__all__ = ["estimate", "solve_as_promised", "solve_to_accuracy"]
