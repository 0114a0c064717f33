"""How far the basis's eigenpairs are from the fine ones, and iterating to those."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice

from petsc4py import PETSc

import numpy as np
from scipy.linalg import eigh

from dolfinx_soc._solver import iteration
from dolfinx_soc._solver.galerkin_model import GalerkinModel
from dolfinx_soc._support import allreduce, dot, from_root, memory, petsc, warn

#: The relative error of an eigenvalue that is worth a warning.
_OFF = 0.05
#: With ε the compression error, ελ from which a value may be that far off, or a mode missing.
_DOUBTFUL, _MISSING = 0.35, 0.9
#: An eigenvalue is too high by about this times (ελ)². No peak counts as narrower than 4%.
_SHIFTING, _NARROWEST = 0.1, 0.04
#: The fine vectors that LOBPCG holds at its peak, for each that it iterates.
_LOBPCG_VECTORS = 16
_CURE = "Pass `rtol` to iterate to the fine eigenpairs, or compress with more coarse cells"


class Resolution:
    """Up to which eigenvalue a basis holds the fine problem's modes: about 1 / ε."""

    def __init__(self, model: GalerkinModel, mass: PETSc.Mat):
        self._model, self._mass, self._estimate, self._is_sharp = model, mass, np.inf, False
        # None if the form has changed, of which the caller has warned.
        self._free_cells = model.groundwork.free_cells()

    @property
    def epsilon(self) -> float:
        """About a bound for the compression error."""
        return self._softest[0]

    @cached_property
    def _softest(self) -> tuple[float, np.ndarray]:
        """The power method on free cells: that bound, and a function that is near it."""
        model, comm = self._model, self._model.comm
        x, size = np.random.default_rng(comm.rank).normal(size=model.unknowns.size), 0.0
        for _ in range(8):
            load = petsc.multiply(self._mass, x)
            if not (self._free_cells and (size := np.sqrt(dot(comm, x, load))) > 0):
                break
            x = self._free_cells.joined(self._free_cells.solve(load / size)[1])
        return 1.3 * size + 1e-300, x

    def warn_if_beyond(self, omegas: np.ndarray, shifts: np.ndarray) -> None:
        """Warn if (K - shift M)⁻¹ may be 5% off at some frequency."""
        # Near a resonance, an eigenvalue's error counts against the width of the peak.
        widths = np.clip(np.abs(np.angle(shifts)), _NARROWEST, 1)
        enough = np.sqrt(_OFF * widths / _SHIFTING) / np.maximum(np.abs(shifts), 1e-200)
        if (is_beyond := self._sharper(enough.min(initial=np.inf)) > enough).any():
            warn(
                f"From ω = {np.abs(omegas[is_beyond]).min():.3g} the response may be more than "
                f"{_OFF:.0%} off: the basis does not resolve such waves. Compress with more "
                "coarse cells."
            )

    def warn_if_inexact(self, values: np.ndarray, modes: np.ndarray) -> None:
        """Warn if a Galerkin eigenvalue may be 5% too high, or a lower mode may be missing."""
        model, mass, free_cells = self._model, self._mass, self._free_cells
        if free_cells is None:
            return
        epsilon = self._sharper(_MISSING / values[-1])
        if epsilon * values[-1] > _MISSING:
            warn(
                f"A mode may be missing: the basis resolves eigenvalues below "
                f"{_MISSING / epsilon:.3g}, as {(epsilon * values <= _MISSING).sum()} of these "
                f"{len(values)} are. {_CURE}."
            )
            return

        def residual(i: int) -> np.ndarray:
            return values[i] * petsc.multiply(mass, modes[i]) - model.times(modes[i])

        # Below the doubtful ones only localization matters, and most for the lowest.
        suspects = [i for i, value in enumerate(values) if i < 8 or epsilon * value > _DOUBTFUL]
        allowed = _OFF * values * (1 - epsilon * values)
        crude = allreduce(
            model.comm, np.array([free_cells.at_most(residual(i))[0] for i in suspects])
        )
        for _, i in sorted(zip(crude / allowed[suspects], suspects, strict=True), reverse=True)[:3]:
            if not iteration.is_error_within(model, residual(i), np.sqrt(allowed[i])):
                error, norm = iteration.energy_error(model, residual(i))
                inertia = values[i] * dot(model.comm, error, petsc.multiply(mass, error))
                # Neighbouring modes mix and add to this, hence the margin.
                excess = 1.3 * norm**4 / max(norm**2 - inertia, 0.1 * norm**2, 1e-300) / values[i]
                if excess > _OFF:
                    warn(f"Eigenvalue {i + 1} may be {excess:.0%} too high. {_CURE} or `layers`.")
                    return

    def _sharper(self, enough: float) -> float:
        """A closer estimate than `epsilon`, unless a cheap one is below what is enough."""
        if self.epsilon > enough and self._estimate > enough and not self._is_sharp:
            self._estimate = _compression_estimate(
                self._model, self._mass, self._softest[1], enough
            )
            self._is_sharp = self._estimate > enough
        return min(self.epsilon, self._estimate)


