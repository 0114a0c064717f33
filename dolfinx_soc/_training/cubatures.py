"""Fitting a `Cubature` to outputs that are neither affine nor quadratic in the solution.

Each coarse cell draws some of its quadrature points, with chances that follow their shares in the
output, and weights each by the reciprocal of its chance. Those weights then get the least changes
that make the sum right for hundreds of the model's solutions. The points are doubled until further
solutions are right too, and at worst they are all taken.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from dolfinx_soc._evaluation import Cubature
from dolfinx_soc._support import agreed, allreduce, memory
from dolfinx_soc._terms import (
    Candidates,
    Integrand,
    PointRecorder,
    Recorder,
    UserForms,
    all_points,
    with_degrees,
)
from dolfinx_soc._training.space import Space

#: The solutions that weights are fitted to, and those that then test them.
_FITTED = 384
_TESTED = 128
#: The errors of the coarse cells' sums add up to about this share of `tol`.
_SUMS = 0.1
#: A lower degree of quadrature than the form's may change an output by this share of `tol`.
_QUADRATURE = 0.03
_DEGREES = 1, 2, 3, 5, 8, 12
#: The number of solutions for which a degree, and the cubature, are checked against DOLFINx.
_CHECKS = 6
#: The finished cubature may be off by this share of `tol`.
_ALLOWED = 0.25
#: The points of a coarse cell's first try.
_FEWEST = 4
#: An output that changes its sign is judged by no less than this share of its usual size.
_NEAR_ZERO = 3e-2
#: An integrand is evaluated for about so many pairs of a solution and a point at a time.
_ENTRIES = 2**15


class _Solutions(NamedTuple):
    """Some solutions of a model."""

    mus: np.ndarray  # with the axes (solutions, parameters)
    coefficients: np.ndarray  # with the axes (functions, solutions)


def fit_cubature(
    forms: UserForms,
    space: Space,
    solve: Callable[[np.ndarray], np.ndarray],
    tol: float,
) -> Cubature:
    """The cubature of a family's `other_outputs` in a space. It is collective.

    Args:
        forms: The user's.
        space: That was trained for them.
        solve: Takes parameters to a column of coefficients for each input.
        tol: The model's.
    """
    family = space.family
    rng = np.random.default_rng(0)
    mus = np.vstack([family.box.ends(rng), family.box.draw(rng, _FITTED + _TESTED - 2)])
    with agreed(family.comm):
        columns = [np.roll(solve(mu), -i, axis=1)[:, 0] for i, mu in enumerate(mus)]
    solutions = _Solutions(mus, np.transpose(columns))
    fitter = _Fitter(forms, space, solutions, tol)
    found = {
        i: fitter.add(i, *forms.outputs[family.outputs.origins[i]]) for i in family.other_outputs
    }
    cubature = fitter.finish(family.outputs.number)
    ours = [cubature.outputs(mus[j], solutions.coefficients[:, [j]]) for j in range(_CHECKS)]
    for i, (exact, scales) in found.items():
        if not (abs(np.hstack(ours)[i] - exact) <= _ALLOWED * tol * scales).all():
            noun = forms.outputs[family.outputs.origins[i]].role.noun
            raise ValueError(
                f"The {noun} depends on its rule of quadrature. Integrate it by the default rule, "
                f"with a degree of at most {_DEGREES[-1]}."
            )
    return cubature


class _Fitter:
    """Collects the points of one output after another."""

    def __init__(self, forms: UserForms, space: Space, solutions: _Solutions, tol: float):
        self._forms = forms
        self._comm = forms.unknowns.comm
        self._space = space
        self._solutions = solutions
        self._tol = tol
        self._recorder = Recorder(solutions.mus.shape[1])
        self._points = PointRecorder(self._recorder)
        self._entries: list[tuple[int, int, float]] = []  # an output, a place and a weight

    def add(self, output: int, form: ufl.Form, role: Any) -> tuple[np.ndarray, np.ndarray]:
        """Fit one output. Returns DOLFINx's values for the first solutions, and their scales."""
        exact = self._by_dolfinx(form)
        if not np.isfinite(exact).all():
            raise _not_finite(role.noun)
        allowed = _QUADRATURE * self._tol * _scales_of(exact)
        cheaper = (with_degrees(form, most) for most in _DEGREES)
        fitting = (x for x in cheaper if (abs(self._by_dolfinx(x) - exact) <= allowed).all())
        integrals = list(all_points(self._forms, next(fitting, with_degrees(form))))
        most = max((len(x.tickets) for _, cells in integrals for x in cells.values()), default=0)
        nbytes = 24.0 * most * len(self._solutions.mus)
        memory.require(self._comm, nbytes, f"Fitting the {role.noun}", "Use a finer `partition`")

        totals = np.zeros(len(self._solutions.mus))
        with agreed(self._comm):
            for _, _, _, table in self._tables(integrals, role.noun):
                totals += table.sum(axis=1)
        scales = _scales_of(allreduce(self._comm, totals))
        count = self._comm.allreduce(sum(len(cells) for _, cells in integrals))
        found = []
        with agreed(self._comm):
            for number, cell, points, table in self._tables(integrals, role.noun):
                shares = table / scales[:, None]
                chosen, gains = _choose(shares, points.tickets, _SUMS * self._tol / count**0.5)
                own = points.take(chosen)
                found.append((number, own._replace(taps=self._in_space(cell, own)), gains))
        for number, points, gains in (x for some in self._comm.allgather(found) for x in some):
            integrand = integrals[number][0]
            for i, weight in enumerate(gains * points.weights):
                place = self._points.record(integrand, integrand.groups[0][0], points, i)
                self._entries.append((output, place, weight))
        return exact, scales[:_CHECKS]

    def finish(self, num_outputs: int) -> Cubature:
        """The cubature of all the outputs so far."""
        tape, places = self._recorder.finish()
        outputs, own, weights = np.reshape(self._entries, (-1, 3)).T
        entries = weights, (outputs.astype(int), places[own.astype(int)])
        taps = self._points.taps(len(self._solutions.coefficients))
        return Cubature(tape, taps, sp.csr_array(entries, (num_outputs, tape.size)))

    def _by_dolfinx(self, form: ufl.Form) -> np.ndarray:
        """A functional's values for the first solutions."""
        mus, coefficients = self._solutions
        pairs = zip(mus, self._space.combine(coefficients[:, :_CHECKS]), strict=False)
        compiled: fem.Form = self._forms.unknowns.compiler(form)
        return np.ravel(
            [self._forms.functional(compiled, mu, x[None], np.ones(1)) for mu, x in pairs]
        )

    def _tables(
        self, integrals: list[tuple[Integrand, dict[int, Candidates]]], noun: str
    ) -> Iterator[tuple[int, int, Candidates, np.ndarray]]:
        """For each integral and owned coarse cell, each point's part in each solution's output."""
        mus, coefficients = self._solutions
        for number, (integrand, cells) in enumerate(integrals):
            for cell, points in cells.items():
                functions, values = self._space.blocks[cell]
                fields = values @ coefficients[functions]
                on_closure = self._on_closure(cell, points)
                table = np.empty((len(mus), len(points.tickets)))
                length = 1 + _ENTRIES // len(points.tickets)
                for some in (slice(i, i + length) for i in range(0, len(mus), length)):
                    leaves = points.leaves(mus[some], on_closure @ fields[:, some])
                    table[some] = points.weights * integrand.evaluate(leaves)[0][:, 0]
                if not np.isfinite(table).all():
                    raise _not_finite(noun)
                yield number, cell, points, table

    def _on_closure(self, cell: int, points: Candidates) -> sp.csr_array:
        """Some points' taps, with a column for each row of a cell's closure."""
        closure = self._space.family.closures[cell]
        taps = points.taps
        columns = np.searchsorted(closure, taps.indices).clip(max=len(closure) - 1)
        if (closure[columns] != taps.indices).any():
            raise ValueError(
                "An output reads a field on cells where the form has no term for it. Integrate it "
                "over that field's own cells."
            )
        return sp.csr_array((taps.data, columns, taps.indptr), (taps.shape[0], len(closure)))

    def _in_space(self, cell: int, points: Candidates) -> sp.csr_array:
        """Some points' taps, with a column for each function of the space."""
        functions, values = self._space.blocks[cell]
        own = sp.csr_array(self._on_closure(cell, points) @ values)
        shape = own.shape[0], len(self._solutions.coefficients)
        return sp.csr_array((own.data, functions[own.indices], own.indptr), shape)


