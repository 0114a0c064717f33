"""Bounding the error of a solution, and removing it by correctors or by iteration."""

from dolfinx_soc._errors.bounds import ErrorBounds
from dolfinx_soc._errors.correction import better_start, corrected_solutions, worth_a_sweep
from dolfinx_soc._errors.iteration import MOST_STEPS, POOR, PROMISED, estimate, iterate, refine
from dolfinx_soc._errors.preconditioner import Preconditioner, precondition

__all__ = [
    "MOST_STEPS",
    "POOR",
    "PROMISED",
    "ErrorBounds",
    "Preconditioner",
    "better_start",
    "corrected_solutions",
    "estimate",
    "iterate",
    "precondition",
    "refine",
    "worth_a_sweep",
]
