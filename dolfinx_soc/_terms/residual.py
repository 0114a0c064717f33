"""A nonlinear residual F(u; v), written as a(u, v) - L(v) with coefficients that hold u.

The *secant* form a takes the place of one factor u, or of one of its derivatives, in each product
that has one. For k(u)∇u·∇v that is k(u)∇w·∇v, and for u⁴v it is u³wv. Only k or u³ is then
interpolated, and what multiplies it stays exact.
"""

from functools import reduce, singledispatchmethod
from operator import add
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives

from dolfinx_soc._fine import assemble_full
from dolfinx_soc._host import Compiler
from dolfinx_soc._support import agreed, allreduce, petsc
from dolfinx_soc._terms.coefficients import Coefficients
from dolfinx_soc._terms.rewriting import scalar_integrals, with_degrees

_ZERO = classes.Zero()


class Residual(NamedTuple):
    """F, whose derivative has a positive diagonal, and the forms that are derived from it.

    Attributes:
        form: F = secant(u, v) + source(v) - load(v).
        secant: The bilinear form a, which holds u.
        source: A linear form of whatever else holds u.
        load: A linear form without u. Any of these three may be empty.
        jacobian: The derivative of F.
        frozen: A function that stands for one fixed solution.
    """

    form: ufl.Form
    secant: ufl.Form
    source: ufl.Form
    load: ufl.Form
    jacobian: ufl.Form
    frozen: fem.Function

    def is_linear_in(self, u: fem.Function) -> bool:
        """Whether F is affine in its unknown."""
        return self.source.empty() and all(f is not u for f in self.secant.coefficients())


def jacobian_of(F: ufl.Form, u: fem.Function) -> ufl.Form:
    """The derivative of a residual by its unknown."""
    return expand_derivatives(ufl.derivative(F, u, ufl.TrialFunction(u.function_space)))


def split_residual(F: ufl.Form, coefficients: Coefficients, compiler: Compiler) -> Residual:
    """The parts of a residual in the coefficients' unknown, or of -F. It is collective."""
    u = coefficients.unknown
    assert u is not None
    comm = coefficients.mesh.comm
    F = -F if _has_negative_diagonal(F, coefficients, compiler) else F
    with agreed(comm):
        splitter = _Splitter(u)
        pairs = [(x, splitter.parts(x.integrand())) for x in scalar_integrals(with_degrees(F))]
        secant, source, fixed = (
            ufl.Form([x.reconstruct(parts[i]) for x, parts in pairs if not _is_zero(parts[i])])
            for i in range(3)
        )
    load = fixed if fixed.empty() else -fixed
    return Residual(F, secant, source, load, jacobian_of(F, u), u.copy())


def _has_negative_diagonal(F: ufl.Form, coefficients: Coefficients, compiler: Compiler) -> bool:
    """Whether most of the derivative's has, at the first guess and the middle parameters."""
    u: Any = coefficients.unknown
    comm = coefficients.mesh.comm
    guess = u.x.array.copy()
    with coefficients.assign(coefficients.ranges.middle):
        u.x.array[:] = guess
        u.x.scatter_forward()
        try:
            matrix = assemble_full(petsc.lasting(comm), compiler(jacobian_of(F, u)))
        except ValueError as error:
            raise ValueError(f"{error} Is the first guess in `unknown` a fit one?") from None
    with petsc.destroying(matrix):
        return bool(allreduce(comm, np.sign(petsc.diagonal(matrix)).sum(keepdims=True))[0] < 0)


class _Summands(NamedTuple):
    """An expression as the sum of a linear part, one that depends on u otherwise, and the rest."""

    linear: Any = _ZERO  # in the trial function, which stands for u. Its coefficient may hold u.
    dependent: Any = _ZERO  # on u in any other way
    fixed: Any = _ZERO
    order: int = -1  # of the trial function's highest derivative
    is_affine: bool = True  # in u

    def each(self, operation: Any) -> "_Summands":
        """These parts, with a linear operation applied to each that is not zero."""
        linear, dependent, fixed = (x if _is_zero(x) else operation(x) for x in self[:3])
        return self._replace(linear=linear, dependent=dependent, fixed=fixed)


