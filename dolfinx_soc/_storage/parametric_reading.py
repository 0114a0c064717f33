"""Reading a parametric model of any format, with the checks that it makes sense.

The C loops follow its indices, so each one is checked here. See ``docs/storage.md``.
"""

import math
from collections.abc import Sequence
from typing import Any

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
from dolfinx_soc._storage.parametric_format import ARRAYS, Stored, stored_entries
from dolfinx_soc._support import offsets_of

#: For each earlier format, how many of `ARRAYS` it had, from the first on.
_ARRAYS_IN_FORMAT = {1: 12, 2: 16}
#: The fields that headers before format 3 lacked, with the values that stand in for them.
_SINCE_FORMAT_3 = {"feedback": None, "cubature": None}
#: The arrays whose rows had another width in format 1, with that width.
_WIDTHS_IN_FORMAT_1 = {"cell_sizes": 2, "terms": 1}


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
        kinds = list(ARRAYS.items())[: _ARRAYS_IN_FORMAT.get(reader.version)]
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
        arrays = dict(zip(ARRAYS, reader.record(0, layout), strict=False))
    try:
        return unflatten(reader.header | {"version": reader.version}, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise container.corrupt(path, f"its parts do not fit together ({error})") from None


def unflatten(header: dict[str, Any], flat: dict[str, np.ndarray]) -> Stored:
    """Put together the model that `flatten` took apart, from any format, and check it."""
    header, arrays = _in_present_format(header, flat)
    _check_header(header)
    times = header["time_scales"]
    has_mass = bool(times or header["modes"] or len(arrays["traces"]))
    _check_operator_names(header, has_mass)
    _check_conditions(header)
    projected = _projected(header, arrays)
    _require(not (projected.feedback and (has_mass or header["conditions"])), "feedback")
    return Stored(
        projected,
        float(header["error"]),
        header["has_input_axis"],
        times and TimeScales(*times),
        header["modes"],
        header["imbalance"],
        header["may_be_singular"],
        header["conditions"],
    )


def _in_present_format(
    header: dict[str, Any], flat: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Bring a header and its flat arrays to the newest format, with each array in its shape."""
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
        flat = {name: np.empty(0, kind) for name, (kind, _) in ARRAYS.items()} | flat
    arrays = {
        name: flat[name].reshape(-1, width) if width > 1 else flat[name]
        for name, (_, width) in ARRAYS.items()
    }
    return header, arrays


def _check_header(header: dict[str, Any]) -> None:
    """Check the types and the ranges of the header's counts, names and flags."""
    names = header["names"]
    sizes = header["sizes"]
    size = header["functions"]
    times = header["time_scales"]
    counts = [size, *(header[key] + 1 for key in ("inputs", "outputs", "modes")), *sizes]
    _require(all(type(count) is int and 0 < count < 2**31 for count in counts), "counts")
    _require(len(set(names)) == len(sizes) and all(type(name) is str for name in names), "names")
    _require(type(header["has_input_axis"]) is bool and header["error"] >= 0, "header")
    _require(header["has_input_axis"] or header["inputs"] == 1, "inputs")
    _require(times is None or (len(times) == 2 and all(0 < t < math.inf for t in times)), "times")
    _require(header["modes"] < size and (header["modes"] or header["inputs"]), "modes")
    _require(type(header["imbalance"]) is str and type(header["may_be_singular"]) is bool, "header")
    _require([type(x) for x in header["normal"]] == [bool] * len(names), "normal")


def _check_operator_names(header: dict[str, Any], has_mass: bool) -> None:
    """Check that the operators are the stiffness, any mass, and then some quadratic outputs."""
    system = _operators_of(has_mass, is_symmetric=[STIFFNESS, False] not in header["operators"])
    _require(not header["modes"] or [STIFFNESS, True] in system, "modes")
    quadratic = [[quadratic_name(i), True] for i in range(min(header["outputs"], 2**20))]
    expected = system + [x for x in quadratic if x in header["operators"][len(system) :]]
    _require(header["operators"] == expected, "operators")


def _check_conditions(header: dict[str, Any]) -> None:
    """Check that the Dirichlet inputs are distinct inputs, whose signals are the last parameter."""
    conditions = header["conditions"]
    sizes = header["sizes"]
    inputs = set(range(min(header["inputs"], 2**20)))
    _require(conditions == sorted(set(conditions) & inputs), "conditions")
    _require(not conditions or (len(sizes) > 1 and sizes[-1] == len(conditions)), "conditions")


def _projected(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Projected:
    """Build and check each part of the projected model."""
    size = header["functions"]
    ranges = _ranges(header, arrays)
    num_parameters = len(ranges.low)
    feedback = _feedback(header, arrays, num_parameters)
    num_taps = feedback.taps.shape[0] if feedback else 0
    tape = _tape(arrays, "", num_parameters + num_taps, header["readings"])
    functions = _functions(arrays, size)
    return Projected(
        ranges,
        tape,
        size,
        functions,
        _merges(arrays, len(functions)),
        _operators(header["operators"], arrays, tape.size),
        _ports(header, arrays, "input", tape.size),
        _ports(header, arrays, "output", tape.size),
        _floating(arrays, size, tape.size),
        feedback,
        _cubature(header, arrays, num_parameters),
    )


def _ranges(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Ranges:
    """Read the parameters' names, bounds and nominal values."""
    low, high, nominal = arrays["bounds"].T.copy()
    _require(len(low) == sum(header["sizes"]) and (low < high).all(), "bounds")
    return Ranges(list(header["names"]), header["sizes"], low, high, nominal, header["normal"])


def _merges(arrays: dict[str, np.ndarray], num_cells: int) -> np.ndarray:
    """Read the dissection's merges, shaped (merge, 2), which must form one tree over the cells."""
    merges = arrays["merges"]
    _require(_are_below(merges, num_cells + np.arange(len(merges))[:, None]), "merges")
    _require(np.array_equal(np.sort(merges.ravel()), np.arange(2 * num_cells - 2)), "merges")
    return merges


def _ports(
    header: dict[str, Any], arrays: dict[str, np.ndarray], kind: str, num_values: int
) -> SmallPorts:
    """Read the ports of a kind, "input" or "output", for a tape with `num_values` values."""
    ports = SmallPorts(header[f"{kind}s"], arrays[f"{kind}_indices"], arrays[f"{kind}_entries"])
    _require(len(ports.indices) == len(ports.entries) and np.isfinite(ports.entries).all(), "ports")
    limits = np.array([header["functions"], ports.number, num_values])
    _require(_are_below(ports.indices, limits), "ports")
    return ports


def _sparse(arrays: dict[str, np.ndarray], prefix: str, rows: Any, columns: int) -> sp.csr_array:
    """Read the sparse matrix of this shape whose indices and weights have a prefix."""
    indices = arrays[f"{prefix}indices"]
    weights = arrays[f"{prefix}weights"]
    part = f"{prefix}weights"
    _require(type(rows) is int and 0 <= rows <= len(indices) + 2**20, part)
    _require(len(indices) == len(weights) and np.isfinite(weights).all(), part)
    _require(_are_below(indices, np.array([rows, columns])), part)
    return reading_matrix(indices[:, 0], indices[:, 1], weights, (rows, columns))


def _tape(arrays: dict[str, np.ndarray], prefix: str, num_parameters: int, readings: Any) -> Tape:
    """Read the tape whose arrays have a prefix. Each step may use only earlier values."""
    matrix = _sparse(arrays, f"{prefix}reading_", readings, num_parameters)
    tape = Tape(num_parameters, arrays[f"{prefix}numbers"], matrix, arrays[f"{prefix}steps"])
    first = tape.size - len(tape.steps)
    _require(_are_below(tape.steps[:, 0], len(OPERATIONS)), "operations")
    _require(_are_below(tape.steps[:, 1:], np.arange(first, tape.size)[:, None]), "steps")
    return tape


def _feedback(header: dict[str, Any], arrays: dict[str, np.ndarray], count: int) -> Feedback | None:
    """Read the feedback of a model with `count` parameters, or return None if it has none."""
    if (fields := header["feedback"]) is None:
        return None
    size = header["functions"]
    starts = arrays["starts"].reshape(1 + count, size)
    _require(np.isfinite(starts).all() and 0 <= fields["scale"] < math.inf, "feedback")
    _require(header["inputs"] == 1, "feedback")
    leading = arrays["leading"]
    _require(_are_below(leading, size) and (np.diff(leading) > 0).all(), "leading functions")
    _require(len(leading) != 1 and not leading[:1].any(), "leading functions")
    taps = _sparse(arrays, "tap_", fields["taps"], size)
    return Feedback(taps, starts, float(fields["scale"]), leading)


def _cubature(header: dict[str, Any], arrays: dict[str, np.ndarray], count: int) -> Cubature | None:
    """Read the cubature of a model with `count` parameters, or return None if it has none."""
    if (fields := header["cubature"]) is None:
        return None
    taps = _sparse(arrays, "cubature_tap_", fields["taps"], header["functions"])
    tape = _tape(arrays, "cubature_", count + taps.shape[0], fields["readings"])
    return Cubature(tape, taps, _sparse(arrays, "cubature_", header["outputs"], tape.size))


def _floating(arrays: dict[str, np.ndarray], size: int, num_values: int) -> Floating | None:
    """Read the traces and the rigid motions of a model that may float, or return None."""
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
    """Convert a header and arrays from format 1 to format 2.

    Format 1 had its terms cell by cell, each as twice its factor, and one more for the mass.
    """
    arrays = dict(zip(ARRAYS, given, strict=False))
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
    """Read the numbers of each coarse cell's functions, which ascend from function 0."""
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
    """Read the operators, each of which `kinds` gives as its name and whether it is symmetric."""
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


def _squares(entries: np.ndarray, width: int, is_symmetric: bool) -> np.ndarray:
    """Make blocks (block, width, width) from their stored entries, shaped (block, entry)."""
    blocks = np.empty((len(entries), width, width))
    if len(entries):
        rows, columns = stored_entries(width, is_symmetric).nonzero()
        blocks[:, columns, rows] = entries
        blocks[:, rows, columns] = entries
    return blocks


def _are_below(indices: np.ndarray, limits: Any) -> bool:
    """Whether all indices lie in [0, limit)."""
    return bool(((indices >= 0) & (indices < limits)).all())


def _require(condition: Any, part: str) -> None:
    """Raise a `ValueError` that names a part of the model, unless a condition holds."""
    if not condition:
        raise ValueError(f"see its {part}")
