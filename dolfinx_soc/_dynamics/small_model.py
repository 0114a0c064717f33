"""A parametric model at some parameters: what its runs of either order have in common."""

from collections.abc import Callable, Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_soc._dynamics.interface import OnMesh, Stepped, require_mesh
from dolfinx_soc._dynamics.ports import Liftings, Ports, drive_by_conditions
from dolfinx_soc._dynamics.projection import Matrices, Projection, project_in_mass
from dolfinx_soc._dynamics.system import Steps
from dolfinx_soc._dynamics.trajectory import Trajectory
from dolfinx_soc._evaluation import MASS, STIFFNESS, SmallSolver, with_signals
from dolfinx_soc._support import collective, require_same


class SmallModel:
    """A parametric model at some parameters, as a system for the motion around its rest.

    The system's matrices have no row for the lifting, which is the model's function 0.

    Args:
        solver: The model's projected operators, and their solver.
        fields: The model's space on the mesh, unless it was loaded.
        mu: The parameters, with a zero for each Dirichlet input's signal.
        rest: The coefficients of the state of rest, with the lifting.
        error: The model's relative error in energy, as it was tested.
        conditions: The positions of the inputs that are Dirichlet conditions.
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
        self.ports = Ports(B.shape[1], np.array(conditions, dtype=int), rest @ C)
        self._lifting_coefficients = np.empty((len(self.B), 0))
        if conditions:
            self._lifting_coefficients = drive_by_conditions(
                MPI.COMM_SELF, self.matrices, self.ports, self._liftings(C[0])
            )

    @cached_property
    def matrices(self) -> Matrices:
        """The system's matrices with all the model's functions."""
        K, M = (self.solver.sums[name].matrix(self._values)[1:, 1:] for name in (STIFFNESS, MASS))
        _require_usable((M.diagonal() >= 0).all() and np.isfinite(M.data).all())
        return Matrices(M, K, self.B, self.C, self.D)

    def whole(self, shift: float) -> Projection:
        """The system with all its functions, given a multiple of M that makes K definite."""
        is_symmetric = self.solver.projected.is_symmetric
        return Projection(MPI.COMM_SELF, None, self.matrices, None, shift, is_symmetric)

    def run(
        self,
        projection: Projection,
        steps: Steps,
        start: np.ndarray | None,
        error_observer: np.ndarray | None = None,
    ) -> Trajectory:
        """A run in a projection, from rest or from coefficients as (order, all functions)."""
        if start is not None and projection.space is not None:
            momenta = projection.space.T @ (self.matrices.M @ start.T)
            M = projection.matrices.M
            start = project_in_mass(MPI.COMM_SELF, M, projection.definite, momenta).T
        return Trajectory(
            MPI.COMM_SELF, projection, self.ports, steps, start, error_observer=error_observer
        )

    def stepped(
        self,
        trajectory: Trajectory,
        signals: np.ndarray,
        check_field: Callable[[int], None] | None = None,
    ) -> Stepped:
        """A run's outputs and fields. `check_field` is given a step before its field is made."""
        space = trajectory.projection.space

        def function(index: int) -> fem.Function:
            fields = require_mesh(self.fields, "function")
            with collective(fields.comm):
                require_same(fields.comm, index=index, mu=self.mu.tolist())
                if check_field:
                    check_field(index)
                motion = trajectory.coefficients(index)
                if space is not None:
                    motion = space @ motion
                given = signals[index, self.ports.conditions]
                coefficients = self.rest + np.r_[0, motion + self._lifting_coefficients @ given]
                mu = np.r_[self.mu[: len(self.mu) - len(given)], given]
                return fields.functions(mu, coefficients[:, None])[0]

        return Stepped(trajectory.outputs, function)

    def _liftings(self, outputs_of_lifting: np.ndarray) -> Liftings:
        """What each Dirichlet input causes. Its signal is one of the model's last parameters."""
        projected = self.solver.projected
        count = len(self.ports.conditions)
        values = projected.tape.values(with_signals(self.mu[:-count], count)[1:])
        lifting = np.eye(projected.size, 1)
        forces, momenta = (
            np.hstack([A.times(projected.functions, x - self._values, lifting)[1:] for x in values])
            for A in (projected.operators[STIFFNESS], projected.operators[MASS])
        )
        direct = [
            projected.outputs.matrix(x, projected.size)[0] - outputs_of_lifting for x in values
        ]
        return Liftings(-forces, -momenta, np.transpose(direct))


def _require_usable(is_usable: bool | np.bool_) -> None:
    """Refuse parameters for which the mass is negative or a form is not finite."""
    if not is_usable:
        raise ValueError(
            "The mass is negative, or a form is not finite, for these parameters. Keep them "
            "within `model.bounds`."
        )
