"""What to build first, and what to build if that misses its target. See ``docs/method.md``."""

import math
from contextlib import suppress
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_soc._fine import FineProblem, Polynomials, Unknowns, enrich, measure, require_room
from dolfinx_soc._host import elements
from dolfinx_soc._model import GalerkinModel, MeasuredProblem, Options, Plan, SampledProblem
from dolfinx_soc._patches import ForecastMissError, Method, eccentricities, is_shared_by_ranks
from dolfinx_soc._planning.cost import Cost, cost_of, reach_of, with_sampling
from dolfinx_soc._planning.probes import is_dependent
from dolfinx_soc._sampling import expected_samples
from dolfinx_soc._solvers import suits_multigrid
from dolfinx_soc._support import memory, tuning

#: A basis with this localization error is poor: the upper bound, which neglects it, is unsafe.
#: It is the target for layers that the user has fixed.
POOR = 0.03
#: Residuals below this are rounding, or the floor of γ, and more layers do not lower them.
_RESIDUAL_FLOOR = 2e-11


def default_target(unknowns: Unknowns) -> float:
    """The localization error to aim for if the user names none."""
    return tuning.target_solid if _is_3d(unknowns) else tuning.target


def first_plan(
    fine: FineProblem, options: Options, layers: int | None, target: float | None = None
) -> Plan:
    """Plan a basis: the user's layers, or a few, or the global basis if that is cheaper.

    A `target` takes the place of the default one.
    """
    unknowns = fine.unknowns
    target = POOR if options.has_fixed_layers else options.tol or target or default_target(unknowns)
    everywhere = first_layers(fine, options, layers)
    require_room(unknowns, Polynomials(options.polynomials.degree))
    if sampling_pays(fine, options, everywhere, target):
        measured = _measure(fine, options)
        problem: MeasuredProblem = SampledProblem(
            fine, measured.measurements, measured.options, tuning.sampling_share * target
        )
        _require_memory(fine, _cost(problem, everywhere))
    else:
        count = options.polynomials.count(unknowns)
        reach = reach_of(unknowns, everywhere)
        _require_memory(fine, cost_of(unknowns, count, reach, fine.interface_depth))
        problem = _measure(fine, options)
    plan = Plan(problem, everywhere, target)
    return plan if options.has_fixed_layers else choose_extent(plan)


def first_layers(fine: FineProblem, options: Options, layers: int | None) -> np.ndarray:
    """The layers of each coarse cell: the user's, or a number that mostly reaches the target."""
    if layers is None:
        is_loose = (options.tol or 0) > tuning.two_layers_reach
        layers = 2 if _is_3d(fine.unknowns) or is_loose else 3
    cells = fine.unknowns.num_cells
    return np.full(cells, min(layers, cells))


def choose_extent(plan: Plan) -> Plan:
    """Keep a plan for local functions, or make it global where localizing does not pay."""
    problem = plan.problem
    local = _cost(problem, plan.layers)
    if (whole := _global_cost(problem, tuning.global_affordable * local.operations)) is None:
        return plan
    if not _localizing_pays(problem, local, whole) or problem.has_singular_neumann_problem():
        return _make_global(plan)
    is_at_hand = whole.operations <= tuning.global_at_hand * local.operations
    if is_at_hand and not problem.options.tol and not is_shared_by_ranks(problem.numbering):
        return plan._replace(give_up_beyond=plan.target)
    return plan


def build_first(plan: Plan) -> tuple[GalerkinModel, np.ndarray]:
    """Carry out a first plan, or build the global basis if its pilot sample forecasts a miss."""
    with suppress(ForecastMissError):
        return GalerkinModel.build(plan)
    return GalerkinModel.build(_make_global(plan._replace(give_up_beyond=None)))


def can_be_sampled(a: ufl.Form, method: Method) -> bool:
    """Whether a form's patches may be posed in a subspace that multigrid samples."""
    return method.solves_in_groups and suits_multigrid(a)


def remedy(model: GalerkinModel, residuals: np.ndarray, error: float) -> Plan | None:
    """Plan how to mend a model that misses its target, or return None if nothing can.

    The remedy is the first that applies of: more samples, the global basis, a larger γ, soft modes,
    and more layers.
    """
    problem = model.problem
    tol = model.options.tol
    plan = Plan(problem, model.layers, model.target)
    steadier = None
    if model.is_global:
        finer = problem.with_accuracy(tuning.sampling_share * model.target / error)
        return plan._replace(problem=finer) if finer else None
    if model.regularizations is not None and is_dependent(model):
        steadier = plan._replace(
            regularizations=tuning.regularization_growth * model.regularizations
        )
    if model.options.has_fixed_layers:
        return steadier

    is_super = model.options.method.localization == "super"
    more = 1 if is_super else math.ceil(math.log(error / model.target, tuning.decay_per_layer))
    grown = _patches_to_grow(residuals, 0.5 * model.target / error)
    layers = np.minimum(model.layers + more * grown, len(grown))
    present = _cost(problem, model.layers)
    larger = _cost(problem, layers)
    budget = np.inf if tol else tuning.global_affordable * present.operations
    whole = _global_cost(problem, budget)
    # A `tol` has further tries, and so can afford to stay local for as long as that pays.
    is_lost = error > POOR and (model.layers.max() > 2 or not tol)
    may_stay_local = tol and not is_lost and grown.any()
    if whole and not (may_stay_local and _localizing_pays(problem, larger, whole)):
        return _make_global(plan)
    if other := steadier or (is_lost and _with_soft_modes(plan)):
        return other
    is_too_dear = is_super and larger.operations * grown.mean() > budget
    if not grown.any() or is_too_dear or memory.shortage(model.comm, larger.nbytes):
        return None
    return plan._replace(layers=layers, wanted=grown if problem.is_local else None)


