"""An operator's inputs and outputs, as sparse columns on DOLFINx's degrees of freedom."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_soc._fine import FineProblem, Role, load_columns
from dolfinx_soc._support import agreed, checksum, memory, offsets_of, require_same

#: The copies of the columns at the peak: on the degrees of freedom, on the unknowns, and in PETSc.
_ARRAYS_AT_PEAK = 6


class PortColumns(NamedTuple):
    """The distinct inputs and outputs, in matrices with the axes (degrees of freedom, ports).

    A Dirichlet condition has a lifting and no load, and any other port a load and no lifting.
    """

    loads: sp.csc_array
    liftings: sp.csc_array
    is_condition: np.ndarray
    inputs: np.ndarray  # the column of each input
    outputs: np.ndarray  # the column of each output
    dirichlet: np.ndarray  # the values of the conditions that are no inputs


def assemble_ports(fine: FineProblem, inputs: Sequence[Any], outputs: Sequence[Any]) -> PortColumns:
    """Assemble loads, matrices of loads, and the Dirichlet conditions among the inputs."""
    given = [*inputs, *outputs]
    numbers: dict[int, int] = {}  # outputs are often the inputs again
    which = np.array([numbers.setdefault(id(item), len(numbers)) for item in given], dtype=int)
    firsts = np.unique(which, return_index=True)[1]
    distinct = [given[i] for i in firsts]
    roles = [Role.among("inputs", i) for i in range(len(inputs))]
    roles += [Role.among("outputs", i) for i in range(len(outputs))]
    conditions = [item for item in inputs if isinstance(item, fem.DirichletBC)]
    with agreed(fine.comm):
        if any(isinstance(item, fem.DirichletBC) for item in outputs):
            raise TypeError("A DirichletBC cannot be an output. Pass a linear form or a vector.")
        places = [[bc is other for other in fine.forms.bcs] for bc in conditions]
        if not all(map(any, places)):
            raise ValueError(
                "An input is a DirichletBC that the operator does not have. Pass the very object "
                "that is among the `bcs` of compress."
            )
    kinds = np.array([isinstance(item, fem.DirichletBC) for item in distinct], dtype=bool)
    require_same(fine.comm, inputs=(len(inputs), places), outputs=checksum(which, kinds))

    height = fine.unknowns.num_dofs
    loads = []
    liftings = []
    entries = 0
    for count, (item, is_condition) in enumerate(zip(distinct, kinds, strict=True), 1):
        if is_condition:
            columns = sp.csc_array(fine.dirichlet_values(only=[item])[:, None])
        else:
            columns = load_columns(fine.unknowns, item, roles[firsts[count - 1]])
        nothing = sp.csc_array(columns.shape)
        loads.append(nothing if is_condition else columns)
        liftings.append(columns if is_condition else nothing)
        entries += columns.nnz
        if count % 64 == 0:  # forecast the whole from the ports so far
            nbytes = 12.0 * _ARRAYS_AT_PEAK * entries * len(distinct) / count
            job = f"{len(distinct)} ports"
            memory.require(fine.comm, nbytes, f"A model with {job}", "Take fewer")

    widths = np.array([columns.shape[1] for columns in loads], dtype=int)
    starts = offsets_of(widths)
    empty = [sp.csc_array((height, 0))]
    driving, probing = (
        np.array([column for i in part for column in range(starts[i], starts[i + 1])], dtype=int)
        for part in np.split(which, [len(inputs)])
    )
    fixed = [bc for bc in fine.forms.bcs if not any(bc is other for other in conditions)]
    return PortColumns(
        sp.csc_array(sp.hstack(empty + loads, "csc")),
        sp.csc_array(sp.hstack(empty + liftings, "csc")),
        kinds.repeat(widths),
        driving,
        probing,
        fine.dirichlet_values(only=fixed),
    )
