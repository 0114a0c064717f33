"""Reading an operator's model, and checking it against the problem. See ``docs/storage.md``."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_soc._basis import Blocks, CoarseSpace
from dolfinx_soc._fine import (
    FineProblem,
    Forms,
    Measurements,
    Polynomials,
    Unknowns,
    enrich,
    measure,
)
from dolfinx_soc._model import GalerkinModel, MeasuredProblem, Options, SampledProblem
from dolfinx_soc._partition import Partition, owner_ranges
from dolfinx_soc._patches import Method
from dolfinx_soc._planning import POOR
from dolfinx_soc._storage import container
from dolfinx_soc._storage.bases import factored_basis, stored_entities, whole_basis
from dolfinx_soc._storage.contents import TYPES, Contents, Record, harmless_options
from dolfinx_soc._storage.identity import NamedUnknowns, identity_of, name_unknowns, signature_of
from dolfinx_soc._storage.keys import Keys, match
from dolfinx_soc._support import Report, agreed, anywhere, concatenate, dot, offsets_of, petsc, warn

#: For each part of a problem, the refusal if it is not the one that was saved.
_MISMATCHES = {
    "mass": (
        "The mass form is not the one that was saved. Pass `mass` to load as it was passed to "
        "compress, with the saved coefficients; then change them and call update()."
    ),
    "mesh": "The mesh is not the one that was saved. Load with that mesh, or compress again.",
    "space": (
        "The function space is not the one that was saved. Load with the same element, degree "
        "and shape, or compress again."
    ),
    "conditions": (
        "The boundary conditions are not the ones that were saved: they fix other degrees of "
        "freedom. Pass the same `bcs`, or compress again."
    ),
    "matrix": (
        "The matrix is not the one that was saved: the form or a coefficient has changed. Load "
        "with the saved coefficients, then change them and call update()."
    ),
}


class _RankRecords(NamedTuple):
    """A file's header, and the records of the coarse cells that this rank is to own."""

    comm: MPI.Comm
    path: Path
    header: dict[str, Any]
    lengths: Record  # of each field, for every coarse cell
    cells: range
    records: list[Record]

    def joined(self, field: str) -> np.ndarray:
        """One field of all this rank's records, end to end."""
        empty = np.empty(0, TYPES[Record._fields.index(field)])
        return np.concatenate([empty, *(getattr(record, field) for record in self.records)])

    def require(self, is_sound: Any, reason: str) -> None:
        """Refuse the file as corrupt on every rank, unless a condition holds on all."""
        if anywhere(self.comm, not is_sound):
            raise container.corrupt(self.path, reason)


def load_model(
    path: Any, forms: Forms, petsc_options: Mapping[str, Any] | None, report: Report
) -> GalerkinModel:
    """Read a model on any number of ranks, and check it against the user's problem."""
    V: Any = forms.a.arguments()[0].ufl_function_space()
    path = container.check_path(V.mesh.comm, path)
    keys = Keys(V)
    stored = _read(path, V, keys, forms)
    header = stored.header
    fine = _fine_problem(stored, V, keys, forms)
    named = name_unknowns(fine.unknowns, keys)
    stored_at = _stored_places(stored, fine.unknowns, named)
    _require_same_matrices(stored, fine, named, stored_at)
    polynomials = Polynomials(header["degree"], header["rotations"])
    measurements = _measurements(stored, fine, polynomials)
    rows = _coarse_rows(stored, measurements)
    basis = _basis(stored, fine.unknowns, measurements.offsets, named, stored_at)
    is_consistent = _is_galerkin_matrix(rows, basis, fine)
    stored.require(is_consistent, "its coarse matrix is not that of its basis")
    options = _options(header, polynomials, petsc_options, report)
    return _model(header, fine, measurements, options, CoarseSpace(basis, rows))


