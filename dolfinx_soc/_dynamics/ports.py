"""A reduced model's inputs and outputs, its *ports*, whether it has parameters or not.

An input is a load or a Dirichlet condition. A condition adds its signal times a lifting l to the
field Φc. The lifting is made orthogonal to Φ in the mass, as l + Φz with z = -(ΦᵀMΦ)⁻¹ΦᵀMl, so that
the signal's derivative has no term in M c′ + K c = B s, y = C c + D s.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_soc._dynamics.projection import Matrices, project_in_mass


class Ports(NamedTuple):
    """What a run must know of the inputs and outputs, beside the matrices B, C and D."""

    num_inputs: int
    conditions: np.ndarray  # the positions of the inputs that are Dirichlet conditions
    outputs_at_rest: np.ndarray  # at zero signals

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return len(self.outputs_at_rest), self.num_inputs


class Liftings(NamedTuple):
    """What the lifting l of each Dirichlet input causes. The last axis is for those inputs."""

    forces: np.ndarray  # -Φᵀ(K + σM)l, for the shift σ
    inertia: np.ndarray  # -ΦᵀMl
    outputs: np.ndarray


def drive_by_conditions(
    comm: MPI.Comm, matrices: Matrices, ports: Ports, liftings: Liftings, shift: float = 0.0
) -> np.ndarray:
    """Fill the Dirichlet inputs' columns of B and D in place.

    Returns:
        The coefficients z that make each lifting orthogonal, as (functions, Dirichlet inputs).
    """
    M, K, B, C, D = matrices
    definite = K + shift * M if shift else K
    z = project_in_mass(comm, M, definite, liftings.inertia, liftings.forces)
    B[:, ports.conditions] = liftings.forces - shift * liftings.inertia - K @ z
    D[:, ports.conditions] = liftings.outputs + C @ z
    return z
