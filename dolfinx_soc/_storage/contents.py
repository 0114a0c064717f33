"""What a file holds, and the checks that it makes sense. See ``docs/storage.md``.

Checksums show only that a file is as its writer left it, and anyone can be the writer.
"""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dolfinx_soc._storage.container import FileReader, corrupt, count_table


class Record(NamedTuple):
    """The arrays that an operator's file holds for one coarse cell."""

    fine_cells: np.ndarray  # the keys of its fine cells
    unknowns: np.ndarray  # the keys of the unknowns that it owns
    signature: np.ndarray  # those unknowns' entries of the matrix times a keyed vector
    functions: np.ndarray  # the numbers of the basis functions that touch the cell
    values: np.ndarray  # unknowns x functions; or if the basis is factored, coordinates x functions
    coarse_lengths: np.ndarray  # the lengths of K's rows for the cell's own functions
    coarse_columns: np.ndarray
    coarse_values: np.ndarray
    mass_signature: np.ndarray  # the signature of the mass; empty with no mass form
    entity_heights: np.ndarray  # each entity's unknowns; empty unless the basis is factored
    entity_widths: np.ndarray
    local_bases: np.ndarray


#: The type of each of a `Record`'s arrays.
TYPES = ("<u8", "<u8", "<f8", "<i4", "<f8", "<i4", "<i4", "<f8", "<f8", "<i4", "<i4", "<f8")
#: The number of arrays in a record, by version.
_ARRAYS = {1: 8, 2: 9, 3: len(TYPES)}

#: Words in the names of PETSc's options that read, write or run something.
_ACTS = re.compile(
    r"python|view|monitor|file|dump|(^|_)log|print|dir(_|$)|path|save|write|read|load|output|draw"
    r"|plot|info|help|debug|reason|ooc|xml|yaml|json|options|icntl_([1-4]|22)$"
)


class Contents:
    """A checked header, in the terms of the present version, and its records on demand."""

    def __init__(self, reader: FileReader, path: Any):
        self._reader = reader
        self._path = path
        self.header = dict(reader.header)
        self.header.setdefault("finest_cells", None)
        if reader.version == 1:
            self.header |= dict.fromkeys(("rotations", "mass", "may_add_modes"), False)
            self.header["modes"] = [0] * len(reader.sizes)
        if reader.version < 3:
            self.header |= {"sampling": None, "shift": None, "automatic_shift": False}
        for field, is_valid in _fields(len(reader.sizes)).items():
            if field not in self.header or not is_valid(self.header[field]):
                raise corrupt(path, f"its field `{field}` is missing or makes no sense")
        if (self.header["epsilons"] is None) != (self.header["localization"] == "energy"):
            raise corrupt(path, "its `epsilons` do not suit its `localization`")
        if self.header["rotations"] and self.header["degree"]:
            raise corrupt(path, "its `rotations` do not suit its `degree`")
        is_factored = self.header["sampling"] is not None
        if is_factored and not (self.header["target"] and self.header["epsilons"]):
            raise corrupt(path, "its `sampling` does not suit its `target` or its `localization`")
        try:
            width = _ARRAYS[reader.version]
            table = count_table(self.header.get("lengths"), width)
        except ValueError:
            raise corrupt(path, "its field `lengths` is missing or makes no sense") from None
        self._table = np.pad(table, ((0, 0), (0, len(TYPES) - width)))
        self.lengths = lengths = Record(*self._table.T)
        if not (
            np.array_equal(self._table @ [np.dtype(kind).itemsize for kind in TYPES], reader.sizes)
            and lengths.fine_cells.all()
            and (lengths.signature == lengths.unknowns).all()
            and (lengths.mass_signature == lengths.unknowns * self.header["mass"]).all()
            and (is_factored or (lengths.values == lengths.unknowns * lengths.functions).all())
            and (lengths.entity_heights == lengths.entity_widths * is_factored).all()
            and (lengths.coarse_columns == lengths.coarse_values).all()
        ):
            raise corrupt(path, "the lengths of its arrays do not add up")

    def record(self, cell: int) -> Record:
        """Read a record, and check it as far as the file alone allows."""
        record = Record(
            *self._reader.record(cell, list(zip(TYPES, self._table[cell], strict=True)))
        )
        basis_size = self.lengths.coarse_lengths.sum()
        indices = (record.functions, record.coarse_columns)
        if not (
            all(((array >= 0) & (array < basis_size)).all() for array in indices)
            and len(np.unique(record.functions)) == len(record.functions)
            and (record.coarse_lengths >= 0).all()
            and record.coarse_lengths.sum(dtype=np.int64) == len(record.coarse_columns)
            and (self.header["sampling"] is None or _has_sound_factors(record))
            and all(np.isfinite(array).all() for array in record if array.dtype.kind == "f")
        ):
            raise corrupt(self._path, f"record {cell} has an index or a value that makes no sense")
        return record


