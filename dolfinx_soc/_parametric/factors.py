"""*Factors*: the functions of the parameters alone by which a form's terms are multiplied.

A factor is a tree, ``(operation, *operands)``, whose leaves are ``("number", value)`` and
``("variable", index)``. A model holds all of its factors as one *tape* of steps, which C runs.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf

Factor = tuple[Any, ...]
ZERO: Factor = ("number", 0.0)
ONE: Factor = ("number", 1.0)

#: In the order of their numbers, in C and in files.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "multiply": np.multiply,
    "divide": np.divide,
    "power": np.power,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "atan2": np.arctan2,
    "less": lambda x, y: 1.0 * (x < y),
    "where": lambda condition, x: np.where(condition, x, 0.0),
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "ln": np.log,
    "cos": np.cos,
    "sin": np.sin,
    "tan": np.tan,
    "cosh": np.cosh,
    "sinh": np.sinh,
    "tanh": np.tanh,
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
    "erf": erf,
}
_CODES = {name: code for code, name in enumerate(OPERATIONS)}


def combine(operation: str, *operands: Factor) -> Factor:
    """An operation on factors. One on numbers is carried out."""
    if all(operand[0] == "number" for operand in operands):
        with np.errstate(all="ignore"):
            return "number", float(OPERATIONS[operation](*(np.float64(x) for _, x in operands)))
    if operation == "multiply" and operands[0] == ONE:
        return operands[1]
    if operation in ("multiply", "divide") and operands[1] == ONE:
        return operands[0]
    return operation, *operands


def evaluate(factor: Factor, variables: np.ndarray) -> np.ndarray:
    """A factor's value for each row of variables."""
    operation, *operands = factor
    if operation == "number":
        return np.full(len(variables), operands[0])
    if operation == "variable":
        return variables[:, operands[0]]
    with np.errstate(all="ignore"):
        return OPERATIONS[operation](*(evaluate(operand, variables) for operand in operands))


class Tape(NamedTuple):
    """A list of values: the parameters, some numbers, and the results of steps on earlier ones."""

    numbers: np.ndarray
    steps: np.ndarray  # a row for each: its operation, and the places of two operands


class Recorder:
    """Makes a tape. Places on it are final only once `finish` has renumbered them."""

    def __init__(self, num_parameters: int):
        self._nodes: dict[tuple[Any, ...], int] = {
            ("variable", i): i for i in range(num_parameters)
        }

    def record(self, factor: Factor, parameters: Sequence[int] | np.ndarray = ()) -> int:
        """The place of a factor whose variables stand for some of the parameters."""
        operation, *operands = factor
        if operation == "variable":
            return int(parameters[operands[0]])
        if operation != "number":
            operands = [self.record(operand, parameters) for operand in operands]
        return self._nodes.setdefault((operation, *operands), len(self._nodes))

    def finish(self) -> tuple[Tape, np.ndarray]:
        """The tape, and the final place for each that `record` has given."""
        nodes = list(self._nodes)
        kinds = [{"variable": 0, "number": 1}.get(node[0], 2) for node in nodes]
        places = np.argsort(np.argsort(kinds, kind="stable")).astype(np.int32)
        numbers = [node[1] for node in nodes if node[0] == "number"]
        steps = [(_CODES[n[0]], places[n[1]], places[n[-1]]) for n in nodes if n[0] in _CODES]
        return Tape(np.array(numbers, float), np.array(steps, np.int32).reshape(-1, 3)), places
