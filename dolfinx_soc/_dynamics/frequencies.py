"""Frequency responses."""

from itertools import islice

from mpi4py import MPI

import numpy as np

from dolfinx_soc._dynamics.projection import Projection
from dolfinx_soc._dynamics.system import Damping, System, scales_of, too_faint
from dolfinx_soc._support import agreed, allreduce, concatenate, from_root, warn

#: A loss factor of the size of rounding, which keeps an undamped resonance finite. The response's
#: imaginary part is then this over the distance from it, and shows a resonance from the second on.
_TRACE, _RESONANT = 1e-15, 1e-3


def factors(omegas: np.ndarray, order: int, damping: Damping) -> tuple[np.ndarray, np.ndarray]:
    """What K and M are multiplied by at each frequency."""
    if order == 1:
        return np.ones(len(omegas), complex), 1j * omegas
    return 1 + 1j * omegas * damping.beta, 1j * omegas * damping.alpha - omegas**2


def responses(
    comm: MPI.Comm,
    projection: Projection,
    conditions: np.ndarray,
    omegas: np.ndarray,
    order: int,
    damping: Damping,
) -> np.ndarray:
    """Indexed [frequency, output, input]. The ranks take the frequencies in turn."""
    system, D, resonant = projection.system, projection.matrices.D, []
    with agreed(comm):
        result = np.zeros((len(omegas), *D.shape), complex)
        each = zip(result, omegas, *factors(omegas, order, damping), strict=True)
        for response, omega, stiffness, mass in islice(each, comm.rank, None, comm.size):
            response[:] = system.response(
                stiffness + 1j * _TRACE, mass + 1j * _TRACE * projection.shift
            )[: len(D)]
            if stiffness.imag == mass.imag == 0:
                if abs(response.imag).max(initial=0) > _RESONANT * abs(response).max(initial=0):
                    resonant.append(omega)
                else:
                    response.imag = 0
            response[:, conditions] *= stiffness  # a support pulls through the damper too
            response += D
    result = allreduce(comm, result, overwrite=True)
    if len(resonances := concatenate(comm, np.array(resonant))):
        warn(
            f"ω = {resonances.min():.6g} is a resonance, at which an undamped response is "
            "infinite. Its value here is mere rounding. Pass `damping`, or move the frequency."
        )
    return result


def warn_if_faint(
    comm: MPI.Comm, projection: Projection, omegas: np.ndarray, result: np.ndarray, noise: float
) -> None:
    """Warn of first-order responses that are lost in a model's noise."""
    if result.size:
        peaks = np.abs(result[:: 1 + len(result) // 100])
        share = from_root(comm, _faintness, projection.system, np.abs(omegas).min(), peaks)
        if doubt := too_faint(noise * share):
            warn(doubt)


def _faintness(system: System, omega: float, peaks: np.ndarray) -> float:
    """The most that a response could be at the lowest frequency, over the scale that it has."""
    most = np.outer(*(system.reaches(rows, omega) for rows in (system.observer, system.forces.T)))
    return float((most / scales_of(peaks.reshape(len(peaks), -1)).reshape(most.shape)).max())
