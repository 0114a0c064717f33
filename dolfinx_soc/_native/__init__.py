"""The loops that are too fine-grained for NumPy, in C, and their loader."""

from dolfinx_soc._native.loader import Csr, compile_once, library, pointer

__all__ = ["Csr", "compile_once", "library", "pointer"]
