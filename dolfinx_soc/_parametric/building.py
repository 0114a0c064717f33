"""From the user's forms to a trained model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_soc._fine import (
    Forms,
    Periodic,
    Unknowns,
    dirichlet_values,
    fixed_mask,
    plain_mass,
    polynomial_fields,
    rigid_motions,
)
from dolfinx_soc._host import compat, inspection
from dolfinx_soc._parametric.coarse_cells import coarse_cells
from dolfinx_soc._parametric.family import Family
from dolfinx_soc._parametric.fields import Fields
from dolfinx_soc._parametric.parameters import Coefficients
from dolfinx_soc._parametric.samples import Sampler
from dolfinx_soc._parametric.spaces import Reducer
from dolfinx_soc._parametric.terms import holds
from dolfinx_soc._parametric.training import Trained, Trainer
from dolfinx_soc._partition import Partition
from dolfinx_soc._support import Report, anywhere, memory


def build(
    forms: Forms,
    coefficients: Coefficients,
    ports: tuple[Sequence[Any], Sequence[Any]],
    partition: Partition | None,
    periodic: Periodic,
    tol: float,
    dt: float | None,
    report: Report,
) -> tuple[Trained, Fields]:
    """Separate, sample, reduce and test."""
    V: Any = forms.a.arguments()[0].ufl_function_space()
    matrices = [forms.a] if dt is None else [forms.a, forms.mass or plain_mass(V)]
    _require_held(coefficients, [*matrices, *ports[0], *ports[1]])
    with report.phase("partition"):
        partition = partition or coarse_cells(V, coefficients)
        unknowns = Unknowns(V, partition, fixed_mask(V, forms.bcs), periodic, forms.compiler)
    if not unknowns.num_fine:
        raise ValueError("The conditions fix every degree of freedom. Use a finer mesh.")
    _require_fixed(coefficients, unknowns, forms, [*ports[0], *ports[1]])
    entries = V.dofmap.list.size * V.dofmap.list.shape[1] * V.dofmap.bs**2
    memory.require(unknowns.comm, 60.0 * entries, "Separating this form", "Use a coarser mesh")
    with report.phase("separate"):
        family = Family(
            unknowns, coefficients, matrices, ports, dirichlet_values(unknowns, forms.bcs)
        )
    if not family.inputs.number:
        raise ValueError("There are no `inputs`. For Dirichlet values alone, pass a load of zero.")
    order = inspection.operator_order(forms.a)
    sampler = Sampler(family, order, tol, dt is not None, report)
    scales = None if dt is None else sampler.time_scales(dt)
    trainer = Trainer(sampler, Reducer(sampler, _motions(unknowns, order)), tol, scales)
    sizes = zip(coefficients.first_variables, coefficients.ranges.sizes, strict=True)
    num_varying = sum(size for c, size in sizes if any(holds(form, c) for form in matrices))
    trained = trainer.train(num_varying, report)
    return trained, Fields(sampler, trained.space)


def _motions(unknowns: Unknowns, order: int) -> np.ndarray:
    V = unknowns.V
    if (
        order == 1
        and not V.ufl_element().is_mixed
        and tuple(V.value_shape) == (V.mesh.geometry.dim,)
    ):
        return unknowns.pick(rigid_motions(V, with_rotations=True))
    return unknowns.pick(polynomial_fields(V, max(order - 1, 0)))


def _require_held(coefficients: Coefficients, forms: Sequence[Any]) -> None:
    for coefficient, name in zip(
        coefficients.first_variables, coefficients.ranges.names, strict=True
    ):
        if not any(holds(form, coefficient) for form in forms):
            raise ValueError(
                f"None of the UFL forms holds the parameter {name}. Pass the very coefficient that "
                "they are written with. A compiled form or a Dirichlet value cannot hold one."
            )


def _require_fixed(
    coefficients: Coefficients, unknowns: Unknowns, forms: Forms, loads: Sequence[Any]
) -> None:
    """Refuse what changes with the parameters, but has no expression to separate."""
    compiled = [
        load for load in loads if isinstance(load, fem.Form) and not isinstance(load, ufl.Form)
    ]
    seen = []
    for mu in (coefficients.ranges.low, coefficients.ranges.high):
        with coefficients.assigned(mu):
            data = [x.copy() for load in compiled for x in compat.coefficients_of(load)]
            seen.append((dirichlet_values(unknowns, forms.bcs), np.concatenate([[], *data])))
    (values, data_at_low), (other_values, data_at_high) = seen
    if anywhere(unknowns.comm, not np.array_equal(values, other_values)):
        raise ValueError(
            "A Dirichlet value holds a parameter, which is not supported. Impose it by a penalty "
            "or a Robin term in the forms."
        )
    if anywhere(unknowns.comm, not np.array_equal(data_at_low, data_at_high, equal_nan=True)):
        raise ValueError("A compiled form holds a parameter. Pass the UFL form in its place.")
