"""Solving a projected family whose factors read the solution, and linearising it there.

Each call starts from the solution for the middle parameters, and so depends on no earlier one. It
first solves in the space's leading functions, where a step is several times as cheap.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dolfinx_soc._evaluation.feedback_layout import FeedbackLayout
from dolfinx_soc._evaluation.projected import STIFFNESS, Feedback, Projected
from dolfinx_soc._evaluation.ranges import Ranges
from dolfinx_soc._evaluation.small_factor import Inverse, SmallFactor
from dolfinx_soc._evaluation.small_solver import SmallSolver, Solved, empty_array, not_finite
from dolfinx_soc._native import library, pointer
from dolfinx_soc._support import NotConvergedError

#: An iteration ends when its next correction would be below this share of the solution.
_CONVERGED = 1e-9
#: In the leading functions it ends at this share, since they give only a first guess.
_CONVERGED_IF_GUESS = 3e-3
#: A continuation gives up when its stride is below this share of the way.
_LEAST_STRIDE = 1 / 100

_State = TypeVar("_State")


class _Room(NamedTuple):
    """One thread's arrays for C."""

    c: Any
    arrays: dict[str, np.ndarray]


class NewtonSolver(SmallSolver):
    """The `SmallSolver` of a family that has `Feedback`. It iterates to a relative tolerance."""

    def __init__(self, projected: Projected, tolerance: float = _CONVERGED):
        super().__init__(projected)
        assert projected.feedback
        self._feedback = projected.feedback
        self._links = FeedbackLayout(projected, self._layout)
        self._middle = projected.ranges.middle
        self._is_threaded |= self._most_terms > self._c.largest
        self._rooms = threading.local()
        self._tolerance = tolerance
        self._guesser = None
        if len(self._feedback.leading):
            self._guesser = NewtonSolver(_leading_part(projected), _CONVERGED_IF_GUESS)

    def solve(self, mu: np.ndarray) -> Solved:
        """The solution for some parameters.

        Raises:
            NotConvergedError: If Newton's method finds none that is stable.
        """
        if not np.isfinite(mu).all():
            raise not_finite()
        if (x := self.find(mu)) is None:
            raise self._failure(mu)
        return Solved(self.values_at(mu, x), x, None, self._products_with)

    def values_at(self, mu: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The tape's values, for some parameters and a column of coefficients."""
        taps = self._feedback.taps @ coefficients[:, 0]
        return self.projected.tape.values(np.concatenate([mu, taps]))

    def linearize(self, mu: np.ndarray) -> Solved:
        """The solution with its Jacobian's factor, which holds until this thread's next call."""
        x = self.solve(mu).coefficients
        if (solved := self.tangent_at(mu, x)) is None:
            raise self._failure(mu)
        return solved

    def find(self, mu: np.ndarray) -> np.ndarray | None:
        """The solution as one column, by continuation if it must be; or None."""
        if self._guesser and (leading := self._guesser.find(mu)) is not None:
            guess = np.zeros((self.projected.size, 1))
            guess[self._feedback.leading] = leading
            if (x := self.iterate(mu, guess)) is not None:
                return x
        starts = self._feedback.starts

        def advance(last: np.ndarray, x: np.ndarray, target: np.ndarray) -> np.ndarray | None:
            return self.iterate(target, x + ((target - last) @ starts[1:])[:, None])

        return by_continuation(self.projected.ranges, mu, self._middle, starts[:1].T, advance)

    def iterate(self, mu: np.ndarray, guess: np.ndarray) -> np.ndarray | None:
        """The stable solution that Newton's method finds from a column of coefficients, or None."""
        x = self._to_variables(guess)
        arguments = self._links.c, self._room_for(mu).c, self._feedback.scale, self._tolerance
        if self._call(self._lib.newton_small, *arguments, pointer(x)):
            return None
        return x[self._layout.variable, None]

    def tangent_at(self, mu: np.ndarray, coefficients: np.ndarray) -> Solved | None:
        """A column of coefficients with the Jacobian's factor there, unless that is not stable."""
        room = self._room_for(mu)
        vectors = self._to_variables(coefficients), np.empty(len(coefficients))
        if self._call(self._lib.linearize_small, self._links.c, room.c, *map(pointer, vectors)):
            return None
        work = room.arrays["work"]
        inverse: Inverse = SmallFactor(self._layout, work, self._call, 0.0)
        values = work[self._c.values :][: self.projected.tape.size]
        return Solved(values, coefficients, inverse, self._products_with)

    def _evaluate(self, mu: np.ndarray, count: int, y: np.ndarray) -> int:
        projected = self.projected
        for row, result in zip(mu.reshape(count, -1), y.reshape(count, -1), strict=True):
            values, x, *_ = self.solve(row)
            result[:] = x[:, 0] @ projected.outputs.matrix(values, projected.size)
        return self._lib.OUTSIDE if np.isfinite(y).all() else self._lib.NOT_FINITE

    def _differentiate(
        self, mu: np.ndarray, count: int, result: np.ndarray, weights: np.ndarray | None = None
    ) -> int:
        width = self.projected.outputs.number if weights is None else 1
        extra = self._room_for_derivatives(width, width)
        arrays = self._room().arrays
        for i, row in enumerate(mu.reshape(count, -1)):
            x = self._to_variables(self.linearize(row).coefficients)
            arrays["work"][self._c.solutions :][: len(x)] = x
            own = self._null if weights is None else pointer(weights.reshape(count, -1)[i])
            given = pointer(arrays["products"]), len(row), own, pointer(arrays["work"]), extra
            found = pointer(result.reshape(count, -1)[i])
            if status := self._call(self._lib.differentiate_solved, *given, found):
                return status
        return self._lib.OUTSIDE  # so that the bounds are checked

    def _products_with(self, adjoints: np.ndarray, _: np.ndarray) -> np.ndarray:
        """zᵀTx for what each value multiplies, for the x of this thread's last `tangent_at`."""
        z = np.empty(adjoints.shape)
        z[self._layout.variable] = adjoints
        by_place = np.zeros((self.projected.tape.size, z.shape[1]))
        scratch = np.empty((self._c.largest + self._most_terms) * z.shape[1])
        arrays = self._room().arrays["products"], z, scratch, by_place
        products, *others = map(pointer, arrays)
        self._call(self._lib.contract_products, products, z.shape[1], *others)
        return -by_place

    def _failure(self, mu: np.ndarray) -> NotConvergedError:
        return NotConvergedError(
            "The model's Newton iteration finds no stable solution for "
            f"{self.projected.ranges.describe(mu)}. Keep the parameters within `model.bounds`. If "
            "they are, the residual may have no solution there, or several."
        )

    def _to_variables(self, column: np.ndarray) -> np.ndarray:
        x = np.empty(len(column))
        x[self._layout.variable] = column[:, 0]
        return x

    def _room_for(self, mu: np.ndarray) -> _Room:
        room = self._room()
        room.arrays["parameters"][: len(mu)] = mu
        return room

    def _room(self) -> _Room:
        if not hasattr(self._rooms, "room"):
            sizes = self._links.room_sizes.items()
            arrays = {name: empty_array((size,), "This model's Jacobian") for name, size in sizes}
            fields = {name: pointer(array) for name, array in arrays.items()}
            self._rooms.room = _Room(library()[0].new("newton_room *", fields), arrays)
        return self._rooms.room


def _leading_part(projected: Projected) -> Projected:
    """The Galerkin problem in the leading functions of a family with feedback."""
    assert projected.feedback
    taps, starts, scale, kept = projected.feedback
    stiffness = projected.operators[STIFFNESS]
    are_kept = [np.isin(own, kept) for own in projected.functions]
    blocks = [x[:, own][:, :, own] for x, own in zip(stiffness.blocks, are_kept, strict=True)]
    return projected._replace(
        size=len(kept),
        functions=[np.isin(kept, own).nonzero()[0].astype(np.int32) for own in projected.functions],
        operators={STIFFNESS: stiffness._replace(blocks=blocks)},
        inputs=projected.inputs.restricted(kept),
        outputs=projected.outputs.restricted(kept),
        feedback=Feedback(taps[:, kept], starts[:, kept], scale, kept[:0]),
        cubature=None,
    )


def solver_of(projected: Projected) -> SmallSolver:
    """The solver that suits a projected family."""
    return NewtonSolver(projected) if projected.feedback else SmallSolver(projected)


def by_continuation(
    ranges: Ranges,
    mu: np.ndarray,
    origin: np.ndarray,
    state: _State,
    advance: Callable[[np.ndarray, _State, np.ndarray], _State | None],
) -> _State | None:
    """Follow a solution from one set of parameters to another, in one stride if that works.

    Args:
        ranges: Of the parameters.
        mu: Those to reach.
        origin: Those to start from.
        state: The solution there.
        advance: Takes parameters, their solution and further ones to their solution, or to None.

    Returns:
        The solution for μ, or None if ever shorter strides fail.
    """
    done = 0.0
    stride = 1.0
    last = origin
    while done < 1:
        share = min(done + stride, 1)
        target = mu if share == 1 else ranges.between(origin, mu, share)
        if (found := advance(last, state, target)) is not None:
            state = found
            last = target
            done = share
            stride *= 2
        elif (stride := (share - done) / 3) < _LEAST_STRIDE:
            return None
    return state