def _read(path: Path, V: fem.FunctionSpace, keys: Keys, forms: Forms) -> _RankRecords:
    """Read this rank's share of a file, if its mesh, space and conditions are the user's."""
    comm = V.mesh.comm
    identity = identity_of(V, keys, forms)
    with agreed(comm), path.open("rb") as file:
        contents = Contents(container.FileReader(file), path)
        _require_identity(contents.header, identity)
        if contents.header["mass"] != (forms.mass is not None):
            raise ValueError(_MISMATCHES["mass"])
        cell_ranges = owner_ranges(contents.lengths.fine_cells, comm.size)
        cells = range(*cell_ranges[comm.rank : comm.rank + 2])
        records = [contents.record(cell) for cell in cells]
    return _RankRecords(comm, path, contents.header, contents.lengths, cells, records)


def _fine_problem(
    stored: _RankRecords, V: fem.FunctionSpace, keys: Keys, forms: Forms
) -> FineProblem:
    """Assemble the user's forms with the stored coarse cells, periodicity and shift."""
    header = stored.header
    owners = np.repeat(stored.cells, stored.lengths.fine_cells[stored.cells]).astype(int)
    labels = match(stored.comm, stored.joined("fine_cells"), owners, keys.cells)
    stored.require((labels >= 0).all(), "its cells are not those of its mesh")
    dim = V.mesh.geometry.dim
    periodic = header["periodic"]
    has_axes = all(len(x) == dim if isinstance(x, list) else x < dim for x in periodic)
    stored.require(has_axes, "it names an axis that its mesh lacks")
    may_rotate = V.dofmap.index_map_bs == dim
    stored.require(may_rotate or not header["rotations"], "it has no place for rotations")
    shift = header["shift"]
    is_automatic = header["automatic_shift"] and shift is not None
    forms = forms._replace(shift="auto" if is_automatic else shift)
    return FineProblem(forms, Partition(V.mesh, labels, is_ordered=True), periodic, shift=shift)


def _stored_places(stored: _RankRecords, unknowns: Unknowns, named: NamedUnknowns) -> np.ndarray:
    """For each owned unknown, its place among the unknowns of this rank's records."""
    counts = np.diff(unknowns.offsets)
    stored.require(np.array_equal(counts, stored.lengths.unknowns), "its unknowns are miscounted")
    stored_keys = stored.joined("unknowns")
    order = np.lexsort((named.keys, unknowns.owners()))
    stored_order = np.lexsort((stored_keys, unknowns.owners()))
    are_same = np.array_equal(named.keys[order], stored_keys[stored_order])
    stored.require(are_same, "its unknowns are misnamed")
    stored_at = np.empty(unknowns.size, dtype=np.int64)
    stored_at[order] = stored_order
    return stored_at


def _require_same_matrices(
    stored: _RankRecords, fine: FineProblem, named: NamedUnknowns, stored_at: np.ndarray
) -> None:
    """Refuse a stiffness or a mass whose signature is not the stored one."""
    for part, form, field in (
        ("matrix", fine.stiffness, "signature"),
        ("mass", fine.mass, "mass_signature"),
    ):
        if form is not None:
            signature, scale = signature_of(form, named)
            differs = abs(signature - stored.joined(field)[stored_at]) > 1e-11 * scale
            if anywhere(stored.comm, differs.any()):
                raise ValueError(_MISMATCHES[part])


def _measurements(
    stored: _RankRecords, fine: FineProblem, polynomials: Polynomials
) -> Measurements:
    """Assemble the measurements anew, with the stored number of soft modes on each cell."""
    try:
        measurements = measure(fine.unknowns, polynomials, fine.mass)
    except ValueError:
        raise container.corrupt(stored.path, "its `degree` does not fit its coarse cells") from None
    if any(modes := stored.header["modes"]):
        measurements = enrich(measurements, fine.stiffness, np.array(modes))
    are_same = np.array_equal(np.diff(measurements.offsets), stored.lengths.coarse_lengths)
    stored.require(are_same, "its functions are miscounted")
    return measurements


def _coarse_rows(stored: _RankRecords, measurements: Measurements) -> sp.csr_array:
    """This rank's rows of the stored coarse matrix K."""
    values = stored.joined("coarse_values")
    columns = stored.joined("coarse_columns")
    starts = offsets_of(stored.joined("coarse_lengths"))
    shape = np.diff(measurements.ranges)[stored.comm.rank], measurements.ranges[-1]
    rows = sp.csr_array((values, columns, starts), shape=shape)
    rows.sum_duplicates()
    return rows


