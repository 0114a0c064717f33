"""Evaluating a projected family, and its derivatives, in one call of C.

    K(μ) c = B(μ),   y = C(μ)ᵀc,   ∂y = ∂Cᵀc + pᵀ(∂B - ∂K c),   with the adjoint p = K⁻ᵀC.

K is factored by the multifrontal method of `dissection`, and the factors of its terms are
differentiated in reverse along their tape.
"""

import math
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_soc._evaluation.layout import FrontLayout
from dolfinx_soc._evaluation.projected import MASS, STIFFNESS, Projected, TermSums, shifted
from dolfinx_soc._evaluation.small_factor import Inverse, SmallFactor, SummedOperator
from dolfinx_soc._native import library, pointer
from dolfinx_soc._support import NotDefiniteError, blas_lock, memory, one_thread

#: With no more rows or columns than this, BLAS starts no threads.
_UNTHREADED = 64
#: Fewer bytes than these are not worth asking the machine about.
_SMALL = 1e8
#: Python sees an interrupt only between calls of C, so one call does about so many operations.
_OPERATIONS_AT_ONCE = 5e7
#: A step of the tape, such as a power, takes as long as so many operations.
_STEP = 50


class Solved(NamedTuple):
    """The inputs' static solutions for some parameters, and what their derivatives need.

    Attributes:
        values: Of the tape.
        coefficients: With the axes (functions, inputs).
        inverse: Of the stiffness or the Jacobian, if that is at hand.
        term_products: As `SmallOperator.term_products` of the stiffness, for adjoints and those
            solutions.
    """

    values: np.ndarray
    coefficients: np.ndarray
    inverse: Inverse | None
    term_products: Callable[[np.ndarray, np.ndarray], np.ndarray]