def _choose(
    shares: np.ndarray, tickets: np.ndarray, allowed: float
) -> tuple[np.ndarray, np.ndarray]:
    """Some points, and factors for their weights, whose sums are within an error of all of theirs.

    Args:
        shares: Of the points in the output, with the axes (solutions, points).
        tickets: A random 64-bit number for each point.
        allowed: The error, for the solutions that are held back too.
    """
    sums = shares.sum(axis=1)
    if abs(sums).max() <= allowed:
        return np.empty(0, dtype=int), np.empty(0)
    importance = np.sqrt(np.einsum("sp,sp->p", shares, shares))
    importance /= importance.sum()
    count = _FEWEST
    while count < 4 * len(tickets):
        chances = np.minimum(count * importance, 1)
        (chosen,) = np.nonzero(tickets * 2.0**-64 < chances)
        terms = shares[:, chosen] / chances[chosen]
        left = sums - terms.sum(axis=1)
        directions, sizes, changes = np.linalg.svd(terms[:_FITTED], full_matrices=False)
        gains = (left[:_FITTED] @ directions * sizes / (sizes**2 + allowed**2)) @ changes
        if abs(left - terms @ gains).max() <= allowed:
            return chosen, (1 + gains) / chances[chosen]
        count *= 2
    (chosen,) = importance.nonzero()
    return chosen, np.ones(len(chosen))


def _scales_of(values: np.ndarray) -> np.ndarray:
    """What an output's errors are judged by, for each of some solutions."""
    usual = np.median(abs(values))
    changes_sign = values.min() < 0 < values.max()
    return np.maximum(abs(values), usual * (_NEAR_ZERO if changes_sign else 1e-30) + 1e-300)


def _not_finite(noun: str) -> ValueError:
    return ValueError(
        f"The {noun} is not finite for some parameters within their ranges. Look for a division "
        "by zero, or a root of a negative number, and narrow the ranges."
    )
