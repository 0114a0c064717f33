"""Outputs that are written in the solution u, as y(u) = y₀ + l(u) + q(u, u)."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from dolfinx_soc._terms.parameters import holds
from dolfinx_soc._terms.rewriting import with_degrees


class Functional(NamedTuple):
    """The parts of an output, which are to be assembled while u is zero. Any may be empty."""

    constant: ufl.Form  # y₀ times the first component of the test function
    linear: ufl.Form
    quadratic: ufl.Form


def is_functional(output: Any) -> bool:
    """Whether an output is a UFL form that has integrals, and no argument."""
    return isinstance(output, ufl.Form) and not output.empty() and not output.arguments()


def split_functional(
    output: ufl.Form, unknown: fem.Function | None, noun: str
) -> Functional | None:
    """The parts of a form with no argument, or None if it is neither affine nor quadratic."""
    if unknown is None:
        raise ValueError(
            f"The {noun} is not a linear form. Write it with one test function, or pass the "
            "Function that stands for the solution as `unknown`."
        )
    V = unknown.function_space
    test = ufl.TestFunction(V)
    output = with_degrees(output)
    linear = expand_derivatives(ufl.derivative(output, unknown, test))
    quadratic = linear
    if not linear.empty():
        quadratic = expand_derivatives(ufl.derivative(0.5 * linear, unknown, ufl.TrialFunction(V)))
    if holds(quadratic, unknown) or (quadratic.empty() and holds(linear, unknown)):
        return None
    first = test[next(np.ndindex(test.ufl_shape))] if test.ufl_shape else test
    integrals = [
        x.reconstruct(
            x.integrand() * (first("+") if x.integral_type() == "interior_facet" else first)
        )
        for x in output.integrals()
    ]
    return Functional(ufl.Form(integrals), linear, quadratic)
