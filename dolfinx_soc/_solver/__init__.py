"""Solving in a basis: an operator's state, and all that checks, grows, updates or uses it."""

from dolfinx_soc._solver import accuracy, iteration, modes, sampling, spectrum
from dolfinx_soc._solver.correction import MOST_STEPS, corrected_solutions, static_responses
from dolfinx_soc._solver.galerkin_model import GalerkinModel
from dolfinx_soc._solver.groundwork import Groundwork, Setting
from dolfinx_soc._solver.update import updated

__all__ = [
    "MOST_STEPS",
    "GalerkinModel",
    "Groundwork",
    "Setting",
    "accuracy",
    "corrected_solutions",
    "iteration",
    "modes",
    "sampling",
    "spectrum",
    "static_responses",
    "updated",
]
