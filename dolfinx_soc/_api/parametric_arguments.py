"""Checks of the arguments that only `parametric` has: its ports, its unknown and a residual."""

from typing import Any

from petsc4py import PETSc

import ufl
from dolfinx import fem, la

from dolfinx_soc._fine import Role
from dolfinx_soc._host import Compiler, compat
from dolfinx_soc._support import check, collective_on
from dolfinx_soc._terms import (
    Coefficients,
    Port,
    Residual,
    holds,
    jacobian_of,
    split_residual,
)
from dolfinx_soc._training import Purpose


@collective_on("a", "partition")
def jacobian_to_check(F: ufl.Form, unknown: Any, inputs: Any, **others: Any) -> ufl.Form:
    """The derivative of a residual, if the other arguments of `parametric` suit one."""
    if unknown is None:
        raise ValueError(
            "The form is not bilinear: it has 1 of its 2 arguments. Write it with a trial "
            "function; or if it is a residual, pass the Function that stands for its solution "
            "as `unknown`."
        )
    require_unknown(unknown, F.arguments()[0].ufl_function_space())
    if given := [name for name, value in others.items() if value is not None]:
        raise ValueError(
            f"A residual is for a steady state, and takes no `{given[0]}`. Leave that out, or pass "
            "a bilinear form."
        )
    if is_one_load(inputs) or check.loads("inputs", inputs):
        raise ValueError(
            "A residual holds its own loads, and takes no `inputs`. Subtract them from it, and "
            "make their sizes parameters."
        )
    if not holds(F, unknown) or (jacobian := jacobian_of(F, unknown)).empty():
        raise ValueError("The residual does not depend on `unknown`. Pass the very Function in it.")
    return jacobian


def linear_parts(
    F: ufl.Form, coefficients: Coefficients, compiler: Compiler, purpose: Purpose
) -> tuple[ufl.Form, Any, Residual | None]:
    """The bilinear form and the load of a residual, and its parts unless it is linear.

    For a nonlinear one that form is its frozen Jacobian.
    """
    u: Any = coefficients.unknown
    residual = split_residual(F, coefficients, compiler)
    load = u.copy().x if residual.load.empty() else residual.load
    if residual.load.empty():
        load.array[:] = 0
    if residual.is_linear_in(u):
        return residual.jacobian, load, None
    if purpose.may_float:
        raise ValueError(
            "A nonlinear residual takes no `shift`. Hold every part of the domain by a condition, "
            "or by a term of the residual."
        )
    return ufl.replace(residual.jacobian, {u: residual.frozen}), load, residual


def require_unknown(unknown: Any, V: fem.FunctionSpace) -> None:
    """Refuse anything but None or a function of the form's space."""
    check.instance("unknown", unknown, (fem.Function, type(None)), "a dolfinx.fem.Function")
    if unknown is not None and not compat.is_same_space(unknown.function_space, V):
        raise ValueError("`unknown` is on another space than the form. Make it on the form's.")


def ports_of(argument: str, given: Any) -> list[Port]:
    """The entries of `inputs` or `outputs`, each with what messages call it."""
    if is_one_load(given):
        return [Port(given, Role(argument.removesuffix("s"), argument))]
    loads = check.loads(argument, given)
    return [Port(load, Role.among(argument, i)) for i, load in enumerate(loads)]


def is_one_load(value: Any) -> bool:
    """Whether an argument is one bare load or condition, and not a list or a matrix of them."""
    return isinstance(value, ufl.BaseForm | fem.Form | PETSc.Vec | la.Vector | fem.DirichletBC)
