"""Solving in a basis: an operator's state, and all that checks, grows, updates or uses it."""

from dolfinx_soc._solver import accuracy, iteration, sampling, spectrum
from dolfinx_soc._solver.galerkin_model import GalerkinModel, Setting
from dolfinx_soc._solver.update import updated

__all__ = ["GalerkinModel", "Setting", "accuracy", "iteration", "sampling", "spectrum", "updated"]
