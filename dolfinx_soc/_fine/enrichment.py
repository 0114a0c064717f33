"""Spectral enrichment: measuring the *soft modes* that vary at little cost in a coarse cell.

Channels that cross a cell without touching can each take a value of their own. The mean does
not see that, so the cell's influence travels along them, and layers do not contain it. Such a
mode has little stiffness against the diagonal D of the cell's own matrix:

    A_T φ = λ D φ,   Cφ = 0,   λ small.

Then Dφ measures it. This follows GenEO (Spillane and others, Numer. Math. 126, 2014).
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh, qr
from scipy.sparse.linalg import splu

from dolfinx_soc._fine.assembled_form import AssembledForm
from dolfinx_soc._fine.independence import is_thin
from dolfinx_soc._fine.measurements import Measurements, Moments
from dolfinx_soc._fine.polynomials import interpolate_monomials
from dolfinx_soc._host import elements, geometry
from dolfinx_soc._support import agreed, concatenate, linalg

#: The eigenvalue below which a mode is soft, in units of (π / nodes across)². It is a seventh of a
#: uniform cell's first.
_SOFT = 0.05
#: The most soft modes on a cell. More would make patches dearer than another layer does.
_MOST = 8


def enrich(
    plain: Measurements, stiffness: AssembledForm, counts: np.ndarray | None = None
) -> Measurements:
    """The `plain` measurements, with each coarse cell's soft modes added.

    If `counts` is given, cell i gets its ``counts[i]`` softest modes, soft or not.
    """
    unknowns = stiffness.unknowns
    matrix = stiffness.by_cell
    V = unknowns.V
    x = interpolate_monomials(unknowns, 1)[1:]
    parts = unknowns.broken_parts()
    degree = max(2, 6 - len(x) - elements.num_components(V) // 2)
    size = V.dofmap.index_map_bs
    limit = _SOFT * (np.pi / unknowns.nodes_across) ** 2
    moments = dict(plain.moments)
    with agreed(unknowns.comm):
        for cell, begin, end in zip(
            unknowns.cells, unknowns.broken_starts, unknowns.broken_starts[1:], strict=False
        ):
            own = plain.moments[cell]
            is_free = unknowns.unknown_of_broken[begin:end] >= 0
            if own.is_thin or (counts is not None and not counts[cell]):
                continue
            # Polynomials, unlike random numbers, are the same start on any number of ranks.
            nodes = slice(begin // size, end // size)
            start = geometry.monomials(x[:, nodes], degree)
            start = elements.in_each_component(V, start, parts[nodes]).T[is_free]
            values, rows = _softest_modes(
                matrix[begin:end, begin:end][is_free][:, is_free], own.rows, start, limit
            )
            count = min((values < limit).sum(), _MOST) if counts is None else counts[cell]
            moments[cell] = _append_rows(own, rows[:count], unknowns.closures[cell].sharing)
    added = [len(moments[cell].rows) - len(plain.moments[cell].rows) for cell in unknowns.cells]
    return Measurements(unknowns, moments, concatenate(unknowns.comm, np.array(added, dtype=int)))


def _softest_modes(
    matrix: sp.csr_array, moments: np.ndarray, start: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """The lowest eigenpairs of Aφ = λDφ among functions with zero `moments`.

    Subspace iteration from `start`, as (unknown, vector), gives the values λ, ascending, and the
    measurements Dφ as (mode, unknown).
    """
    root = np.sqrt(np.abs(matrix.diagonal()))
    if len(root) < 2 * len(moments) + 2 or not root.all():
        return np.empty(0), np.empty((0, len(root)))
    scaled = sp.diags_array(1 / root) @ matrix @ sp.diags_array(1 / root)
    shifted = sp.csc_array(scaled + 0.1 * limit * sp.eye_array(len(root)))
    solve = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
    constraints = qr((moments / root).T, mode="economic")[0]
    responses = solve(constraints)
    X = start * root[:, None]
    for _ in range(5):
        X = solve(X)
        X -= responses @ np.linalg.solve(constraints.T @ responses, constraints.T @ X)
        gram = X.T @ X
        X = X @ linalg.orthonormal_combinations(gram, 1e-13 * gram.max()).T
    values, vectors = eigh(X.T @ (scaled @ X))
    return values, (X @ vectors).T * root


def _append_rows(own: Moments, rows: np.ndarray, sharing: np.ndarray) -> Moments:
    """A cell's measurements with further `rows`, except any that would make the cell thin."""
    for row in rows:
        norms = np.append(own.norms, own.norms[0])
        longer = np.vstack([own.rows, row * (own.norms[0] / np.linalg.norm(row))])
        if not is_thin(longer / norms[:, None], sharing):
            own = Moments(longer, norms, np.append(own.of_one, 0), is_thin=False)
    return own
