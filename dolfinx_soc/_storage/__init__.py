"""Saving and loading: a checksummed file, and keys that outlast any numbering of the mesh."""

from dolfinx_soc._storage.parametric_records import (
    Stored,
    flatten,
    is_parametric,
    load_parametric,
    save_parametric,
    unflatten,
)
from dolfinx_soc._storage.records import load_model, save_model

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
