"""HotSpot's floorplans and power traces, read as editors and spreadsheets save them."""

import csv
import math
import re
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from common import read_lines

Row = tuple[int, list[str]]  # a line's number and its fields
#: A spreadsheet's failed cell starts with # as a comment does, so it is told by its shape.
_FAILED_CELL = re.compile(
    r"""
      \#( [^\s,;|"]+[!?] | \w/\w ) (?= [\s,;|"] | $ )       # a word that ends in ! or ?, or N/A
    | \#[A-Z_]+ (?= [\s,;|"]+ [-+.\d\#] | [\s,;|"]* $ )     # capitals that no words follow
    | \#\#+ (?= [\s,;|"]+ [-+.\d\#] )                       # a column that is too narrow
    """,
    re.VERBOSE,
)
#: The share of the smaller block's side by which two blocks may overlap, since edges are rounded.
_ROUNDING = 0.05


class Block(NamedTuple):
    """A rectangle of the die, in metres. It may have a material of its own."""

    name: str
    width: float
    height: float
    left: float
    bottom: float
    capacity: float | None = None  # J/(m³ K)
    resistivity: float | None = None  # m K/W


def example() -> tuple[list[Block], np.ndarray]:
    """The blocks of two cores on a cache, and their watts with the axes (steps, blocks).

    The trace lasts a second, in which a job moves from one core to the other.
    """
    millimetres = {"cache": (12, 6.5, 0, 0), "bus": (1.4, 5.5, 5.3, 6.5)}
    for core, left in enumerate((0, 6.7)):
        millimetres[f"fetch{core}"] = 5.3, 2.6, left, 6.5
        millimetres[f"vector{core}"] = 4.1, 2.9, left, 9.1
        millimetres[f"integer{core}"] = 1.2, 2.9, left + 4.1, 9.1
    t = np.linspace(0, 1, 100)[:, None]
    busy = np.array([4.0, 6.0, 7.0]) * (1 + 0.4 * np.sin(t * [20, 45, 70]))
    watts = np.hstack([[[5.0, 1.5]] + 0 * t, busy * np.where(t < 0.6, 1, 0.1), busy * (t > 0.5)])
    return [Block(name, *(x / 1e3 for x in box)) for name, box in millimetres.items()], watts


def read_floorplan(path: Path) -> list[Block]:
    """The blocks of a floorplan file.

    Each has a line: its name, width, height, left and bottom, and perhaps its heat capacity and
    resistivity. A ValueError names the file, the line and the cause of what cannot be read.
    """
    rows = _rows(path)
    while rows and sum(map(_is_number, rows[0][1])) < 2 and not _is_number(rows[0][1][-1]):
        rows.pop(0)  # a title, or the columns' names
    blocks, table = [], _numbers(path, [(line, fields[1:]) for line, fields in rows])
    for (line, (name, *_)), numbers in zip(rows, table, strict=True):
        if len(numbers) not in (4, 6) or min(numbers[:2] + numbers[4:]) <= 0:
            raise ValueError(
                f"{path}, line {line}: block {name} needs a positive width and height, its left "
                "and its bottom, and then nothing or a positive heat capacity and resistivity."
            )
        if max(numbers[:2]) > 0.5:
            raise ValueError(f"{path}, line {line}: block {name} is huge. Give sizes in metres.")
        blocks.append(Block(name, *numbers))
    if not blocks:
        raise ValueError(
            f"{path} has no block. Give each a line: name, width, height, left, bottom."
        )
    lines = [line for line, _ in rows]
    _require_distinct(path, zip(lines, (block.name for block in blocks), strict=True))
    _require_one_die(path, lines, blocks)
    return blocks


def read_power(path: Path, blocks: list[Block]) -> np.ndarray:
    """The watts of a power trace file, with the axes (steps, blocks) in the order of `blocks`.

    The file has a line of block names, and then a line of watts for each step. A ValueError names
    the file, the line and the cause of what cannot be read.
    """
    rows = _rows(path)
    wanted = {block.name.casefold(): block.name for block in blocks}
    # Titles may come before the names.
    matches = [sum(field.casefold() in wanted for field in fields) for _, fields in rows]
    header = int(np.argmax(matches)) if any(matches) else 0
    before = rows[:header] if any(matches) else rows[:1]
    if early := [line for line, fields in before if all(map(_is_number, fields))]:
        raise ValueError(f"{path}, line {early[0]}: watts come before any line of block names.")
    if len(rows) < header + 2:
        raise ValueError(f"{path} needs a line of block names, and then lines of watts.")
    names_line, names = rows[header]
    rows = rows[header + 1 :]
    for line, fields in rows:
        if len(fields) > len(names) and all(map(_is_number, fields[1 : len(names)])):
            raise ValueError(
                f"{path}, line {line}: it has {len(fields)} columns for {len(names)} names, so "
                f"column 1 ({fields[0][:40]!r}) or column {len(names) + 1} "
                f"({fields[len(names)][:40]!r}) is surplus. Remove it."
            )
    if "" in names:
        raise ValueError(
            f"{path}, line {names_line}: column {names.index('') + 1} has no name. Remove it."
        )
    _require_distinct(path, ((names_line, name) for name in names))
    columns = {name.casefold(): column for column, name in enumerate(names)}
    faults = [f"no column for block {wanted[key]}" for key in wanted if key not in columns]
    faults += [f"no block for column {name}" for name in names if name.casefold() not in wanted]
    if faults:
        raise ValueError(
            f"{path}, line {names_line}: the names are not the floorplan's. There is "
            f"{'; '.join(faults)}."
        )
    table = _numbers(path, rows)
    for (line, _), watts in zip(rows, table, strict=True):
        if len(watts) != len(names) or min(watts) < 0:
            raise ValueError(
                f"{path}, line {line}: it needs {len(names)} powers, none negative, and has "
                f"{len(watts)}, the least being {min(watts)}."
            )
    return np.array(table)[:, [columns[key] for key in wanted]]


