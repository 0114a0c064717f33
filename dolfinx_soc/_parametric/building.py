"""From the user's forms to a trained model, on coarse cells that follow the regions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial import KDTree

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
from dolfinx_soc._host import compat, elements, geometry, inspection
from dolfinx_soc._parametric.family import Family
from dolfinx_soc._parametric.fields import Fields
from dolfinx_soc._parametric.parameters import Coefficients
from dolfinx_soc._parametric.samples import Sampler
from dolfinx_soc._parametric.spaces import Reducer
from dolfinx_soc._parametric.terms import holds
from dolfinx_soc._parametric.training import Trained, Trainer
from dolfinx_soc._partition import Partition, Pieces, even_partition
from dolfinx_soc._support import (
    Report,
    allreduce,
    anywhere,
    distinct_everywhere,
    memory,
)

#: With no regions to follow there are so many coarse cells.
_USUAL_CELLS = 64
#: Fewer regions than these are cut into boxes.
_FEWEST_CELLS = 16
#: The fewest nodes across a coarse cell that we choose.
_NODES_ACROSS_CELL = 8
#: The fewest across a region that is to be a coarse cell.
_NODES_ACROSS_REGION = 3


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
        with coefficients.assign(mu):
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


def coarse_cells(V: fem.FunctionSpace, coefficients: Coefficients) -> Partition:
    """The regions' connected pieces. Untagged cells join the one whose centre is nearest."""
    mesh = V.mesh
    dim = V.mesh.topology.dim
    nodes = V.dofmap.index_map.size_global / len(elements.parts(V))
    zones = coefficients.zones[: geometry.num_owned_cells(mesh)]
    if len(coefficients.table) == 1:
        return even_partition(mesh, min(_USUAL_CELLS, nodes / _NODES_ACROSS_CELL**dim))
    is_regional = np.ptp(coefficients.table, axis=0) > 0
    is_tagged = (coefficients.table[:, is_regional] >= 0).any(axis=1)[zones]
    pieces = Pieces(mesh, zones).of_cell
    present = distinct_everywhere(mesh.comm, pieces[is_tagged])
    if len(present) > nodes / _NODES_ACROSS_REGION**dim:
        return even_partition(mesh, nodes / _NODES_ACROSS_CELL**dim)
    groups = np.searchsorted(present, pieces)
    points = geometry.lattice_midpoints(mesh)[:, is_tagged]
    sums = [
        np.bincount(groups[is_tagged], x, len(present)) for x in (*points, np.ones(points.shape[1]))
    ]
    *totals, counts = allreduce(mesh.comm, np.array(sums, dtype=float))
    centres = KDTree(np.transpose(totals) / counts[:, None])
    groups[~is_tagged] = centres.query(geometry.lattice_midpoints(mesh).T[~is_tagged])[1]
    if len(present) < _FEWEST_CELLS:
        boxes = even_partition(mesh, min(_FEWEST_CELLS, nodes / _NODES_ACROSS_CELL**dim))
        groups = groups * boxes.num_cells + boxes.labels
    return Partition(mesh, groups)
