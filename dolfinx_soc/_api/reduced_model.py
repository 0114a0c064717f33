"""A small system with inputs and outputs, for transients and frequency sweeps."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp
from dolfinx import fem

from dolfinx_soc._api.compressed_base import BATCH
from dolfinx_soc._dynamics import (
    Damping,
    EnrichedSpace,
    ModalSystem,
    PadeSystem,
    System,
    Trajectory,
    factored,
)
from dolfinx_soc._errors import static_responses
from dolfinx_soc._fine import Load, assemble_on_dofs, values_of
from dolfinx_soc._host import pymor_models
from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._spectra import modes
from dolfinx_soc._support import (
    agreed,
    allreduce,
    anywhere,
    check,
    checksum,
    dot,
    from_root,
    memory,
    one_thread,
    petsc,
    require_same,
    warn,
)

#: The most functions to diagonalise. That many take half a minute and 0.7 GB.
_MOST_MODES = 4500
#: The fine vectors that each input takes at the peak.
_PER_INPUT = 10
#: A loss factor of the size of rounding, which keeps an undamped resonance finite.
_TRACE = 1e-15
#: The share of an initial state that may be missing after the first step, without a word.
_LOST = 1e-2


class Matrices(NamedTuple):
    """Copies of a model's public matrices, which its user may have changed."""

    M: sp.csr_array
    K: sp.csr_array
    B: np.ndarray
    C: np.ndarray

    def checksums(self) -> list[Any]:
        """What tells them from others."""
        sparse = (part for A in (self.M, self.K) for part in (A.data, A.indices, A.indptr))
        return checksum(*sparse, self.B, self.C)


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
    Dirichlet values cause. If you change one, later calls follow it. Every call is collective.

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
        seen: dict[int, int] = {}
        which = np.array([seen.setdefault(id(L), len(seen)) for L in given], dtype=int)
        require_same(model.comm, inputs=len(inputs), outputs=checksum(which))
        distinct = [given[i] for i in np.unique(which, return_index=True)[1]]
        driving, probing = np.split(which, [len(inputs)])
        count = len(np.unique(driving))
        size = int(model.coarse.basis.ranges[-1]) + count
        numbers = (_PER_INPUT * count + 3 * BATCH) * unknowns.num_dofs + 3 * size * len(given)
        job = f"A model with {len(inputs)} inputs and {len(outputs)} outputs"
        memory.require(self._comm, 8.0 * numbers, job, "Take fewer, or use more machines")

        def assembled(loads: Sequence[Load]) -> np.ndarray:
            rows = [assemble_on_dofs(unknowns, L) for L in loads]
            return np.array(rows).reshape(len(loads), unknowns.num_dofs)

        with model.options.report.phase("reduce"):
            on_dofs = assembled(distinct[:count])
            self._rest, *responses = static_responses(model, unknowns.restrict(on_dofs), dirichlet)
            self._space = EnrichedSpace(model.coarse, fine.matrix, *responses)
            self._mass = fine.mass_matrix()
            others = (assembled(distinct[i : i + BATCH]) for i in range(count, len(seen), BATCH))
            rest, projected, at_rest = unknowns.extend(self._rest) + dirichlet, [], []
            for batch in chain([on_dofs], others):
                projected.append(self._space.project(unknowns.restrict(batch)))
                at_rest.append(allreduce(self._comm, batch @ rest))
            self.M: sp.csr_array = self._space.galerkin(self._mass)
        self.K: sp.csr_array = self._space.K
        columns = np.hstack(projected)
        self.B: np.ndarray = columns[:, driving]
        self.C: np.ndarray = columns.T[probing]
        self._outputs_at_rest = np.concatenate(at_rest)[probing]
        self._size = len(columns)
        self._built_from: list[Any] = []
        self._latest_system: System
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
        matrices = self._checked_matrices()
        with agreed(self._comm):
            signals, dt = _checked_signals(signals, matrices.B.shape[1]), check.positive("dt", dt)
            rayleigh, fields = _checked_damping(order, damping), _checked_initial(order, initial)
            values = [values_of(self._model.unknowns, u, "initial") for u in fields]
        require_same(
            self._comm,
            signals=checksum(signals),
            dt=dt,
            order=order,
            initial=len(fields),
            damping=rayleigh,
        )
        nbytes = Trajectory.nbytes(len(signals), self._size, len(matrices.C))
        job = f"A transient of {len(signals)} steps and {len(matrices.C)} outputs"
        memory.require(self._comm, nbytes, job, "Take fewer steps at a time, or fewer outputs")
        system, state = self._system(matrices), np.zeros((order, self._size))
        if fields:
            state = system.enter(self._initial_state(np.array(values), dt))
        with agreed(self._comm):
            trajectory = Trajectory(system, system.step(dt, order, rayleigh), state, signals)
            if self._outputs_at_rest.any():
                trajectory.outputs += self._outputs_at_rest

        @one_thread()
        def function(index: Any) -> fem.Function:
            with agreed(self._comm):
                if check.integer("index", index, -len(signals)) >= len(signals):
                    raise ValueError(
                        f"`index` must be below the number of steps, {len(signals)}, not {index}."
                    )
            require_same(self._comm, index=int(index))
            x = self._space.combine(
                from_root(self._comm, trajectory.coefficients, index % len(signals))
            )
            return self._model.unknowns.function(self._rest + x, self._dirichlet)

        return Transient(trajectory.outputs, function)

    @one_thread()
    def harmonic(self, omegas: npt.ArrayLike, damping: tuple[float, float] = (0, 0)) -> np.ndarray:
        """The frequency response C (K + iω(αM + βK) - ω²M)⁻¹ B.

        Args:
            omegas: Angular frequencies.
            damping: α and β.

        Returns:
            Complex amplitudes, indexed [frequency, output, input].

        Warns:
            AccuracyWarning: If a frequency is higher than the basis resolves, or is a resonance
                that nothing damps.
        """
        with agreed(self._comm):
            omegas = np.atleast_1d(check.numbers("omegas", omegas))
            if omegas.ndim > 1:
                raise ValueError(
                    f"`omegas` must be a list of numbers, not of shape {omegas.shape}."
                )
            alpha, beta = _checked_damping(2, damping)
            if (np.abs(omegas) > 1e100).any():
                raise ValueError("`omegas` has a frequency above 1e100. Check its units.")
        require_same(self._comm, omegas=checksum(omegas), damping=(alpha, beta))
        matrices = self._checked_matrices()
        shape = len(omegas), len(matrices.C), matrices.B.shape[1]
        job = "A response for {} frequencies, {} outputs and {} inputs".format(*shape)
        nbytes = 16.0 * (shape[0] + 4) * (shape[1] * shape[2] + 8)
        memory.require(self._comm, nbytes, job, "Ask for fewer frequencies at a time")
        stiffness, mass = 1 + 1j * omegas * beta, 1j * omegas * alpha - omegas**2
        if doubt := self._resolution.doubt_of_responses(omegas, -mass / stiffness):
            warn(doubt)
        system, resonant = self._system(matrices), []
        with agreed(self._comm):
            responses = np.empty(shape, complex)
            for i, response in enumerate(responses):
                response[:] = system.response(stiffness[i] + 1j * _TRACE, mass[i])
                if alpha == beta == 0:
                    # The imaginary part is the trace over the distance from an eigenvalue.
                    if abs(response.imag).max(initial=0) > 1e-3 * abs(response).max(initial=0):
                        resonant.append(omegas[i])
                    else:
                        response.imag = 0
        if resonant := self._comm.bcast(resonant):
            warn(
                f"ω = {resonant[0]:.6g} is a resonance, at which an undamped response is infinite. "
                "Its value here is mere rounding. Pass `damping`, or move the frequency."
            )
        return responses

    def to_pymor(self, order: int = 1, damping: tuple[float, float] = (0, 0)) -> Any:
        """The system as pyMOR's ``LTIModel``, or for order 2 its ``SecondOrderModel``.

        Each rank gets its own. It needs the extra `pymor`. Under MPI, let this call be the first
        to import pyMOR, which would otherwise take over all ranks but the first.
        """
        with agreed(self._comm):
            (alpha, beta), models = _checked_damping(order, damping), pymor_models()
        M, K, B, C = self._checked_matrices()
        M, K = sp.csc_matrix(M), sp.csc_matrix(K)
        if order == 1:
            return models.LTIModel.from_matrices(-K, B, C, E=M)
        return models.SecondOrderModel.from_matrices(M, alpha * M + beta * K, K, B, C)

    def __repr__(self) -> str:
        (size, inputs), outputs = self.B.shape, len(self.C)
        return f"<ReducedModel: {size} functions, {inputs} inputs, {outputs} outputs>"

    def _checked_matrices(self) -> Matrices:
        with agreed(self._comm):
            M, K = (sp.csr_array(A, dtype=float, copy=True) for A in (self.M, self.K))
            B, C, size = check.numbers("B", self.B), check.numbers("C", self.C), self._size
            if not (M.shape == K.shape == (size, size) and B.shape[:-1] == C.shape[1:] == (size,)):
                raise ValueError(
                    f"The model has {size} functions. `M` and `K` must be square of that size, `B` "
                    "must have a row for each, and `C` a column."
                )
            if self._outputs_at_rest.any() and len(C) != len(self._outputs_at_rest):
                raise ValueError(
                    "`C` has another number of rows, whose values at rest are unknown. Make a new "
                    "model with those outputs."
                )
            M.sum_duplicates(), K.sum_duplicates()
        return Matrices(M, K, B, C)

    def _system(self, matrices: Matrices) -> System:
        checksums = matrices.checksums()
        if anywhere(self._comm, checksums != self._built_from):
            with agreed(self._comm):
                for name, A in zip("MK", matrices, strict=False):
                    if not abs(A - A.T).max() <= 1e-10 * abs(A).max():
                        raise ValueError(
                            f"`{name}` is no longer symmetric and finite. Restore it, or step the "
                            "model with pyMOR."
                        )
            kind = ModalSystem if self._size <= _MOST_MODES else PadeSystem
            self._latest_system, self._built_from = kind(self._comm, *matrices), checksums
        return self._latest_system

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
        state = from_root(comm, lambda: factored(self.M + trace * self.K).solve(loads).T)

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


def _checked_signals(signals: Any, width: int) -> np.ndarray:
    array = check.numbers("signals", signals)
    if array.ndim != 2 or array.shape[1] != width:
        raise ValueError(
            f"`signals` needs one row per step and one column per input, so the shape "
            f"(steps, {width}), not {array.shape}."
        )
    return np.ascontiguousarray(array)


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
