"""A rational Krylov space within a parametric model's functions, for runs of order 1.

A *cycle* solves at each shift of the ladder. For a symmetric stiffness one cycle is enough. A flow
needs more of them the faster it is, and gets them until its response has settled.
"""

import math
from collections.abc import Iterator
from functools import lru_cache, partial

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from scipy.linalg import orth, qr
from scipy.sparse.csgraph import connected_components

from dolfinx_soc._dynamics.exponential import ExponentialSystem
from dolfinx_soc._dynamics.ladder import ladder
from dolfinx_soc._dynamics.projection import Matrices, Projection
from dolfinx_soc._dynamics.small_model import SmallModel
from dolfinx_soc._evaluation import SmallFactor, TimeScales, net_forces
from dolfinx_soc._support import Deflation, NotDefiniteError, linalg

#: The solves at each shift in a cycle. With a symmetric stiffness, one cycle leaves about 1e-4.
_MOMENTS = 2
#: A response has settled if a cycle changes it by this share. The next would change it far less,
#: so that results are as good as smooth in the parameters.
_SETTLED = 1e-4
#: The frequencies for each shift at which the responses of two cycles are compared.
_FREQUENCIES = 2


class KrylovSpaces:
    """Projects a model on the space that holds the responses to its inputs.

    Args:
        model: The parametric model at some parameters.
        scales: The times that the model was built for.
        static: The factor of its stiffness, with any shift that the stiffness needs.
        shift: A multiple of M that makes K definite.
    """

    def __init__(self, model: SmallModel, scales: TimeScales, static: SmallFactor, shift: float):
        self._model = model
        self._scales = scales
        self._static = static
        self._shift = shift
        self._is_symmetric = model.solver.projected.is_symmetric
        M, K, *_ = model.matrices
        self._scale = np.sqrt(abs(K.diagonal() + shift * M.diagonal()))[:, None]
        motions = model.solver.projected.motions[:, 1:]
        self._rigid = Deflation(MPI.COMM_SELF, motions, motions @ M)
        self._shifts = np.r_[0, ladder(*scales.shifts)]

    def project(self, start: np.ndarray | None) -> Projection:
        """The model on a space for its inputs, and perhaps for an initial state's coefficients.

        Raises:
            NotDefiniteError: If a mode of the whole model grows.
        """
        M, _, B, _, _ = self._model.matrices
        loads = B if start is None else np.column_stack([B, M @ start])
        loads = self._independent(self._rigid.remove_net_force(loads.T).T)
        earlier = None
        for basis in self._cycles(loads):
            if self._is_symmetric:
                return self._projection(basis / self._scale, self._model.matrices)
            space = self._split(basis) / self._scale
            responses = self._responses(space, loads)
            if responses is not None and earlier is not None:
                changes, sizes = (np.linalg.norm(x, axis=0) for x in (responses - earlier, earlier))
                if (changes <= _SETTLED * sizes).all():
                    return self._projection(space, self._model.matrices)
            earlier = responses
        return require_stable(self._model.whole(self._shift))

    def _independent(self, loads: np.ndarray) -> np.ndarray:
        """The first columns that span some loads, each of unit size."""
        loads = loads / np.maximum(np.linalg.norm(loads / self._scale, axis=0), 1e-300)
        gram = (loads / self._scale).T @ (loads / self._scale)
        return loads[:, linalg.independent_factor(gram, 1e-14, in_order=True)[0]]

    def _cycles(self, loads: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the scaled orthonormal basis after each cycle, while it is below half the size."""
        model = self._model
        kept = lru_cache(1 if self._is_symmetric else None)
        factor_at = kept(partial(model.solver.shifted_factor, model.mu))
        size, width = loads.shape
        shifts = self._shifts.repeat(_MOMENTS)
        basis = np.empty((size, 0), order="F")
        while width and 2 * (basis.shape[1] + width * len(shifts)) < size:
            first = basis.shape[1]
            basis = np.pad(basis, ((0, 0), (0, width * len(shifts))))
            for begin, shift in zip(range(first, basis.shape[1], width), shifts, strict=True):
                factor = factor_at(shift) if shift else self._static
                block = factor.solve(np.vstack([loads[:1], loads]))[1:]
                block = self._scale * self._rigid.remove_motion(block.T).T
                known = basis[:, :begin]
                for _ in range(2):
                    block = block - known @ (known.T @ block)
                    block, _ = qr(block, mode="economic", check_finite=False)
                basis[:, begin : begin + width] = block
                momenta = model.matrices.M @ (block / self._scale)
                loads = self._rigid.remove_net_force(momenta.T).T
            yield basis

    def _split(self, basis: np.ndarray) -> np.ndarray:
        """A basis with columns of their own for each set of functions that all drive each other.

        Coupling that runs one way then stays so, and cannot make the projection unstable.
        """
        count, labels = connected_components(self._model.matrices.K != 0, connection="strong")
        if count == 1:
            return basis
        masked = (basis * (labels == label)[:, None] for label in range(count))
        return np.hstack([orth(own) * own.any(axis=1, keepdims=True) for own in masked])

    def _responses(self, space: np.ndarray, loads: np.ndarray) -> np.ndarray | None:
        """Each load's scaled response at some frequencies, as columns. None if a mode grows."""
        system = self._projection(space, self._model.matrices._replace(B=loads)).system
        assert isinstance(system, ExponentialSystem)
        if not system.is_stable:
            return None
        count = _FREQUENCIES * len(self._shifts)
        omegas = np.geomspace(self._shifts[1], math.pi / self._scales.step, count)
        positions = np.hstack([system.positions(1, 1j * omega, system.statics) for omega in omegas])
        return self._scale * space @ system.leave(positions)[: space.shape[1]]

    def _projection(self, basis: np.ndarray, matrices: Matrices) -> Projection:
        """The Galerkin projection on the columns of a basis, and on the rigid motions."""
        M, K, B, C, D = matrices
        motions = self._rigid.motions
        # The rigid motions come last, and have no energy at all.
        stiffness = np.pad(basis.T @ (K @ basis), (0, len(motions)))
        forces = np.vstack([basis.T @ B, net_forces(motions, B)])
        basis = np.hstack([basis, motions.T])
        mass = sp.csr_array(basis.T @ (M @ basis))
        small = Matrices(mass, sp.csr_array(stiffness), forces, C @ basis, D)
        return Projection(MPI.COMM_SELF, basis, small, None, self._shift, self._is_symmetric)


def require_stable(projection: Projection) -> Projection:
    """Return a projection, or refuse it if it is not symmetric and one of its modes grows."""
    system = projection.system
    if isinstance(system, ExponentialSystem) and not system.is_stable:
        raise NotDefiniteError(
            "The model is unstable for these parameters: one of its modes grows. Keep them within "
            "`model.bounds`, and stabilise a flow that the mesh does not resolve."
        )
    return projection
