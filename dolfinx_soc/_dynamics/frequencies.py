"""Frequency responses."""

from itertools import islice

from mpi4py import MPI

import numpy as np

from dolfinx_soc._dynamics.projection import Projection
from dolfinx_soc._dynamics.system import Damping
from dolfinx_soc._support import agreed, allreduce, concatenate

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
) -> tuple[np.ndarray, float | None]:
    """Indexed [frequency, output, input], and any undamped resonance. The ranks take turns."""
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
    resonances = concatenate(comm, np.array(resonant))
    return result, float(resonances.min()) if len(resonances) else None
