"""A small system with inputs and outputs, for transients and frequency sweeps."""

import zlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_soc._dynamics import (
    Damping,
    EnrichedSpace,
    ModalSystem,
    PadeSystem,
    System,
    Trajectory,
    factored,
)
from dolfinx_soc._fine import Load, assemble_on_dofs, values_of
from dolfinx_soc._host import pymor_models
from dolfinx_soc._solver import GalerkinModel, modes, static_responses
from dolfinx_soc._support import (
    agreed,
    allreduce,
    check,
    dot,
    one_thread,
    petsc,
    require_same,
    warn,
)

#: The most functions to diagonalise. That many take half a minute and 0.7 GB.
_MOST_MODES = 4500
#: The share of an initial state that may be missing after the first step, without a word.
_LOST = 1e-2


class Transient:
    """The result of `ReducedModel.transient`.

    Attributes:
        outputs: One row for the end of each step, whole on every rank.
    """

    def __init__(self, outputs: np.ndarray, function: Callable[[Any], fem.Function]):
        self.outputs, self._function = outputs, function

    def function(self, index: int) -> fem.Function:
        """The field at the end of a step, Dirichlet values included. The last step is -1."""
        return self._function(index)

    def __repr__(self) -> str:
        return "<Transient: {} steps, {} outputs>".format(*self.outputs.shape)


