"""Runs of order 2 in a parametric model at some parameters, up to its highest mode's frequency.

They take the modes, and a Krylov space for what those leave of each load's response (the residual
vectors of Dickens, Nakagawa and Wittbrodt, Comput. Struct. 62, 1997). An eigenvalue is too high by
about the square of the model's error, and a run warns where that, or a higher mode, matters.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._dynamics import frequencies
from dolfinx_soc._dynamics.initial_states import project_states
from dolfinx_soc._dynamics.interface import Stepped
from dolfinx_soc._dynamics.modal import ModalSystem
from dolfinx_soc._dynamics.projection import Matrices, Projection
from dolfinx_soc._dynamics.promises import PROMISES, scales_of
from dolfinx_soc._dynamics.small_model import SmallModel
from dolfinx_soc._dynamics.system import Damping, ReducedSystem, Steps
from dolfinx_soc._evaluation import ModeSolver, Pencil, net_forces
from dolfinx_soc._support import warn

#: The modes beyond the model's own that a run takes too, however accurate they are.
_SPARE = 8
#: The terms of the series in ω² that a run takes for each load.
_MOMENTS = 5
#: A new direction of less than this share of its load's static response is rounding.
_DEPENDENT = 1e-9
#: The share by which a frequency may exceed the highest mode's, whose own value is that uncertain.
_SLACK = 1e-2
#: The shift with which a floating system is diagonalised, as a share of its highest eigenvalue.
_SHIFT = 1e-3


class Vibration:
    """The runs and frequency responses of M c″ + (αM + βK) c′ + K c = B s.

    Args:
        model: The parametric model at some parameters.
        modes: The model's solver for its modes.

    Attributes:
        shift: A multiple of M that makes K definite.
    """

    def __init__(self, model: SmallModel, modes: ModeSolver):
        self._model = model
        self._count = modes.count
        self._pencil = Pencil(model.solver, model.mu)
        self._values, self._modes = self._pencil.eigenpairs(modes.count, _SPARE, modes.tolerance)
        self._highest = max(self._values[modes.count - 1], 0.0)
        self.shift = self._pencil.factor.shift
        if self.shift:
            self.shift = max(self.shift, _SHIFT * self._values[-1])

    def transient(self, steps: Steps, changed: Projection | None) -> Stepped:
        """Step through time, and warn where higher modes or errors in phase are felt."""
        model = self._model
        start = project_states(model, steps, PROMISES[2]) if steps.initial else None
        projection = changed or self._for_inputs
        if start is not None and not changed:
            projection = self._projection(np.hstack([model.B, model.matrices.M @ start.T]))
        error_observer = None if changed else self._error_observer(projection.system, steps)
        trajectory = model.run(projection, steps, start, error_observer)
        motion = trajectory.observed
        if model.ports.outputs_at_rest.any():
            motion = motion - model.ports.outputs_at_rest
        if (worst := (trajectory.phase_errors / scales_of(motion)).max(initial=0)) > PROMISES[2]:
            warn(
                f"The outputs may be {min(worst, 1):.0%} off, since the run excites modes above "
                "the model's highest, or rings until its phases drift. Build the model with more "
                "`modes` or a smaller `tol`, smooth the signals, or pass more `damping`."
            )
        return model.stepped(trajectory, steps.signals)

    def harmonic(
        self, omegas: np.ndarray, damping: Damping, changed: Projection | None
    ) -> np.ndarray:
        """The responses as (frequencies, outputs, inputs).

        A frequency above the highest mode's gets a warning, and so does a peak that is too sharp.
        """
        projection = changed or self._for_inputs
        responses, resonance = frequencies.responses(
            MPI.COMM_SELF, projection, self._model.ports, omegas, 2, damping
        )
        if resonance is not None:
            frequencies.warn_of_resonance(resonance)
        elif (highest := abs(omegas).max(initial=0)) > (1 + _SLACK) * self._highest**0.5:
            warn(
                f"ω = {highest:.4g} is above the {self._highest**0.5:.4g} of the model's highest "
                f"mode, and the response may be more than {PROMISES[2]:.0%} off. Build the model "
                "with more `modes`."
            )
        elif responses.size and not changed:
            self._warn_if_sharp(omegas, damping, responses)
        return responses

    def _error_observer(self, system: ReducedSystem, steps: Steps) -> np.ndarray | None:
        """The observer with each mode weighted by its share out of phase, if there are modes."""
        if not isinstance(system, ModalSystem):
            return None
        is_held = np.arange(len(system.values)) < self._count
        detuning = np.where(is_held, self._model.error**2 / 2, 1) * (system.values != 0)
        return system.observer * steps.out_of_phase(abs(system.values) + 1e-300, detuning)

    def _warn_if_sharp(self, omegas: np.ndarray, damping: Damping, responses: np.ndarray) -> None:
        """Warn if moving each eigenvalue by the model's error would change a response too much."""
        system = self._for_inputs.system
        assert isinstance(system, ModalSystem)
        held = slice(self._count)
        values = system.values[held]
        stiffness, mass = (x[:, None] for x in frequencies.factors(omegas, 2, damping))
        changes = self._model.error**2 * abs(stiffness * values) * system.shifted[held]
        changes /= abs(stiffness * values + mass) ** 2 + 1e-300
        worst = np.zeros(len(omegas))
        for column, forces in zip(np.moveaxis(responses, 2, 0), system.forces[held].T, strict=True):
            shares = abs(system.observer[:, held] * forces) / scales_of(abs(column))[:, None]
            worst = np.maximum(worst, (changes @ shares.T).max(axis=1))
        if worst.max() > PROMISES[2]:
            warn(
                f"At ω = {omegas[worst.argmax()]:.6g} the response may be "
                f"{min(worst.max(), 1):.0%} off, since a resonance is sharper than its frequency "
                "is accurate. Pass more `damping`, or build the model with a smaller `tol`."
            )

    @cached_property
    def _for_inputs(self) -> Projection:
        """The projection for runs that start from rest."""
        return self._projection(self._model.B)

    def _projection(self, loads: np.ndarray) -> Projection:
        """The projection on the modes, and on the first terms in ω² for each column of loads."""
        model = self._model
        pencil = self._pencil
        shift = pencil.factor.shift
        basis = self._modes
        images = []
        block = pencil.factor.whiten(np.vstack([loads[:1], loads]))
        for _ in range(_MOMENTS):
            block = _new_directions(basis, block)
            basis = np.hstack([basis, block])
            block = pencil.apply(block)
            images.append(block)
        known = len(self._values)
        M = np.diag(np.r_[1 / (self._values + shift), np.zeros(basis.shape[1] - known)])
        M[:, known:] = basis.T @ np.hstack(images)
        is_rigid = np.r_[self._values == 0, np.zeros(len(M) - known, dtype=bool)]
        M[is_rigid, known:] = 0
        M[known:] = M[:, known:].T.copy()
        M = (M + M.T) / 2
        K = (np.eye(len(M)) - shift * M) * ~is_rigid
        space = pencil.factor.unwhiten(basis)[1:]
        B = space.T @ model.B
        B[is_rigid] = net_forces(space.T[is_rigid], model.B)
        matrices = Matrices(sp.csr_array(M), sp.csr_array(K), B, model.C @ space, model.D)
        return Projection(MPI.COMM_SELF, space, matrices, shift=self.shift)


def _new_directions(basis: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Orthonormal columns for what an orthonormal basis leaves of a block, beyond rounding."""
    block = block / (np.linalg.norm(block, axis=0) + 1e-300)
    for least in (_DEPENDENT, 0.5):
        block = block - basis @ (basis.T @ block)
        directions, lengths, _ = np.linalg.svd(block, full_matrices=False)
        block = directions[:, lengths > least]
    return block
