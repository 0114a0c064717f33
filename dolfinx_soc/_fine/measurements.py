"""Moments against polynomials that are orthonormal on each coarse cell T: the rows of C.

    (Cu)_Tq = ∫_T ρ p_q u,   with p_q of degree below k for an operator of order 2k.

See Hou and Zhang, Res. Math. Sci. 4 (2017). The weight ρ is the mass form's, or 1.
"""

from functools import cached_property
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._fine.assembled_form import AssembledForm
from dolfinx_soc._fine.independence import (
    NEGLIGIBLE,
    dependent_measurements,
    is_thin,
    stack_blocks,
)
from dolfinx_soc._fine.numbering import Numbering
from dolfinx_soc._fine.polynomials import Polynomials, integrate
from dolfinx_soc._fine.unknowns import Unknowns
from dolfinx_soc._host import elements
from dolfinx_soc._support import agreed, cells_too_small, concatenate, linalg, offsets_of, petsc


class Moments(NamedTuple):
    """The measurements of one coarse cell."""

    rows: np.ndarray  # as (measurement, unknown of its closure)
    norms: np.ndarray  # of the rows, before the fixed degrees of freedom were left out
    of_one: np.ndarray  # the measurements of the field that is 1 in every component
    is_thin: bool  # whether the rows are dependent on the unknowns that it alone has


class Measurements:
    """The measurements of the owned coarse cells. They are never changed in place.

    Attributes:
        moments: The rows of each owned coarse cell. One with few free unknowns may have none.
        offsets: Where each coarse cell's measurements, and so its basis functions, start.
        ranges: Where each rank's measurements start.
        num_modes: The number of soft modes on each coarse cell. They follow its polynomials.
    """

    def __init__(
        self, unknowns: Numbering, moments: dict[int, Moments], num_modes: np.ndarray | None = None
    ):
        self.num_modes = np.zeros(unknowns.num_cells, int) if num_modes is None else num_modes
        self.unknowns = unknowns
        self.moments = moments
        counts = np.array([len(cell.rows) for cell in moments.values()], dtype=np.int64)
        self.offsets = offsets_of(concatenate(unknowns.comm, counts))
        self.ranges = self.offsets[unknowns.cell_ranges]

    def piecewise_constant_load(self, values: np.ndarray) -> np.ndarray:
        """The load with one density per owned coarse cell, in every component. It is some Cᵀg."""
        g = [value * cell.of_one for value, cell in zip(values, self.moments.values(), strict=True)]
        return petsc.multiply(self.matrix, np.concatenate([np.empty(0), *g]), transpose=True)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The matrix C, as (measurement, unknown)."""
        return self.like_matrix({cell: moments.rows for cell, moments in self.moments.items()})

    def like_matrix(self, rows: dict[int, np.ndarray]) -> PETSc.Mat:
        """A matrix with the pattern of C, from each owned coarse cell's rows."""
        unknowns = self.unknowns
        blocks = [(block, unknowns.closures[cell].unknowns) for cell, block in rows.items()]
        return petsc.to_petsc(
            unknowns.comm, stack_blocks(blocks, unknowns.offsets[-1]), unknowns.size
        )


def measure(
    unknowns: Unknowns, polynomials: Polynomials, mass: AssembledForm | None
) -> Measurements:
    """The moments against some polynomials, weighted by a mass form if there is a definite one."""
    require_room(unknowns, polynomials)
    masses = None
    if mass is not None:
        masses = mass.by_cell if mass.is_definite else None
    components = elements.num_components(unknowns.V)
    starts = unknowns.broken_starts
    moments = {}
    thin = {}
    integrated = list(integrate(unknowns, polynomials, masses))
    with agreed(unknowns.comm):
        for i, (gram, integrals) in enumerate(integrated):
            cell = unknowns.cells[i]
            fields = linalg.orthonormal_combinations(gram, NEGLIGIBLE * gram[0, 0], in_order=True)
            rows = fields @ integrals
            norms = np.sqrt((rows**2).sum(axis=1))
            rows = rows.compress(unknowns.unknown_of_broken[starts[i] : starts[i + 1]] >= 0, axis=1)
            if is_thin(scaled := rows / norms[:, None], unknowns.closures[cell].sharing):
                thin[cell] = scaled
            moments[cell] = Moments(rows, norms, fields @ gram[:, :components].sum(1), cell in thin)
    is_dependent = dependent_measurements(unknowns, thin)
    for cell in thin:
        rows, norms, of_one = (array[~is_dependent[cell]] for array in moments[cell][:3])
        moments[cell] = Moments(rows, norms, of_one, is_thin=True)
    return Measurements(unknowns, moments)


def require_room(unknowns: Unknowns, polynomials: Polynomials) -> None:
    """Refuse more polynomials on each coarse cell than a mean one has nodes for."""
    num_broken = unknowns.comm.allreduce(len(unknowns.unknown_of_broken))
    if polynomials.count(unknowns) * unknowns.partition.num_cells > num_broken:
        raise cells_too_small()
