"""Finding factors f such that a form is Σ f(μ) × (a form without parameters).

The factors of an expression follow from those of its operands: a sum has those of both, and a
product has their products. Only their span matters, so a factor whose values at some random
parameters are a combination of the others' is dropped.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_soc._parametric.factors import ONE, ZERO, Factor, combine, evaluate

#: A factor is a combination of others if they leave this share of its values.
_DEPENDENT = 1e-9
#: A number below this, in a sum, is taken for a guard against 0 / 0. The terms' check has the last
#: word on that.
_GUARD = 1e-25
_OPERATIONS = {
    classes.Sum: "add",
    classes.Product: "multiply",
    classes.Division: "divide",
    classes.Power: "power",
    classes.MinValue: "minimum",
    classes.MaxValue: "maximum",
    classes.Atan2: "atan2",
    classes.Abs: "abs",
    classes.LT: "less",
    classes.AndCondition: "multiply",
    classes.OrCondition: "maximum",
}
#: These leave the value of their first operand as it is.
_WRAPPERS = (classes.Restricted, classes.Variable)


class _Parts(NamedTuple):
    """How an expression depends on the parameters."""

    factors: list[Factor]
    is_uniform: bool  # whether it is its one factor, everywhere
    summand: Factor | None  # if it is this plus what has no parameter

    @classmethod
    def uniform(cls, factor: Factor) -> "_Parts":
        return cls([factor], True, ZERO if factor[0] == "number" else factor)

    @property
    def is_fixed(self) -> bool:
        return self.summand == ZERO

    @property
    def is_guard(self) -> bool:
        return self.is_uniform and self.is_fixed and abs(self.factors[0][1]) < _GUARD


_FIXED = _Parts([ONE], False, ZERO)


def scalar_integrals(form: ufl.Form) -> Sequence[ufl.Integral]:
    """A form's integrals, with every operation on tensors written out."""
    lowered = remove_complex_nodes(expand_derivatives(apply_algebra_lowering(form)))
    return expand_indices(lowered).integrals()


