"""UFL's operations on scalars, as operations on formulas."""

from typing import Any

from ufl import classes

from dolfinx_soc._terms.formulas import Formula, combine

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


def on_formulas(node: Any, operands: list[Formula]) -> Formula | None:
    """A UFL node's operation on formulas for its operands, if a tape has it."""
    if isinstance(node, classes.Restricted):
        return operands[0]
    if type(node) in _OPERATIONS:
        return combine(_OPERATIONS[type(node)], *operands)
    if isinstance(node, classes.MathFunction):
        return combine(type(node).__name__.lower(), *operands)
    if isinstance(node, classes.Conditional):
        test, first, second = operands
        return combine(
            "add", combine("where", test, first), combine("where", negation(test), second)
        )
    if isinstance(node, classes.NotCondition):
        return negation(operands[0])
    if not isinstance(node, classes.Condition):
        return None
    below = combine("less", *operands)
    above = combine("less", *operands[::-1])
    differs = combine("add", below, above)
    return {
        classes.GT: above,
        classes.LE: negation(above),
        classes.GE: negation(below),
        classes.NE: differs,
        classes.EQ: negation(differs),
    }[type(node)]


def negation(test: Formula) -> Formula:
    """1 where a test is 0, and 0 where it is 1."""
    return combine("less", test, ("number", 0.5))