def _has_sound_factors(record: Record) -> bool:
    """Whether the sizes of a record's local bases fit its unknowns and its values."""
    heights = record.entity_heights.astype(int)
    widths = record.entity_widths.astype(int)
    return bool(
        ((widths > 0) & (widths <= heights)).all()
        and heights.sum() == len(record.unknowns)
        and heights @ widths == len(record.local_bases)
        and widths.sum() * len(record.functions) == len(record.values)
    )


def harmless_options(options: Mapping[str, str | None]) -> dict[str, str | None]:
    """Select the PETSc options that only choose a method or set a number."""

    def is_harmless(key: str, value: str | None) -> bool:
        if not re.fullmatch(r"-?([a-z0-9]+_)*(ksp|pc|mat)(_[a-z0-9]+)+", key) or _ACTS.search(key):
            return False
        if value is None or re.fullmatch(
            r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|true|false", value.lower()
        ):
            return True
        is_choice = key.endswith(("_type", "_precondition", "_side"))
        return is_choice and bool(re.fullmatch(r"\w+", value)) and value.lower() != "python"

    return {key: value for key, value in options.items() if is_harmless(key, value)}


def _fields(num_cells: int) -> dict[str, Callable[[Any], Any]]:
    """For each field of the header, a test of whether `save` could have written a value."""

    def is_number(x: Any) -> bool:
        return type(x) in (int, float) and abs(x) < 1e300 and math.isfinite(x)

    def is_count(x: Any) -> bool:
        return type(x) is int and 0 <= x < 2**31

    def is_positive(x: Any) -> bool:
        return is_number(x) and x > 0

    def is_list(x: Any, is_entry: Callable[[Any], Any], *sizes: int) -> bool:
        return isinstance(x, list) and len(x) in sizes and all(map(is_entry, x))

    def is_lattice(x: Any) -> bool:
        if not is_list(x, lambda row: is_list(row, is_number, 1, 2, 3), 1, 2, 3):
            return False
        is_table = len(set(map(len, x))) == 1
        return is_table and np.linalg.matrix_rank(np.array(x, dtype=float)) == len(x)

    def is_key(x: Any) -> bool:
        return isinstance(x, str) and bool(re.fullmatch("[0-9a-f]{16}", x))

    return {
        "box": lambda x: (
            is_list(x, lambda c: is_list(c, is_number, 1, 2, 3), 2) and len(x[0]) == len(x[1])
        ),
        "mesh": is_key,
        "space": is_key,
        "conditions": is_key,
        "degree": is_count,
        "rotations": lambda x: isinstance(x, bool),
        "mass": lambda x: isinstance(x, bool),
        "may_add_modes": lambda x: isinstance(x, bool),
        "modes": lambda x: is_list(x, is_count, num_cells),
        "periodic": lambda x: (
            (is_list(x, is_count, 0, 1, 2, 3) and x == sorted(set(x))) or is_lattice(x)
        ),
        "shift": lambda x: x is None or is_number(x),
        "automatic_shift": lambda x: isinstance(x, bool),
        "localization": lambda x: x in ("super", "energy"),
        "patch_solver": lambda x: x in ("condensed", "saddle"),
        "petsc_options": lambda x: (
            isinstance(x, dict) and all(isinstance(v, str | None) for v in x.values())
        ),
        "tol": lambda x: x is None or is_positive(x),
        "target": lambda x: x is None or is_positive(x),
        "sampling": lambda x: x is None or (is_positive(x) and x < 1),
        "finest_cells": lambda x: x is None or is_positive(x),
        "layers": lambda x: is_list(x, is_count, num_cells),
        "epsilons": lambda x: x is None or is_list(x, is_positive, num_cells),
    }
