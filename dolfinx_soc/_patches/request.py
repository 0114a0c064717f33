"""What a sweep is asked for, and what it gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._basis import Blocks


@dataclass(frozen=True)
class Method:
    """How patches are solved and localized."""

    localization: str
    patch_solver: str
    petsc_options: Mapping[str, Any]

    @property
    def solves_in_groups(self) -> bool:
        """Whether groups of cells cut their functions out of one solve."""
        return self.localization == "super" and self.patch_solver == "condensed"


class LocalLoads(NamedTuple):
    """Loads that each lie on the unknowns of one owner. They are numbered cell by cell."""

    offsets: np.ndarray  # where each coarse cell's loads start
    rows: Mapping[int, np.ndarray]  # by wanted owned cell, shaped (load, its unknown)


@dataclass(frozen=True)
class Request:
    """What a sweep is to build. The arrays have an entry per coarse cell, on every rank.

    Attributes:
        wanted: Whether to solve the cell's patch.
        layers: The size of that patch.
        regularizations: The patch's γ. If this is None, a pilot sample chooses γ for "super".
        loads: The local loads that are to get correctors.
        with_basis: Whether to build the wanted cells' basis functions.
        give_up_beyond: If given, all cells share one solve. No function is built if its pilot
            sample forecasts a larger localization error than this.
    """

    wanted: np.ndarray
    layers: np.ndarray
    regularizations: np.ndarray | None = None
    loads: LocalLoads | None = None
    with_basis: bool = True
    give_up_beyond: float | None = None


class ForecastMissError(Exception):
    """A sweep has given up, on every rank, as its request allowed."""


class Swept(NamedTuple):
    """What a sweep has built. The arrays have an entry per coarse cell."""

    basis: Blocks
    correctors: Blocks
    regularizations: np.ndarray | None
    residuals: np.ndarray  # the largest among the cell's functions, relative to their energy
    coarse_rows: sp.csr_array | None  # this rank's rows of ΨᵀAΨ, if they are known
