"""Iterating from the basis's eigenpairs to the fine ones, by LOBPCG on (A - τM)x = (λ - τ)Mx."""

from itertools import islice

import numpy as np

from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._solvers import FineSystem, Preconditioner
from dolfinx_soc._spectra.lobpcg import RitzPairs, lobpcg
from dolfinx_soc._support import NotConvergedError, NotDefiniteError, allreduce, memory, petsc

#: The number of fine vectors that LOBPCG holds at its peak, for each that it iterates.
_LOBPCG_VECTORS = 20
#: The loosest error in the functions to aim for. By then, a mode that the start lacked has shown
#: itself.
_LOOSEST = 1e-5
#: The pole τ keeps this share of x·diag(A)x from the eigenvalues, since rounding takes 1e-16.
_CLEARANCE = 1e-12
#: A pole that is not below all eigenvalues moves this many times as far away.
_RETREAT = 4
#: LOBPCG has stalled if this many steps gain nothing.
_PATIENCE = 10
#: The most steps of LOBPCG.
_MOST_STEPS = 500


def fine_eigenpairs(
    model: GalerkinModel, values: np.ndarray, modes: np.ndarray, rtol: float = _LOOSEST
) -> tuple[np.ndarray, np.ndarray]:
    """Iterate from Galerkin eigenpairs until each has a relative energy error of about `rtol`.

    Returns the eigenvalues, and the modes of unit mass. Modes are shaped (mode, unknown).
    """
    n = len(modes)
    mass = model.fine.mass_matrix
    width = min(n + 3 + n // 8, model.unknowns.offsets[-1])
    nbytes = 8.0 * width * (_LOBPCG_VECTORS * model.unknowns.size + 50 * width)
    memory.require(model.comm, nbytes, f"Iterating {n} eigenpairs", "Ask for fewer")
    pole, preconditioner = _near_spectrum(model, values, modes)
    system = preconditioner.system
    noise = np.random.default_rng(model.comm.rank).normal(size=(width, model.unknowns.size))
    start = _normalize(system, preconditioner.smooth(petsc.multiply(mass, noise)))
    # A trace of every mode, since the basis may be exactly orthogonal to one that it lacks.
    start[:n] = _normalize(system, modes) + 0.03 * start[:n]
    aim = min(rtol, _LOOSEST)
    history: list[RitzPairs] = []
    for pairs in islice(lobpcg(system, mass, start, preconditioner, aim), _MOST_STEPS):
        history.append(RitzPairs(pairs.values[:n], np.empty(0), pairs.errors[:n]))
        if pairs.errors[:n].max() <= aim or _is_down_to_rounding(history, aim):
            if not (pairs.values[:n] > 0).all():
                raise ValueError(
                    f"Only {(pairs.values > 0).sum()} eigenvalues are positive, since the mass "
                    "form is indefinite. Ask for fewer, or check its sign."
                )
            return pairs.values[:n] + pole, pairs.functions[:n] * np.sqrt(pairs.values[:n, None])
    raise NotConvergedError(
        f"The eigenpairs did not converge: the relative error is about {pairs.errors[:n].max():.1e}"
        ". Raise `rtol`, or compress with more coarse cells."
    )


def _near_spectrum(
    model: GalerkinModel, values: np.ndarray, modes: np.ndarray
) -> tuple[float, Preconditioner]:
    """Choose a pole τ just below the eigenvalues, and set up the preconditioner for A - τM.

    A shift far larger than the form's own eigenvalues crowds them together. Errors then shrink
    slowly, and are small only beside the shift.
    """
    shift = model.fine.shift
    lowest = values[0]
    on_diagonal = allreduce(model.comm, modes**2 @ model.system.diagonal).max()
    distance = max(values[-1] - lowest, abs(lowest - shift), 2 * _CLEARANCE * on_diagonal) / 2
    while shift and (pole := lowest - distance) > values[-1] / 2:
        try:
            return pole, model.solver_with_mass(-pole).calibrate()
        except NotDefiniteError:
            distance *= _RETREAT
    return 0.0, model.solver.preconditioner


def _is_down_to_rounding(history: list[RitzPairs], aim: float) -> bool:
    """Whether the functions have stopped short of the aim, but the values have reached it."""
    if len(history) <= _PATIENCE:
        return False
    errors = [pairs.errors.max() for pairs in history]
    has_stalled = min(errors[-_PATIENCE:]) > min(errors[:-_PATIENCE]) / 2
    drift = np.abs(history[-_PATIENCE].values / history[-1].values - 1).max()
    # Values have the square of their functions' error.
    return has_stalled and errors[-1] ** 2 <= aim / 100 and drift <= max(aim, errors[-1])


def _normalize(system: FineSystem, rows: np.ndarray) -> np.ndarray:
    """Scale each row to unit energy."""
    energies = allreduce(system.comm, np.einsum("ij,ij->i", rows, system.times(rows)))
    return rows / np.sqrt(energies)[:, None]