class ReducedModel:
    """The system M c′ + K c = B s, y = C c. Made by `CompressedOperator.reduced_model`.

    The matrices are whole on every rank, and describe the motion around the rest that the
    Dirichlet values cause. Every call is collective.

    Attributes:
        M: The mass matrix, sparse.
        K: The stiffness matrix, sparse.
        B: One column per input.
        C: One row per output.
    """

    def __init__(
        self, model: GalerkinModel, inputs: Sequence[Load], outputs: Sequence[Load], dirichlet: Any
    ):
        unknowns, fine = model.unknowns, model.fine
        self._model, self._comm, self._dirichlet = model, model.comm, dirichlet
        given = [*inputs, *outputs]  # outputs are often the inputs again
        firsts = [next(i for i, L in enumerate(given) if L is load) for load in given]
        require_same(model.comm, inputs=len(inputs), outputs=firsts)
        distinct, which = np.unique(np.array(firsts, dtype=int), return_inverse=True)
        on_dofs = np.empty((len(distinct), unknowns.num_dofs))
        for row, i in zip(on_dofs, distinct, strict=True):
            row[:] = assemble_on_dofs(unknowns, given[i])
        loads, (driving, probing) = unknowns.restrict(on_dofs), np.split(which, [len(inputs)])

        with model.setting.report.phase("reduce"):
            self._rest, *responses = static_responses(model, loads[np.unique(driving)], dirichlet)
            self._space = EnrichedSpace(model.coarse, fine.matrix, *responses)
            self._mass = fine.mass_matrix()
            projected = self._space.project(loads)
            self.M: sp.csr_array = self._space.galerkin(self._mass)
        self.K: sp.csr_array = self._space.K
        self.B: np.ndarray = projected[:, driving]
        self.C: np.ndarray = projected[:, probing].T.copy()
        at_rest = on_dofs @ (unknowns.extend(self._rest) + dirichlet)
        self._outputs_at_rest = allreduce(self._comm, at_rest)[probing]
        self._resolution = modes.Resolution(model, self._mass)

    @one_thread()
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

        Args:
            signals: One row per step and one column per input. A row holds throughout its step.
            dt: The length of a step.
            order: 1 for M c′ + K c = B s, or 2 for M c″ + (αM + βK) c′ + K c = B s.
            initial: The field at the start, or for order 2 the field and its velocity. The
                default is rest at zero signals. Its Dirichlet values are ignored.
            damping: α and β, for order 2.

        Warns:
            AccuracyWarning: If the basis cannot hold the initial state.
        """
        with agreed(self._comm):
            signals, dt = self._checked_signals(signals), check.positive("dt", dt)
            rayleigh, fields = _checked_damping(order, damping), _checked_initial(order, initial)
            values = [values_of(self._model.unknowns, u, "initial") for u in fields]
        require_same(
            self._comm,
            signals=(signals.shape, zlib.crc32(signals.data)),
            dt=dt,
            order=order,
            initial=len(fields),
            damping=rayleigh,
        )
        system, state = self._system, np.zeros((order, self.K.shape[0]))
        if fields:
            state = system.enter(self._initial_state(np.array(values), dt))
        trajectory = Trajectory(system, system.step(dt, order, rayleigh), state, signals)

        @one_thread()
        def function(index: Any) -> fem.Function:
            with agreed(self._comm):
                if check.integer("index", index, -len(signals)) >= len(signals):
                    raise ValueError(
                        f"`index` must be below the number of steps, {len(signals)}, not {index}."
                    )
            require_same(self._comm, index=int(index))
            x = self._space.combine(trajectory.coefficients(index % len(signals)))
            return self._model.unknowns.function(self._rest + x, self._dirichlet)

        return Transient(trajectory.outputs + self._outputs_at_rest, function)

    @one_thread()
    def harmonic(self, omegas: npt.ArrayLike, damping: tuple[float, float] = (0, 0)) -> np.ndarray:
        """The frequency response C (K + iω(αM + βK) - ω²M)⁻¹ B.

        Args:
            omegas: Angular frequencies.
            damping: α and β.

        Returns:
            Complex amplitudes, indexed [frequency, output, input].

        Warns:
            AccuracyWarning: If a frequency is higher than the basis resolves.
        """
        with agreed(self._comm):
            omegas = np.atleast_1d(check.numbers("omegas", omegas))
            if omegas.ndim > 1:
                raise ValueError(
                    f"`omegas` must be a list of numbers, not of shape {omegas.shape}."
                )
            alpha, beta = _checked_damping(2, damping)
        require_same(self._comm, omegas=omegas.tolist(), damping=(alpha, beta))
        factors = 1 + 1j * omegas * beta, 1j * omegas * alpha - omegas**2
        self._resolution.warn_if_beyond(omegas, -factors[1] / factors[0])
        responses = [self._system.response(*pair) for pair in zip(*factors, strict=True)]
        return np.array(responses, complex).reshape(len(omegas), len(self.C), self.B.shape[1])

    def to_pymor(self, order: int = 1, damping: tuple[float, float] = (0, 0)) -> Any:
        """The system as pyMOR's ``LTIModel``, or for order 2 its ``SecondOrderModel``.

        Each rank gets its own. It needs the extra `pymor`. Under MPI, let this call be the first
        to import pyMOR, which would otherwise take over all ranks but the first.
        """
        with agreed(self._comm):
            (alpha, beta), models = _checked_damping(order, damping), pymor_models()
        M, K, B, C = sp.csc_matrix(self.M), sp.csc_matrix(self.K), self.B.copy(), self.C.copy()
        if order == 1:
            return models.LTIModel.from_matrices(-K, B, C, E=M)
        return models.SecondOrderModel.from_matrices(M, alpha * M + beta * K, K, B, C)

    def __repr__(self) -> str:
        (size, inputs), outputs = self.B.shape, len(self.C)
        return f"<ReducedModel: {size} functions, {inputs} inputs, {outputs} outputs>"

    @cached_property
    def _system(self) -> System:
        if self.K.shape[0] <= _MOST_MODES:
            return ModalSystem(self._comm, self.M, self.K, self.B, self.C)
        return PadeSystem(self.M, self.K, self.B, self.C)

    def _checked_signals(self, signals: Any) -> np.ndarray:
        array, width = check.numbers("signals", signals), self.B.shape[1]
        if array.ndim != 2 or array.shape[1] != width:
            raise ValueError(
                f"`signals` needs one row per step and one column per input, so the shape "
                f"(steps, {width}), not {array.shape}."
            )
        return np.ascontiguousarray(array)

    def _initial_state(self, values: np.ndarray, dt: float) -> np.ndarray:
        """The coefficients that are nearest in the mass norm to a field, and to its velocity."""
        unknowns, comm = self._model.unknowns, self._comm
        x = unknowns.restrict(values) / unknowns.multiplicities()
        least = np.zeros(len(x))  # a field that is nearly at rest is judged by its own size
        least[0] = 0.1 * np.sqrt(dot(comm, self._rest, petsc.multiply(self._mass, self._rest)))
        x[0] -= self._rest
        # A trace of K, since a corrector may have next to no mass.
        trace, momenta = 1e-12 * self.M.diagonal().max(), petsc.multiply(self._mass, x)
        loads = self._space.project(momenta + trace * self._model.times(x))
        state = comm.bcast(factored(self.M + trace * self.K).solve(loads).T)

        lost = x - [self._space.combine(row) for row in state]
        missed, whole = (
            np.sqrt(allreduce(comm, np.einsum("ij,ij->i", rows, petsc.multiply(self._mass, rows))))
            for rows in (lost, x)
        )
        shares = missed / np.maximum(whole, least + 1e-300)
        if (share := shares.max()) > _LOST and len(x) == 1:  # diffusion soon forgets it
            share *= np.exp(-dt / self._resolution.epsilon)
        if share > _LOST:
            warn(
                f"The basis misses {share:.1%} of the initial state, which is too rough for it. "
                "Smooth it, or compress with more coarse cells."
            )
        return state


def _checked_damping(order: Any, damping: Any) -> Damping:
    if check.integer("order", order, 1) > 2:
        raise ValueError(f"`order` must be 1 or 2, not {order}.")
    values = check.numbers("damping", damping)
    if values.shape != (2,) or (values < 0).any():
        raise ValueError(f"`damping` must be two numbers (α, β), neither negative, not {damping}.")
    if order == 1 and values.any():
        raise ValueError("`damping` has no meaning for order 1. Pass order=2, or leave it out.")
    return Damping(*values.tolist())


def _checked_initial(order: int, initial: Any) -> list[Any]:
    if initial is None:
        return []
    if order == 2 and not (isinstance(initial, tuple | list) and len(initial) == 2):
        raise TypeError("For order 2, `initial` must be a pair: the field and its velocity.")
    return list(initial) if order == 2 else [initial]
