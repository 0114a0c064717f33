"""A projected family as pyMOR's ``StationaryModel``."""

from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._host import pymor_models
from dolfinx_soc._native import run_tape
from dolfinx_soc._parametric.factors import Tape
from dolfinx_soc._parametric.projected import Projected, SmallPorts, TermSums

#: The parameter that weights the inputs, since pyMOR's model has one right-hand side.
_INPUTS = "inputs"


def stationary_model(projected: Projected) -> Any:
    """With a term for each factor. Its first unknown is the Dirichlet values' weight, if any."""
    pymor_models()
    basic = import_module("pymor.basic")
    ranges = projected.ranges
    size = projected.size
    count = projected.inputs.number
    parameters = dict(zip(ranges.names, ranges.sizes, strict=True))
    tape = _LastValues(projected.tape, ranges.names)
    sums = TermSums(projected)
    stiffness = {int(t) // 2: sums.term(i) for i, t in enumerate(sums.terms) if t % 2 == 0}
    loads = [
        (place, None, -A[:, [0]].toarray())
        for place, A in stiffness.items()
        if A[[0]].count_nonzero()
    ]
    first = 0 if loads or (projected.outputs.indices[:, 0] == 0).any() else 1
    for place, B in _by_factor(projected.inputs, size).items():
        loads += [
            (place, i if count > 1 else None, B[:, [i]].toarray())
            for i in np.unique(B.nonzero()[1])
        ]
    probes = _by_factor(projected.outputs, size)

    def functional(place: int, port: int | None = None) -> Any:
        own = parameters if port is None else parameters | {_INPUTS: count}
        return basic.GenericParameterFunctional(partial(tape.value, place, port), own)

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
    return basic.StationaryModel(
        combination(operator), combination(rhs), combination(outputs) if outputs else None
    )


class _LastValues:
    """A tape, which is run once for all the factors."""

    def __init__(self, tape: Tape, names: list[str]):
        self._tape = tape
        self._names = names
        self._last: tuple[Any, np.ndarray] = None, np.empty(0)

    def value(self, place: int, port: int | None, mu: Any) -> float:
        if mu is not self._last[0]:
            flat = np.concatenate([np.asarray(mu[name], dtype=float) for name in self._names])
            self._last = mu, run_tape(*self._tape, flat)
        return float(self._last[1][place] * (1 if port is None else mu[_INPUTS][port]))


def _by_factor(ports: SmallPorts, size: int) -> dict[int, sp.csc_array]:
    functions, columns, factors = ports.indices.T
    chosen = {int(place): factors == place for place in np.unique(factors)}
    return {
        place: sp.csc_array(
            (ports.entries[own], (functions[own], columns[own])), (size, ports.number)
        )
        for place, own in chosen.items()
    }
