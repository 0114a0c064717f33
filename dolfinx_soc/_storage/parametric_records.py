"""A parametric model as the header and the one record of a file. See ``docs/storage.md``."""

import math
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_soc._parametric import (
    OPERATIONS,
    Element,
    Projected,
    Ranges,
    SmallPorts,
    Tape,
    TimeScales,
)
from dolfinx_soc._storage import container
from dolfinx_soc._support import offsets_of

#: The record's arrays in order, each with its type and the width of its rows.
_ARRAYS = {
    "bounds": ("<f8", 3),
    "numbers": ("<f8", 1),
    "steps": ("<i4", 3),
    "element_sizes": ("<i4", 2),
    "functions": ("<i4", 1),
    "terms": ("<i4", 1),
    "blocks": ("<f8", 1),
    "merges": ("<i4", 2),
    "input_indices": ("<i4", 3),
    "input_entries": ("<f8", 1),
    "output_indices": ("<i4", 3),
    "output_entries": ("<f8", 1),
}


class Stored(NamedTuple):
    """All that a parametric model keeps without its mesh."""

    projected: Projected
    error: float
    has_input_axis: bool
    time_scales: TimeScales | None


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
        container.Reader(file)
    return False


def load_parametric(path: Any) -> Stored:
    """On this process alone."""
    with container.check_path(MPI.COMM_SELF, path).open("rb") as file:
        reader = container.Reader(file, container.PARAMETRIC)
        try:
            rows = container.count_table([reader.header["rows"]], len(_ARRAYS))[0].tolist()
        except (KeyError, ValueError):
            raise container.corrupt(path, "its header has no lengths") from None
        layout = [
            (kind, n * width) for (kind, width), n in zip(_ARRAYS.values(), rows, strict=True)
        ]
        if reader.sizes.tolist() != [sum(np.dtype(kind).itemsize * n for kind, n in layout)]:
            raise container.corrupt(path, "its lengths are not those of its record")
        arrays = dict(zip(_ARRAYS, reader.record(0, layout), strict=True))
    try:
        return unflatten(reader.header, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise container.corrupt(path, f"its parts do not fit together ({error})") from None


def flatten(stored: Stored) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Plain data, which a pickle holds too."""
    ranges, tape, size, elements, merges, inputs, outputs = stored.projected
    given = (
        np.column_stack([ranges.low, ranges.high, ranges.nominal]),
        *tape,
        np.array([(len(element.functions), len(element.terms)) for element in elements]),
        *(
            np.concatenate([part.ravel() for part in parts])
            for parts in zip(*elements, strict=True)
        ),
        merges,
        *inputs[1:],
        *outputs[1:],
    )
    pairs = zip(_ARRAYS.items(), given, strict=True)
    arrays = {name: np.ascontiguousarray(array, kind) for (name, (kind, _)), array in pairs}
    header = {
        "names": ranges.names,
        "sizes": [int(count) for count in ranges.sizes],
        "functions": size,
        "inputs": inputs.number,
        "outputs": outputs.number,
        "has_input_axis": stored.has_input_axis,
        "error": stored.error,
        "time_scales": stored.time_scales and list(stored.time_scales),
        "rows": [len(array) for array in arrays.values()],
    }
    return header, arrays


def unflatten(header: dict[str, Any], flat: dict[str, np.ndarray]) -> Stored:
    """The reverse. Every index is checked, since C follows them."""
    arrays = {
        name: flat[name].reshape(-1, width) if width > 1 else flat[name]
        for name, (_, width) in _ARRAYS.items()
    }
    names, sizes, size, times = (
        header[key] for key in ("names", "sizes", "functions", "time_scales")
    )
    counts = [size, header["inputs"], header["outputs"] + 1, *sizes]
    _require(all(type(count) is int and 0 < count < 2**31 for count in counts), "counts")
    _require(len(set(names)) == len(sizes) and all(type(name) is str for name in names), "names")
    low, high, nominal = arrays["bounds"].T.copy()
    _require(len(low) == sum(sizes) and (low < high).all(), "bounds")
    _require(type(header["has_input_axis"]) is bool and header["error"] >= 0, "header")
    _require(header["has_input_axis"] or header["inputs"] == 1, "inputs")
    _require(times is None or (len(times) == 2 and all(0 < t < math.inf for t in times)), "times")
    tape = Tape(arrays["numbers"], arrays["steps"])
    first = len(low) + len(arrays["numbers"])
    num_values = first + len(tape.steps)
    _require(_are_below(tape.steps[:, 0], len(OPERATIONS)), "operations")
    _require(_are_below(tape.steps[:, 1:], np.arange(first, num_values)[:, None]), "steps")
    elements = _elements(arrays, size, num_values)
    merges = arrays["merges"]
    _require(_are_below(merges, len(elements) + np.arange(len(merges))[:, None]), "merges")
    _require(np.array_equal(np.sort(merges.ravel()), np.arange(2 * len(elements) - 2)), "merges")
    ports = []
    for kind in ("input", "output"):
        some = SmallPorts(header[f"{kind}s"], arrays[f"{kind}_indices"], arrays[f"{kind}_entries"])
        _require(
            len(some.indices) == len(some.entries) and np.isfinite(some.entries).all(), "ports"
        )
        _require(_are_below(some.indices, np.array([size, some.number, num_values])), "ports")
        ports.append(some)
    projected = Projected(
        Ranges(list(names), sizes, low, high, nominal), tape, size, elements, merges, *ports
    )
    return Stored(
        projected, float(header["error"]), header["has_input_axis"], times and TimeScales(*times)
    )


def _elements(arrays: dict[str, np.ndarray], size: int, num_values: int) -> list[Element]:
    widths, depths = arrays["element_sizes"].T.astype(np.int64)
    functions, terms, blocks = (arrays[name] for name in ("functions", "terms", "blocks"))
    _require(len(widths) > 0 and (widths > 0).all() and (depths >= 0).all(), "elements")
    _require(widths.max() < 2**15 and size <= len(functions), "elements")
    triangles = widths * (widths + 1) // 2
    parts = []
    for array, lengths in ((functions, widths), (terms, depths), (blocks, depths * triangles)):
        _require(len(array) == lengths.sum(), "elements")
        parts.append(np.split(array, offsets_of(lengths)[1:-1]))
    _require(np.array_equal(np.unique(functions), np.arange(size)), "functions")
    _require(all(own[0] == 0 and (np.diff(own) > 0).all() for own in parts[0]), "functions")
    _require(_are_below(terms, 2 * num_values) and np.isfinite(blocks).all(), "terms")
    return [
        Element(own, some, values.reshape(len(some), length))
        for own, some, values, length in zip(*parts, triangles, strict=True)
    ]


def _are_below(indices: np.ndarray, limits: Any) -> bool:
    return bool(((indices >= 0) & (indices < limits)).all())


def _require(condition: Any, part: str) -> None:
    if not condition:
        raise ValueError(f"see its {part}")
