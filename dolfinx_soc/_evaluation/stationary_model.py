"""A projected family as pyMOR's ``StationaryModel``."""

from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._evaluation.projected import STIFFNESS, Projected, SmallPorts, TermSums
from dolfinx_soc._support import pymor_models

#: The parameter that weights the inputs, since pyMOR's model has one right-hand side.
_INPUTS = "inputs"
#: The names that mean something else in pyMOR.
_RESERVED = {"t": "the time", "input": "a model's input signals"}


def stationary_model(projected: Projected) -> Any:
    """pyMOR's model, with a term for each factor.

    If there are Dirichlet values, its first unknown is their weight, which is 1.
    """
    ranges = projected.ranges
    size = projected.size
    count = projected.inputs.number
    _require_free(ranges.names, count)
    pymor_models()
    basic = import_module("pymor.basic")
    ours = import_module("dolfinx_soc._evaluation.pymor_classes")
    *names, inputs = (ours.ListedName(name, i) for i, name in enumerate([*ranges.names, _INPUTS]))
    reader = ours.TapeReader(projected.tape, dict(zip(names, ranges.sizes, strict=True)))
    sums = TermSums(projected, STIFFNESS)
    stiffness = {int(place): sums.term(i) for i, place in enumerate(sums.factors)}
    loads = [
        (place, None, -A[:, [0]].toarray())
        for place, A in stiffness.items()
        if A[:, [0]].count_nonzero()
    ]
    first = 0 if loads or (projected.outputs.indices[:, 0] == 0).any() else 1
    for place, B in _by_factor(projected.inputs, size).items():
        loads += [
            (place, i if count > 1 else None, B[:, [i]].toarray())
            for i in np.unique(B.nonzero()[1])
        ]
    probes = _by_factor(projected.outputs, size)

    def functional(place: int, port: int | None = None) -> Any:
        factor = ours.TapeFunctional(reader, place)
        if port is None:
            return factor
        return factor * basic.ProjectionParameterFunctional(inputs, count, int(port))

    def combination(pairs: list[tuple[Any, Any]]) -> Any:
        matrices, factors = zip(*pairs, strict=True)
        return basic.LincombOperator([basic.NumpyMatrixOperator(A) for A in matrices], factors)

    free = sp.csr_array(sp.diags_array(1.0 * (np.arange(size) > 0)))
    unit = np.eye(size, 1)
    operator = [
        (sp.csc_matrix(free @ A @ free)[first:, first:], functional(p))
        for p, A in stiffness.items()
    ]
    operator += [(sp.csc_matrix(([1.0], ([0], [0])), (size, size)), 1.0)] * (1 - first)
    rhs = [(unit[first:], 1.0), *(((free @ b)[first:], functional(p, i)) for p, i, b in loads)]
    outputs = [(sp.csr_matrix(C.T)[:, first:], functional(place)) for place, C in probes.items()]
    return ours.ListedModel(
        combination(operator), combination(rhs), combination(outputs) if outputs else None
    )


def _require_free(names: list[str], num_inputs: int) -> None:
    reserved = _RESERVED | ({_INPUTS: "the weights of several inputs"} if num_inputs > 1 else {})
    for name in names:
        if name in reserved:
            raise ValueError(
                f"In pyMOR the name {name!r} is reserved for {reserved[name]}. Build the model "
                "with another `name` for that Parameter."
            )


def _by_factor(ports: SmallPorts, size: int) -> dict[int, sp.csc_array]:
    functions, columns, factors = ports.indices.T
    chosen = {int(place): factors == place for place in np.unique(factors)}
    return {
        place: sp.csc_array(
            (ports.entries[own], (functions[own], columns[own])), (size, ports.number)
        )
        for place, own in chosen.items()
    }
