"""The coarse cells and the measurements of a compression, where the user names none."""

from typing import Any

import ufl

from dolfinx_soc._fine import FineProblem, Polynomials, rotations_are_free
from dolfinx_soc._host import inspection
from dolfinx_soc._partition import Partition, default_counts, even_partition
from dolfinx_soc._patches import Method
from dolfinx_soc._planning.plan import can_be_sampled


def default_partition(
    a: ufl.Form, method: Method, layers: int | None
) -> tuple[Partition, float | None]:
    """Choose the coarse cells for a form.

    Also returns the number of cells in the finest default partition, if that has more.
    """
    V: Any = a.arguments()[0].ufl_function_space()
    may_sample = layers is None and can_be_sampled(a, method)
    usual, most = default_counts(V, inspection.operator_order(a), may_sample)
    return even_partition(V.mesh, usual), most if most > usual else None


def choose_polynomials(
    fine: FineProblem, degree: int | None, method: Method
) -> tuple[Polynomials, bool]:
    """Choose the measurement polynomials: of the user's degree, or of k - 1 for order 2k.

    Also returns whether soft modes may join them. That is so for the super-localized default of a
    second-order form, which also gets the rotations that have no energy.
    """
    if degree is None and fine.order == 1 and method.localization == "super":
        return Polynomials(0, rotations_are_free(fine.stiffness)), True
    return Polynomials(max(fine.order - 1, 0) if degree is None else degree), False