class Separator:
    """Separates integrals.

    Args:
        variables: For each coefficient that is a parameter, its first variable.
        names: For those coefficients, in messages.
        points: Rows of values for the variables, more than there will be factors.
    """

    def __init__(self, variables: Mapping[Any, int], names: Mapping[Any, str], points: np.ndarray):
        self._variables = variables
        self._names = names
        self._points = points
        self._parts: dict[Any, _Parts] = {}
        self._values: dict[Factor, np.ndarray] = {}

    def factors(self, integrals: Iterable[ufl.Integral]) -> list[Factor]:
        """Independent factors for the sum of some `scalar_integrals`."""
        found: list[Factor] = []
        for integral in integrals:
            for node in unique_post_traversal(integral.integrand(), set(self._parts)):
                if node not in self._parts:
                    self._parts[node] = self._split(node)
            found += self._parts[integral.integrand()].factors
        return self._independent(found)

    def interpolation(self, factors: Sequence[Factor]) -> tuple[np.ndarray, np.ndarray]:
        """Points that tell the factors apart, and the weights of the form there in each term.

        Earlier points are preferred.
        """
        table = np.array([self._values_of(factor) for factor in factors]).T
        scales = _typical(table)
        left = _by_rows(table / scales)
        chosen = []
        for _ in factors:
            lengths = np.linalg.norm(left, axis=1)
            best = int(np.argmax(lengths >= lengths.max() / 10))
            chosen.append(best)
            left = left - np.outer(left @ left[best], left[best]) / lengths[best] ** 2
        return self._points[chosen], np.linalg.inv(table[chosen] / scales) / scales[:, None]

    def _split(self, node: Any) -> _Parts:
        if leaf := self._leaf(node):
            return leaf
        operands = [self._parts[operand] for operand in node.ufl_operands]
        if isinstance(node, _WRAPPERS):
            if isinstance(node, classes.Restricted) and self._has_regions(node):
                raise self._refusal(node, "On a facet between two regions it has two values")
            return operands[0]
        is_uniform = all(part.is_uniform for part in operands)
        if is_uniform and (factor := _uniform(node, [part.factors[0] for part in operands])):
            return _Parts.uniform(factor)
        if all(part.is_fixed for part in operands):
            return _FIXED
        if (factors := self._factors_of(node, operands)) is None:
            raise self._refusal(node, "It mixes a parameter with what varies in space")
        return _Parts(self._independent(factors), False, _summand(node, operands))

    def _leaf(self, node: Any) -> _Parts | None:
        terminal = node
        index = 0
        if isinstance(node, classes.Indexed) and isinstance(node.ufl_operands[0], ufl.Constant):
            terminal, indices = node.ufl_operands
            index = int(np.ravel_multi_index([int(i) for i in indices], terminal.ufl_shape))
        elif node.ufl_operands:
            return None
        if terminal in self._variables:
            return _Parts.uniform(("variable", self._variables[terminal] + index))
        if isinstance(terminal, ufl.Constant):
            return _Parts.uniform(("number", float(terminal.value.flat[index])))
        is_number = isinstance(node, classes.ScalarValue | classes.Zero) and not node.ufl_shape
        return _Parts.uniform(("number", float(node))) if is_number else _FIXED

    def _factors_of(self, node: Any, operands: list[_Parts]) -> list[Factor] | None:
        """Those of an expression that varies both in space and with the parameters."""
        first = operands[0]
        last = operands[-1]
        if isinstance(node, classes.Sum):
            return [f for part in operands if not part.is_guard for f in part.factors]
        if isinstance(node, classes.Product):
            return _products(first.factors, last.factors)
        if isinstance(node, classes.Division) and len(last.factors) == 1:
            return [combine("divide", factor, last.factors[0]) for factor in first.factors]
        if isinstance(node, classes.Power):
            return self._powers(first, last)
        if isinstance(node, classes.Exp) and first.summand:
            return [combine("exp", first.summand)]
        if isinstance(node, classes.Conditional):
            branches = [part.factors for part in operands[1:]]
            if first.is_uniform:
                tests = first.factors[0], _negation(first.factors[0])
                return [
                    combine("where", t, f)
                    for t, some in zip(tests, branches, strict=True)
                    for f in some
                ]
            return branches[0] + branches[1]
        # What is left holds for a multiple of one factor.
        common = self._independent([f for part in operands for f in part.factors])
        if len(common) != 1:
            return None
        size = combine("abs", common[0])
        if isinstance(node, classes.Abs):
            return [size]
        if isinstance(node, classes.Sqrt):
            return [combine("sqrt", size)]
        if isinstance(node, classes.Ln):
            return [ONE, combine("ln", size)]
        if (self._values_of(common[0]) > 0).all():
            if isinstance(node, classes.MinValue | classes.MaxValue):
                return common
            if isinstance(node, classes.Condition):
                return [ONE]
        return None

    def _powers(self, base: _Parts, exponent: _Parts) -> list[Factor] | None:
        if base.is_uniform and base.is_fixed and exponent.summand:
            return [combine("power", base.factors[0], exponent.summand)]
        if not (exponent.is_uniform and exponent.is_fixed):
            return None
        (_, power) = exponent.factors[0]
        if len(base.factors) == 1:
            factor = base.factors[0] if power % 1 == 0 else combine("abs", base.factors[0])
            return [combine("power", factor, exponent.factors[0])]
        if power % 1 or power < 0:
            return None
        repeated = [base.factors] * int(power)
        return reduce(lambda x, y: self._independent(_products(x, y)), repeated, [ONE])

    def _independent(self, factors: list[Factor]) -> list[Factor]:
        """The first of some factors that span them all."""
        factors = [ONE if f[0] == "number" else f for f in factors if f != ZERO]
        factors = list(dict.fromkeys(factors))
        if len(factors) < 2:
            return factors or [ONE]
        table = np.array([self._values_of(factor) for factor in factors]).T
        kept = []
        basis = np.empty((0, len(table)))
        for factor, values in zip(factors, _by_rows(table / _typical(table)).T, strict=True):
            left = values
            for _ in range(2):
                left = left - (basis @ left) @ basis
            if np.linalg.norm(left) > _DEPENDENT * np.linalg.norm(values):
                kept.append(factor)
                basis = np.vstack([basis, left / np.linalg.norm(left)])
        if len(kept) == len(table):
            raise ValueError(
                f"The form has {len(kept)} or more terms that depend on the parameters in "
                "different ways. Give it fewer products of sums of them."
            )
        return kept or [ONE]

    def _values_of(self, factor: Factor) -> np.ndarray:
        if factor not in self._values:
            self._values[factor] = evaluate(factor, self._points)
        if not np.isfinite(self._values[factor]).all():
            raise ValueError(
                "The form is not finite for some parameters within their ranges. Look for a "
                "division by zero, or a root of a negative number, and narrow the ranges."
            )
        return self._values[factor]

    def _has_regions(self, node: Any) -> bool:
        return any(
            isinstance(part, ufl.Coefficient) and part in self._variables
            for part in unique_post_traversal(node)
        )

    def _refusal(self, node: Any, cause: str) -> ValueError:
        text = str(node)
        for coefficient in sorted(self._names, key=lambda c: -len(str(c))):
            if any(part is coefficient for part in unique_post_traversal(node)):
                text = text.replace(str(coefficient), self._names[coefficient])
        return ValueError(
            f"The expression {text:.200} does not separate. {cause}. Write the form as a sum of "
            "products, each of a function of the parameters alone and a part without them."
        )


