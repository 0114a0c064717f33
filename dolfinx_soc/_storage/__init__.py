"""Saving and loading: a checksummed file, and keys that outlast any numbering of the mesh."""

from dolfinx_soc._storage.records import load_model, save_model

__all__ = ["load_model", "save_model"]
