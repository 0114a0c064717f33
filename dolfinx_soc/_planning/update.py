"""After a change of coefficients: keeping the basis, or rebuilding the patches that see it."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._fine import FineProblem, Measurements, enrich, measure
from dolfinx_soc._model import GalerkinModel, KeptBasisModel, MeasuredProblem, Plan
from dolfinx_soc._patches import patch_cells
from dolfinx_soc._planning.compression import build_model, check_and_mend
from dolfinx_soc._support import allreduce, concatenate, offsets_of, petsc

#: While no more than this share of the patches changes, γ and the soft modes' number stay.
_SAME_MATERIAL = 0.5
#: In a basis that passes its check, the largest residual is about this multiple of √γ.
_SPREAD = 5
#: A change of this share of a diagonal entry may come from the order of a sum.
_ROUNDING = 1e-14
#: A basis is kept while the matrices have changed by less than this share since it was built.
_SMALL_CHANGE = 1e-3
#: A step below this share of the limit for keeping a basis is taken for a finite difference, and
#: may pass the limit twofold.
_DIFFERENCE = 1e-2


def update_model(
    model: GalerkinModel, fine: FineProblem | None = None
) -> tuple[GalerkinModel, int]:
    """Update a model for the present coefficients and mesh, and count the patches rebuilt.

    `fine` is the present problem, if it has been assembled already.
    """
    with model.options.report.phase("assemble"):
        fine = fine or model.fine.reassemble()
    changes = _row_changes(model.origin.fine.matrix, fine.matrix)
    if kept := with_kept_basis(model, fine, changes):
        return kept, 0
    return _rebuild(model.origin, fine, changes > _ROUNDING)


def with_kept_basis(
    model: GalerkinModel, fine: FineProblem, changes: np.ndarray | None = None
) -> GalerkinModel | None:
    """Project a new problem onto a model's basis, or return None if it has changed too much.

    `changes` has the change of each of the matrix's rows since the basis was built, if known.
    """
    origin = model.origin
    changes = _row_changes(origin.fine.matrix, fine.matrix) if changes is None else changes
    # A change costs the basis about its own size in localization error.
    limit = min(_SMALL_CHANGE, model.target / 2)
    drift = max(_largest(model.comm, changes), _change_of_mass(origin.fine, fine))
    if drift <= _ROUNDING and fine.unknowns is origin.unknowns:
        return origin.with_same_matrix(fine)
    if limit < drift <= 2 * limit:
        step = _largest(model.comm, _row_changes(model.fine.matrix, fine.matrix))
        limit *= 2 if step < _DIFFERENCE * limit else 1
    if drift > limit:
        return None
    fine.require_definite()
    kept = KeptBasisModel(origin, fine)
    # A term that is faint in the entries, such as a reaction, shows in the functions' energies.
    growth = np.abs((origin.coarse.scale / kept.coarse.scale) ** 2 - 1)
    return kept if _largest(model.comm, growth) <= 2 * limit else None


def _rebuild(
    model: GalerkinModel, fine: FineProblem, is_changed: np.ndarray
) -> tuple[GalerkinModel, int]:
    """Rebuild the patches that see a changed unknown. Returns the model, and their number."""
    options = model.options
    old = model.fine
    with options.report.phase("assemble"):
        measurements = model.measurements
        is_stale = _patches_holding(model, is_changed)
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


def _change_of_mass(old: FineProblem, new: FineProblem) -> float:
    """The largest change of an entry of the mass matrix, as a share of its row's diagonal."""
    if old.mass is None or new.mass is None or old.mass is new.mass:
        return 0.0
    return _largest(old.comm, _row_changes(old.mass.matrix, new.mass.matrix))


def _largest(comm: MPI.Comm, values: np.ndarray) -> float:
    """The largest of all ranks' values, or zero if there are none."""
    return float(allreduce(comm, np.array(values.max(initial=0)), MPI.MAX))


def _row_changes(old: PETSc.Mat, new: PETSc.Mat) -> np.ndarray:
    """For each owned row, the largest change of an entry, as a share of the old diagonal one."""
    starts, _, before = old.getValuesCSR()
    change = np.abs(new.getValuesCSR()[2] - before)
    if len(change) == 0:
        return np.zeros(0)
    return np.maximum.reduceat(change, starts[:-1]) / (np.abs(petsc.diagonal(old)) + 1e-150)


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
