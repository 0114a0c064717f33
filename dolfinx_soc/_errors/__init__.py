"""Keeping the promise for a solution's error, and estimating the error of any function."""

from dolfinx_soc._errors.solutions import (
    estimate,
    solve_as_promised,
    solve_loads,
    solve_to_accuracy,
)

__all__ = ["estimate", "solve_as_promised", "solve_loads", "solve_to_accuracy"]
