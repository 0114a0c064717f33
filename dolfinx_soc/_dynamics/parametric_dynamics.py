"""A parametric model at some parameters, in time.

Its matrices are too large to diagonalise for each trial of an optimiser. So a run takes a rational
Krylov space within them (Ruhe, Linear Algebra Appl. 58, 1984), which is then exact in time. That
space is cut off nowhere, so that results are smooth in the parameters.
"""

import math
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from scipy.linalg import qr

from dolfinx_soc._dynamics import frequencies
from dolfinx_soc._dynamics.initial_states import InitialState, OnMesh, require_mesh
from dolfinx_soc._dynamics.interface import Stepped, Steps
from dolfinx_soc._dynamics.projection import Matrices, Projection, project_in_mass
from dolfinx_soc._dynamics.system import Damping, System, Trajectory, scales_of
from dolfinx_soc._evaluation import MASS, STIFFNESS, SmallSolver, TimeScales, shifted
from dolfinx_soc._solvers import PROMISED
from dolfinx_soc._support import collective, linalg, require_same, warn

#: Each shift is this many times the last.
_RATIO = 3
#: The solves at each shift. That leaves an error of about 1e-4.
_MOMENTS = 2
#: A step may be this share below the model's, as one from a difference of times is.
_SLACK = 1e-6


