"""How far the basis's eigenpairs are from the fine ones.

By Weyl's inequality for the inverses, a Galerkin value λ_H and the compression error ε bound the
fine eigenvalue λ:

    1 / λ_H ≤ 1 / λ ≤ 1 / λ_H + ε.
"""

from functools import cached_property
from itertools import islice
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._solvers import PROMISED
from dolfinx_soc._spectra.lobpcg import lobpcg
from dolfinx_soc._support import allreduce, dot, petsc

#: The relative error of an eigenvalue that is worth a warning.
_OFF = 0.05
#: With ε the compression error, the ελ from which an eigenvalue may be worth a warning.
_SUSPECT = 0.35
#: With ε the compression error, the ελ from which a mode may be missing.
_MISSING = 0.9
#: Eight steps of the power method come within this factor of the compression error. Modes that
#: mix with their neighbours add about as much to an eigenvalue's error.
_MARGIN = 1.3
#: This many of the lowest modes are always suspects, since localization harms them most.
_LOWEST = 8
#: The number of suspect modes that are examined before all of them are.
_EXAMINED = 3
#: The steps on single modes that a warning may spend to tell close errors apart.
_SPARE = 64
_CURE = "Pass `rtol` to iterate to the fine eigenpairs, or compress with more coarse cells"


class Resolution:
    """Judges up to which eigenvalue a basis holds the fine problem's modes: about 1 / ε."""

    def __init__(self, model: GalerkinModel, mass: PETSc.Mat):
        self._model = model
        self._mass = mass
        self._estimate = np.inf
        self._is_sharp = False

    @property
    def epsilon(self) -> float:
        """An approximate upper bound for the compression error ε."""
        return self._softest[0]

    @cached_property
    def _softest(self) -> tuple[float, np.ndarray]:
        """An approximate upper bound for ε, and a function that nearly attains it."""
        model = self._model
        mass = self._mass
        start = np.random.default_rng(model.comm.rank).normal(size=model.unknowns.size)
        size, x = model.problem.estimator.softest_function(model.system, mass, start)
        if size < np.inf:
            return _MARGIN * size + 1e-300, x
        self._is_sharp = True
        self._estimate = _compression_estimate(model, mass, x, 0.0)
        return self._estimate, x

    def warning_for(self, values: np.ndarray, modes: np.ndarray) -> str | None:
        """A warning's text, if a Galerkin eigenvalue may be 5% too high or a mode be missing.

        The values are those of the shifted form, and errors count against the user's. Those may
        be small differences of large energies, so with a shift the limit is 1%.
        """
        model = self._model
        mass = self._mass
        shift = self._model.fine.shift
        scales = np.abs(values - shift)
        zeros = model.fine.null_space.size if shift > 0 else 0
        # An eigenvalue that is zero is judged by the next.
        scales = np.maximum(scales, np.sort(scales)[zeros] if zeros < len(values) else shift)
        off = (PROMISED if shift else _OFF) * np.minimum(scales / values, 1)
        epsilon = self.sharpen(_MISSING / values[-1])
        if epsilon * values[-1] > _MISSING:
            return (
                f"A mode may be missing, and any of these eigenvalues may be far too high: the "
                f"basis holds modes only up to about {_MISSING / epsilon - shift:.3g}. {_CURE}."
            )

        def residual(i: Any) -> np.ndarray:
            return values[i] * petsc.multiply(mass, modes[i]) - model.times(modes[i])

        def examine(i: Any) -> tuple[float, np.ndarray]:
            """Estimate a value's relative error, or 0 if surely small, and its mode's error."""
            bounds = model.error_bounds(residual(i))
            square = bounds.compare_with(allowed[i] ** 0.5) ** 2
            error = bounds.correction
            if square <= allowed[i]:
                return 0.0, error
            inertia = values[i] * dot(model.comm, error, petsc.multiply(mass, error))
            return _MARGIN * square**2 / max(square - inertia, 0.1 * square) / values[i], error

        allowed = off * values * (1 - epsilon * values)
        suspects = np.flatnonzero(
            (np.arange(len(values)) < _LOWEST + zeros)
            | (epsilon * values > _SUSPECT * np.sqrt(off / _OFF))
        )
        weights = model.problem.estimator.weights(model.system)
        crude = allreduce(model.comm, np.array([weights @ residual(i) ** 2 for i in suspects]))
        if all(
            examine(i)[0] <= off[i]
            for i in suspects[np.argsort(-crude / allowed[suspects])[:_EXAMINED]]
        ):
            return None
        # Corrected modes may change places, so only their Ritz values tell which value is worst.
        space = np.vstack([modes, *(examine(i)[1] for i in suspects)])
        steps = lobpcg(model.system, mass, space, model.smoother, count=len(values))
        better = [ritz for ritz, *_ in islice(steps, 1 + min(_SPARE // len(values), 4))][-1]
        excess = (values - better) / (scales if shift else better)
        worst = int(np.argmax(excess))
        return (
            f"Eigenvalue {worst + 1} is the furthest off, and is at least "
            f"{np.floor(1e3 * excess[worst]) / 10:g}% too high. {_CURE} or `layers`."
        )

    def sharpen(self, enough: float) -> float:
        """Estimate ε more closely than `epsilon` does, unless a cheap value is below `enough`."""
        if self.epsilon > enough and self._estimate > enough and not self._is_sharp:
            self._estimate = _compression_estimate(
                self._model, self._mass, self._softest[1], enough
            )
            self._is_sharp = self._estimate > enough
        return min(self.epsilon, self._estimate)


def _compression_estimate(
    model: GalerkinModel, mass: PETSc.Mat, guess: np.ndarray, enough: float
) -> float:
    """Estimate ε, from the lowest mode that is orthogonal to the basis in energy."""
    deflated_smoother = model.smoother.smooth_deflated
    start = deflated_smoother(petsc.multiply(mass, guess[None]))
    before = np.inf
    for (value,), _, _ in islice(lobpcg(model.system, mass, start, deflated_smoother), 12):
        if value > 0.9 * before and 1.6 / value <= enough:  # it has slowed down, far from harm
            return 1.6 / value
        before = value
    return 1.1 / value