class SmallSolver:
    """Solves a projected family on its fronts. It does not communicate; threads may share it."""

    def __init__(self, projected: Projected):
        self.projected = projected
        ffi, self._lib = library()
        self._from_buffer = ffi.from_buffer
        self._doubles = ffi.typeof("double[]")
        self._null = ffi.NULL
        self._local = threading.local()
        self._lock = blas_lock()
        self._layout = FrontLayout(projected)
        self._c = self._layout.c
        self._shape = projected.outputs.number, projected.inputs.number
        self._is_threaded = max(self._c.largest, *self._shape) > _UNTHREADED
        self._most_terms = max(map(len, projected.operators[STIFFNESS].factors))

    @property
    def operations(self) -> float:
        """About the number of operations that one factor takes."""
        return self._layout.operations

    @cached_property
    def sums(self) -> dict[str, TermSums]:
        """Each operator in SciPy's form, by its name."""
        return {name: TermSums(self.projected, name) for name in self.projected.operators}

    def outputs(self, mu: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The outputs for μ or for each row of it, in a shape with room for (outputs, inputs)."""
        y = empty_array(mu.shape[:-1] + shape, "This batch of outputs")
        status = self._evaluate(mu, 1, y) if mu.ndim == 1 else self._batch(self._evaluate, 1, mu, y)
        if status:
            self._report(status, mu)
        return y

    def derivatives(
        self, mu: np.ndarray, weights: np.ndarray | None, shape: tuple[int, ...]
    ) -> np.ndarray:
        """The derivatives of the outputs, or of their weighted sum, with a last axis for μ."""
        outputs, _ = self._shape
        if not outputs:
            return np.zeros((*mu.shape[:-1], *shape, mu.shape[-1]))
        result = empty_array((*mu.shape[:-1], *shape, mu.shape[-1]), "This derivative")
        arrays = (result,) if weights is None else (result, weights)
        if mu.ndim == 1:
            status = self._differentiate(mu, 1, *arrays)
        else:
            status = self._batch(self._differentiate, 2 * outputs, mu, *arrays)
        if status:
            self._report(status, mu)
        return result

    def factor(self, mu: np.ndarray, multiples: Mapping[str, float]) -> SmallFactor:
        """Factor a combination of the operators, given by their names. It gives no warning.

        Raises:
            NotDefiniteError: If that combination is not positive definite, or not stable.
        """
        work = empty_array((self._layout.work_size,), "This model's factor")
        weights = np.array([multiples.get(name, 0.0) for name in self.projected.operators], float)
        arguments = pointer(np.ascontiguousarray(mu)), pointer(weights), pointer(work)
        if status := self._call(self._lib.factor_small, *arguments) & ~self._lib.OUTSIDE:
            self._report(status, mu)
        return SmallFactor(self._layout, work, self._call, multiples.get(MASS, 0.0))

    def shifted_factor(self, mu: np.ndarray, shift: float) -> SmallFactor:
        """Factor K + sM. The s is `shift`, or if the family may float, as much more as it needs."""
        if floating := self.projected.floating:
            *trials, shift = floating.traces.ladder(self.projected.tape.values(mu), shift)
            for trial in trials:
                with suppress(NotDefiniteError):
                    return self.factor(mu, shifted(trial))
        return self.factor(mu, shifted(shift))

    def solve(self, mu: np.ndarray) -> Solved:
        """The inputs' static solutions."""
        projected = self._whole
        values = projected.tape.values(mu)
        inverse = self.static_inverse(mu)
        coefficients = _finite(inverse.solve(projected.inputs.matrix(values, projected.size), 1.0))
        stiffness = projected.operators[STIFFNESS]
        products = partial(stiffness.term_products, projected.functions, len(values))
        return Solved(values, coefficients, inverse, products)

    def linearize(self, mu: np.ndarray) -> Solved:
        """The inputs' static solutions, which are sure to have an inverse."""
        return self.solve(mu)

    def coefficients(self, mu: np.ndarray) -> np.ndarray:
        """The inputs' solutions, with the axes (functions, inputs). It warns of the bounds."""
        coefficients = self.solve(mu).coefficients
        self.projected.ranges.warn_if_outside(mu)
        return coefficients

    def rest(self, mu: np.ndarray) -> np.ndarray:
        """The coefficients of the solution for the Dirichlet values alone."""
        return _finite(self.static_inverse(mu).solve(np.zeros((self._whole.size, 1)), 1.0))[:, 0]

    def static_inverse(self, mu: np.ndarray) -> Inverse:
        """The inverse of the stiffness, for some parameters."""
        return self.factor(mu, {STIFFNESS: 1.0})

    def operator(self, name: str, values: np.ndarray) -> SummedOperator:
        """The matrix of the operator with a name, for the values of the tape."""
        return SummedOperator(self._layout, self._call, name, values)

    @property
    def _whole(self) -> Projected:
        """The family whose functions `static_inverse` takes."""
        return self.projected

    def _evaluate(self, mu: np.ndarray, count: int, y: np.ndarray) -> int:
        buffer = self._from_buffer
        return self._call(
            self._lib.evaluate_small,
            buffer(self._doubles, mu),
            count,
            self._work(),
            buffer(self._doubles, y),
        )

    def _differentiate(
        self, mu: np.ndarray, count: int, result: np.ndarray, weights: np.ndarray | None = None
    ) -> int:
        outputs, inputs = self._shape
        buffer = self._from_buffer
        if weights is None:
            extra = self._room_for_derivatives(outputs, outputs * inputs)
        elif (extra := getattr(self._local, "extra", None)) is None:
            extra = self._local.extra = self._room_for_derivatives(inputs, 1)
        return self._call(
            self._lib.differentiate_small,
            buffer(self._doubles, mu),
            count,
            self._null if weights is None else buffer(self._doubles, weights),
            self._work(),
            extra,
            buffer(self._doubles, result),
        )

    def _batch(
        self, run: Callable[..., int], passes: int, mu: np.ndarray, *arrays: np.ndarray
    ) -> int:
        """Run some rows at a time, each of which makes so many passes over the model per input."""
        projected = self.projected
        one_pass = self._layout.num_entries + _STEP * projected.tape.size
        one_pass += len(projected.inputs.entries) + len(projected.outputs.entries)
        operations = self._layout.operations + passes * projected.inputs.number * one_pass
        length = math.ceil(_OPERATIONS_AT_ONCE / operations)
        status = 0
        for start in range(0, len(mu), length):
            rows = slice(start, start + length)
            status |= run(mu[rows], len(mu[rows]), *(array[rows] for array in arrays))
            if status & ~self._lib.OUTSIDE:
                break
        return status

    def _call(self, function: Callable[..., int], *arguments: Any) -> int:
        if self._is_threaded:
            with self._lock, one_thread():
                return function(self._c, *arguments)
        with self._lock:
            return function(self._c, *arguments)

    def _report(self, status: int, mu: np.ndarray) -> None:
        """Raise what a status of C stands for, or warn of the bounds."""
        if status & ~self._lib.OUTSIDE == self._lib.NOT_POSITIVE:
            raise NotDefiniteError(
                "The form is not positive definite for these parameters. Keep them within "
                "`model.bounds`."
                if self.projected.is_symmetric
                else "The model is singular or unstable for these parameters. Keep them within "
                "`model.bounds`, and stabilise a flow that the mesh does not resolve."
            )
        if status != self._lib.OUTSIDE:
            raise not_finite()
        self.projected.ranges.warn_if_outside(mu)

    def _work(self) -> Any:
        """This thread's room for the factor and the solutions."""
        try:
            return self._local.work
        except AttributeError:
            self._local.work = pointer(
                empty_array((self._layout.work_size,), "This model's factor")
            )
            return self._local.work

    def _room_for_derivatives(self, width: int, pairs: int) -> Any:
        largest = self._c.largest
        adjoints = (self._c.size + largest) * width
        scratch = 2 * largest * (self._shape[1] + largest) + self._most_terms * width
        needed = adjoints + self.projected.tape.size * pairs + scratch
        return pointer(empty_array((needed,), "This derivative"))


def _finite(coefficients: np.ndarray) -> np.ndarray:
    if not np.isfinite(coefficients).all():
        raise not_finite()
    return coefficients


def not_finite() -> ValueError:
    """What to raise where a result is not finite."""
    return ValueError(
        "`mu` or `weights` is not finite, or the forms are not for these parameters. Look for NaN "
        "or inf, and keep the parameters within `model.bounds`."
    )


def empty_array(shape: tuple[int, ...], job: str) -> np.ndarray:
    """A new array for a job, which is refused if it would not fit in memory."""
    if (nbytes := 8 * math.prod(shape)) > _SMALL:
        memory.require(
            MPI.COMM_SELF, nbytes, job, "Take fewer parameters, inputs or outputs at a time"
        )
    return np.empty(shape)
