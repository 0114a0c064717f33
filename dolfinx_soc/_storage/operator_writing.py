"""Writing an operator's model, with one record per coarse cell. See ``docs/storage.md``."""

from typing import Any

import numpy as np

from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._storage import container
from dolfinx_soc._storage.bases import stored_basis
from dolfinx_soc._storage.contents import TYPES, Record
from dolfinx_soc._storage.identity import identity_of, name_unknowns, signature_of
from dolfinx_soc._storage.keys import Keys
from dolfinx_soc._support import Exchange, concatenate, offsets_of


def save_model(model: GalerkinModel, path: Any) -> None:
    """Write a model to one file, from all ranks."""
    path = container.check_path(model.comm, path)
    keys = Keys(model.unknowns.V)
    records = _records(model, keys)
    container.write(model.comm, path, _header(model, keys, records), records)


def _records(model: GalerkinModel, keys: Keys) -> list[list[np.ndarray]]:
    """The arrays of each owned coarse cell's `Record`, in the types that the file has."""
    comm = model.comm
    unknowns = model.unknowns
    coarse = model.coarse
    named = name_unknowns(unknowns, keys)
    signature, _ = signature_of(model.fine.stiffness, named)
    mass = model.fine.mass
    mass_signature = signature_of(mass, named)[0] if mass else np.empty(0)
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
            named.keys[rows],
            signature[rows],
            coarse_lengths=np.diff(own),
            coarse_columns=coarse.rows.indices[own[0] : own[-1]],
            coarse_values=coarse.rows.data[own[0] : own[-1]],
            mass_signature=mass_signature[rows],
            **stored_basis(coarse.basis, cell, named.signs[rows]),
        )
        records.append([np.ascontiguousarray(*pair) for pair in zip(record, TYPES, strict=True)])
    return records


def _header(model: GalerkinModel, keys: Keys, records: list[list[np.ndarray]]) -> dict[str, Any]:
    """The file's header: the problem's identity, the model's options and the arrays' lengths."""
    lengths = np.array([[array.size for array in record] for record in records], dtype=np.int64)
    method = model.options.method
    header = {
        **identity_of(model.unknowns.V, keys, model.fine.forms),
        "degree": model.options.polynomials.degree,
        "rotations": model.options.polynomials.with_rotations,
        "may_add_modes": model.options.may_enrich,
        "modes": model.measurements.num_modes.tolist(),
        "mass": model.fine.mass is not None,
        "periodic": list(model.unknowns.periodic),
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
        "lengths": concatenate(model.comm, lengths.reshape(-1, len(TYPES))).tolist(),
    }
    if model.options.finest_cells:
        header["finest_cells"] = model.options.finest_cells
    return header
