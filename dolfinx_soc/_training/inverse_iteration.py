"""One step towards the lowest modes of a fine problem: inverse iteration, and then Rayleigh-Ritz.

For guesses X of unit energy with the Rayleigh quotients 1 / θ, the corrections are
K⁻¹(MX - KXθ). The new modes are the best in the span of both.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from dolfinx_soc._support import allreduce, from_root, linalg
from dolfinx_soc._terms import FineMatrix
from dolfinx_soc._training.sampler import SampleMatrix, Sampler

#: A direction whose θ is below this share of the largest has no mass.
_MASSLESS = 1e-14


class Ritz(NamedTuple):
    """Approximate modes, lowest first, with a first axis for each."""

    values: np.ndarray  # of the matrix with its shift
    modes: np.ndarray  # of unit energy, on the owned unknowns
    momenta: np.ndarray  # their products with the mass
    changes: np.ndarray  # the energy norm of what the step has added to each


def improve_modes(
    sampler: Sampler, stiffness: SampleMatrix, mass: FineMatrix, guesses: np.ndarray, count: int
) -> Ritz:
    """At most so many modes, from rows of guesses. Rigid motions are left out. It is collective."""
    comm = sampler.family.comm
    x = stiffness.rigid.remove_motion(guesses)
    forces = stiffness.times(x)
    momenta = mass.times(x)
    grams = allreduce(comm, np.array([x @ forces.T, x @ momenta.T]))
    quotients, mixtures = from_root(comm, _rayleigh_ritz, *grams)
    residuals = mixtures @ momenta
    residuals -= (quotients[:, None] * mixtures) @ forces
    corrections = sampler.solve(stiffness, residuals)
    more_momenta = mass.times(corrections)

    stacks = (forces, residuals), (momenta, more_momenta)
    across = [[allreduce(comm, corrections @ y.T) for y in pair] for pair in stacks]
    bordered = [
        np.block([[gram, mixed.T], [mixed, own]])
        for gram, (mixed, own) in zip(grams, across, strict=True)
    ]
    quotients, mixtures = (y[:count] for y in from_root(comm, _rayleigh_ritz, *bordered))
    old, new = np.split(mixtures, [len(x)], axis=1)
    changes = abs(((new @ across[0][1]) * new).sum(axis=1)) ** 0.5
    return Ritz(
        1 / quotients, old @ x + new @ corrections, old @ momenta + new @ more_momenta, changes
    )


def _rayleigh_ritz(energies: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From some functions' Gram matrices: descending θ, and a row of coefficients for each."""
    basis = linalg.orthonormal_directions((energies + energies.T) / 2)
    quotients, mixtures = eigh(basis @ masses @ basis.T)
    has_mass = quotients > _MASSLESS * quotients.max(initial=0)
    return quotients[has_mass][::-1], mixtures.T[has_mass][::-1] @ basis
