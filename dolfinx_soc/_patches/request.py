"""What a sweep is asked for, and what it gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._basis import Blocks


class Epsilon(Enum):
    """What a sweep may be given in place of each coarse cell's ε."""

    CHOOSE = auto()  # one value for many cells, from a sample of their patches
    UNUSED = auto()  # the paper's functions, which are not super-localized


@dataclass(frozen=True)
class Method:
    """How patches are solved and localized."""

    localization: str
    patch_solver: str
    petsc_options: Mapping[str, Any]

    @property
    def shares_solves(self) -> bool:
        """Whether groups of cells cut their functions out of one solve."""
        return self.localization == "super" and self.patch_solver == "condensed"

    @property
    def first_epsilon(self) -> Epsilon:
        """Where ε comes from, for patches that have none yet."""
        return Epsilon.CHOOSE if self.localization == "super" else Epsilon.UNUSED


class Shares(NamedTuple):
    """Loads that each lie on the unknowns of one home. They are numbered cell by cell."""

    offsets: np.ndarray  # where each coarse cell's start
    rows: Mapping[int, np.ndarray]  # of the wanted cells that this rank owns


@dataclass(frozen=True)
class Request:
    """What a sweep is to build. The arrays have an entry per coarse cell, on every rank.

    Attributes:
        wanted: Whether to solve the cell's patch.
        layers: The size of that patch.
        epsilons: Its ε, or where that comes from.
        loads: Those of the wanted cells that are to get correctors.
        with_basis: Whether to build the wanted cells' basis functions.
        goal: If given, a residual to aim for. Patches may then have fewer layers, or more
            where their group's solve has room for them.
    """

    wanted: np.ndarray
    layers: np.ndarray
    epsilons: np.ndarray | Epsilon
    loads: Shares | None = None
    with_basis: bool = True
    goal: float | None = None


class Swept(NamedTuple):
    """What a sweep has built. The arrays have an entry per coarse cell."""

    basis: Blocks
    correctors: Blocks
    layers: np.ndarray
    epsilons: np.ndarray
    residuals: np.ndarray  # the largest among the cell's functions, relative to their energy
    coarse_rows: sp.csr_array | None  # this rank's of ΨᵀAΨ, if no function was cut off
