"""Saving and loading a model, one record per coarse cell. See ``docs/storage.md``."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from dolfinx_soc._basis import Block, Blocks, CoarseSpace, Pool
from dolfinx_soc._fine import FineProblem, Unknowns, fixed_mask
from dolfinx_soc._host import geometry
from dolfinx_soc._native import compile_once
from dolfinx_soc._partition import Partition, owner_ranges
from dolfinx_soc._patches import Method
from dolfinx_soc._solver import GalerkinModel, Setting
from dolfinx_soc._storage import container
from dolfinx_soc._storage.keys import Keys, fingerprint, match, mix
from dolfinx_soc._support import Exchange, Report, agreed, anywhere, concatenate, offsets_of, petsc


class _Record(NamedTuple):
    """One coarse cell."""

    fine_cells: np.ndarray  # their keys
    unknowns: np.ndarray  # the keys of those whose home this is
    signature: np.ndarray  # of their rows of the matrix
    functions: np.ndarray  # those that touch the cell
    values: np.ndarray  # unknowns x functions
    coarse_lengths: np.ndarray  # of the rows of K for the cell's own functions
    coarse_columns: np.ndarray
    coarse_values: np.ndarray


_TYPES = ("<u8", "<u8", "<f8", "<i4", "<f8", "<i4", "<i4", "<f8")
_MISMATCHES = {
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
    comm, unknowns, coarse = model.comm, model.unknowns, model.coarse
    path, keys = container.checked_path(comm, path), Keys(unknowns.V)
    unknown_keys = _unknown_keys(unknowns, keys)
    signature, _ = _signature(model.fine, unknown_keys)
    to_owner = Exchange(comm, unknowns.cell_ranges, unknowns.partition.labels)
    fine_cells = to_owner.send(keys.cells)[np.argsort(to_owner.targets, kind="stable")]
    cell_starts = offsets_of(np.bincount(to_owner.targets))
    row_starts = model.measurements.offsets - coarse.basis.ranges[comm.rank]

    records = []
    for i, cell in enumerate(unknowns.cells):
        rows = unknowns.rows(cell)
        own = coarse.rows.indptr[row_starts[cell] : row_starts[cell + 1] + 1]
        record = _Record(
            fine_cells[cell_starts[i] : cell_starts[i + 1]],
            unknown_keys[rows],
            signature[rows],
            *coarse.basis.blocks[cell],
            np.diff(own),
            coarse.rows.indices[own[0] : own[-1]],
            coarse.rows.data[own[0] : own[-1]],
        )
        records.append([np.ascontiguousarray(*pair) for pair in zip(record, _TYPES, strict=True)])
    lengths = np.array([[array.size for array in record] for record in records], dtype=np.int64)
    method = model.setting.method
    header = {
        **_identity(unknowns.V, keys, unknowns.fixed),
        "degree": model.setting.degree,
        "periodic": list(unknowns.periodic),
        "localization": method.localization,
        "patch_solver": method.patch_solver,
        "petsc_options": {k: v if v is None else str(v) for k, v in method.petsc_options.items()},
        "tol": model.setting.tol,
        "target": model.target,
        "layers": model.layers.tolist(),
        "epsilons": None if model.epsilons is None else model.epsilons.tolist(),
        "lengths": concatenate(comm, lengths.reshape(-1, len(_TYPES))).tolist(),
    }
    container.write(comm, path, header, records)


def load_model(
    path: Any, a: ufl.Form, bcs: Sequence[fem.DirichletBC], report: Report
) -> GalerkinModel:
    """Read a model, and check it against the user's problem."""
    V: Any = a.arguments()[0].ufl_function_space()
    comm = V.mesh.comm
    path, keys = container.checked_path(comm, path), Keys(V)
    identity = _identity(V, keys, np.flatnonzero(fixed_mask(V, bcs)))
    compile_once(comm)
    with agreed(comm), path.open("rb") as file:
        reader = container.Reader(file)
        header = reader.header
        _require_identity(header, identity)
        lengths = _Record(*np.array(header["lengths"]).T)
        cell_ranges = owner_ranges(lengths.fine_cells, comm.size)
        cells = range(*cell_ranges[comm.rank : comm.rank + 2])
        records = [
            _Record(*reader.record(cell, list(zip(_TYPES, header["lengths"][cell], strict=True))))
            for cell in cells
        ]

    def joined(field: str) -> np.ndarray:
        empty = np.empty(0, _TYPES[_Record._fields.index(field)])
        return np.concatenate([empty, *(getattr(record, field) for record in records)])

    labels = match(
        comm,
        joined("fine_cells"),
        np.repeat(cells, lengths.fine_cells[cells]).astype(int),
        keys.cells,
    )
    _require(comm, (labels >= 0).all(), "mesh")
    fine = FineProblem(a, bcs, Partition(V.mesh, labels, is_ordered=True), header["periodic"])
    unknowns = fine.unknowns
    unknown_keys = _unknown_keys(unknowns, keys)
    stored_keys = joined("unknowns")
    order, stored_order = np.argsort(unknown_keys), np.argsort(stored_keys)
    _require(comm, np.array_equal(unknown_keys[order], stored_keys[stored_order]), "space")
    stored_at = np.empty(unknowns.size, dtype=np.int64)
    stored_at[order] = stored_order
    signature, scale = _signature(fine, unknown_keys)
    _require(
        comm, (abs(signature - joined("signature")[stored_at]) <= 1e-11 * scale).all(), "matrix"
    )

    ranges = offsets_of(lengths.coarse_lengths)[cell_ranges]
    rows = sp.csr_array(
        (joined("coarse_values"), joined("coarse_columns"), offsets_of(joined("coarse_lengths"))),
        shape=(ranges[comm.rank + 1] - ranges[comm.rank], ranges[-1]),
    )
    parts, pool = [], Pool(int(lengths.values[cells].sum()))
    for cell in cells:
        record, span = records.pop(0), unknowns.rows(cell)
        values = record.values.reshape(len(record.unknowns), len(record.functions))
        parts.append(
            (cell, Block(record.functions, pool.copy(values[stored_at[span] - span.start])))
        )
    method = Method(header["localization"], header["patch_solver"], header["petsc_options"])
    return GalerkinModel(
        fine,
        Setting(header["degree"], method, report, header["tol"]),
        CoarseSpace(Blocks(unknowns, ranges, parts), rows),
        np.array(header["layers"]),
        header["epsilons"] and np.array(header["epsilons"]),
        header["target"],
    )


