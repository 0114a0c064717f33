"""*Formulas*: functions of the parameters alone, such as the factors of a form's terms.

A formula is a tree, ``(operation, *operands)``, whose leaves are ``("number", value)`` and
``("variable", index)``, or ``("place", index)`` for what is on a tape already. A model holds
all of its formulas as one `Tape`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_soc._evaluation import OPERATIONS, Tape, reading_matrix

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
        self.num_parameters = num_parameters
        self._nodes: dict[tuple[Any, ...], int] = {
            ("variable", i): i for i in range(num_parameters)
        }

    def record(self, formula: Formula, parameters: Sequence[int] | np.ndarray = ()) -> int:
        """The place of a formula whose variables stand for some of the parameters."""
        operation, *operands = formula
        if operation == "variable":
            return int(parameters[operands[0]])
        if operation == "place":
            return operands[0]
        if operation != "number":
            operands = [self.record(operand, parameters) for operand in operands]
        return self._nodes.setdefault((operation, *operands), len(self._nodes))

    def shorten(self, formula: Formula) -> Formula:
        """A number as it is, and any other formula without variables as its place."""
        return formula if formula[0] == "number" else ("place", self.record(formula))

    def new_parameter(self) -> int:
        """The place of one more parameter."""
        self.num_parameters += 1
        return self._nodes.setdefault(("variable", self.num_parameters - 1), len(self._nodes))

    def reading(self, parameters: np.ndarray, weights: np.ndarray) -> int:
        """The place of a weighted sum of some parameters."""
        if weights.tolist() == [1]:
            return int(parameters[0])
        node = "reading", tuple(parameters.tolist()), tuple(weights.tolist())
        return self._nodes.setdefault(node, len(self._nodes))

    def finish(self) -> tuple[Tape, np.ndarray]:
        """The tape, and the final place for each that has been given out."""
        nodes = list(self._nodes)
        kinds = [{"variable": 0, "number": 1, "reading": 2}.get(node[0], 3) for node in nodes]
        places = np.argsort(np.argsort(kinds, kind="stable")).astype(np.int32)
        numbers = np.array([node[1] for node in nodes if node[0] == "number"], float)
        sums = [node[1:] for node in nodes if node[0] == "reading"]
        rows = np.arange(len(sums)).repeat([len(parameters) for parameters, _ in sums])
        parameters, weights = (np.array([x for own in sums for x in own[i]]) for i in (0, 1))
        shape = len(sums), self.num_parameters
        readings = reading_matrix(rows, parameters.astype(int), weights, shape)
        steps = [(_CODES[n[0]], places[n[1]], places[n[-1]]) for n in nodes if n[0] in _CODES]
        table = np.array(steps, np.int32).reshape(-1, 3)
        return Tape(self.num_parameters, numbers, readings, table), places
