"""Eigenpairs of a model, how far its basis resolves them, and Gaussian samples."""

from dolfinx_soc._spectra import modes, sampling, spectrum
from dolfinx_soc._spectra.semidefinite import refusing_indefinite, static_model

__all__ = ["modes", "refusing_indefinite", "sampling", "spectrum", "static_model"]
