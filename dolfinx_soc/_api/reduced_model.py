"""A small system with inputs and outputs, for transients and frequency sweeps."""

from collections.abc import Callable
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_soc._api import model_arguments as arguments
from dolfinx_soc._dynamics import Dynamics, Matrices, Projection, Steps
from dolfinx_soc._support import (
    agreed,
    anywhere,
    check,
    checksum,
    collective,
    collective_method,
    memory,
    pymor_models,
    require_same,
)


class Transient:
    """The result of `ReducedModel.transient`.

    Attributes:
        outputs: The outputs at the end of each step, as (steps, outputs), whole on every rank.
    """

    def __init__(self, outputs: np.ndarray, function: Callable[[Any], fem.Function]):
        self.outputs = outputs
        self._function = function

    def function(self, index: int) -> fem.Function:
        """The field at the end of a step, Dirichlet values included. The last step is -1.

        Example:
            >>> at_probe(reduced.transient(np.ones((50, 1)), dt=0.1).function(-1))
            0.5
        """
        return self._function(index)

    def __repr__(self) -> str:
        return "<Transient: {} steps, {} outputs>".format(*self.outputs.shape)


def _matrix(name: str, meaning: str) -> Any:
    """The property of a `ReducedModel` for one of its matrices, with `meaning` as its docstring."""

    def read(model: "ReducedModel") -> Any:
        return _public_matrices(model)[name]

    def write(model: "ReducedModel", value: Any) -> None:
        _public_matrices(model)[name] = value

    return property(read, write, doc=meaning)


