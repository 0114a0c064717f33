"""The loops that are too fine-grained for NumPy, in C, and their loader."""

from dolfinx_soc._native.band_factors import BandFactors
from dolfinx_soc._native.loader import (
    Csr,
    compile_once,
    library,
    pointer,
    require_success,
)

__all__ = [
    "BandFactors",
    "Csr",
    "compile_once",
    "library",
    "pointer",
    "require_success",
]
