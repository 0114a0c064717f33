"""What a parametric model's file or pickle holds. See ``docs/storage.md``."""

from typing import NamedTuple

import numpy as np

from dolfinx_soc._evaluation import Projected, TimeScales

#: The record's arrays in order, each with its type and the width of its rows.
ARRAYS = {
    "bounds": ("<f8", 3),
    "numbers": ("<f8", 1),
    "steps": ("<i4", 3),
    "cell_sizes": ("<i4", 1),
    "functions": ("<i4", 1),
    "terms": ("<i4", 3),
    "blocks": ("<f8", 1),
    "merges": ("<i4", 2),
    "input_indices": ("<i4", 3),
    "input_entries": ("<f8", 1),
    "output_indices": ("<i4", 3),
    "output_entries": ("<f8", 1),
    "traces": ("<f8", 2),
    "motions": ("<f8", 1),
    "reading_indices": ("<i4", 2),
    "reading_weights": ("<f8", 1),
    "starts": ("<f8", 1),
    "tap_indices": ("<i4", 2),
    "tap_weights": ("<f8", 1),
    "cubature_numbers": ("<f8", 1),
    "cubature_steps": ("<i4", 3),
    "cubature_reading_indices": ("<i4", 2),
    "cubature_reading_weights": ("<f8", 1),
    "cubature_tap_indices": ("<i4", 2),
    "cubature_tap_weights": ("<f8", 1),
    "cubature_indices": ("<i4", 2),
    "cubature_weights": ("<f8", 1),
    "leading": ("<i4", 1),
}


class Stored(NamedTuple):
    """All that a parametric model keeps without its mesh."""

    projected: Projected
    error: float
    has_input_axis: bool
    time_scales: TimeScales | None
    num_modes: int  # zero for a model without modes
    imbalance: str  # the refusal of static results, if a load does not balance
    may_be_singular: bool  # for some parameters, beyond its rigid motions
    conditions: list[int]  # the inputs that are Dirichlet conditions, whose signals are parameters


def stored_entries(width: int, is_symmetric: bool) -> np.ndarray:
    """Mark the entries of a square block that are stored: all, or its upper triangle."""
    return np.triu(np.ones((width, width), dtype=bool), 0 if is_symmetric else -width)