class ParametricDynamics:
    """The `Dynamics` of a model at some parameters. Only fields need more than this process.

    Args:
        solver: The model's.
        fields: Its space on the mesh, unless it was loaded.
        mu: The parameters.
        scales: The times that it was built for.
        error: In energy, as it was tested.
    """

    conditions = np.empty(0, dtype=int)

    def __init__(
        self,
        solver: SmallSolver,
        fields: OnMesh | None,
        mu: np.ndarray,
        scales: TimeScales,
        error: float,
    ):
        self.comm: MPI.Comm = MPI.COMM_SELF
        self._solver = solver
        self._fields = fields
        self._mu = mu
        self._scales = scales
        self._noise = error**2
        projected = solver.projected
        self.shape = projected.outputs.number, projected.inputs.number
        self.size = projected.size - 1
        self._static = solver.factor(mu, shifted(0.0))
        projected.ranges.warn_if_outside(mu)
        self._rest = self._static.solve(np.zeros((projected.size, 1)), lifted=1.0)[:, 0]
        values = projected.tape.values(mu)
        B, C = (
            ports.matrix(values, projected.size) for ports in (projected.inputs, projected.outputs)
        )
        K, M = (solver.sums[name].matrix(values)[1:, 1:] for name in (STIFFNESS, MASS))
        if not (M.diagonal() >= 0).all() or not all(np.isfinite(x).all() for x in (B, C, M.data)):
            raise ValueError(
                "The mass is negative, or a form is not finite, for these parameters. Keep them "
                "within `model.bounds`."
            )
        self.outputs_at_rest = self._rest @ C
        self._matrices = Matrices(M, K, B[1:], C[1:].T, np.zeros(self.shape))

    def require_order(self, order: int) -> None:
        """Only the first."""
        if order != 1:
            raise ValueError(
                "A parametric model is built for diffusion, and holds no waves. Pass order=1, or "
                "for vibration use `compress(...).reduced_model`."
            )

    def whole(self) -> Projection:
        """With all the model's functions."""
        return self._whole

    def transient(self, steps: Steps, changed: Projection | None) -> Stepped:
        """Step through time. A step below the model's gets a warning."""
        signals = steps.signals
        dt = steps.dt
        if dt < (1 - _SLACK) * self._scales.step:
            warn(
                f"The step {dt:.3g} is below the {self._scales.step:.3g} that the model is for, "
                "and the outputs may be more than 1% off. Pass a smaller `dt` to `parametric`."
            )
        initial = self._initial_state(steps)
        start = initial.coefficients if initial else None
        projection = changed or (self._for_inputs if start is None else self._krylov(start))
        M, _, B, C, D = projection.matrices
        basis = projection.space
        Trajectory.require_memory(self.comm, len(signals), B, C)
        system = projection.system
        state = np.zeros((1, len(B)))
        if start is not None:
            state = system.enter(
                start[None]
                if basis is None
                else project_in_mass(
                    self.comm, M, projection.definite, basis.T @ (self._matrices.M @ start)
                )[None]
            )
        trajectory = Trajectory(system, system.step(dt, 1, steps.damping, 0.0), state, signals)
        outputs = trajectory.observe()[0][:, : len(C)] + signals @ D.T
        if self.outputs_at_rest.any():
            outputs += self.outputs_at_rest
        if outputs.size:
            self._warn_if_faint(_most_output(system, state, steps) / scales_of(outputs))
            if initial:
                initial.check_outputs(scales_of(outputs))

        def function(index: int) -> fem.Function:
            fields = require_mesh(self._fields, "function")
            with collective(fields.comm):
                require_same(fields.comm, index=index, mu=self._mu.tolist())
                if initial:
                    initial.check_field(index)
                motion = trajectory.coefficients(index)
                coefficients = self._rest + np.r_[0, motion if basis is None else basis @ motion]
                return fields.functions(coefficients[:, None])[0]

        return Stepped(outputs, function)

    def harmonic(
        self, omegas: np.ndarray, order: int, damping: Damping, changed: Projection | None
    ) -> np.ndarray:
        """The responses. A frequency above the highest that the model's steps have is warned of."""
        if (highest := np.abs(omegas).max(initial=0)) * self._scales.step > math.pi:
            warn(
                f"ω = {highest:.3g} is above π / dt for the step that the model was built for, and "
                "the response may be more than 1% off. Pass a smaller `dt` to `parametric`."
            )
        projection = changed or self._for_inputs
        responses, _ = frequencies.responses(
            self.comm, projection, self.conditions, omegas, order, damping
        )
        if responses.size:
            system = projection.system
            lowest = np.abs(omegas).min()
            most = np.outer(
                system.dual_norms(system.observer, lowest),
                system.dual_norms(system.forces.T, lowest),
            )
            self._warn_if_faint(
                most.ravel() / scales_of(np.abs(responses).reshape(len(omegas), -1))
            )
        return responses

    def _warn_if_faint(self, fractions: np.ndarray) -> None:
        """Given the most that a field of this energy could give each output, over its scale."""
        if self._noise * fractions.max() > PROMISED:
            warn(
                f"The outputs may be more than {PROMISED:.0%} off, since so little of the response "
                "reaches any of them that they are lost in the model's error. Add an output nearer "
                "to the inputs to judge them by, look at longer times, or pass a smaller `tol`."
            )

    @cached_property
    def _whole(self) -> Projection:
        return Projection(self.comm, None, self._matrices)

    @cached_property
    def _for_inputs(self) -> Projection:
        return self._krylov(None)

    def _krylov(self, start: np.ndarray | None) -> Projection:
        """On a space for the inputs, and perhaps for an initial state."""
        M, K, B, C, D = self._matrices
        scale = np.sqrt(K.diagonal())[:, None]
        loads = B if start is None else np.column_stack([B, M @ start])
        loads = loads / np.maximum(np.linalg.norm(loads / scale, axis=0), 1e-300)
        loads = loads[
            :,
            linalg.independent_factor((loads / scale).T @ (loads / scale), 1e-14, in_order=True)[0],
        ]
        least, largest = self._scales.shifts
        count = math.ceil(math.log(largest / least, _RATIO)) + 1
        shifts = np.r_[0, np.geomspace(least, largest, count)].repeat(_MOMENTS)
        width = loads.shape[1]
        if not 0 < 2 * width * len(shifts) < self.size:
            return self._whole
        basis = np.empty((self.size, width * len(shifts)), order="F")  # orthonormal, once scaled
        factor = self._static
        for i, shift in enumerate(shifts):
            if i and shift != shifts[i - 1]:
                factor = self._solver.factor(self._mu, shifted(shift))
            block = scale * factor.solve(np.vstack([loads[:1], loads]))[1:]
            known = basis[:, : i * width]
            for _ in range(2):
                block = block - known @ (known.T @ block)
                block, _ = qr(block, mode="economic", check_finite=False)
            basis[:, i * width : (i + 1) * width] = block
            loads = M @ (block / scale)
        basis /= scale
        M, K = (sp.csr_array(basis.T @ (A @ basis)) for A in (M, K))
        return Projection(self.comm, basis, Matrices(M, K, basis.T @ B, C @ basis, D))

    def _initial_state(self, steps: Steps) -> InitialState | None:
        if not steps.initial:
            return None
        fields = require_mesh(self._fields, "initial")
        return InitialState(fields, self._solver, self._mu, self._matrices, self._rest, steps)


def _most_output(system: System, state: np.ndarray, steps: Steps) -> np.ndarray:
    """The most that a field with a run's energy could give each output, over any span of time.

    Over a span, an input acts by its largest mean, so a pulse has little part in a slow motion.
    """
    count = len(steps.signals)
    impulses = np.cumsum(np.abs(np.vstack([0 * steps.signals[:1], steps.signals])), axis=0)
    most = np.zeros(len(system.observer))
    for span in np.geomspace(count, 1, 1 + math.ceil(math.log(count, _RATIO**2))).astype(int):
        shift = 1 / (steps.dt * span)
        means = (impulses[span:] - impulses[:-span]).max(axis=0) / span
        length = np.linalg.norm(means * system.dual_norms(system.forces.T, shift))
        length += system.norms(state, shift)[0]
        most = np.maximum(most, length * system.dual_norms(system.observer, shift))
    return most
