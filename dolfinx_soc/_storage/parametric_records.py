"""A parametric model as the header and the one record of a file. See ``docs/storage.md``."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._evaluation import (
    MASS,
    OPERATIONS,
    STIFFNESS,
    Cubature,
    Feedback,
    Floating,
    Projected,
    Ranges,
    SmallOperator,
    SmallPorts,
    Tape,
    TimeScales,
    Traces,
    quadratic_name,
    reading_matrix,
)
from dolfinx_soc._storage import container
from dolfinx_soc._support import offsets_of

#: The record's arrays in order, each with its type and the width of its rows.
_ARRAYS = {
    "bounds": ("<f8", 3),
    "numbers": ("<f8", 1),
    "steps": ("<i4", 3),
    "cell_sizes": ("<i4", 1),
    "functions": ("<i4", 1),
    "terms": ("<i4", 3),
    "blocks": ("<f8", 1),
    "merges": ("<i4", 2),
    "input_indices": ("<i4", 3),
    "input_entries": ("<f8", 1),
    "output_indices": ("<i4", 3),
    "output_entries": ("<f8", 1),
    "traces": ("<f8", 2),
    "motions": ("<f8", 1),
    "reading_indices": ("<i4", 2),
    "reading_weights": ("<f8", 1),
    "starts": ("<f8", 1),
    "tap_indices": ("<i4", 2),
    "tap_weights": ("<f8", 1),
    "cubature_numbers": ("<f8", 1),
    "cubature_steps": ("<i4", 3),
    "cubature_reading_indices": ("<i4", 2),
    "cubature_reading_weights": ("<f8", 1),
    "cubature_tap_indices": ("<i4", 2),
    "cubature_tap_weights": ("<f8", 1),
    "cubature_indices": ("<i4", 2),
    "cubature_weights": ("<f8", 1),
}
#: Earlier formats had only the first so many.
_ARRAYS_IN_FORMAT = {1: 12, 2: 16}
#: And their headers lacked these fields.
_SINCE_FORMAT_3 = {"feedback": None, "cubature": None}
#: Where the rows of format 1 had another width.
_WIDTHS_IN_FORMAT_1 = {"cell_sizes": 2, "terms": 1}


class Stored(NamedTuple):
    """All that a parametric model keeps without its mesh."""

    projected: Projected
    error: float
    has_input_axis: bool
    time_scales: TimeScales | None
    num_modes: int  # or none
    imbalance: str  # the refusal of static results, if a load does not balance
    may_be_singular: bool  # for some parameters, beyond its rigid motions
    conditions: list[int]  # the inputs that are Dirichlet conditions, whose signals are parameters


def save_parametric(comm: MPI.Comm, stored: Stored, path: Any) -> None:
    """Rank 0 writes what every rank has."""
    header, arrays = flatten(stored)
    records = [list(arrays.values())] if comm.rank == 0 else []
    container.write(comm, container.check_path(comm, path), header, records, container.PARAMETRIC)


def is_parametric(path: Any) -> bool:
    """Whether a file holds a parametric model, or else an operator. Any other is refused."""
    with container.check_path(MPI.COMM_SELF, path).open("rb") as file:
        if file.read(len(container.PARAMETRIC.magic)) == container.PARAMETRIC.magic:
            return True
        file.seek(0)
        container.FileReader(file)
    return False


def load_parametric(path: Any) -> Stored:
    """Read a model's file, of any format, on this process alone."""
    with container.check_path(MPI.COMM_SELF, path).open("rb") as file:
        reader = container.FileReader(file, container.PARAMETRIC)
        kinds = list(_ARRAYS.items())[: _ARRAYS_IN_FORMAT.get(reader.version)]
        try:
            rows = container.count_table([reader.header["rows"]], len(kinds))[0].tolist()
        except (KeyError, ValueError):
            raise container.corrupt(path, "its header has no lengths") from None
        widths = _WIDTHS_IN_FORMAT_1 if reader.version == 1 else {}
        layout = [
            (kind, n * widths.get(name, width))
            for (name, (kind, width)), n in zip(kinds, rows, strict=True)
        ]
        if reader.sizes.tolist() != [sum(np.dtype(kind).itemsize * n for kind, n in layout)]:
            raise container.corrupt(path, "its lengths are not those of its record")
        arrays = dict(zip(_ARRAYS, reader.record(0, layout), strict=False))
    try:
        return unflatten(reader.header | {"version": reader.version}, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise container.corrupt(path, f"its parts do not fit together ({error})") from None


def flatten(stored: Stored) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """A model as a header and named arrays, which is what its file and its pickle hold."""
    projected = stored.projected
    ranges, tape, size, functions, merges, operators, inputs, outputs, floating, *_ = projected
    feedback = projected.feedback
    cubature = projected.cubature
    terms = [
        (number, cell, factor)
        for number, operator in enumerate(operators.values())
        for cell, factors in enumerate(operator.factors)
        for factor in factors
    ]
    entries = [
        blocks[:, _is_stored(blocks.shape[1], operator.is_symmetric)].ravel()
        for operator in operators.values()
        for blocks in operator.blocks
    ]
    given = (
        np.column_stack([ranges.low, ranges.high, ranges.nominal]),
        tape.numbers,
        tape.steps,
        np.array([len(own) for own in functions]),
        np.concatenate(functions),
        np.array(terms),
        np.concatenate(entries),
        merges,
        *inputs[1:],
        *outputs[1:],
        np.transpose(floating.traces) if floating else np.empty((0, 2)),
        stored.projected.motions.ravel(),
    )
    named = dict(zip(_ARRAYS, given, strict=False)) | _sparse_arrays("reading_", tape.readings)
    if feedback:
        named |= {"starts": feedback.starts.ravel()} | _sparse_arrays("tap_", feedback.taps)
    if cubature:
        named |= {"cubature_numbers": cubature.tape.numbers, "cubature_steps": cubature.tape.steps}
        named |= _sparse_arrays("cubature_reading_", cubature.tape.readings)
        named |= _sparse_arrays("cubature_tap_", cubature.taps)
        named |= _sparse_arrays("cubature_", cubature.weights)
    arrays = {
        name: np.ascontiguousarray(named.get(name, ()), kind) for name, (kind, _) in _ARRAYS.items()
    }
    header = {
        "version": container.PARAMETRIC.version,
        "names": ranges.names,
        "sizes": [int(count) for count in ranges.sizes],
        "normal": ranges.is_normal,
        "readings": tape.readings.shape[0],
        "feedback": feedback and {"taps": feedback.taps.shape[0], "scale": feedback.scale},
        "cubature": cubature
        and {"taps": cubature.taps.shape[0], "readings": cubature.tape.readings.shape[0]},
        "conditions": stored.conditions,
        "functions": size,
        "operators": [[name, operator.is_symmetric] for name, operator in operators.items()],
        "inputs": inputs.number,
        "outputs": outputs.number,
        "has_input_axis": stored.has_input_axis,
        "error": stored.error,
        "time_scales": stored.time_scales and list(stored.time_scales),
        "modes": stored.num_modes,
        "imbalance": stored.imbalance,
        "may_be_singular": stored.may_be_singular,
        "rows": [len(array) for array in arrays.values()],
    }
    return header, arrays


def unflatten(header: dict[str, Any], flat: dict[str, np.ndarray]) -> Stored:
    """The model that `flatten` took apart, in any format. It checks each index that C follows."""
    version = header.get("version", 1)
    if version > container.PARAMETRIC.version:
        raise ValueError(
            f"This model has format version {version}, which is newer than this release reads. "
            "Upgrade dolfinx-soc."
        )
    if version == 1:
        header, flat = _from_format_1(header, list(flat.values()))
    if version < 3:
        header = header | _SINCE_FORMAT_3
        flat = {name: np.empty(0, kind) for name, (kind, _) in _ARRAYS.items()} | flat
    arrays = {
        name: flat[name].reshape(-1, width) if width > 1 else flat[name]
        for name, (_, width) in _ARRAYS.items()
    }
    names, sizes, size, times = (
        header[key] for key in ("names", "sizes", "functions", "time_scales")
    )
    counts = [size, *(header[key] + 1 for key in ("inputs", "outputs", "modes")), *sizes]
    _require(all(type(count) is int and 0 < count < 2**31 for count in counts), "counts")
    _require(len(set(names)) == len(sizes) and all(type(name) is str for name in names), "names")
    low, high, nominal = arrays["bounds"].T.copy()
    _require(len(low) == sum(sizes) and (low < high).all(), "bounds")
    _require(type(header["has_input_axis"]) is bool and header["error"] >= 0, "header")
    _require(header["has_input_axis"] or header["inputs"] == 1, "inputs")
    _require(times is None or (len(times) == 2 and all(0 < t < math.inf for t in times)), "times")
    _require(header["modes"] < size and (header["modes"] or header["inputs"]), "modes")
    _require(type(header["imbalance"]) is str and type(header["may_be_singular"]) is bool, "header")
    has_mass = bool(times or header["modes"] or len(arrays["traces"]))
    system = _operators_of(has_mass, is_symmetric=[STIFFNESS, False] not in header["operators"])
    _require(not header["modes"] or [STIFFNESS, True] in system, "modes")
    quadratic = [[quadratic_name(i), True] for i in range(min(header["outputs"], 2**20))]
    expected = system + [x for x in quadratic if x in header["operators"][len(system) :]]
    _require(header["operators"] == expected, "operators")
    _require([type(x) for x in header["normal"]] == [bool] * len(names), "normal")
    conditions = header["conditions"]
    _require(
        conditions == sorted(set(conditions) & set(range(min(header["inputs"], 2**20)))),
        "conditions",
    )
    _require(not conditions or (len(sizes) > 1 and sizes[-1] == len(conditions)), "conditions")
    feedback = _feedback(header, arrays, len(low))
    tape = _tape(
        arrays, "", len(low) + (feedback.taps.shape[0] if feedback else 0), header["readings"]
    )
    functions = _functions(arrays, size)
    merges = arrays["merges"]
    _require(_are_below(merges, len(functions) + np.arange(len(merges))[:, None]), "merges")
    _require(np.array_equal(np.sort(merges.ravel()), np.arange(2 * len(functions) - 2)), "merges")
    operators = _operators(header["operators"], arrays, tape.size)
    ports = []
    for kind in ("input", "output"):
        some = SmallPorts(header[f"{kind}s"], arrays[f"{kind}_indices"], arrays[f"{kind}_entries"])
        _require(
            len(some.indices) == len(some.entries) and np.isfinite(some.entries).all(), "ports"
        )
        _require(_are_below(some.indices, np.array([size, some.number, tape.size])), "ports")
        ports.append(some)
    ranges = Ranges(list(names), sizes, low, high, nominal, header["normal"])
    floating = _floating(arrays, size, tape.size)
    extras = floating, feedback, _cubature(header, arrays, len(low))
    _require(not (feedback and (has_mass or conditions)), "feedback")
    return Stored(
        Projected(ranges, tape, size, functions, merges, operators, ports[0], ports[1], *extras),
        float(header["error"]),
        header["has_input_axis"],
        times and TimeScales(*times),
        *(header[key] for key in ("modes", "imbalance", "may_be_singular", "conditions")),
    )


def _sparse_arrays(prefix: str, matrix: sp.csr_array) -> dict[str, np.ndarray]:
    """A sparse matrix as two of the record's arrays."""
    entries = matrix.tocoo()
    indices = np.column_stack([entries.row, entries.col])
    return {f"{prefix}indices": indices, f"{prefix}weights": entries.data}


def _sparse(arrays: dict[str, np.ndarray], prefix: str, rows: Any, columns: int) -> sp.csr_array:
    """The matrix that `_sparse_arrays` took apart."""
    indices = arrays[f"{prefix}indices"]
    weights = arrays[f"{prefix}weights"]
    part = f"{prefix}weights"
    _require(type(rows) is int and 0 <= rows <= len(indices) + 2**20, part)
    _require(len(indices) == len(weights) and np.isfinite(weights).all(), part)
    _require(_are_below(indices, np.array([rows, columns])), part)
    return reading_matrix(indices[:, 0], indices[:, 1], weights, (rows, columns))


def _tape(arrays: dict[str, np.ndarray], prefix: str, num_parameters: int, readings: Any) -> Tape:
    matrix = _sparse(arrays, f"{prefix}reading_", readings, num_parameters)
    tape = Tape(num_parameters, arrays[f"{prefix}numbers"], matrix, arrays[f"{prefix}steps"])
    first = tape.size - len(tape.steps)
    _require(_are_below(tape.steps[:, 0], len(OPERATIONS)), "operations")
    _require(_are_below(tape.steps[:, 1:], np.arange(first, tape.size)[:, None]), "steps")
    return tape


def _feedback(header: dict[str, Any], arrays: dict[str, np.ndarray], count: int) -> Feedback | None:
    """That of a model with so many parameters, if it has any."""
    if (fields := header["feedback"]) is None:
        return None
    size = header["functions"]
    starts = arrays["starts"].reshape(1 + count, size)
    _require(np.isfinite(starts).all() and 0 <= fields["scale"] < math.inf, "feedback")
    _require(header["inputs"] == 1, "feedback")
    return Feedback(_sparse(arrays, "tap_", fields["taps"], size), starts, float(fields["scale"]))


def _cubature(header: dict[str, Any], arrays: dict[str, np.ndarray], count: int) -> Cubature | None:
    """That of a model with so many parameters, if it has one."""
    if (fields := header["cubature"]) is None:
        return None
    taps = _sparse(arrays, "cubature_tap_", fields["taps"], header["functions"])
    tape = _tape(arrays, "cubature_", count + taps.shape[0], fields["readings"])
    return Cubature(tape, taps, _sparse(arrays, "cubature_", header["outputs"], tape.size))


def _floating(arrays: dict[str, np.ndarray], size: int, num_values: int) -> Floating | None:
    traces = arrays["traces"]
    motions = arrays["motions"].reshape(len(arrays["motions"]) // size, size)
    _require(len(traces) == num_values or len(traces) == len(motions) == 0, "traces")
    _require(np.isfinite(traces).all() and np.isfinite(motions).all(), "motions")
    _require(len(motions) < size and not motions[:, 0].any(), "motions")
    return Floating(Traces(*traces.T.copy()), motions) if len(traces) else None


def _operators_of(has_mass: bool, is_symmetric: bool = True) -> list[list[Any]]:
    """The header's first operators, of which only the stiffness need not be symmetric."""
    return [[STIFFNESS, is_symmetric], *[[MASS, True]] * has_mass]


def _from_format_1(
    header: dict[str, Any], given: list[np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Format 1 had its terms cell by cell, each as twice its factor, and one more for the mass."""
    arrays = dict(zip(_ARRAYS, given, strict=False))
    widths, counts = arrays["cell_sizes"].reshape(-1, 2).T.astype(np.int64)
    _require(_are_below(widths, 2**15) and counts.sum() == len(arrays["terms"]), "cells")
    cells = np.arange(len(widths)).repeat(counts)
    lengths = (widths * (widths + 1) // 2)[cells]
    _require(lengths.sum() == len(arrays["blocks"]), "blocks")
    factors, operators = np.divmod(arrays["terms"], 2)
    terms = np.column_stack([operators, cells, factors]).astype(np.int32)
    later: dict[str, Any] = {"modes": 0, "imbalance": "", "may_be_singular": False}
    later |= {"normal": [False] * len(header["names"]), "readings": 0, "conditions": []}
    later["operators"] = _operators_of(header["time_scales"] is not None)
    return header | later, arrays | {
        "cell_sizes": widths,
        "terms": terms[np.argsort(operators, kind="stable")],
        "blocks": arrays["blocks"][np.argsort(operators.repeat(lengths), kind="stable")],
    }


def _functions(arrays: dict[str, np.ndarray], size: int) -> list[np.ndarray]:
    widths = arrays["cell_sizes"].astype(np.int64)
    members = arrays["functions"]
    _require(len(widths) > 0 and _are_below(widths - 1, 2**15), "cells")
    _require(size <= len(members) == widths.sum(), "cells")
    _require(np.array_equal(np.unique(members), np.arange(size)), "functions")
    functions = np.split(members, offsets_of(widths)[1:-1])
    _require(all(own[0] == 0 and (np.diff(own) > 0).all() for own in functions), "functions")
    return functions


def _operators(
    kinds: Sequence[Sequence[Any]], arrays: dict[str, np.ndarray], num_values: int
) -> dict[str, SmallOperator]:
    terms = arrays["terms"]
    widths = arrays["cell_sizes"].tolist()
    _require(_are_below(terms, np.array([len(kinds), len(widths), num_values])), "terms")
    keys = terms[:, 0].astype(np.int64) * len(widths) + terms[:, 1]
    _require((np.diff(keys) >= 0).all() and np.isfinite(arrays["blocks"]).all(), "terms")
    counts = np.bincount(keys, minlength=len(kinds) * len(widths))
    factors = iter(np.split(terms[:, 2], offsets_of(counts)[1:-1]))
    left = arrays["blocks"]
    operators = {}
    for name, is_symmetric in kinds:
        operators[name] = operator = SmallOperator([], [], is_symmetric)
        for width, own in zip(widths, factors, strict=False):
            length = width * (width + 1) // 2 if is_symmetric else width**2
            _require(len(left) >= len(own) * length, "blocks")
            entries, left = np.split(left, [len(own) * length])
            operator.factors.append(own)
            operator.blocks.append(_squares(entries.reshape(-1, length), width, is_symmetric))
    _require(len(left) == 0, "blocks")
    return operators


def _is_stored(width: int, is_symmetric: bool) -> np.ndarray:
    """Which entries of a square block are stored: all, or its upper triangle."""
    return np.triu(np.ones((width, width), dtype=bool), 0 if is_symmetric else -width)


def _squares(entries: np.ndarray, width: int, is_symmetric: bool) -> np.ndarray:
    """Square blocks, from a row of stored entries for each."""
    blocks = np.empty((len(entries), width, width))
    if len(entries):
        rows, columns = _is_stored(width, is_symmetric).nonzero()
        blocks[:, columns, rows] = entries
        blocks[:, rows, columns] = entries
    return blocks


def _are_below(indices: np.ndarray, limits: Any) -> bool:
    return bool(((indices >= 0) & (indices < limits)).all())


def _require(condition: Any, part: str) -> None:
    if not condition:
        raise ValueError(f"see its {part}")
