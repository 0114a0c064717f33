"""Bounding the error of a solution, and removing it by correctors or by iteration."""

from dolfinx_soc._errors.bounds import ErrorBounds
from dolfinx_soc._errors.correction import (
    TIME_STEP,
    better_start,
    corrected_solutions,
    worth_a_sweep,
)
from dolfinx_soc._errors.iteration import (
    MOST_STEPS,
    POOR,
    PROMISED,
    Refined,
    estimate,
    iterate,
    refine,
)
from dolfinx_soc._errors.preconditioner import precondition

__all__ = [
    "MOST_STEPS",
    "POOR",
    "PROMISED",
    "TIME_STEP",
    "ErrorBounds",
    "Refined",
    "better_start",
    "corrected_solutions",
    "estimate",
    "iterate",
    "precondition",
    "refine",
    "worth_a_sweep",
]