def _is_3d(unknowns: Unknowns) -> bool:
    return round(unknowns.dimension) == 3


def _require_memory(fine: FineProblem, cost: Cost) -> None:
    cure = "Use fewer `layers`, a lower `degree`, a coarser mesh, or more machines"
    memory.require(fine.comm, cost.nbytes, "This compression", cure)


def sampling_pays(fine: FineProblem, options: Options, layers: np.ndarray, target: float) -> bool:
    """Whether sampling beats fine patches, if a quarter of the memory is worth twice the time."""
    if options.has_fixed_layers or not can_be_sampled(fine.forms.a, options.method):
        return False
    unknowns = fine.unknowns
    comm = fine.comm
    size = elements.num_components(fine.V)
    count = options.polynomials.count(unknowns)
    reach = reach_of(unknowns, layers)
    samples = expected_samples(unknowns.dimension, size, tuning.sampling_share * target)

    def price(cost: Cost) -> float:
        fits = not memory.shortage(comm, cost.nbytes)
        return cost.operations * comm.allreduce(cost.nbytes, MPI.MAX) ** 0.5 if fits else np.inf

    plain, sampled = (
        [cost_of(unknowns, count, x, samples=most) for x in (reach, reach_of(unknowns, None))]
        for most in (np.inf, samples)
    )
    sampled = [with_sampling(cost, unknowns, fine.matrix, samples) for cost in sampled]
    return tuning.sampling_margin * min(map(price, sampled)) < min(map(price, plain))


def _cost(problem: MeasuredProblem, layers: np.ndarray | None) -> Cost:
    """The cost of a problem's basis with these layers, or for None of the global basis."""
    unknowns = problem.numbering
    per_cell = problem.measurements.offsets[-1] / unknowns.num_cells
    return cost_of(unknowns, per_cell, reach_of(unknowns, layers), problem.fine.interface_depth)


def _global_cost(problem: MeasuredProblem, budget: float) -> Cost | None:
    """The cost of the global basis, or None if it is ruled out.

    It is ruled out if it is over the budget, would crowd the memory, or is not the user's method.
    """
    if not problem.options.method.solves_in_groups:
        return None
    cost = _cost(problem, None)
    is_too_dear = cost.operations > budget or memory.shortage(
        problem.fine.comm, tuning.global_margin * cost.nbytes
    )
    return None if is_too_dear else cost


def _localizing_pays(problem: MeasuredProblem, local: Cost, whole: Cost) -> bool:
    """Whether local functions save enough, beside the global basis, to be worth their cost."""
    saved = (1 - local.coverage) * problem.measurements.offsets[-1]
    saved *= problem.numbering.offsets[-1] / problem.fine.unknowns.offsets[-1]
    if _is_3d(problem.fine.unknowns) and saved < tuning.least_saving_solid:
        return False
    return local.operations * local.coverage < tuning.localizing_pays * whole.operations


def _make_global(plan: Plan) -> Plan:
    """Change a plan so that every patch spans the domain."""
    diameter = eccentricities(plan.problem.fine.unknowns.adjacency).max(initial=1)
    return plan._replace(layers=np.full(len(plan.layers), diameter))


def _with_soft_modes(plan: Plan) -> Plan | None:
    """Add soft modes to a plan, or return None unless they are allowed, exist and fit."""
    fine = plan.problem.fine
    options = plan.problem.options
    before = plan.problem.measurements
    if not options.may_enrich or before.num_modes.any() or not plan.problem.is_local:
        return None
    with options.report.phase("modes"):
        problem = MeasuredProblem(fine, enrich(before, fine.stiffness), options)
    if not problem.measurements.num_modes.any():
        return None
    fits = not memory.shortage(fine.comm, _cost(problem, plan.layers).nbytes)
    return plan._replace(problem=problem) if fits else None


def _patches_to_grow(residuals: np.ndarray, fraction: float) -> np.ndarray:
    """Mark the fewest patches without which at most a fraction of the residuals' norm is left."""
    ascending = np.sort(residuals)
    norms = np.sqrt(np.cumsum(ascending**2))
    allowed = ascending[norms <= fraction * norms[-1]].max(initial=0)
    # The margin treats equal residuals alike, whatever their rounding.
    return residuals > max(0.999 * allowed, _RESIDUAL_FLOOR)


def _measure(fine: FineProblem, options: Options) -> MeasuredProblem:
    """Set up a fine problem's measurements, without rotations if its cells are too small."""
    with options.report.phase("measure"):
        if options.polynomials.with_rotations:
            with suppress(ValueError):  # cells that are too small for rotations do without
                measurements = measure(fine.unknowns, options.polynomials, fine.mass)
                return MeasuredProblem(fine, measurements, options)
            options = replace(options, polynomials=Polynomials(0))
        measurements = measure(fine.unknowns, options.polynomials, fine.mass)
        return MeasuredProblem(fine, measurements, options)
