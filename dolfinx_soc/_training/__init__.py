"""From a family's terms to a small model that keeps its promise: sampling, reducing, searching."""

from dolfinx_soc._training.building import Built, Purpose, build
from dolfinx_soc._training.fields import Fields

__all__ = ["Built", "Fields", "Purpose", "build"]
