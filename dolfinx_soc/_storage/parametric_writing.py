"""Writing a parametric model, as a header and one record. See ``docs/storage.md``."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._evaluation import Projected, SmallOperator, Tape
from dolfinx_soc._storage import container
from dolfinx_soc._storage.parametric_format import ARRAYS, Stored, stored_entries


def save_parametric(comm: MPI.Comm, stored: Stored, path: Any) -> None:
    """Write a parametric model, which every rank holds whole, from rank 0."""
    header, arrays = flatten(stored)
    records = [list(arrays.values())] if comm.rank == 0 else []
    container.write(comm, container.check_path(comm, path), header, records, container.PARAMETRIC)


def flatten(stored: Stored) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Take a model apart into a header and named arrays, as its file and its pickle hold it."""
    named = _named_arrays(stored.projected)
    arrays = {
        name: np.ascontiguousarray(named.get(name, ()), kind) for name, (kind, _) in ARRAYS.items()
    }
    return _header(stored, arrays), arrays


def _named_arrays(projected: Projected) -> dict[str, np.ndarray]:
    """A model's arrays by their names in `ARRAYS`, without those of parts that it lacks."""
    ranges = projected.ranges
    named = {
        "bounds": np.column_stack([ranges.low, ranges.high, ranges.nominal]),
        "cell_sizes": np.array([len(own) for own in projected.functions]),
        "functions": np.concatenate(projected.functions),
        "merges": projected.merges,
        "input_indices": projected.inputs.indices,
        "input_entries": projected.inputs.entries,
        "output_indices": projected.outputs.indices,
        "output_entries": projected.outputs.entries,
        "motions": projected.motions.ravel(),
    }
    named |= _tape_arrays("", projected.tape) | _operator_arrays(projected.operators)
    if floating := projected.floating:
        named["traces"] = np.transpose(floating.traces)
    if feedback := projected.feedback:
        named["starts"] = feedback.starts.ravel()
        named["leading"] = feedback.leading
        named |= _sparse_arrays("tap_", feedback.taps)
    if cubature := projected.cubature:
        named |= _tape_arrays("cubature_", cubature.tape)
        named |= _sparse_arrays("cubature_tap_", cubature.taps)
        named |= _sparse_arrays("cubature_", cubature.weights)
    return named


def _header(stored: Stored, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """The header of a model with these arrays."""
    projected = stored.projected
    ranges = projected.ranges
    tape = projected.tape
    feedback = projected.feedback
    cubature = projected.cubature
    return {
        "version": container.PARAMETRIC.version,
        "names": ranges.names,
        "sizes": [int(count) for count in ranges.sizes],
        "normal": ranges.is_normal,
        "readings": tape.readings.shape[0],
        "feedback": feedback and {"taps": feedback.taps.shape[0], "scale": feedback.scale},
        "cubature": cubature
        and {"taps": cubature.taps.shape[0], "readings": cubature.tape.readings.shape[0]},
        "conditions": stored.conditions,
        "functions": projected.size,
        "operators": [
            [name, operator.is_symmetric] for name, operator in projected.operators.items()
        ],
        "inputs": projected.inputs.number,
        "outputs": projected.outputs.number,
        "has_input_axis": stored.has_input_axis,
        "error": stored.error,
        "time_scales": stored.time_scales and list(stored.time_scales),
        "modes": stored.num_modes,
        "imbalance": stored.imbalance,
        "may_be_singular": stored.may_be_singular,
        "rows": [len(array) for array in arrays.values()],
    }


def _operator_arrays(operators: dict[str, SmallOperator]) -> dict[str, np.ndarray]:
    """The operators' terms, as rows (operator, cell, factor), and their blocks' entries."""
    terms = [
        (number, cell, factor)
        for number, operator in enumerate(operators.values())
        for cell, factors in enumerate(operator.factors)
        for factor in factors
    ]
    entries = [
        blocks[:, stored_entries(blocks.shape[1], operator.is_symmetric)].ravel()
        for operator in operators.values()
        for blocks in operator.blocks
    ]
    return {"terms": np.array(terms), "blocks": np.concatenate(entries)}


def _tape_arrays(prefix: str, tape: Tape) -> dict[str, np.ndarray]:
    """A tape's numbers, steps and readings, by names with a prefix."""
    named = {f"{prefix}numbers": tape.numbers, f"{prefix}steps": tape.steps}
    return named | _sparse_arrays(f"{prefix}reading_", tape.readings)


def _sparse_arrays(prefix: str, matrix: sp.csr_array) -> dict[str, np.ndarray]:
    """A sparse matrix's indices, as rows (row, column), and its entries, named with a prefix."""
    entries = matrix.tocoo()
    indices = np.column_stack([entries.row, entries.col])
    return {f"{prefix}indices": indices, f"{prefix}weights": entries.data}
