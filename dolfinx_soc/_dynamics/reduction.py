"""The functions that a model needs for its ports, at the time scales that are asked for.

A load's static corrector is enough for times beyond the compression error ε, which is a coarse
cell's diffusion time. Shorter times need the responses

    (A + sM)⁻¹b,  s = 3ʲ from about 1 / ε to 1 / dt,

which span a rational Krylov space. The responses at each *shift* s of that ladder are built when a
call first needs them.
"""

from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._basis import Block, Blocks, blocks_of, number_functions, side_by_side
from dolfinx_soc._dynamics.brief_solver import BriefSolver, static_response
from dolfinx_soc._dynamics.enriched import EnrichedSpace
from dolfinx_soc._dynamics.ladder import RATIO, ladder, nearest_power
from dolfinx_soc._dynamics.port_columns import PortColumns
from dolfinx_soc._dynamics.ports import Liftings, Ports, drive_by_conditions
from dolfinx_soc._dynamics.projection import Matrices, Projection, project_in_mass
from dolfinx_soc._dynamics.shifted import shifted_responses
from dolfinx_soc._dynamics.static import static_correctors
from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._spectra import modes, static_model
from dolfinx_soc._support import allreduce, checksum, dot, from_root, petsc, stack_rows, warn

#: The highest shift, times the step. Faster motion is over by the step's end.
_PER_STEP = 9
#: The highest shift, over the frequency.
_PER_FREQUENCY = 6
#: For matrices that the user takes away, the most shifts beyond 1 / ε. The mesh's own shortest
#: time ends them too, but a penalty or a void has times that are shorter than anyone asks for.
_MOST_SHIFTS = 20
#: The most ports that count as few, since their functions cost less than the basis does.
_FEW = 32
#: The relative error of the state of rest, which may be far larger than the motion around it, as a
#: temperature in kelvin is.
_AT_REST = 1e-6
#: The operator's shift times ε from which the slowest rates may be 1% off. The `FineCheck` cannot
#: see that, since its own solves have the shift.
_LARGE = 0.3


class _Enrichment(NamedTuple):
    """How closely the further functions follow each port's responses."""

    tolerance: float  # for the static response
    moments: int  # at each shift
    lowest: float  # the lowest shift times ε; below it the basis and the corrector are as good
    long_step: float  # in ε; it outlasts what the basis misses, and is first tried unshifted


#: The enrichment where outputs get functions too, so that their error is a product of two errors.
_TWO_SIDED = _Enrichment(2e-2, 1, 0.3, 3)
#: The enrichment where outputs are too many to get functions, so that the inputs' must be better.
_ONE_SIDED = _Enrichment(1e-3, 3, 0.03, 30)


