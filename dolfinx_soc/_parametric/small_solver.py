"""Evaluating a projected family, and its derivatives, in one call of C.

    K(μ) c = B(μ),   y = C(μ)ᵀc,   ∂y = ∂Cᵀc + pᵀ(∂B - ∂K c),   with the adjoint p = K⁻¹C.

K is factored by the multifrontal method of `dissection`, and the factors of its terms are
differentiated in reverse along their tape.
"""

import math
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_soc._native import library, pointer
from dolfinx_soc._parametric.dissection import Front, fronts_of
from dolfinx_soc._parametric.projected import Projected, SmallPorts, TermSums
from dolfinx_soc._support import NotDefiniteError, blas_lock, memory, offsets_of, one_thread, warn

#: Parameters may lie this share of their size outside their bounds, as exp(log(x)) does.
_SLACK = 1e-9
#: With no more rows or columns than this, BLAS starts no threads.
_UNTHREADED = 64
#: Fewer bytes than these are not worth asking the machine about.
_SMALL = 1e8


class SmallSolver:
    """The fronts of a projected family. It needs no communication, and threads may share it."""

    def __init__(self, projected: Projected):
        self.projected = projected
        ffi, self._lib = library()
        self._from_buffer = ffi.from_buffer
        self._doubles = ffi.typeof("double[]")
        self._null = ffi.NULL
        self._arrays: list[np.ndarray] = []  # that C points to
        self._local = threading.local()
        self._lock = blas_lock()
        self._c = c = ffi.new("small_system *")
        ranges = projected.ranges
        tape = projected.tape
        self._shape = projected.outputs.number, projected.inputs.number
        self._num_values = len(ranges.low) + len(tape.numbers) + len(tape.steps)
        c.size = projected.size
        c.tape = (
            len(ranges.low),
            len(tape.numbers),
            len(tape.steps),
            self._keep(tape.numbers),
            self._keep(tape.steps),
        )
        c.low = self._keep(ranges.low - _SLACK * abs(ranges.low))
        c.high = self._keep(ranges.high + _SLACK * abs(ranges.high))
        functions = [element.functions for element in projected.elements]
        fronts, self._variable = fronts_of(functions, projected.merges, projected.size)
        c.inputs = self._ports(projected.inputs)
        c.outputs = self._ports(projected.outputs)
        self._lay_out(fronts)
        self._is_threaded = max(c.largest, *self._shape) > _UNTHREADED

    @cached_property
    def sums(self) -> TermSums:
        """The family's matrices in SciPy's form."""
        return TermSums(self.projected)

    def outputs(self, mu: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """For μ or for each row of it, in a shape that has room for (outputs, inputs)."""
        y = _empty(mu.shape[:-1] + shape, "This batch of outputs")
        count = len(mu) if mu.ndim > 1 else 1
        self._call(
            self._lib.evaluate_small, mu, count, self._work(), self._from_buffer(self._doubles, y)
        )
        return y

    def derivatives(
        self, mu: np.ndarray, weights: np.ndarray | None, shape: tuple[int, ...]
    ) -> np.ndarray:
        """Those of all the outputs, or of their sum with some weights, by each parameter."""
        outputs, inputs = self._shape
        if not outputs:
            return np.zeros((*mu.shape[:-1], *shape, mu.shape[-1]))
        result = _empty((*mu.shape[:-1], *shape, mu.shape[-1]), "This derivative")
        if weights is None:
            given = self._null
            extra = self._room_for_derivatives(outputs, outputs * inputs)
        else:
            given = self._from_buffer(self._doubles, weights)
            if (extra := getattr(self._local, "extra", None)) is None:
                extra = self._local.extra = self._room_for_derivatives(inputs, 1)
        count = len(mu) if mu.ndim > 1 else 1
        address = self._from_buffer(self._doubles, result)
        self._call(self._lib.differentiate_small, mu, count, given, self._work(), extra, address)
        return result

    def coefficients(self, mu: np.ndarray) -> np.ndarray:
        """The solutions, with a row for each function and a column for each input."""
        projected = self.projected
        loads = projected.inputs.matrix(projected.values(mu), projected.size)
        coefficients = self.solve(mu, 0.0, loads, np.ones(loads.shape[1]))
        if not np.isfinite(coefficients).all():
            raise _not_finite()
        return coefficients

    def solve(
        self, mu: np.ndarray, shift: float, loads: np.ndarray, lifted: np.ndarray
    ) -> np.ndarray:
        """With K + shift M, for columns of loads and the weight of the Dirichlet values in each."""
        x = np.empty(loads.shape)
        width = loads.shape[1]
        x[self._variable] = loads
        scratch = np.empty(self._c.largest * width)
        given = np.ascontiguousarray(lifted, float)
        arguments = pointer(given), self._work(), pointer(x), pointer(scratch)
        self._call(self._lib.solve_small, mu, shift, width, *arguments)
        return x[self._variable]

    def _warn_of_bounds(self, mu: np.ndarray) -> None:
        ranges = self.projected.ranges
        slack = _SLACK * np.abs([ranges.low, ranges.high])
        outside = np.argwhere((mu < ranges.low - slack[0]) | (mu > ranges.high + slack[1]))
        if len(outside):
            i = outside[0, -1]
            warn(
                f"{ranges.label(i)} = {mu[tuple(outside[0])]:.6g} is outside its bounds, "
                f"{ranges.low[i]:.6g} to {ranges.high[i]:.6g}, where the model was not tested. "
                "Build it with a wider range."
            )

    def _call(self, function: Callable[..., int], mu: np.ndarray, *arguments: Any) -> None:
        if self._is_threaded:
            with self._lock, one_thread():
                status = function(self._c, self._from_buffer(self._doubles, mu), *arguments)
        else:
            with self._lock:
                status = function(self._c, self._from_buffer(self._doubles, mu), *arguments)
        if not status:
            return
        if status & ~self._lib.OUTSIDE == self._lib.NOT_POSITIVE:
            raise NotDefiniteError(
                "The form is not positive definite for these parameters. Keep them within "
                "`model.bounds`."
            )
        if status != self._lib.OUTSIDE:
            raise _not_finite()
        self._warn_of_bounds(mu)

    def _work(self) -> Any:
        """This thread's room for the factor and the solutions."""
        try:
            return self._local.work
        except AttributeError:
            self._local.work = pointer(_empty((self._work_size,), "This model's factor"))
            return self._local.work

    def _room_for_derivatives(self, width: int, pairs: int) -> Any:
        size = self._c.size
        largest = self._c.largest
        inputs = self._shape[1]
        needed = (
            (size + largest) * width + self._num_values * pairs + 2 * largest * (inputs + largest)
        )
        return pointer(_empty((needed,), "This derivative"))

    def _keep(self, array: np.ndarray) -> Any:
        self._arrays.append(np.ascontiguousarray(array))
        return pointer(self._arrays[-1])

    def _ports(self, ports: SmallPorts) -> tuple[Any, ...]:
        indices = np.column_stack([self._variable[ports.indices[:, 0]], ports.indices[:, 1:]])
        return (
            ports.number,
            len(indices),
            self._keep(indices.astype(np.int32)),
            self._keep(ports.entries),
        )

    def _lay_out(self, fronts: list[Front]) -> None:
        """Give C the fronts, and each its place in the work array."""
        c = self._c
        elements = self.projected.elements
        pivots, rests = np.array([(front.num_pivots, len(front.rest)) for front in fronts]).T
        slots = np.array([front.slot for front in fronts])
        room = np.zeros(slots.max() + 1, dtype=np.int64)
        np.maximum.at(room, slots, rests**2)
        panels = offsets_of(pivots * (pivots + rests))
        starts = offsets_of(rests)
        schurs = panels[-1] + offsets_of(room)
        places = np.zeros(starts[-1], dtype=np.int32)
        terms = [np.empty(0, np.int32)]
        blocks = [np.empty(0)]
        self._fronts = table = library()[0].new("small_front[]", len(fronts))
        num_blocks = num_entries = 0
        for i, front in enumerate(fronts):
            members = np.r_[front.first_pivot : front.first_pivot + front.num_pivots, front.rest]
            for child in front.children if front.element < 0 else ():
                places[starts[child] : starts[child + 1]] = np.searchsorted(
                    members, fronts[child].rest
                )
            table[i] = {
                "num_pivots": front.num_pivots,
                "num_rest": len(front.rest),
                "first_pivot": front.first_pivot,
                "children": front.children,
                "first_block": num_blocks,
                "entries": num_entries,
                "rest": starts[i],
                "panel": panels[i],
                "schur": schurs[front.slot],
            }
            if front.element >= 0:
                element = elements[front.element]
                terms.append(element.terms)
                blocks.append(
                    _reorder(element.blocks, np.argsort(self._variable[element.functions]))
                )
                table[i].num_blocks = len(element.terms)
                num_blocks += len(element.terms)
                num_entries += blocks[-1].size
        c.num_fronts = len(fronts)
        c.fronts = table
        c.largest = (pivots + rests).max()
        c.variables = self._keep(np.concatenate([front.rest for front in fronts]).astype(np.int32))
        c.places = self._keep(places)
        c.runs = self._keep(_runs(places, starts))
        c.terms = self._keep(np.concatenate(terms).astype(np.int32))
        c.blocks = self._keep(np.concatenate(blocks))
        c.values = schurs[-1]
        c.solutions = c.values + self._num_values
        c.scratch = c.solutions + c.size * self._shape[1]
        self._work_size = c.scratch + c.largest * self._shape[1]


def _not_finite() -> ValueError:
    return ValueError(
        "`mu` or `weights` is not finite, or the forms are not for these parameters. Look for NaN "
        "or inf, and keep the parameters within `model.bounds`."
    )


def _empty(shape: tuple[int, ...], job: str) -> np.ndarray:
    if (nbytes := 8 * math.prod(shape)) > _SMALL:
        memory.require(
            MPI.COMM_SELF, nbytes, job, "Take fewer parameters, inputs or outputs at a time"
        )
    return np.empty(shape)


def _reorder(blocks: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The triangles of symmetric matrices, with their rows and columns in another order."""
    upper = np.triu_indices(len(order))
    places = np.empty((len(order),) * 2, dtype=int)
    places[upper] = places[upper[::-1]] = np.arange(len(upper[0]))
    return blocks[:, places[order[upper[0]], order[upper[1]]]].ravel()


def _runs(places: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """For each place, how many from it on follow each other within one front."""
    is_first = np.append(np.diff(places, prepend=-2) != 1, True)
    is_first[starts] = True
    firsts = np.flatnonzero(is_first)
    positions = np.arange(len(places))
    return (firsts[np.searchsorted(firsts, positions, side="right")] - positions).astype(np.int32)