def fine_eigenpairs(
    model: GalerkinModel, mass: PETSc.Mat, modes: np.ndarray, rtol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Iterate from the Galerkin modes until each has a relative energy error of about `rtol`."""
    n, size = len(modes), model.unknowns.offsets[-1]
    width = min(n + 3 + n // 8, size)
    nbytes = 8.0 * width * (_LOBPCG_VECTORS * model.unknowns.size + 50 * width)
    memory.require(model.comm, nbytes, f"Iterating {n} eigenpairs", "Ask for fewer")
    start = _random_functions(model, mass, width)
    # A trace of every mode, since the basis may be exactly orthogonal to one that it lacks.
    start[:n] = modes / _energy_norms(model, modes)[:, None] + 0.03 * start[:n]
    aim, errors = min(rtol, 1e-5), []
    for values, vectors, left in islice(
        _lobpcg(model, mass, start, iteration.precondition, aim), 500
    ):
        errors.append(left[:n].max())
        # Rounding may stop the functions short of `rtol`. Values have the square of their error.
        has_stalled = len(errors) > 10 and min(errors[-10:]) > min(errors[:-10]) / 2
        if errors[-1] <= aim or (has_stalled and errors[-1] ** 2 <= aim / 100):
            return values[:n], vectors[:n] * np.sqrt(values[:n, None])
    raise RuntimeError(
        f"The eigenpairs did not converge: the relative error is about {errors[-1]:.1e}. Raise "
        "`rtol`, or compress with more coarse cells."
    )


def _compression_estimate(
    model: GalerkinModel, mass: PETSc.Mat, guess: np.ndarray, enough: float
) -> float:
    """The compression error, from the lowest mode that is orthogonal to the basis in energy."""

    def beside_basis(model: GalerkinModel, residual: np.ndarray) -> np.ndarray:
        z = model.groundwork.schwarz(residual - model.times(model.coarse.apply(residual)))
        return z - model.coarse.apply(model.times(z))

    start, before = beside_basis(model, petsc.multiply(mass, guess[None])), np.inf
    for (value,), _, _ in islice(_lobpcg(model, mass, start, beside_basis, 0.0), 12):
        if value > 0.9 * before and 1.6 / value <= enough:  # it has slowed down, far from harm
            return 1.6 / value
        before = value
    return 1.1 / value


def _random_functions(model: GalerkinModel, mass: PETSc.Mat, count: int) -> np.ndarray:
    noise = np.random.default_rng(model.comm.rank).normal(size=(count, model.unknowns.size))
    functions = model.groundwork.schwarz(petsc.multiply(mass, noise))
    return functions / _energy_norms(model, functions)[:, None]


def _energy_norms(model: GalerkinModel, rows: np.ndarray) -> np.ndarray:
    return np.sqrt(allreduce(model.comm, np.einsum("ij,ij->i", rows, model.times(rows))))


def _lobpcg(
    model: GalerkinModel,
    mass: PETSc.Mat,
    start: np.ndarray,
    precondition: Callable[[GalerkinModel, np.ndarray], np.ndarray],
    aim: float,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Knyazev's iteration. Yields values, functions of unit energy, and their energy errors.

    SLEPc's judges residuals in the Euclidean norm, which means little at high contrast.
    """
    comm, X = model.comm, _orthonormal(model, start, start[:0])
    search = X[:0]
    while True:
        space = np.vstack([X, _orthonormal(model, search, X)])
        grams = [
            allreduce(comm, space @ petsc.multiply(B, space).T) for B in (mass, model.fine.matrix)
        ]
        inverses, weights = from_root(comm, eigh, *grams)
        values, weights = 1 / inverses[::-1][: len(X)], weights[:, ::-1][:, : len(X)].T
        X, change = weights @ space, weights[:, len(X) :] @ space[len(X) :]
        residuals = values[:, None] * petsc.multiply(mass, X) - model.times(X)
        directions = precondition(model, residuals)
        errors = np.sqrt(np.abs(allreduce(comm, np.einsum("ij,ij->i", residuals, directions))))
        yield values, X, errors
        search = np.vstack([directions[errors > aim / 10], change[errors > aim / 10]])


def _orthonormal(model: GalerkinModel, rows: np.ndarray, known: np.ndarray) -> np.ndarray:
    """What rows add to some orthonormal ones, made orthonormal in energy."""
    products = model.times(known)
    for _ in range(2):
        rows = rows - allreduce(model.comm, rows @ products.T) @ known
        gram = allreduce(model.comm, rows @ model.times(rows).T)
        is_alive = gram.diagonal() > 0
        if not is_alive.any():
            return rows[:0]
        scale = gram.diagonal()[is_alive] ** -0.5
        scaled = scale[:, None] * gram[is_alive][:, is_alive] * scale
        values, vectors = from_root(model.comm, eigh, scaled)
        keep = values > 1e-10
        rows = (vectors[:, keep] / np.sqrt(values[keep])).T * scale @ rows[is_alive]
    return rows