class _Splitter:
    """Splits scalar expressions, in which every operation on tensors is written out."""

    def __init__(self, u: fem.Function):
        self._u = u
        self._trial = ufl.TrialFunction(u.function_space)
        self._known: dict[Any, _Summands] = {}
        self._terminals: dict[Any, frozenset[Any]] = {}

    def parts(self, node: Any) -> _Summands:
        """An expression's linear, dependent and fixed parts."""
        if node not in self._known:
            self._known[node] = self._split(node) if self._has_u(node) else _Summands(fixed=node)
        return self._known[node]

    @singledispatchmethod
    def _split(self, node: Any) -> _Summands:
        return _Summands(dependent=node, is_affine=False)

    @_split.register(classes.Coefficient | classes.Indexed | classes.Grad)
    def _value(self, node: Any) -> _Summands:
        core = node
        order = 0
        while core.ufl_operands:
            order += isinstance(core, classes.Grad)
            core = core.ufl_operands[0]
        return _Summands(linear=ufl.replace(node, {self._u: self._trial}), order=order)

    @_split.register(classes.Restricted)
    def _restricted(self, node: Any) -> _Summands:
        return self.parts(node.ufl_operands[0]).each(type(node))

    @_split.register(classes.Sum)
    def _sum(self, node: Any) -> _Summands:
        return _total([self.parts(x) for x in node.ufl_operands])

    @_split.register(classes.Product)
    def _product(self, node: Any) -> _Summands:
        coefficient, carrier = sorted(node.ufl_operands, key=self._fitness)
        return self._times(coefficient, carrier)

    @_split.register(classes.Division)
    def _division(self, node: Any) -> _Summands:
        numerator, denominator = node.ufl_operands
        return self._times(1 / denominator, numerator)

    @_split.register(classes.Power)
    def _power(self, node: Any) -> _Summands:
        base, exponent = node.ufl_operands
        if isinstance(exponent, classes.ScalarValue) and exponent.value() >= 1:
            return self._times(base ** (exponent.value() - 1), base)
        return _Summands(dependent=node, is_affine=False)

    @_split.register(classes.Conditional)
    def _conditional(self, node: Any) -> _Summands:
        test, *branches = node.ufl_operands
        gates = ufl.conditional(test, 1, 0), ufl.conditional(test, 0, 1)
        first, second = (self.parts(branch) for branch in branches)
        if _is_zero(first.linear) and _is_zero(second.linear):
            return _Summands(dependent=node, is_affine=False)
        return _total([self._times(*pair) for pair in zip(gates, branches, strict=True)])

    def _times(self, coefficient: Any, carrier: Any) -> _Summands:
        """A product, whose trial function is that of its second operand if that has one."""
        parts = self.parts(carrier)
        if not self._has_u(coefficient):
            return parts.each(lambda x: coefficient * x)
        varying = parts._replace(fixed=_ZERO, is_affine=False).each(lambda x: coefficient * x)
        if _is_zero(parts.fixed):
            return varying
        is_reciprocal = isinstance(coefficient, classes.Division) and self._has_u(
            coefficient.ufl_operands[1]
        )
        own = _Summands(dependent=coefficient) if is_reciprocal else self.parts(coefficient)
        return _total([varying, own.each(lambda x: parts.fixed * x)])

    def _fitness(self, node: Any) -> tuple[int, bool, bool]:
        """Which operand of a product gives the trial function: higher derivatives come first."""
        parts = self.parts(node)
        has_test = any(isinstance(x, ufl.Argument) for x in self._terminals_of(node))
        return parts.order, parts.is_affine, has_test

    def _has_u(self, node: Any) -> bool:
        return self._u in self._terminals_of(node)

    def _terminals_of(self, node: Any) -> frozenset[Any]:
        """The functions and the arguments in an expression."""
        if node not in self._terminals:
            own = [node] * isinstance(node, classes.FormArgument)
            self._terminals[node] = frozenset(own).union(
                *map(self._terminals_of, node.ufl_operands)
            )
        return self._terminals[node]


def _total(summands: list[_Summands]) -> _Summands:
    linear, dependent, fixed, orders, are_affine = zip(*summands, strict=True)
    sums = (reduce(add, some) for some in (linear, dependent, fixed))
    return _Summands(*sums, max(orders), all(are_affine))  # type: ignore[call-arg]


def _is_zero(expression: Any) -> bool:
    return isinstance(expression, classes.Zero)
