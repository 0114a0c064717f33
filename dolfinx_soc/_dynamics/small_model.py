"""A parametric model at some parameters: what its runs of either order have in common."""

from collections.abc import Callable, Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_soc._dynamics.interface import OnMesh, Stepped, Steps, require_mesh
from dolfinx_soc._dynamics.projection import Matrices, Projection, project_in_mass
from dolfinx_soc._dynamics.system import Trajectory
from dolfinx_soc._evaluation import MASS, STIFFNESS, SmallSolver, with_signals
from dolfinx_soc._support import collective, require_same


class SmallModel:
    """Its matrices describe the motion around the rest, and so have no row for the lifting.

    Args:
        solver: The model's.
        fields: Its space on the mesh, unless it was loaded.
        mu: The parameters, with a zero for each signal.
        rest: The coefficients of the state of rest, with the lifting.
        error: In energy, as it was tested.
        conditions: The inputs that are Dirichlet conditions.
    """

    def __init__(
        self,
        solver: SmallSolver,
        fields: OnMesh | None,
        mu: np.ndarray,
        rest: np.ndarray,
        error: float,
        conditions: Sequence[int],
    ):
        self.solver = solver
        self.fields = fields
        self.mu = mu
        self.rest = rest
        self.error = error
        projected = solver.projected
        self._values = projected.tape.values(mu)
        B, C = (
            x.matrix(self._values, projected.size) for x in (projected.inputs, projected.outputs)
        )
        _require_usable(np.isfinite(B).all() and np.isfinite(C).all())
        self.B = B[1:]
        self.C = C[1:].T
        self.D = np.zeros((C.shape[1], B.shape[1]))
        self.outputs_at_rest = rest @ C
        self._conditions = list(conditions)
        self._liftings = np.empty((len(self.B), 0))
        if conditions:
            self._drive_by_conditions(C[0])

    @cached_property
    def matrices(self) -> Matrices:
        """With all the model's functions."""
        K, M = (self.solver.sums[name].matrix(self._values)[1:, 1:] for name in (STIFFNESS, MASS))
        _require_usable((M.diagonal() >= 0).all() and np.isfinite(M.data).all())
        return Matrices(M, K, self.B, self.C, self.D)

    def whole(self, shift: float) -> Projection:
        """The system with all its functions, given a multiple of M that makes K definite."""
        is_symmetric = self.solver.projected.is_symmetric
        return Projection(MPI.COMM_SELF, None, self.matrices, None, shift, is_symmetric)

    def trajectory(
        self, projection: Projection, steps: Steps, start: np.ndarray | None
    ) -> Trajectory:
        """A run in a projection, from rest or from a row of coefficients for each order."""
        M, _, B, C, _ = projection.matrices
        Trajectory.require_memory(MPI.COMM_SELF, len(steps.signals), B, C)
        system = projection.system
        state = np.zeros((steps.order, len(B)))
        if start is not None and projection.space is not None:
            momenta = projection.space.T @ (self.matrices.M @ start.T)
            start = project_in_mass(MPI.COMM_SELF, M, projection.definite, momenta).T
        if start is not None:
            state = system.enter(start)
        step = system.step(steps.dt, steps.order, steps.damping, 0.0)
        return Trajectory(system, step, state, steps.signals)

    def stepped(
        self,
        projection: Projection,
        trajectory: Trajectory,
        observed: np.ndarray,
        signals: np.ndarray,
        check_field: Callable[[int], None] | None = None,
    ) -> Stepped:
        """A finished run, from what it has observed. A field may be checked before it is made."""
        _, _, _, C, D = projection.matrices
        outputs = observed[:, : len(C)] + signals @ D.T
        if self.outputs_at_rest.any():
            outputs += self.outputs_at_rest

        def function(index: int) -> fem.Function:
            fields = require_mesh(self.fields, "function")
            with collective(fields.comm):
                require_same(fields.comm, index=index, mu=self.mu.tolist())
                if check_field:
                    check_field(index)
                motion = trajectory.coefficients(index)
                if projection.space is not None:
                    motion = projection.space @ motion
                given = signals[index, self._conditions]
                coefficients = self.rest + np.r_[0, motion - self._liftings @ given]
                mu = np.r_[self.mu[: len(self.mu) - len(given)], given]
                return fields.functions(mu, coefficients[:, None])[0]

        return Stepped(outputs, function)

    def _drive_by_conditions(self, outputs_of_lifting: np.ndarray) -> None:
        """Fill the conditions' columns of B and D.

        The values of each are made orthogonal to the space in the mass, so that the signal's
        derivative has no term.
        """
        projected = self.solver.projected
        count = len(self._conditions)
        values = projected.tape.values(with_signals(self.mu[:-count], count)[1:])
        lifting = np.eye(projected.size, 1)
        forces, momenta = (
            np.hstack([A.times(projected.functions, x - self._values, lifting)[1:] for x in values])
            for A in (projected.operators[STIFFNESS], projected.operators[MASS])
        )
        M, K, *_ = self.matrices
        self._liftings = project_in_mass(MPI.COMM_SELF, M, K, momenta)
        direct = [
            projected.outputs.matrix(x, projected.size)[0] - outputs_of_lifting for x in values
        ]
        self.B[:, self._conditions] = K @ self._liftings - forces
        self.D[:, self._conditions] = np.transpose(direct) - self.C @ self._liftings


def _require_usable(is_usable: bool | np.bool_) -> None:
    if not is_usable:
        raise ValueError(
            "The mass is negative, or a form is not finite, for these parameters. Keep them "
            "within `model.bounds`."
        )
