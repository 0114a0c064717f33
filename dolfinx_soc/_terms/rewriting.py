"""Forms that are derived from the user's by UFL's algorithms."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.algorithms.traversal import iter_expressions
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_soc._host import inspection

_DEGREE = "quadrature_degree"


def scalar_integrals(form: ufl.Form) -> Sequence[ufl.Integral]:
    """A form's integrals, with every operation on tensors written out."""
    return expand_indices(lower(form)).integrals()


def scalar_expression(expression: Any) -> Any:
    """An integrand, with every operation on tensors written out."""
    return expand_indices(lower(expression))


def with_degrees(form: ufl.Form, most: float = math.inf) -> ufl.Form:
    """The form with its degrees of quadrature written out, so that its parts keep them."""
    lowered = expand_derivatives(form)
    integrals = []
    for integral in form.integrals():
        alike = (x for x in lowered.integrals_by_type(integral.integral_type()) if not x.metadata())
        degree = max((estimate_total_polynomial_degree(x.integrand()) for x in alike), default=0)
        metadata = dict(integral.metadata() or {_DEGREE: degree})
        if metadata.get(_DEGREE, -1) > most:
            metadata[_DEGREE] = most
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)


def principal_order(a: ufl.Form) -> int:
    """The derivatives of each argument in a form's principal part.

    Without terms on interior facets that is at most one. Any more belong to a stabilisation.
    """
    order = inspection.half_order(a)
    return order if inspection.has_interior_facets(a) else min(order, 1)


def principal_form(a: ufl.Form) -> ufl.Form | None:
    """A form whose integrals over cells have only the highest derivatives of a's arguments.

    That is the operator's *principal part*. A constant has no energy in it, and neither has a
    penalty. The result is `a` itself where that will do, which spares compiling another form, and
    None if `a` has no derivatives.
    """
    if not (order := principal_order(a)):
        return None
    cells = ufl.Form(list(lower(a).integrals_by_type("cell")))
    mapping = {
        node: node if depth == order else classes.Zero(node.ufl_shape)
        for node in _nodes(cells)
        if (depth := _derivatives_of_argument(node)) is not None
    }
    principal = ufl.replace(cells, mapping)
    return a if principal.equals(cells) else principal


def lower(form: Any) -> Any:
    """A form or an expression in index notation, whose derivatives are only those of functions."""
    lowered = remove_complex_nodes(expand_derivatives(apply_algebra_lowering(form)))
    # UFL's expand_indices would take every component of a tensor variable for its first.
    while variables := [node for node in _nodes(lowered) if isinstance(node, classes.Variable)]:
        lowered = ufl.replace(lowered, {node: node.ufl_operands[0] for node in variables})
    return lowered


def _nodes(form: Any) -> Iterator[Any]:
    for expression in iter_expressions(form):
        yield from unique_post_traversal(expression)


def _derivatives_of_argument(node: Any) -> int | None:
    """How many gradients of a trial or test function a node is, if it is any."""
    depth = 0
    while isinstance(node, classes.Grad):
        node = node.ufl_operands[0]
        depth += 1
    return depth if isinstance(node, ufl.Argument) else None
