"""Removal of rigid motions N from functions and loads, as engineers do in inertia relief.

With G = NᵀMN, a function x becomes x - N G⁻¹NᵀMx, and a load b becomes b - MN G⁻¹Nᵀb.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_soc._support.mpi import allreduce


class Deflation:
    """The projections that remove a few dense motions. Without motions they change nothing.

    Every array has the axes (vector, unknown). `NullSpace` does the job for the sparse motions of
    any number of floating parts.

    Args:
        comm: The ranks that share each row.
        motions: Nᵀ, with a motion in each row.
        momenta: (MN)ᵀ, with the mass times a motion in each row.

    Attributes:
        inertia: The loads MN G⁻¹, of which each has a unit net force on one motion.
    """

    def __init__(self, comm: MPI.Comm, motions: np.ndarray, momenta: np.ndarray):
        self._comm = comm
        self.motions = motions
        self.inertia = momenta
        if len(motions):
            self.inertia = np.linalg.inv(allreduce(comm, motions @ momenta.T)) @ momenta

    def remove_motion(self, x: np.ndarray) -> np.ndarray:
        """x - N G⁻¹NᵀMx for each function x, which is then orthogonal to N in the mass."""
        return self._subtract(x, self.inertia, self.motions)

    def remove_net_force(self, loads: np.ndarray) -> np.ndarray:
        """b - MN G⁻¹Nᵀb for each load b: the load less the inertia of the motion that it causes."""
        return self._subtract(loads, self.motions, self.inertia)

    def _subtract(self, x: np.ndarray, tests: np.ndarray, directions: np.ndarray) -> np.ndarray:
        return x - allreduce(self._comm, x @ tests.T) @ directions if len(tests) else x
