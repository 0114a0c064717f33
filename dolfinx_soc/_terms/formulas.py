"""*Formulas*: functions of the parameters alone, such as the factors of a form's terms.

A formula is a tree, ``(operation, *operands)``, whose leaves are ``("number", value)`` and
``("variable", index)``. A model holds all of its formulas as one `Tape`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_soc._evaluation import OPERATIONS, Tape

Formula = tuple[Any, ...]
ZERO: Formula = ("number", 0.0)
ONE: Formula = ("number", 1.0)

_CODES = {name: code for code, name in enumerate(OPERATIONS)}


def combine(operation: str, *operands: Formula) -> Formula:
    """An operation on formulas. One on numbers is carried out."""
    if all(operand[0] == "number" for operand in operands):
        with np.errstate(all="ignore"):
            return "number", float(OPERATIONS[operation](*(np.float64(x) for _, x in operands)))
    if operation == "multiply" and operands[0] == ONE:
        return operands[1]
    if operation in ("multiply", "divide") and operands[1] == ONE:
        return operands[0]
    return operation, *operands


def evaluate(formula: Formula, variables: np.ndarray) -> np.ndarray:
    """A formula's value for each row of variables."""
    operation, *operands = formula
    if operation == "number":
        return np.full(len(variables), operands[0])
    if operation == "variable":
        return variables[:, operands[0]]
    with np.errstate(all="ignore"):
        return OPERATIONS[operation](*(evaluate(operand, variables) for operand in operands))


def variables_of(formula: Formula) -> set[int]:
    """The variables that a formula reads."""
    operation, *operands = formula
    if operation in ("number", "variable"):
        return set(operands) if operation == "variable" else set()
    return set().union(*map(variables_of, operands))


class Recorder:
    """Makes a tape. Places on it are final only once `finish` has renumbered them."""

    def __init__(self, num_parameters: int):
        self._num_parameters = num_parameters
        self._nodes: dict[tuple[Any, ...], int] = {
            ("variable", i): i for i in range(num_parameters)
        }

    def record(self, formula: Formula, parameters: Sequence[int] | np.ndarray = ()) -> int:
        """The place of a formula whose variables stand for some of the parameters."""
        operation, *operands = formula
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
        arrays = np.array(numbers, float), np.array(steps, np.int32).reshape(-1, 3)
        return Tape(self._num_parameters, *arrays), places
