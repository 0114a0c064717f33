"""Finding factors f such that a form is Σ f(μ) × (a form without parameters).

The factors of an expression follow from those of its operands: a sum has those of both, and a
product has their products. Only their span matters, so a factor is dropped if its values at some
trial points are a combination of the others'. Those points lie in every branch of every condition.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce, singledispatchmethod
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_soc._terms.box import Box
from dolfinx_soc._terms.formulas import ONE, ZERO, Formula, combine, evaluate
from dolfinx_soc._terms.landmarks import find_landmarks
from dolfinx_soc._terms.translation import negation, on_formulas

#: The random points that tell factors apart, for each variable and for each landmark.
_POINTS_EACH = 4
#: The number of further random points, whatever the variables.
_SPARE_POINTS = 200
#: Those points come within so many decades of a landmark. Nearer, rounding would mislead.
_DECADES = 6
#: A factor is a combination of others if they leave this share of its values.
_DEPENDENT = 1e-9
#: A number below this, in a sum, is taken for a guard against 0 / 0. The terms' check has the last
#: word on that.
_GUARD = 1e-25


class NotSeparableError(ValueError):
    """An integral is no sum of products. Most such integrals are then interpolated."""


class _Dependence(NamedTuple):
    """How an expression depends on the parameters."""

    factors: list[Formula]
    is_uniform: bool  # whether it is its one factor, everywhere
    summand: Formula | None  # if it is this plus what has no parameter

    @classmethod
    def uniform(cls, factor: Formula) -> "_Dependence":
        return cls([factor], True, ZERO if factor[0] == "number" else factor)

    @property
    def is_fixed(self) -> bool:
        return self.summand == ZERO

    @property
    def is_guard(self) -> bool:
        return self.is_uniform and self.is_fixed and abs(self.factors[0][1]) < _GUARD


_FIXED = _Dependence([ONE], False, ZERO)


class Separator:
    """Separates a sum of integrals.

    Args:
        integrals: As `scalar_integrals` gives them.
        variables: For each coefficient that is a parameter, its first variable.
        box: The variables' ranges.
        names: For those coefficients, in messages.
        noun: For the form, in messages.

    Attributes:
        box: That box, with the landmarks of the integrals' formulas.
    """

    def __init__(
        self,
        integrals: Sequence[ufl.Integral],
        variables: Mapping[Any, int],
        box: Box,
        names: Mapping[Any, str],
        noun: str,
    ):
        self._integrands = [integral.integrand() for integral in integrals]
        self._variables = variables
        self._names = names
        self._noun = noun
        self._values: dict[Formula, np.ndarray] = {}
        self._formulas = self._find_formulas()
        self.box, witnesses = find_landmarks(self._formulas.values(), box)
        self._points = np.vstack([_trial_points(self.box), *witnesses])

    def factors(self) -> list[Formula]:
        """Independent factors for the sum.

        Raises:
            NotSeparableError: If there are none.
        """
        for node in _nodes(self._integrands):
            if isinstance(node, classes.Restricted) and self._has_regions(node):
                raise self._refusal(node, "On a facet between two regions it has two values")
        parts = {node: _Dependence.uniform(formula) for node, formula in self._formulas.items()}
        for node in _nodes(self._integrands):
            if node not in parts:
                parts[node] = self._split(node, [parts[operand] for operand in node.ufl_operands])
        return self._independent([f for node in self._integrands for f in parts[node].factors])

    def interpolation(self, factors: Sequence[Formula]) -> tuple[np.ndarray, np.ndarray]:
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

    def _find_formulas(self) -> dict[Any, Formula]:
        """The expressions that are the same everywhere in space, as formulas, operands first."""
        formulas: dict[Any, Formula] = {}
        for node in _nodes(self._integrands):
            formula = self._leaf(node)
            if not formula and node.ufl_operands and all(x in formulas for x in node.ufl_operands):
                formula = on_formulas(node, [formulas[operand] for operand in node.ufl_operands])
            if formula:
                formulas[node] = formula
        return formulas

    def _leaf(self, node: Any) -> Formula | None:
        index = 0
        if isinstance(node, classes.Indexed) and isinstance(node.ufl_operands[0], ufl.Constant):
            node, indices = node.ufl_operands
            index = int(np.ravel_multi_index([int(i) for i in indices], node.ufl_shape))
        if node in self._variables:
            return "variable", self._variables[node] + index
        if isinstance(node, ufl.Constant):
            return "number", float(node.value.flat[index])
        is_number = isinstance(node, classes.ScalarValue | classes.Zero) and not node.ufl_shape
        return ("number", float(node)) if is_number else None

    def _split(self, node: Any, operands: list[_Dependence]) -> _Dependence:
        """How an expression that varies in space depends on the parameters."""
        if isinstance(node, classes.Restricted):
            return operands[0]
        if all(part.is_fixed for part in operands):
            return _FIXED
        if (factors := self._factors_of(node, operands)) is None:
            raise self._refusal(node, "It mixes a parameter with what varies in space")
        return _Dependence(self._independent(factors), False, _summand(node, operands))

    @singledispatchmethod
    def _factors_of(self, node: Any, operands: list[_Dependence]) -> list[Formula] | None:
        """The factors of an expression that varies in space and with the parameters, or None."""
        return None

    @_factors_of.register(classes.Sum)
    def _of_sum(self, _: Any, operands: list[_Dependence]) -> list[Formula]:
        return [f for part in operands if not part.is_guard for f in part.factors]

    @_factors_of.register(classes.Product)
    def _of_product(self, _: Any, operands: list[_Dependence]) -> list[Formula]:
        return _products(*(part.factors for part in operands))

    @_factors_of.register(classes.Division)
    def _of_quotient(self, _: Any, operands: list[_Dependence]) -> list[Formula] | None:
        numerators, denominators = (part.factors for part in operands)
        if len(denominators) > 1:
            return None
        return [combine("divide", factor, denominators[0]) for factor in numerators]

    @_factors_of.register(classes.Exp)
    def _of_exponential(self, _: Any, operands: list[_Dependence]) -> list[Formula] | None:
        summand = operands[0].summand
        return [combine("exp", summand)] if summand else None

    @_factors_of.register(classes.Conditional)
    def _of_conditional(self, _: Any, operands: list[_Dependence]) -> list[Formula]:
        test, *branches = operands
        if not test.is_uniform:
            return [f for branch in branches for f in branch.factors]
        gates = zip((test.factors[0], negation(test.factors[0])), branches, strict=True)
        return [combine("where", gate, f) for gate, branch in gates for f in branch.factors]

    @_factors_of.register(classes.Abs)
    def _of_size(self, _: Any, operands: list[_Dependence]) -> list[Formula] | None:
        factor = self._common_factor(operands)
        return [combine("abs", factor)] if factor else None

    @_factors_of.register(classes.Sqrt)
    def _of_root(self, _: Any, operands: list[_Dependence]) -> list[Formula] | None:
        factor = self._common_factor(operands)
        return [combine("sqrt", combine("abs", factor))] if factor else None

    @_factors_of.register(classes.Ln)
    def _of_logarithm(self, _: Any, operands: list[_Dependence]) -> list[Formula] | None:
        factor = self._common_factor(operands)
        return [ONE, combine("ln", combine("abs", factor))] if factor else None

    @_factors_of.register(classes.MinValue | classes.MaxValue | classes.Condition)
    def _of_comparison(self, node: Any, operands: list[_Dependence]) -> list[Formula] | None:
        """A positive factor of both sides changes nothing about which of them is larger."""
        factor = self._common_factor(operands)
        if factor is None or not (self._values_of(factor) > 0).all():
            return None
        return [ONE] if isinstance(node, classes.Condition) else [factor]

    def _common_factor(self, operands: list[_Dependence]) -> Formula | None:
        """The one factor of which all the operands are multiples, if there is one."""
        common = self._independent([f for part in operands for f in part.factors])
        return common[0] if len(common) == 1 else None

    @_factors_of.register(classes.Power)
    def _of_power(self, _: Any, operands: list[_Dependence]) -> list[Formula] | None:
        base, exponent = operands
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

    def _independent(self, factors: list[Formula]) -> list[Formula]:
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
                f"The {self._noun} has {len(kept)} or more terms that depend on the parameters "
                "in different ways. Give it fewer products of sums of them."
            )
        return kept or [ONE]

    def _values_of(self, factor: Formula) -> np.ndarray:
        if factor not in self._values:
            self._values[factor] = evaluate(factor, self._points)
        if not np.isfinite(self._values[factor]).all():
            raise ValueError(
                f"The {self._noun} is not finite for some parameters within their ranges. Look "
                "for a division by zero, or a root of a negative number, and narrow the ranges."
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
        return NotSeparableError(
            f"The expression {text:.200} does not separate. {cause}. Write the {self._noun} as a "
            "sum of products, each of a function of the parameters alone and a part without them."
        )


def _nodes(expressions: Iterable[Any]) -> list[Any]:
    """The distinct nodes of some expressions, operands first."""
    return list(dict.fromkeys(node for x in expressions for node in unique_post_traversal(x)))


def _trial_points(box: Box) -> np.ndarray:
    """All variables low, then each alone high, then all high, and then random ones.

    From the first, an affine form's terms come with no cancellation, however wide the ranges are.
    """
    count = len(box.low)
    is_high = np.vstack([np.zeros(count), np.eye(count), np.ones(count)]) > 0
    num_random = _SPARE_POINTS + _POINTS_EACH * (count + sum(map(len, box.landmarks)))
    random = box.scatter(np.random.default_rng(0), num_random, _DECADES)
    return np.vstack([np.where(is_high, box.high, box.low), random])


def _summand(node: Any, operands: list[_Dependence]) -> Formula | None:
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


def _products(first: list[Formula], second: list[Formula]) -> list[Formula]:
    def drop_number(factor: Formula) -> Formula:
        return ONE if factor[0] == "number" else factor

    return [combine("multiply", drop_number(f), drop_number(g)) for f, g in product(first, second)]


def _typical(table: np.ndarray) -> np.ndarray:
    """The geometric mean of each column's sizes, without its zeros."""
    is_zero = table == 0
    logarithms = np.log(np.where(is_zero, 1, np.abs(table)))
    return np.exp(logarithms.sum(axis=0) / np.maximum((~is_zero).sum(axis=0), 1))


def _by_rows(table: np.ndarray) -> np.ndarray:
    """A table with each row's largest entry as 1, so that small parameters count too."""
    return table / np.maximum(np.abs(table).max(axis=1, keepdims=True), 1e-300)
