"""The coefficients that a model leaves open."""

from collections.abc import Iterable, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.corealg.traversal import traverse_unique_terminals

from dolfinx_soc._host import compat, elements
from dolfinx_soc._support import check


class Parameter:
    """A coefficient that `parametric` leaves open, with its range.

    Args:
        coefficient: A ``Constant``, which gives one parameter for each component, row by row. Or a
            ``Function`` that is constant on each cell, which gives one for each region. Or any
            ``Function`` with a `basis`.
        low: The least value: a number, or one for each parameter.
        high: The largest, likewise.
        regions: For a function, cell tags. Each tag on any process is a region, in ascending
            order. Untagged cells keep their values.
        basis: For a function f = Σ μᵢ basisᵢ, a list of functions on its space, or a PETSc matrix
            with one in each column. Each gives a parameter, whose nominal value is its middle.
        normal: Whether the parameters are independent and normal, with each bound four standard
            deviations from the middle. The model is then built for such draws, and not for corners.
        name: For ``repr``, messages and pyMOR.

    Example:
        >>> soc.Parameter(k, 0.1, 10, name="k")
        Parameter(k, 0.1, 10)
    """

    def __init__(
        self,
        coefficient: fem.Constant | fem.Function,
        low: npt.ArrayLike,
        high: npt.ArrayLike,
        *,
        regions: MeshTags | None = None,
        basis: Sequence[fem.Function] | PETSc.Mat | None = None,
        normal: bool = False,
        name: str | None = None,
    ):
        kinds = (fem.Constant, fem.Function)
        check.instance("coefficient", coefficient, kinds, "a dolfinx.fem.Constant or Function")
        check.instance("regions", regions, (MeshTags, type(None)), "cell tags")
        check.instance("name", name, (str, type(None)), "a string")
        self.coefficient = coefficient
        self.low = check.numbers("low", low)
        self.high = check.numbers("high", high)
        self.regions = regions
        self.name = name
        self.basis = basis
        self.normal = check.flag("normal", normal)
        if basis is not None:
            if regions is not None or not isinstance(coefficient, fem.Function):
                raise ValueError(
                    "A `basis` is for a Function, and takes the place of `regions`. Pass only one."
                )
        elif isinstance(coefficient, fem.Function):
            _require_cellwise(coefficient, regions)
        elif regions is not None:
            raise ValueError(
                "A Constant has one value everywhere, and takes no `regions`. For a value in each "
                'region, use a Function of the space ("DG", 0).'
            )
        if 1 not in (self.low.size, self.high.size) and self.low.size != self.high.size:
            raise ValueError("`low` and `high` have different numbers of values. Make them alike.")
        if not (self.low.ravel() < self.high.ravel()).all():
            raise ValueError(
                f"The range of {self} is empty or reversed. Make `low` less than `high`, and leave "
                "a coefficient that does not vary out of the parameters."
            )

    def __repr__(self) -> str:
        ends = (
            np.array2string(x, threshold=6, formatter={"all": "{:g}".format})
            for x in (self.low, self.high)
        )
        return "Parameter({}, {}, {})".format(self.name or type(self.coefficient).__name__, *ends)


def _require_cellwise(function: fem.Function, regions: MeshTags | None) -> None:
    V = function.function_space
    if V.dofmap.list.shape[1] * V.dofmap.bs != 1 or elements.degree(V) != 0:
        raise ValueError(
            "A Function that is a parameter must be a scalar that is constant on each cell. Take "
            'it from the space ("DG", 0), or pass a `basis`.'
        )
    if regions is None:
        raise ValueError(
            "A Function that is a parameter needs `regions`: cell tags, of which each gives one "
            "parameter; or a `basis`. For one value everywhere, use a Constant."
        )
    if not compat.tags_belong_to(regions, V.mesh) or regions.dim != V.mesh.topology.dim:
        raise ValueError(
            "`regions` must tag the cells of the function's own mesh. Make them there."
        )


def holds(form: Any, coefficient: Any) -> bool:
    """Whether something is a UFL form that has a coefficient."""
    return isinstance(form, ufl.Form) and any(
        coefficient is other for other in (*form.coefficients(), *form.constants())
    )


def coefficients_in(expressions: Iterable[Any]) -> list[Any]:
    """The functions and the constants in some UFL expressions."""
    terminals = (x for expression in expressions for x in traverse_unique_terminals(expression))
    return [x for x in terminals if isinstance(x, ufl.Coefficient | ufl.Constant)]