def _rows(path: Path) -> list[Row]:
    """The number and the fields of each line that is not empty or a comment."""
    lines = [_uncommented(path, *numbered) for numbered in enumerate(read_lines(path), 1)]
    lines = [re.sub(r"^sep=.$", "", line).replace("−", "-") for line in lines]
    data = [line for line in lines if re.search(r"\d", line)] or [""]
    middle = data[len(data) // 2]
    # Commas divide fields only where nothing else does, since they may be decimal ones.
    delimiter = next((mark for mark in ";|\t" if mark in middle.strip()), None)
    if delimiter is None and re.search(r"[^\d\s],|,[^\d]|\.\d+,|^\S+,\S+$", middle.strip()):
        delimiter = ","
    rows = []
    for number, line in enumerate(lines, 1):
        try:
            if delimiter in (None, "\t"):
                fields = shlex.split(" ".join(line.replace("'", "’").split()))
            else:
                fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{path}, line {number}: {error}. Save it as plain text.") from None
        fields = [field.strip() for field in fields]
        if any(fields):
            filled = [i for i, field in enumerate(fields) if field]
            rows.append((number, fields[filled[0] : filled[-1] + 1]))
    return rows


def _uncommented(path: Path, number: int, line: str) -> str:
    """A line without its comment. A spreadsheet's failed cell is refused, and is no comment."""
    comment = re.search(r'(^|[\s,;|])"?(#.*)', line)
    if comment is None:
        return line
    if error := _FAILED_CELL.match(comment[2]):
        raise ValueError(
            f"{path}, line {number}: {error[0]} looks like a spreadsheet's error. Mend that cell "
            "and save the file again; or, if it starts a comment, put a space after the first #."
        )
    return line[: comment.start()]


def _is_number(field: str) -> bool:
    return bool(re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", field))


def _numbers(path: Path, rows: list[Row]) -> list[list[float]]:
    """The rows' fields as finite numbers.

    Commas are decimal ones if no number has a point, and some comma cannot mean thousands.
    """
    fields = [field for _, row in rows for field in row]
    commas = [field for field in fields if "," in field]
    are_decimal = not any("." in field for field in fields) and not all(
        re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", field) for field in commas
    )
    for line, row in rows:
        for field in row:
            is_clear = _is_number(field) and (are_decimal or "," not in field)
            if not is_clear or not math.isfinite(float(field.replace(",", "."))):
                raise ValueError(
                    f"{path}, line {line}: {field[:40]!r} is not a plain number. Write it with a "
                    "decimal point, and with no unit and no mark for thousands."
                )
    return [[float(field.replace(",", ".")) for field in row] for _, row in rows]


def _require_distinct(path: Path, names: Iterable[tuple[int, str]]) -> None:
    """Refuse a name that comes twice, in any letter case. Each comes with its line's number."""
    seen = set()
    for line, name in names:
        if name.casefold() in seen:
            raise ValueError(
                f"{path}, line {line}: the name {name} comes twice. Give each block its own."
            )
        seen.add(name.casefold())


def _require_one_die(path: Path, lines: list[int], blocks: list[Block]) -> None:
    """Refuse a block that sums up the others, lies on one of them, or lies far from them all."""
    if len(blocks) == 1:
        return
    boxes = np.array([block[1:5] for block in blocks])
    sizes, starts = np.hsplit(boxes, 2)
    ends = starts + sizes
    for i in reversed(range(len(blocks))):  # a stray row is most often the last
        where = f"{path}, line {lines[i]}: block {blocks[i].name}"
        others = np.delete(np.arange(len(blocks)), i)
        if len(others) > 1 and np.allclose(boxes[i], boxes[others].sum(axis=0), rtol=1e-3, atol=0):
            raise ValueError(f"{where} is the sum of the other rows. Remove that row of totals.")
        shared = np.minimum(ends[i], ends[others]) - np.maximum(starts[i], starts[others])
        is_under = (shared > _ROUNDING * np.minimum(sizes[i], sizes[others])).all(axis=1)
        if is_under.any():
            j = others[is_under][0]
            raise ValueError(
                f"{where} lies on block {blocks[j].name} of line {lines[j]}. Mend its size or its "
                "place, or remove the row if it is no block."
            )
        lower = starts[others].min(axis=0)
        upper = ends[others].max(axis=0)
        gap = np.maximum(starts[i] - upper, lower - ends[i]).max()
        if gap > (upper - lower).max() / 2:
            raise ValueError(
                f"{where} lies {gap:.3g} m off the die that the other blocks make. Mend its "
                "place, which is in metres, or remove the row if it is no block."
            )
