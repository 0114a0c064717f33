"""After a change of coefficients, rebuilding only the patches that see it."""

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._fine import FineProblem, Measurements, enrich, measure
from dolfinx_soc._model import GalerkinModel, MeasuredProblem, Plan
from dolfinx_soc._patches import patch_cells
from dolfinx_soc._planning.compression import build_model, check_and_mend
from dolfinx_soc._support import concatenate, offsets_of, petsc

#: While no more than this share of the patches changes, γ and the soft modes' number stay.
_SAME_MATERIAL = 0.5
#: In a basis that passes its check, the largest residual is about this many times √γ.
_SPREAD = 5


def update_model(model: GalerkinModel) -> tuple[GalerkinModel, int]:
    """The model for the present coefficients and mesh, and the number of patches rebuilt."""
    options = model.options
    old = model.fine
    with options.report.phase("assemble"):
        fine = old.reassemble()
        measurements = model.measurements
        is_stale = _patches_holding(model, _changed_unknowns(old, fine))
        counts = measurements.num_modes
        has_new_modes = counts.any() and is_stale.any()
        if fine.unknowns is not old.unknowns or fine.mass is not old.mass or has_new_modes:
            measurements = measure(fine.unknowns, options.polynomials, fine.mass)
            if counts.any():  # their number stays, so that the other functions can
                measurements = enrich(
                    measurements,
                    fine.stiffness,
                    counts if is_stale.mean() <= _SAME_MATERIAL else None,
                )
        is_stale |= _patches_measuring(model, measurements)
        if not is_stale.any():
            return model.with_same_matrix(fine), 0
        fine.require_definite()
    if not model.problem.is_local:
        return build_model(fine, options, None), len(is_stale)
    if not np.array_equal(measurements.offsets, model.measurements.offsets):
        is_stale[:] = True  # the functions are numbered anew
    gammas = model.regularizations if is_stale.mean() <= _SAME_MATERIAL else None
    plan = Plan(
        MeasuredProblem(fine, measurements, options), model.layers, model.target, is_stale, gammas
    )
    model, residuals = GalerkinModel.build(plan, model)
    # Patches that localize as well as those that γ was chosen for need no new check.
    is_as_good = gammas is not None and (residuals <= _SPREAD * np.sqrt(gammas)).all()
    if options.tol or not is_as_good:
        model = check_and_mend(model, residuals)
    return model, int(is_stale.sum())


def _patches_measuring(model: GalerkinModel, new: Measurements) -> np.ndarray:
    """For each coarse cell, whether its patch has a cell whose measurements have changed."""
    unknowns = model.unknowns
    if new is model.measurements:
        return np.zeros(len(model.layers), dtype=bool)
    differs = [
        before.rows.shape != after.rows.shape
        or (np.abs(after.rows - before.rows) > 1e-12 * before.norms[:, None]).any()
        for before, after in zip(
            model.measurements.moments.values(), new.moments.values(), strict=True
        )
    ]
    centres = np.array(unknowns.cells, dtype=np.int32)
    patches = patch_cells(unknowns.adjacency, centres, model.layers[centres])
    return concatenate(model.comm, patches @ concatenate(model.comm, np.array(differs, bool)))


def _changed_unknowns(old: FineProblem, new: FineProblem) -> np.ndarray:
    """The owned unknowns whose row differs by more than the order of a sum can explain."""
    starts, _, before = old.matrix.getValuesCSR()
    change = np.abs(new.matrix.getValuesCSR()[2] - before)
    if len(change) == 0:
        return np.zeros(0, dtype=bool)
    return np.maximum.reduceat(change, starts[:-1]) > 1e-14 * petsc.diagonal(old.matrix)


def _patches_holding(model: GalerkinModel, is_changed: np.ndarray) -> np.ndarray:
    """For each coarse cell, whether its patch has the whole support of a changed unknown."""
    unknowns = model.unknowns
    comm = model.comm
    # The distinct supports are few, since a coarse cell has only so many faces and corners.
    rows = unknowns.supports[np.flatnonzero(is_changed)].tolil().rows
    num_cells = len(model.layers)
    supports = sorted(set().union(*comm.allgather(set(map(tuple, rows)))))
    if not supports:
        return np.zeros(num_cells, dtype=bool)
    sizes = np.array([len(support) for support in supports])
    members = np.concatenate(supports)
    incidence = sp.csr_array(
        (np.ones(len(members)), members, offsets_of(sizes)), (len(sizes), num_cells)
    )

    centres = np.array(unknowns.cells, dtype=np.int32)
    held = (patch_cells(unknowns.adjacency, centres, model.layers[centres]) @ incidence.T).tocoo()
    is_stale = np.zeros(len(centres), dtype=bool)
    is_stale[held.row[held.data == sizes[held.col]]] = True
    return concatenate(comm, is_stale)