def _identity(V: fem.FunctionSpace, keys: Keys, fixed: np.ndarray) -> dict[str, Any]:
    comm = V.mesh.comm
    return {
        "box": np.array(geometry.bounding_box(V.mesh)).tolist(),
        "mesh": f"{fingerprint(comm, keys.cells):016x}",
        "space": f"{fingerprint(comm, keys.dofs):016x}",
        "conditions": f"{fingerprint(comm, keys.dofs[fixed]):016x}",
    }


def _require_identity(header: dict[str, Any], identity: dict[str, Any]) -> None:
    saved, box = np.array(header["box"]), np.array(identity["box"])
    if saved.shape != box.shape or np.abs(saved - box).max() > 1e-9 * (box[1] - box[0]).max():
        raise ValueError(_MISMATCHES["mesh"])
    for part in ("mesh", "space", "conditions"):
        if header[part] != identity[part]:
            raise ValueError(_MISMATCHES[part])


def _require(comm: Any, matches: Any, part: str) -> None:
    if anywhere(comm, not matches):
        raise ValueError(_MISMATCHES[part])


def _unknown_keys(unknowns: Unknowns, keys: Keys) -> np.ndarray:
    """An unknown's key is the sum of those of the degrees of freedom that it stands for."""
    # In halves, which a sum of doubles keeps exact.
    high, low = (
        unknowns.restrict(half.astype(np.float64)).astype(np.uint64)
        for half in np.divmod(keys.dofs, np.uint64(2**32))
    )
    return (high << np.uint64(32)) + low


def _signature(fine: FineProblem, unknown_keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A times a vector that the keys decide, and the size of each row's terms."""
    unknowns = fine.unknowns
    scale = np.sqrt(np.abs(unknowns.restrict(petsc.diagonal(fine.full))))
    z = (1 + mix(unknown_keys) / 2.0**64) / np.where(scale > 0, scale, 1)
    product = unknowns.restrict(petsc.multiply(fine.full, unknowns.extend(z)))
    return product, scale
