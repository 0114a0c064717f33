"""Outputs that are written in the solution u, as y(u) = y₀ + l(u) + q(u, u)."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from dolfinx_soc._terms.parameters import holds


class Functional(NamedTuple):
    """The parts of an output, which are to be assembled while u is zero. Any may be empty."""

    constant: ufl.Form  # y₀ times the first component of the test function
    linear: ufl.Form
    quadratic: ufl.Form


def is_functional(output: Any) -> bool:
    """Whether an output is a UFL form that has integrals, and no argument."""
    return isinstance(output, ufl.Form) and not output.empty() and not output.arguments()


def split_functional(output: ufl.Form, unknown: fem.Function | None, noun: str) -> Functional:
    """The parts of a form with no argument, which messages call by a noun."""
    if unknown is None:
        raise ValueError(
            f"The {noun} is not a linear form. Write it with one test function, or pass the "
            "Function that stands for the solution as `unknown`."
        )
    V = unknown.function_space
    test = ufl.TestFunction(V)
    output = _with_degrees(output)
    linear = expand_derivatives(ufl.derivative(output, unknown, test))
    quadratic = linear
    if not linear.empty():
        quadratic = expand_derivatives(ufl.derivative(0.5 * linear, unknown, ufl.TrialFunction(V)))
    if holds(quadratic, unknown) or (quadratic.empty() and holds(linear, unknown)):
        raise ValueError(
            f"The {noun} is neither affine nor quadratic in `unknown`. Write a square as a "
            "product, and take any root or ratio of the model's outputs afterwards."
        )
    first = test[next(np.ndindex(test.ufl_shape))] if test.ufl_shape else test
    integrals = [
        x.reconstruct(
            x.integrand() * (first("+") if x.integral_type() == "interior_facet" else first)
        )
        for x in output.integrals()
    ]
    return Functional(ufl.Form(integrals), linear, quadratic)


def _with_degrees(form: ufl.Form) -> ufl.Form:
    """The form with its degrees of quadrature written out, so that its parts keep them."""
    lowered = expand_derivatives(form)
    integrals = []
    for integral in form.integrals():
        alike = (x for x in lowered.integrals_by_type(integral.integral_type()) if not x.metadata())
        degree = max((estimate_total_polynomial_degree(x.integrand()) for x in alike), default=0)
        integrals.append(
            integral.reconstruct(metadata=integral.metadata() or {"quadrature_degree": degree})
        )
    return ufl.Form(integrals)