class Reduction:
    """A fine problem with ports, and the functions that it has been given so far.

    Attributes:
        columns: The inputs and outputs on the degrees of freedom.
        ports: The inputs and outputs as a run takes them.
        solver: Solves with the fine matrix, for the functions and for their check.
        rest: The solution at zero signals, on the unknowns.
        resolution: The basis's compression error ε.
        loads: With the axes (unknowns, ports). A condition's load is the force of its values.
        inertia: The load that a condition's values cause through the mass, as (unknowns, ports).
    """

    def __init__(self, model: GalerkinModel, columns: PortColumns):
        self.model = model
        self.columns = columns
        self.solver = BriefSolver(model)
        self._comm = model.comm
        fine = model.fine
        unknowns = model.unknowns
        self._mass = fine.mass_matrix
        self.resolution = modes.Resolution(model, self._mass)
        conditions = np.flatnonzero(columns.is_condition[columns.inputs])
        # A port's response at the shift s is that to its load, plus s times its inertia.
        self.loads = unknowns.restrict_columns(columns.loads)
        self.inertia = sp.csr_array(self.loads.shape)
        if len(conditions):
            forces, self.inertia = (
                unknowns.restrict_columns(-petsc.multiply_columns(matrix, columns.liftings))
                for matrix in (fine.stiffness.full, fine.full_mass_matrix)
            )
            self.loads = self.loads + forces

        self.rest = np.zeros(unknowns.size)
        if not fine.is_homogeneous(columns.dirichlet):
            static = static_model(model)
            lifting = static.fine.lifting(columns.dirichlet)
            self.rest = static_response(static, self.rest, lifting, _AT_REST)
        at_rest = columns.loads.T @ (unknowns.extend(self.rest) + columns.dirichlet)
        at_rest = allreduce(self._comm, at_rest)[columns.outputs]
        self.ports = Ports(len(columns.inputs), conditions, at_rest)

        driven = np.unique(columns.inputs)
        everything = np.arange(columns.loads.shape[1])
        is_two_sided = len(everything) - len(driven) <= max(_FEW, len(driven))
        self._enriched = enriched = everything if is_two_sided else driven
        self._enrichment = _TWO_SIDED if is_two_sided else _ONE_SIDED
        if len(everything) <= _FEW:  # frequency responses gain most from a second moment
            self._enrichment = self._enrichment._replace(moments=2)
        self._functions = static_correctors(
            model,
            self.solver,
            self.loads[:, enriched],
            columns.liftings[:, enriched],
            self._enrichment.tolerance,
        )
        if fine.shift > 0:
            # With its exact rigid motions, a free body drifts for as long as it should.
            null = fine.null_space
            motions = number_functions(unknowns, null.size, blocks_of(unknowns, null.vectors))
            self._functions = side_by_side([self._functions, motions])
            if fine.shift * self.resolution.sharpen(_LARGE / fine.shift) > _LARGE:
                warn(
                    f"The shift, {fine.shift:.3g}, is so large that the basis does not resolve the "
                    "slowest modes, and the model may be far off. Compress with more coarse cells, "
                    "or with a smaller `shift` if the form allows one."
                )
        self._shifts: list[float] = []
        self._latest: tuple[object, Projection] | None = None

    @property
    def size(self) -> int:
        """The number of functions so far. Until a call has needed them, dependent ones count."""
        if self._latest:
            return len(self._latest[1].matrices.B)
        return int(self.model.coarse.basis.ranges[-1] + self._functions.ranges[-1])

    def for_steps(self, dt: float, initial: np.ndarray, is_careful: bool) -> Projection:
        """The projection for steps of order 1, from the rest or from the one row of `initial`.

        Long steps get no shift, unless `is_careful` says that a run without has failed its check.
        """
        is_long = dt >= self._enrichment.long_step * self.resolution.epsilon and not is_careful
        return self._projection(0 if is_long else _PER_STEP / dt, *initial)

    def add_functions(self, rows: np.ndarray) -> bool:
        """Add functions, as rows on the unknowns, to the model. Returns whether there are any."""
        unknowns = self.model.unknowns
        numbers = np.arange(len(rows), dtype=np.int32)
        if len(rows):
            parts = (
                (cell, Block(numbers, rows[:, unknowns.rows(cell)].T.copy()))
                for cell in unknowns.cells
            )
            self._functions = side_by_side(
                [self._functions, number_functions(unknowns, len(rows), parts)]
            )
            self._latest = None
        return len(rows) > 0

    def momentum(self, field: np.ndarray) -> np.ndarray:
        """Mu on the unknowns, for the motion u of a field around the rest."""
        moved = self._around_rest(field[None])[0]
        return self.model.unknowns.restrict(petsc.multiply(self.model.fine.full_mass_matrix, moved))

    def for_frequencies(self, highest: float) -> Projection:
        """The projection for order 1 up to a frequency. For 0 it adds no function."""
        return self._projection(_PER_FREQUENCY * highest)

    def for_all_times(self) -> Projection:
        """The projection with the shifts for every time scale."""
        return self._projection(RATIO**_MOST_SHIFTS / self.resolution.epsilon)

    def field(
        self, projection: Projection, c: np.ndarray, signals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values of the unknowns, and the Dirichlet values, for coefficients and signals."""
        given = signals[self.ports.conditions]
        x = projection.space.combine(c + projection.lifting_coefficients @ given)
        return self.rest + x, self.columns.dirichlet + self._input_liftings @ given

    def state(self, projection: Projection, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Project a field and perhaps its velocity, given as (order, degrees of freedom).

        Returns:
            The coefficients that are nearest in the mass, as (order, functions), and the share of
            each row that they miss.
        """
        unknowns = self.model.unknowns
        M = projection.matrices.M
        K = projection.definite
        moved = self._around_rest(fields)
        momenta, forces = (
            projection.space.project(sp.csr_array(unknowns.restrict(petsc.multiply(A, moved)).T))
            for A in (self.model.fine.full_mass_matrix, self.model.fine.stiffness.full)
        )
        state = project_in_mass(self._comm, M, K, momenta, forces).T
        lost = unknowns.pick(moved)
        whole = np.array([self._length(x) for x in lost])
        # A field that is nearly at rest is judged by its own size.
        whole[0] = max(whole[0], 0.1 * self._length(self.rest))
        lifted = state + [
            projection.lifting_coefficients @ self.signals_of(field) for field in moved
        ]
        lost -= [projection.space.combine(row) for row in lifted]
        return state, np.array([self._length(x) for x in lost]) / (whole + 1e-300)

    def signals_of(self, field: np.ndarray) -> np.ndarray:
        """The Dirichlet inputs' signals that fit a field best."""
        liftings = self._input_liftings
        gram, fit = (
            allreduce(self._comm, x)
            for x in ((liftings.T @ liftings).toarray(), liftings.T @ field)
        )
        return from_root(self._comm, np.linalg.lstsq, gram, fit, rcond=None)[0] if len(fit) else fit

    def _projection(self, top: float, initial: np.ndarray | None = None) -> Projection:
        """The projection with the shifts up to `top`, and any that earlier calls have built."""
        model = self.model
        with model.options.report.phase("reduce"):
            for shift in self._shifts_up_to(top)[len(self._shifts) :]:
                loads = self.loads[:, self._enriched]
                responses = self._responses(loads, self.inertia[:, self._enriched], shift)
                self._functions = side_by_side([self._functions, responses])
                self._shifts.append(shift)
            key = len(self._shifts), initial is not None and self._comm.allgather(checksum(initial))
            if self._latest is None or self._latest[0] != key:
                self._latest = None  # its memory is needed
                extra = [self._functions, *([] if initial is None else self._for_initial(initial))]
                space = EnrichedSpace(model.coarse, model.fine.matrix, side_by_side(extra))
                self._latest = key, self._project_system(space)
        return self._latest[1]

    def _shifts_up_to(self, top: float) -> list[float]:
        """The ladder's shifts from where the basis needs them, to `top` or the mesh's limit."""
        lowest = self._enrichment.lowest / self.resolution.epsilon if top else np.inf
        if top < lowest:
            return []
        # Ten times the fastest degree of freedom's rate is beyond every mode, and acts as a step.
        masses = petsc.diagonal(self._mass)
        rates = petsc.diagonal(self.model.fine.matrix)[masses > 0] / masses[masses > 0]
        top = min(top, 10 * _PER_STEP * self._comm.allreduce(rates.max(initial=0), MPI.MAX))
        # Whole powers are the same on any number of ranks, and a later call only adds to them.
        return ladder(nearest_power(lowest), nearest_power(top)).tolist()

    def _responses(self, loads: sp.csr_array, inertia: sp.csr_array, shift: float) -> Blocks:
        epsilon = self.resolution.epsilon
        return shifted_responses(
            self.model, self._mass, loads, inertia, shift, epsilon, self._enrichment.moments
        )

    def _for_initial(self, field: np.ndarray) -> list[Blocks]:
        """The functions for an initial state u, which is the input Mu applied as an impulse."""
        nothing = sp.csc_array((len(field), 1))
        load = sp.csr_array(self.momentum(field)[:, None])
        functions = [self._responses(load, 0 * load, shift) for shift in self._shifts]
        # The slowest modes may decay by many digits, which their rates then need too.
        for _ in range(_ONE_SIDED.moments):
            functions.append(
                static_correctors(
                    self.model, self.solver, load, nothing, self._enrichment.tolerance
                )
            )
            x = functions[-1].combine(np.ones(functions[-1].num_owned))
            x = self.model.improve(x, load.toarray()[:, 0])
            load = sp.csr_array(petsc.multiply(self._mass, x / (self._length(x) or 1))[:, None])
        return functions

    def _project_system(self, space: EnrichedSpace) -> Projection:
        """The matrices of the fine problem and its ports in a space."""
        columns = self.columns
        shift = self.model.fine.shift
        M = space.galerkin(self._mass, self._coarse_mass)
        K = space.K - shift * M if shift else space.K
        loads = space.project(self.loads)
        B = loads[:, columns.inputs]
        C = loads.T[columns.outputs]
        matrices = Matrices(M, K, B, C, np.zeros(self.ports.shape))
        driven = columns.inputs[self.ports.conditions]
        direct = allreduce(self._comm, (columns.loads.T @ self._input_liftings).toarray())
        liftings = Liftings(
            loads[:, driven], space.project(self.inertia[:, driven]), direct[columns.outputs]
        )
        coefficients = drive_by_conditions(self._comm, matrices, self.ports, liftings, shift)
        return Projection(self._comm, space, matrices, coefficients, shift)

    def _around_rest(self, fields: np.ndarray) -> np.ndarray:
        """A field less the rest, and perhaps a velocity. Fixed values count only at inputs."""
        unknowns = self.model.unknowns
        x = unknowns.pick(fields)
        x[0] -= self.rest
        return unknowns.extend(x) + fields * (abs(self._input_liftings).sum(axis=1) > 0)

    def _length(self, x: np.ndarray) -> float:
        """The norm of a function on the unknowns in the mass."""
        return dot(self._comm, x, petsc.multiply(self._mass, x)) ** 0.5

    @cached_property
    def _input_liftings(self) -> sp.csc_array:
        return self.columns.liftings[:, self.columns.inputs[self.ports.conditions]]

    @cached_property
    def _coarse_mass(self) -> sp.csr_array:
        """ΨᵀMΨ for the scaled basis, whole on every rank."""
        coarse = self.model.coarse
        scaled = coarse.scale_matrix(coarse.basis.galerkin(self._mass, coarse.basis))
        with petsc.destroying(scaled):
            whole = stack_rows(self._comm, petsc.to_scipy(scaled))
        return sp.csr_array(whole + whole.T) / 2
