"""The frequency response of a projected system.

    H(ω) = C (κK + mM)⁻¹ B + D,

with κ = 1 + iωβ and m = iωα - ω² for vibration, or κ = 1 and m = iω for diffusion.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_soc._dynamics.ports import Ports
from dolfinx_soc._dynamics.projection import Projection
from dolfinx_soc._dynamics.system import LEAST_LOSS, Damping
from dolfinx_soc._support import agreed, allreduce, concatenate, warn

#: An undamped response is at a resonance if its imaginary part is this share of its size.
_RESONANT = 1e-3
#: The numbers that one batch of frequencies may hold.
_ENTRIES = 2**18


def factors(omegas: np.ndarray, order: int, damping: Damping) -> tuple[np.ndarray, np.ndarray]:
    """The factors κ of K and m of M at each frequency."""
    if order == 1:
        return np.ones(len(omegas), complex), 1j * omegas
    return 1 + 1j * omegas * damping.beta, 1j * omegas * damping.alpha - omegas**2


def responses(
    comm: MPI.Comm,
    projection: Projection,
    ports: Ports,
    omegas: np.ndarray,
    order: int,
    damping: Damping,
) -> tuple[np.ndarray, float | None]:
    """H(ω) at some frequencies, which the ranks share among them.

    Returns:
        The responses as (frequencies, outputs, inputs), and the lowest of the frequencies that is
        an undamped resonance, if any is.
    """
    system = projection.system
    D = projection.matrices.D
    stiffness, mass = factors(omegas, order, damping)
    with agreed(comm):
        result = np.zeros((len(omegas), *D.shape), complex)
        is_resonant = np.zeros(len(omegas), dtype=bool)
        own = np.arange(comm.rank, len(omegas) * bool(D.size), comm.size)
        length = 1 + _ENTRIES // (D.size + len(system.forces))
        for some in (own[start : start + length] for start in range(0, len(own), length)):
            lossy = stiffness[some] + 1j * LEAST_LOSS
            found = system.responses(lossy, mass[some] + 1j * LEAST_LOSS * projection.shift)[
                :, : len(D)
            ]
            is_undamped = (stiffness[some].imag == 0) & (mass[some].imag == 0)
            imaginary, size = (abs(x).max(axis=(1, 2)) for x in (found.imag, found))
            is_resonant[some] = is_undamped & (imaginary > _RESONANT * size)
            found.imag[is_undamped & ~is_resonant[some]] = 0
            # A support pulls by the damper too.
            found[:, :, ports.conditions] *= stiffness[some, None, None]
            result[some] = found + D
    result = allreduce(comm, result, overwrite=True)
    resonances = concatenate(comm, omegas[is_resonant])
    return result, float(resonances.min()) if len(resonances) else None


def warn_of_resonance(omega: float) -> None:
    """Say that an undamped response at this frequency has no meaning."""
    warn(
        f"ω = {omega:.6g} is a resonance, at which an undamped response is infinite. Its value "
        "here is mere rounding. Pass `damping`, or move the frequency."
    )
