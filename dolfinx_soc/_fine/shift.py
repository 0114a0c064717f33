"""Choosing the shift s that makes A + sM positive definite, in any units.

It has two terms. A *floor* makes the form positive on each coarse cell alone, and so on the whole.
To that comes about the lowest eigenvalue above zero that the whole domain would have. A larger
shift would hide that mode's energy, and a smaller one would only cost digits.
"""

import math

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh, qr
from scipy.sparse.linalg import splu

from dolfinx_soc._fine.assembled_form import AssembledForm
from dolfinx_soc._fine.polynomials import Polynomials
from dolfinx_soc._host import elements
from dolfinx_soc._native import BandFactors
from dolfinx_soc._support import agreed, allreduce, anywhere, concatenate

#: The first floor that is tried, over the typical ratio of A's diagonal to M's. It is just above
#: rounding.
_LEAST_FLOOR = 1e-11
#: The number of coarse cells that are factored at once.
_BATCH = 16
#: About the number of coarse cells whose lowest eigenvalues are computed.
_CELLS_EXAMINED = 6
#: The most that is added to the floor, over a cell's first eigenvalue beyond its rigid motions.
_MOST = 0.02


def automatic_shift(
    stiffness: AssembledForm, mass: AssembledForm, order: int
) -> tuple[float, float]:
    """The least shift that is safe and the best one, for an operator of order 2 × `order`."""
    unknowns = stiffness.unknowns
    comm = unknowns.comm
    A = stiffness.by_cell
    M = mass.by_cell
    if anywhere(comm, (M.diagonal() <= 0).any()):
        raise _no_shift()
    free = np.flatnonzero(unknowns.unknown_of_broken >= 0)
    starts = np.searchsorted(free, unknowns.broken_starts)
    ratios = abs(A.diagonal()[free]) / M.diagonal()[free]
    logarithms = np.log2(ratios[ratios > 0])
    total, count = allreduce(comm, np.array([logarithms.sum(), len(logarithms)]))
    typical = 2.0 ** round(total / max(count, 1))
    floor = _LEAST_FLOOR * typical
    with agreed(comm):
        for first in range(0, len(starts) - 1, _BATCH):
            ends = starts[first : first + _BATCH + 1]
            members = free[ends[0] : ends[-1]]
            floor = _raise_floor(
                floor, A[members][:, members], M[members][:, members], ends - ends[0]
            )
    floor = comm.allreduce(floor, MPI.MAX)

    is_vector = elements.num_components(unknowns.V) > 1
    rigid = Polynomials(max(order - 1, 0), is_vector).count(unknowns)
    gaps = []
    # The larger cells, since a small island has no say in the lowest modes.
    sizes = concatenate(comm, np.diff(starts))
    large = np.flatnonzero((sizes >= sizes @ sizes / max(2 * sizes.sum(), 1)) & (sizes > rigid + 2))
    with agreed(comm):
        for cell in np.intersect1d(large[:: 1 + len(large) // _CELLS_EXAMINED], unknowns.cells):
            members = free[slice(*starts[cell - unknowns.cells.start :][:2])]
            values = _lowest_values(
                A[members][:, members], M[members][:, members], floor, rigid + 2
            )
            gaps.append(values[rigid] - values[0])
    positive = concatenate(comm, np.array([gap for gap in gaps if gap > 0]))
    gap = np.quantile(positive, 0.25) if len(positive) else typical
    across = max(len(large), 1) ** (1 / unknowns.dimension)
    is_thin = is_vector and round(unknowns.dimension) < unknowns.V.mesh.geometry.dim
    power = 2 * max(order, 2 if is_thin else 1)  # a rod or a sheet bends, as a plate does
    # A power of two is the same on any number of ranks.
    margin = 2.0 ** math.floor(math.log2(gap * min(across**-power, _MOST)))
    return 1.125 * floor, 1.125 * floor + margin


def _raise_floor(floor: float, A: sp.csr_array, M: sp.csr_array, starts: np.ndarray) -> float:
    """The floor, doubled until A + floor M is definite on each block that `starts` marks."""
    for _ in range(200):
        try:
            BandFactors(sp.csr_array(A + floor * M), np.arange(A.shape[0]), starts)
        except ValueError:
            floor *= 2
        else:
            return floor
    raise _no_shift()


def _no_shift() -> ValueError:
    return ValueError(
        'The mass form is not positive definite, which shift="auto" needs. Give it a density in '
        "every component and everywhere, or pass a number as `shift`."
    )


def _lowest_values(A: sp.csr_array, M: sp.csr_array, floor: float, count: int) -> np.ndarray:
    """Upper bounds on the `count` lowest eigenvalues of Ax = λMx, by subspace iteration."""
    shifted = sp.csc_array(A + 2 * floor * M)
    solve = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
    X = np.random.default_rng(0).normal(size=(A.shape[0], count))
    root = M.diagonal()[:, None] ** 0.5
    for _ in range(5):
        X = qr(root * solve(M @ X), mode="economic")[0] / root
    return eigvalsh(X.T @ (A @ X), X.T @ (M @ X))
