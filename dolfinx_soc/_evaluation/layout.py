"""A projected family in the structs of C, with a place for each front in one work array."""

from typing import Any

import numpy as np

from dolfinx_soc._evaluation.dissection import PER_ENTRY, Front, fronts_of
from dolfinx_soc._evaluation.projected import MASS, STIFFNESS, Projected, SmallPorts
from dolfinx_soc._native import library, pointer
from dolfinx_soc._support import offsets_of


class FrontLayout:
    """Keeps alive all that C's ``small_system`` points to.

    Attributes:
        c: That struct.
        names: Of its operators, in their order.
        fronts: With children first.
        variable: For each function, its row in C's vectors.
        work_size: The length of a work array, which holds a factor and the inputs' solutions.
        operations: About those of summing the terms and factoring them.
        num_entries: Of the factor and of the stiffness's blocks, which a derivative reads.
        size_of_squares: That of a square block for each coarse cell, which has room for its strips.
    """

    def __init__(self, projected: Projected):
        self._projected = projected
        self._kept: list[Any] = []
        self.names = list(projected.operators)
        self.size_of_squares = sum(len(own) ** 2 for own in projected.functions)
        self.c = c = library()[0].new("small_system *")
        c.size = projected.size
        c.tape = projected.tape.for_c()[0]
        c.low, c.high = map(self._keep, projected.ranges.limits)
        fronts, self.variable = fronts_of(projected.functions, projected.merges, projected.size)
        c.inputs = self._ports(projected.inputs)
        c.outputs = self._ports(projected.outputs)
        c.is_symmetric = projected.is_symmetric
        self.fronts = fronts
        # A symmetric mass has whole blocks too, if it is summed with a stiffness that has.
        is_packed = projected.operators[STIFFNESS].is_symmetric
        operators = [
            self._operator(name, is_packed or name not in (STIFFNESS, MASS)) for name in self.names
        ]
        c.num_operators = len(operators)
        c.operators = self._keep_structs("small_operator[]", operators)

        pivots, rests = np.array([(front.num_pivots, len(front.rest)) for front in fronts]).T
        c.largest = (pivots + rests).max()
        c.values = self._place_fronts(fronts, pivots, rests)
        c.solutions = c.values + projected.tape.size
        c.scratch = c.solutions + c.size * projected.inputs.number
        self.work_size = c.scratch + c.largest * projected.inputs.number
        num_terms = sum(blocks.size for blocks in projected.operators[STIFFNESS].blocks)
        num_terms //= 2 if is_packed else 1
        triangles = 1 if c.is_symmetric else 2
        self.num_entries = triangles * int((pivots * (pivots + rests)).sum()) + num_terms
        self.operations = (
            triangles * float(((pivots + PER_ENTRY) * (pivots + rests) ** 2.0).sum())
            + PER_ENTRY / 2 * num_terms
        )

    def _keep(self, array: np.ndarray) -> Any:
        self._kept.append(np.ascontiguousarray(array))
        return pointer(self._kept[-1])

    def _keep_structs(self, c_type: str, fields: list[Any]) -> Any:
        self._kept.append(library()[0].new(c_type, fields))
        return self._kept[-1]

    def _ports(self, ports: SmallPorts) -> tuple[Any, ...]:
        indices = np.column_stack([self.variable[ports.indices[:, 0]], ports.indices[:, 1:]])
        arrays = indices.astype(np.int32), ports.entries
        return ports.number, len(indices), *map(self._keep, arrays)

    def _operator(self, name: str, is_packed: bool) -> tuple[Any, ...]:
        """The blocks or their triangles, front by front, with rows in the order of elimination."""
        operator = self._projected.operators[name]
        fronts = self.fronts
        is_in_strips = name == STIFFNESS and self._projected.feedback is not None
        factors = [np.empty(0, np.int32)] * len(fronts)
        entries = [np.empty(0)] * len(fronts)
        for i, front in enumerate(fronts):
            if front.cell >= 0:
                factors[i] = operator.factors[front.cell]
            if front.cell >= 0 and not is_in_strips:
                order = np.argsort(self.variable[self._projected.functions[front.cell]])
                above = 0 if is_packed else len(order)
                columns, rows = order[np.array(np.triu_indices(len(order), -above))]
                entries[i] = operator.blocks[front.cell][:, rows, columns].ravel()
        return (
            self._keep(offsets_of([len(some) for some in factors]).astype(np.int32)),
            self._keep(np.concatenate(factors).astype(np.int32)),
            self._keep(offsets_of([len(some) for some in entries])),
            self._keep(np.concatenate(entries)),
            is_packed,
        )

    def _place_fronts(self, fronts: list[Front], pivots: np.ndarray, rests: np.ndarray) -> int:
        """Give C the fronts. Returns where their part of the work array ends."""
        slots = np.array([front.slot for front in fronts])
        room = np.zeros(slots.max() + 1, dtype=np.int64)
        is_symmetric = self.c.is_symmetric
        np.maximum.at(room, slots, rests * (rests if is_symmetric else pivots + rests))
        panels = offsets_of((1 if is_symmetric else 2) * pivots * (pivots + rests))
        starts = offsets_of(rests)
        schurs = panels[-1] + offsets_of(room)
        places = np.zeros(starts[-1], dtype=np.int32)
        table = []
        for i, front in enumerate(fronts):
            members = np.r_[front.first_pivot : front.first_pivot + front.num_pivots, front.rest]
            for child in front.children if front.cell < 0 else ():
                places[starts[child] : starts[child + 1]] = np.searchsorted(
                    members, fronts[child].rest
                )
            table.append(
                {
                    "num_pivots": front.num_pivots,
                    "num_rest": len(front.rest),
                    "first_pivot": front.first_pivot,
                    "children": front.children,
                    "rest": starts[i],
                    "panel": panels[i],
                    "schur": schurs[front.slot],
                }
            )
        c = self.c
        c.num_fronts = len(fronts)
        c.fronts = self._keep_structs("small_front[]", table)
        c.variables = self._keep(np.concatenate([front.rest for front in fronts]).astype(np.int32))
        c.places = self._keep(places)
        return int(schurs[-1])
