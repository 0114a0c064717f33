"""Eigenpairs of a model, how far its basis resolves them, and Gaussian samples."""

from dolfinx_soc._spectra import gaussian, modes, spectrum
from dolfinx_soc._spectra.fine_modes import fine_eigenpairs
from dolfinx_soc._spectra.semidefinite import static_model

__all__ = ["fine_eigenpairs", "gaussian", "modes", "spectrum", "static_model"]
