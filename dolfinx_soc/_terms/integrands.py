"""An integrand at points: the *coefficients* of its products of trial and test functions.

For k(x, μ) ∇u·∇v they are k, once for each axis. Each is computed from *leaves*: the components of
the form's functions, constants and geometry, and of their derivatives. The steps from the leaves to
the coefficients are a `Tape`, whose parameters are the leaves.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes

from dolfinx_soc._evaluation import OPERATIONS
from dolfinx_soc._host import elements
from dolfinx_soc._terms.formulas import ONE, ZERO, Formula, Recorder, combine
from dolfinx_soc._terms.translation import negation, on_formulas

_NAMES = list(OPERATIONS)
_WRAPPERS = classes.Indexed, classes.Grad, classes.Restricted


class Leaf(NamedTuple):
    """A scalar that is affine in the parameters."""

    expression: Any
    side: int  # of an interior facet, or 0


class _Shape(NamedTuple):
    """A component of a derivative of the trial or the test function."""

    number: int  # of the argument
    order: int
    field: int  # of a mixed element
    indices: tuple[int, ...]
    side: int


#: For each product of shapes, what multiplies it.
_Polynomial = dict[tuple[_Shape, ...], Formula]


class Integrand:
    """A scalar expression in which every operation on tensors is written out.

    Attributes:
        leaves: In the order of the tape's parameters.
        groups: The places of the coefficients that have the same units, since they multiply as
            many derivatives of the same fields. Those of the highest derivatives come first.
    """

    def __init__(self, expression: Any):
        self._recorder = Recorder(0)
        self._leaves: dict[Leaf, int] = {}
        self._known: dict[tuple[Any, int], _Polynomial] = {}
        groups = defaultdict(set)
        for shapes, formula in self._expand(expression, 0).items():
            if formula != ZERO:
                key = tuple(sorted((-shape.order, shape.field) for shape in shapes))
                groups[key].add(self._recorder.record(formula))
        self._tape, places = self._recorder.finish()
        self.leaves = list(self._leaves)
        self.groups = [np.sort(places[list(groups[key])]) for key in sorted(groups)]

    def evaluate(self, leaves: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Each group as (samples, coefficients, points), from leaves as (samples or 1, points)."""
        values: list[Any] = [*leaves, *self._tape.numbers]
        with np.errstate(all="ignore"):
            for code, first, second in self._tape.steps.tolist():
                operands = (values[first], values[second])[: _num_operands(code)]
                values.append(OPERATIONS[_NAMES[code]](*operands))
        shape = np.broadcast_shapes((1, 1), *(leaf.shape for leaf in leaves))
        return [np.stack([np.broadcast_to(values[i], shape) for i in g], 1) for g in self.groups]

    def record(self, place: int, leaf: Callable[[int], Formula], recorder: Recorder) -> int:
        """Put a coefficient at one point on another tape, given the formula of each leaf there."""
        tape = self._tape
        first_step = tape.size - len(tape.steps)
        needed = {place}
        for i in range(place, first_step - 1, -1):
            if i in needed:
                needed.update(tape.steps[i - first_step, 1:].tolist())
        formulas: dict[int, Formula] = {}
        for i in sorted(needed):
            if i < tape.num_parameters:
                formulas[i] = leaf(i)
            elif i < first_step:
                formulas[i] = "number", float(tape.numbers[i - tape.num_parameters])
            else:
                code, *operands = tape.steps[i - first_step].tolist()
                arguments = (formulas[j] for j in operands[: _num_operands(code)])
                formulas[i] = recorder.shorten(_simplified(_NAMES[code], *arguments))
        return recorder.record(formulas[place])

    def _expand(self, node: Any, side: int) -> _Polynomial:
        if (node, side) not in self._known:
            found = self._terminal(node, side) or self._operation(node, side)
            self._known[node, side] = {key: self._recorder.shorten(x) for key, x in found.items()}
        return self._known[node, side]

    def _terminal(self, node: Any, side: int) -> _Polynomial | None:
        """A number, a shape or a leaf, if the node is one."""
        if isinstance(node, classes.ScalarValue | classes.Zero):
            return {(): ("number", float(node))}
        core = node
        wrappers = []
        while isinstance(core, _WRAPPERS):
            wrappers.append(core)
            core = core.ufl_operands[0]
        if core.ufl_operands and not isinstance(core, classes.BesselFunction):
            return None
        bare = core
        indices: tuple[int, ...] = ()
        for wrapper in reversed(wrappers):
            if isinstance(wrapper, classes.Restricted):
                side = int(wrapper.side() == "-")
            else:
                bare = type(wrapper)(bare, *wrapper.ufl_operands[1:])
            if isinstance(wrapper, classes.Indexed):
                indices = tuple(map(int, wrapper.ufl_operands[1]))
        if isinstance(core, ufl.Argument):
            order = sum(isinstance(wrapper, classes.Grad) for wrapper in wrappers)
            return {(_Shape(core.number(), order, _field(core, indices), indices, side),): ONE}
        if isinstance(core, classes.ScalarValue | classes.Zero):
            return {(): ("number", float(core))}
        if (leaf := Leaf(bare, side)) not in self._leaves:
            self._leaves[leaf] = self._recorder.new_parameter()
        return {(): ("place", self._leaves[leaf])}

    def _operation(self, node: Any, side: int) -> _Polynomial:
        if isinstance(node, classes.Restricted):
            return self._expand(node.ufl_operands[0], int(node.side() == "-"))
        operands = [self._expand(operand, side) for operand in node.ufl_operands]
        if all(set(operand) == {()} for operand in operands):
            formula = on_formulas(node, [operand[()] for operand in operands])
            assert formula is not None
            return {(): formula}
        first, *others = operands
        if isinstance(node, classes.Division):
            return {key: combine("divide", x, others[0][()]) for key, x in first.items()}
        if isinstance(node, classes.Product):
            terms = [
                (tuple(sorted(left + right)), _simplified("multiply", x, y))
                for (left, x), (right, y) in product(first.items(), others[0].items())
            ]
        elif isinstance(node, classes.Conditional):
            tests = first[()], negation(first[()])
            terms = [
                (key, _simplified("where", test, x))
                for test, branch in zip(tests, others, strict=True)
                for key, x in branch.items()
            ]
        else:
            assert isinstance(node, classes.Sum)
            terms = [*first.items(), *others[0].items()]
        total: _Polynomial = {}
        for key, formula in terms:
            total[key] = _simplified("add", total.get(key, ZERO), formula)
        return total


def _num_operands(code: int) -> int:
    return 2 if code <= _NAMES.index("where") else 1


def _simplified(operation: str, *operands: Formula) -> Formula:
    """An operation on formulas, without what a known zero or a known test settles."""
    first = operands[0]
    last = operands[-1]
    if operation == "add" and ZERO in operands:
        return last if first == ZERO else first
    if operation in ("multiply", "where") and ZERO in operands:
        return ZERO
    if operation == "where" and first[0] == "number":
        return last
    return combine(operation, *operands)


def _field(argument: Any, indices: tuple[int, ...]) -> int:
    """Which of a mixed element's fields a component belongs to."""
    element = argument.ufl_element()
    if not element.is_mixed:
        return 0
    ends = np.cumsum([np.prod(leaf.reference_value_shape) for leaf in elements.leaves(element)])
    return int(np.searchsorted(ends, indices[0], side="right"))
