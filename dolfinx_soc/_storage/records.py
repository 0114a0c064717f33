"""Saving and loading a model, one record per coarse cell. See ``docs/storage.md``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_soc._basis import Blocks, CoarseSpace
from dolfinx_soc._fine import (
    AssembledForm,
    FineProblem,
    Forms,
    Polynomials,
    Unknowns,
    enrich,
    fixed_mask,
    measure,
)
from dolfinx_soc._host import geometry
from dolfinx_soc._model import GalerkinModel, MeasuredProblem, Options, SampledProblem
from dolfinx_soc._partition import Partition, owner_ranges
from dolfinx_soc._patches import Method
from dolfinx_soc._planning import POOR
from dolfinx_soc._storage import container
from dolfinx_soc._storage.bases import factored_basis, stored_basis, stored_entities, whole_basis
from dolfinx_soc._storage.contents import TYPES, Contents, Record, harmless_options
from dolfinx_soc._storage.keys import Keys, fingerprint, match
from dolfinx_soc._support import (
    Exchange,
    Report,
    agreed,
    anywhere,
    concatenate,
    dot,
    mix,
    offsets_of,
    petsc,
    warn,
)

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


def save_model(model: GalerkinModel, path: Any) -> None:
    """Write a model."""
    comm = model.comm
    unknowns = model.unknowns
    coarse = model.coarse
    path = container.check_path(comm, path)
    keys = Keys(unknowns.V)
    unknown_keys = _unknown_keys(unknowns, keys)
    signs = np.sign(unknowns.restrict(keys.signs))
    signature, _ = _signature(model.fine.stiffness, unknown_keys, signs)
    mass = model.fine.mass
    mass_signature = _signature(mass, unknown_keys, signs)[0] if mass else np.empty(0)
    to_owner = Exchange(comm, unknowns.cell_ranges, unknowns.partition.labels)
    fine_cells = to_owner.send(keys.cells)[np.argsort(to_owner.targets, kind="stable")]
    cell_starts = offsets_of(np.bincount(to_owner.targets))
    row_starts = model.measurements.offsets - coarse.basis.ranges[comm.rank]

    records = []
    for i, cell in enumerate(unknowns.cells):
        rows = unknowns.rows(cell)
        own = coarse.rows.indptr[row_starts[cell] : row_starts[cell + 1] + 1]
        record = Record(
            fine_cells[cell_starts[i] : cell_starts[i + 1]],
            unknown_keys[rows],
            signature[rows],
            coarse_lengths=np.diff(own),
            coarse_columns=coarse.rows.indices[own[0] : own[-1]],
            coarse_values=coarse.rows.data[own[0] : own[-1]],
            mass_signature=mass_signature[rows],
            **stored_basis(coarse.basis, cell, signs[rows]),
        )
        records.append([np.ascontiguousarray(*pair) for pair in zip(record, TYPES, strict=True)])
    lengths = np.array([[array.size for array in record] for record in records], dtype=np.int64)
    method = model.options.method
    header = {
        **_identity(unknowns.V, keys, model.fine.forms),
        "degree": model.options.polynomials.degree,
        "rotations": model.options.polynomials.with_rotations,
        "may_add_modes": model.options.may_enrich,
        "modes": model.measurements.num_modes.tolist(),
        "mass": mass is not None,
        "periodic": list(unknowns.periodic),
        "shift": None if model.fine.forms.shift is None else model.fine.shift,
        "automatic_shift": model.fine.forms.shift == "auto",
        "localization": method.localization,
        "patch_solver": method.patch_solver,
        "petsc_options": {k: v if v is None else str(v) for k, v in method.petsc_options.items()},
        "tol": model.options.tol,
        "target": None if model.options.has_fixed_layers else model.target,
        "sampling": model.problem.accuracy,
        "layers": model.layers.tolist(),
        "epsilons": None if model.regularizations is None else model.regularizations.tolist(),
        "lengths": concatenate(comm, lengths.reshape(-1, len(TYPES))).tolist(),
    }
    if model.options.finest_cells:
        header["finest_cells"] = model.options.finest_cells
    container.write(comm, path, header, records)


def load_model(
    path: Any, forms: Forms, petsc_options: Mapping[str, Any] | None, report: Report
) -> GalerkinModel:
    """Read a model, and check it against the user's problem."""
    V: Any = forms.a.arguments()[0].ufl_function_space()
    comm = V.mesh.comm
    path = container.check_path(comm, path)
    keys = Keys(V)
    identity = _identity(V, keys, forms)
    with agreed(comm), path.open("rb") as file:
        contents = Contents(container.FileReader(file), path)
        header = contents.header
        lengths = contents.lengths
        _require_identity(header, identity)
        if header["mass"] != (forms.mass is not None):
            raise ValueError(_MISMATCHES["mass"])
        cell_ranges = owner_ranges(lengths.fine_cells, comm.size)
        cells = range(*cell_ranges[comm.rank : comm.rank + 2])
        records = [contents.record(cell) for cell in cells]

    def join_field(field: str) -> np.ndarray:
        empty = np.empty(0, TYPES[Record._fields.index(field)])
        return np.concatenate([empty, *(getattr(record, field) for record in records)])

    def require(is_sound: Any, reason: str) -> None:
        if anywhere(comm, not is_sound):
            raise container.corrupt(path, reason)

    owners = np.repeat(cells, lengths.fine_cells[cells]).astype(int)
    labels = match(comm, join_field("fine_cells"), owners, keys.cells)
    require((labels >= 0).all(), "its cells are not those of its mesh")
    dim = V.mesh.geometry.dim
    periodic = header["periodic"]
    shift = header["shift"]
    require(
        all(len(x) == dim if isinstance(x, list) else x < dim for x in periodic),
        "it names an axis that its mesh lacks",
    )
    require(
        not header["rotations"] or V.dofmap.index_map_bs == dim, "it has no place for rotations"
    )
    forms = forms._replace(
        shift="auto" if header["automatic_shift"] and shift is not None else shift
    )
    fine = FineProblem(forms, Partition(V.mesh, labels, is_ordered=True), periodic, shift=shift)
    unknowns = fine.unknowns
    unknown_keys = _unknown_keys(unknowns, keys)
    stored_keys = join_field("unknowns")
    require(
        np.array_equal(np.diff(unknowns.offsets), lengths.unknowns), "its unknowns are miscounted"
    )
    order = np.lexsort((unknown_keys, unknowns.owners()))
    stored_order = np.lexsort((stored_keys, unknowns.owners()))
    require(
        np.array_equal(unknown_keys[order], stored_keys[stored_order]), "its unknowns are misnamed"
    )
    stored_at = np.empty(unknowns.size, dtype=np.int64)
    stored_at[order] = stored_order
    signs = np.sign(unknowns.restrict(keys.signs))
    for part, form, field in (
        ("matrix", fine.stiffness, "signature"),
        ("mass", fine.mass, "mass_signature"),
    ):
        if form is not None:
            signature, scale = _signature(form, unknown_keys, signs)
            if anywhere(
                comm, (abs(signature - join_field(field)[stored_at]) > 1e-11 * scale).any()
            ):
                raise ValueError(_MISMATCHES[part])

    polynomials = Polynomials(header["degree"], header["rotations"])
    try:
        measurements = measure(unknowns, polynomials, fine.mass)
    except ValueError:
        raise container.corrupt(path, "its `degree` does not fit its coarse cells") from None
    if any(header["modes"]):
        measurements = enrich(measurements, fine.stiffness, np.array(header["modes"]))
    require(
        np.array_equal(np.diff(measurements.offsets), lengths.coarse_lengths),
        "its functions are miscounted",
    )
    rows = sp.csr_array(
        (
            join_field("coarse_values"),
            join_field("coarse_columns"),
            offsets_of(join_field("coarse_lengths")),
        ),
        shape=(np.diff(measurements.ranges)[comm.rank], measurements.ranges[-1]),
    )
    rows.sum_duplicates()
    if header["sampling"] is None:
        basis = whole_basis(unknowns, measurements.offsets, records, stored_at, signs)
    else:
        places = stored_entities(unknowns, records, stored_at)
        require(places is not None, "its local bases do not fit its coarse cells")
        assert places is not None
        basis = factored_basis(unknowns, measurements.offsets, records, stored_at, places)
    require(_is_galerkin_matrix(rows, basis, fine), "its coarse matrix is not that of its basis")

    options = Options(
        polynomials,
        _method(header, petsc_options),
        report,
        header["tol"],
        header["target"] is None,
        header["may_add_modes"],
        header["finest_cells"],
    )
    problem = MeasuredProblem(fine, measurements, options)
    if header["sampling"] is not None:
        problem = SampledProblem(fine, measurements, options, header["sampling"])
    return GalerkinModel(
        problem,
        CoarseSpace(basis, rows),
        np.array(header["layers"]),
        header["epsilons"] and np.array(header["epsilons"], dtype=float),
        header["target"] or POOR,
    )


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