def _uniform(node: Any, operands: list[Factor]) -> Factor | None:
    """An operation on factors, if a tape has it."""
    if type(node) in _OPERATIONS:
        return combine(_OPERATIONS[type(node)], *operands)
    if isinstance(node, classes.MathFunction):
        return combine(type(node).__name__.lower(), *operands)
    if isinstance(node, classes.Conditional):
        test, first, second = operands
        return combine(
            "add", combine("where", test, first), combine("where", _negation(test), second)
        )
    if isinstance(node, classes.NotCondition):
        return _negation(operands[0])
    if not isinstance(node, classes.Condition):
        return None
    below = combine("less", *operands)
    above = combine("less", *operands[::-1])
    differs = combine("add", below, above)
    return {
        classes.GT: above,
        classes.LE: _negation(above),
        classes.GE: _negation(below),
        classes.NE: differs,
        classes.EQ: _negation(differs),
    }[type(node)]


def _summand(node: Any, operands: list[_Parts]) -> Factor | None:
    """What an expression has beyond a part without parameters, if that is uniform."""
    first = operands[0]
    last = operands[-1]
    if isinstance(node, classes.Condition):  # it separates only where they do not change it
        return ZERO
    if isinstance(node, classes.Sum) and first.summand and last.summand:
        summands = [part.summand for part in operands if part.summand and not part.is_fixed]
        return reduce(lambda x, y: combine("add", x, y), summands)
    if isinstance(node, classes.Product):
        for number, other in ((first, last), (last, first)):
            if number.is_uniform and number.is_fixed and other.summand:
                return combine("multiply", number.factors[0], other.summand)
    return None


def _products(first: list[Factor], second: list[Factor]) -> list[Factor]:
    def drop_number(factor: Factor) -> Factor:
        return ONE if factor[0] == "number" else factor

    return [combine("multiply", drop_number(f), drop_number(g)) for f, g in product(first, second)]


def _negation(test: Factor) -> Factor:
    return combine("less", test, ("number", 0.5))


def _typical(table: np.ndarray) -> np.ndarray:
    """The geometric mean of each column's sizes, without its zeros."""
    is_zero = table == 0
    logarithms = np.log(np.where(is_zero, 1, np.abs(table)))
    return np.exp(logarithms.sum(axis=0) / np.maximum((~is_zero).sum(axis=0), 1))


def _by_rows(table: np.ndarray) -> np.ndarray:
    """With each row's largest entry as 1, so that points with small parameters count too."""
    return table / np.maximum(np.abs(table).max(axis=1, keepdims=True), 1e-300)
