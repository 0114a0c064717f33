"""Bounding the error of a solution, and removing it by correctors or by iteration."""

from dolfinx_soc._errors.bounds import ErrorBounds
from dolfinx_soc._errors.correction import corrected_solutions, static_responses
from dolfinx_soc._errors.iteration import MOST_STEPS, POOR, estimate, refine
from dolfinx_soc._errors.preconditioner import Preconditioner, balanced, precondition

__all__ = [
    "MOST_STEPS",
    "POOR",
    "ErrorBounds",
    "Preconditioner",
    "balanced",
    "corrected_solutions",
    "estimate",
    "precondition",
    "refine",
    "static_responses",
]
