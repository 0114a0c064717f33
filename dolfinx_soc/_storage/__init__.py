"""Saving and loading: a checksummed file, and keys that outlast any numbering of the mesh."""

from dolfinx_soc._storage.operator_reading import load_model
from dolfinx_soc._storage.operator_writing import save_model
from dolfinx_soc._storage.parametric_format import Stored
from dolfinx_soc._storage.parametric_reading import is_parametric, load_parametric, unflatten
from dolfinx_soc._storage.parametric_writing import flatten, save_parametric

__all__ = [
    "Stored",
    "flatten",
    "is_parametric",
    "load_model",
    "load_parametric",
    "save_model",
    "save_parametric",
    "unflatten",
]