def _identity(V: fem.FunctionSpace, keys: Keys, forms: Forms) -> dict[str, Any]:
    comm = V.mesh.comm
    return {
        "box": np.array(geometry.bounding_box(V.mesh)).tolist(),
        "mesh": f"{fingerprint(comm, keys.cells):016x}",
        "space": f"{fingerprint(comm, keys.dofs):016x}",
        "conditions": f"{fingerprint(comm, keys.dofs[fixed_mask(V, forms.bcs)]):016x}",
    }


def _require_identity(header: dict[str, Any], identity: dict[str, Any]) -> None:
    saved = np.array(header["box"])
    box = np.array(identity["box"])
    if saved.shape != box.shape or np.abs(saved - box).max() > 1e-9 * (box[1] - box[0]).max():
        raise ValueError(_MISMATCHES["mesh"])
    for part in ("mesh", "space", "conditions"):
        if header[part] != identity[part]:
            raise ValueError(_MISMATCHES[part])


def _unknown_keys(unknowns: Unknowns, keys: Keys) -> np.ndarray:
    """An unknown's key is the sum of those of the degrees of freedom that it stands for."""
    # In halves, which a sum of doubles keeps exact.
    high, low = (
        unknowns.restrict(half.astype(np.float64)).astype(np.uint64)
        for half in np.divmod(keys.dofs, np.uint64(2**32))
    )
    return (high << np.uint64(32)) + low


def _signature(
    form: AssembledForm, unknown_keys: np.ndarray, signs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A matrix times a vector that the keys decide, and the size of each row's terms."""
    unknowns = form.unknowns
    scale = np.sqrt(np.abs(unknowns.restrict(petsc.diagonal(form.full))))
    z = (1 + mix(unknown_keys) / 2.0**64) / np.where(scale > 0, scale, 1)
    product = unknowns.restrict(petsc.multiply(form.full, unknowns.extend(signs * z)))
    return signs * product, scale