class ReducedModel:
    """The system M c′ + K c = B s, y = C c + D s.

    It is made by `CompressedOperator.reduced_model`, or by `ParametricModel.at`.

    The matrices are whole on every rank, and describe the motion around the rest that the fixed
    Dirichlet values cause. They hold the functions for every time scale, which are built when one
    of them is first read. If you change one, later calls follow it. Every call on an
    operator's model is collective.
    """

    M = _matrix("M", "The mass matrix, sparse.")
    K = _matrix("K", "The stiffness matrix, sparse.")
    B = _matrix("B", "The loads, with the axes (functions, inputs).")
    C = _matrix("C", "The output functionals, with the axes (outputs, functions).")
    D = _matrix("D", "The feedthrough, as (outputs, inputs). It is zero but for Dirichlet inputs.")

    def __init__(self, dynamics: Dynamics):
        self._dynamics = dynamics
        self._comm = dynamics.comm
        self._public: dict[str, Any] = {}
        self._size = 0
        self._as_built: list[Any] = []
        self._changed: tuple[list[Any], Projection] | None = None

    @collective_method
    def transient(
        self,
        signals: npt.ArrayLike,
        dt: float,
        *,
        order: int = 1,
        initial: fem.Function | tuple[fem.Function, fem.Function] | None = None,
        damping: tuple[float, float] = (0, 0),
    ) -> Transient:
        """Step through time: exactly, or beyond 4,500 functions by a stable scheme of order 3 or 4.

        Each output is within 1% for order 1, and 5% for order 2, or there is a warning. Errors are
        relative to the output's own peak, or to a tenth of the highest output's if that is more.

        Args:
            signals: One row per step and one column per input. A row holds throughout its step.
            dt: The length of a step.
            order: 1 for M c′ + K c = B s, or 2 for M c″ + (αM + βK) c′ + K c = B s.
            initial: The field at the start, or for order 2 the field and its velocity. The
                default is rest at zero signals. Its values at fixed conditions are ignored.
            damping: α and β, for order 2.

        Warns:
            AccuracyWarning: If the run has waves, or an initial state, that the basis cannot hold.

        Example:
            >>> run = reduced.transient(np.ones((50, 1)), dt=0.1)
            >>> run.outputs[[0, -1], 0].round(2)  # it rises as t does, and comes to rest
            array([0.1, 0.5])
        """
        changed = self._changed_projection()
        with agreed(self._comm):
            signals = arguments.signals(signals, self._shape(changed)[1])
            dt = check.positive("dt", dt)
            rayleigh = arguments.damping(order, damping)
            self._dynamics.require_order(order)
            fields = arguments.initial(order, initial)
        require_same(
            self._comm,
            signals=checksum(signals),
            dt=dt,
            order=order,
            initial=len(fields),
            damping=rayleigh,
        )
        stepped = self._dynamics.transient(Steps(signals, dt, order, rayleigh, fields), changed)

        @collective(self._comm)
        def function(index: Any) -> fem.Function:
            with agreed(self._comm):
                if check.integer("index", index, -len(signals)) >= len(signals):
                    raise ValueError(
                        f"`index` must be below the number of steps, {len(signals)}, not {index}."
                    )
            require_same(self._comm, index=int(index))
            return stepped.function(int(index) % len(signals))

        return Transient(stepped.outputs, function)

    @collective_method
    def harmonic(
        self,
        omegas: npt.ArrayLike,
        damping: tuple[npt.ArrayLike, npt.ArrayLike] = (0, 0),
        *,
        order: int = 2,
    ) -> np.ndarray:
        """The frequency response C (K + iω(αM + βK) - ω²M)⁻¹ B + D, or C (K + iωM)⁻¹ B + D.

        A Dirichlet input acts through the damper βK too, so its column of B has the factor 1 + iωβ.

        Args:
            omegas: Angular frequencies.
            damping: α and β, for order 2. Each is a number, or has one for each frequency: a loss
                factor η is β = η / ω.
            order: 2 for vibration, or 1 for diffusion.

        Returns:
            Complex amplitudes, indexed [frequency, output, input].

        Warns:
            AccuracyWarning: If a vibration is faster than the basis resolves, or is a resonance
                that nothing damps.

        Example:
            >>> response = reduced.harmonic([0.0, 1.0])
            >>> abs(response[:, 0, 0]).round(2)  # (1 / cos(ω) - 1) / ω²
            array([0.5 , 0.85])
        """
        with agreed(self._comm):
            omegas = arguments.frequencies(omegas)
            rayleigh = arguments.damping(order, damping, len(omegas))
            self._dynamics.require_order(order)
        require_same(self._comm, omegas=checksum(omegas), damping=checksum(*rayleigh), order=order)
        changed = self._changed_projection()
        shape = len(omegas), *self._shape(changed)
        job = "A response for {} frequencies, {} outputs and {} inputs".format(*shape)
        nbytes = 16.0 * (shape[0] + 4) * (shape[1] * shape[2] + 8)
        memory.require(self._comm, nbytes, job, "Ask for fewer frequencies at a time")
        return self._dynamics.harmonic(omegas, order, rayleigh, changed)

    @collective_method
    def to_pymor(self, order: int = 1, damping: tuple[float, float] = (0, 0)) -> Any:
        """The system as pyMOR's ``LTIModel``, or for order 2 its ``SecondOrderModel``.

        Each rank gets its own. It needs the extra `pymor`. Under MPI, let this call be the first
        to import pyMOR, which would otherwise take over all ranks but the first.

        Example:
            >>> system = reduced.to_pymor()
            >>> system.dim_input, system.dim_output
            (1, 1)
        """
        with agreed(self._comm):
            alpha, beta = arguments.damping(order, damping)
            models = pymor_models()
            self._dynamics.require_order(order)
        _public_matrices(self)
        M, K, B, C, D = self._check_matrices()
        rate = None
        if beta and len(conditions := self._dynamics.ports.conditions):
            # A second copy of the system takes the supports, whose damper acts as β C c′ does.
            supports = B * np.isin(np.arange(B.shape[1]), conditions)
            M = sp.block_diag([M, M])
            K = sp.block_diag([K, K])
            B = np.vstack([B - supports, supports])
            rate = np.hstack([0 * C, beta * C])
            C = np.hstack([C, C])
        M = sp.csc_matrix(M)
        K = sp.csc_matrix(K)
        feedthrough = D if D.any() else None
        if order == 1:
            return models.LTIModel.from_matrices(-K, B, C, feedthrough, E=M)
        damper = alpha * M + beta * K
        return models.SecondOrderModel.from_matrices(M, damper, K, B, C, rate, feedthrough)

    def __repr__(self) -> str:
        outputs, inputs = self._shape(None)
        return (
            f"<ReducedModel: {self._dynamics.size} functions, {inputs} inputs, {outputs} outputs>"
        )

    def _shape(self, changed: Projection | None) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return changed.matrices.D.shape if changed else self._dynamics.ports.shape

    def _public_matrices(self) -> dict[str, Any]:
        """The matrices that the user reads and may change, by name, built at first need."""
        if self._public:
            return self._public
        with collective(self._comm):
            self._whole = self._dynamics.whole()
            matrices = self._whole.matrices
            self._public = {name: A.copy() for name, A in matrices._asdict().items()}
            self._size = len(matrices.B)
            self._as_built = self._check_matrices().checksums()
        return self._public

    def _check_matrices(self) -> Matrices:
        """Checked copies of the public matrices."""
        ports = self._dynamics.ports
        is_tied = ports.outputs_at_rest.any() or len(ports.conditions)
        with agreed(self._comm):
            return arguments.matrices(
                self._public, self._size, self._shape(None) if is_tied else None
            )

    def _changed_projection(self) -> Projection | None:
        """The projection with the public matrices if the user has changed them, or else None."""
        if not self._public:
            return None
        matrices = self._check_matrices()
        checksums = matrices.checksums()
        if not anywhere(self._comm, checksums != self._as_built):
            return None
        if anywhere(self._comm, self._changed is None or checksums != self._changed[0]):
            with agreed(self._comm):
                arguments.require_symmetric(matrices, "MK" if self._whole.is_symmetric else "M")
            self._changed = checksums, self._whole.with_matrices(matrices)
        return self._changed[1] if self._changed else None


_public_matrices = ReducedModel._public_matrices  # noqa: SLF001
