"""After a change of coefficients, rebuilding only the patches that see it."""

import numpy as np
import scipy.sparse as sp

from dolfinx_soc import _accuracy, _petsc
from dolfinx_soc._fine import FineProblem
from dolfinx_soc._model import Model
from dolfinx_soc._mpi import concatenate, offsets_of
from dolfinx_soc._patches.gather import patch_cells


def updated(model: Model) -> tuple[Model, int]:
    """The model for the form's present coefficients, and the number of patches rebuilt."""
    with model.setting.report.phase("assemble"):
        fine = model.fine.reassembled()
        is_stale = _patches_holding(model, _changed_unknowns(model.fine, fine))
        if not is_stale.any():
            return model.with_same_matrix(fine), 0
        fine.require_definite()
    epsilons = model.epsilons
    if is_stale.mean() > 0.5 and model.setting.method.localization == "super":
        epsilons = np.where(is_stale, np.nan, epsilons)  # they were chosen for another material
    model, residuals = model.rebuilt(fine, is_stale, model.layers, epsilons)
    return _accuracy.rechecked(model, residuals), int(is_stale.sum())


def _changed_unknowns(old: FineProblem, new: FineProblem) -> np.ndarray:
    """The owned unknowns whose row differs by more than the order of a sum can explain."""
    starts, _, before = old.matrix.getValuesCSR()
    change = np.abs(new.matrix.getValuesCSR()[2] - before)
    if len(change) == 0:
        return np.zeros(0, dtype=bool)
    return np.maximum.reduceat(change, starts[:-1]) > 1e-14 * _petsc.diagonal(old.matrix)


def _patches_holding(model: Model, is_changed: np.ndarray) -> np.ndarray:
    """For each coarse cell, whether its patch has the whole support of a changed unknown."""
    unknowns, comm = model.unknowns, model.comm
    # The distinct supports are few, since a coarse cell has only so many faces and corners.
    rows, num_cells = unknowns.supports[np.flatnonzero(is_changed)].tolil().rows, len(model.layers)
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