def _basis(
    stored: _RankRecords,
    unknowns: Unknowns,
    offsets: np.ndarray,
    named: NamedUnknowns,
    stored_at: np.ndarray,
) -> Blocks:
    """Build the stored basis, whole or factored. It may use up the records, to save memory."""
    if stored.header["sampling"] is None:
        return whole_basis(unknowns, offsets, stored.records, stored_at, named.signs)
    places = stored_entities(unknowns, stored.records, stored_at)
    stored.require(places is not None, "its local bases do not fit its coarse cells")
    assert places is not None
    return factored_basis(unknowns, offsets, stored.records, stored_at, places)


def _options(
    header: dict[str, Any],
    polynomials: Polynomials,
    petsc_options: Mapping[str, Any] | None,
    report: Report,
) -> Options:
    """The options that the stored operator was compressed with, and any new `petsc_options`."""
    return Options(
        polynomials,
        _method(header, petsc_options),
        report,
        header["tol"],
        has_fixed_layers=header["target"] is None,
        may_enrich=header["may_add_modes"],
        finest_cells=header["finest_cells"],
    )


def _model(
    header: dict[str, Any],
    fine: FineProblem,
    measurements: Measurements,
    options: Options,
    coarse: CoarseSpace,
) -> GalerkinModel:
    """Put a model together from its parts, with the header's layers, γ and target."""
    if header["sampling"] is None:
        problem = MeasuredProblem(fine, measurements, options)
    else:
        problem = SampledProblem(fine, measurements, options, header["sampling"])
    gammas = header["epsilons"] and np.array(header["epsilons"], dtype=float)
    target = header["target"] or POOR
    return GalerkinModel(problem, coarse, np.array(header["layers"]), gammas, target)


def _is_galerkin_matrix(rows: sp.csr_array, basis: Blocks, fine: FineProblem) -> bool:
    """Whether K = ΨᵀAΨ on a random vector."""
    comm = basis.comm
    start = basis.ranges[basis.comm.rank]
    diagonal = concatenate(comm, rows.diagonal(start))
    if not (diagonal > 0).all():
        return False
    owned = slice(start, start + basis.num_owned)
    root = np.sqrt(diagonal)
    c = np.random.default_rng(0).uniform(1, 2, len(root)) / root
    with np.errstate(all="ignore"):
        x = basis.combine(c[owned])
        misfit = np.abs(basis.project(petsc.multiply(fine.matrix, x)) - rows @ c) / root[owned]
        # The matrix is only known to be the saved one to 1e-11 of its diagonal.
        slack = 1e-11 * dot(comm, x * petsc.diagonal(fine.matrix), x) / len(root)
    return bool((misfit <= 1e-7 + min(slack, 1e-2)).all())


def _method(header: dict[str, Any], given: Mapping[str, Any] | None) -> Method:
    """The stored method, with its harmless PETSc options and any that the user has given."""
    stored = header["petsc_options"]
    options = harmless_options(stored)
    if given is None and len(options) < len(stored):
        warn(
            f"The file's PETSc options {sorted(set(stored) - set(options))} are dropped, since "
            "they may do more than choose a method or set a number. If you trust them, pass them "
            "to load(..., petsc_options=)."
        )
    solver = "saddle" if given else header["patch_solver"]
    return Method(header["localization"], solver, {**options, **(given or {})})


def _require_identity(header: dict[str, Any], identity: dict[str, Any]) -> None:
    """Refuse a mesh, a space or conditions that are not those of the header."""
    saved = np.array(header["box"])
    box = np.array(identity["box"])
    if saved.shape != box.shape or np.abs(saved - box).max() > 1e-9 * (box[1] - box[0]).max():
        raise ValueError(_MISMATCHES["mesh"])
    for part in ("mesh", "space", "conditions"):
        if header[part] != identity[part]:
            raise ValueError(_MISMATCHES[part])
