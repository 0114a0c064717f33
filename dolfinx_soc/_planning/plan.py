"""What to build first, and what to build if that misses its target. See ``docs/method.md``."""

import math
from contextlib import suppress
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_soc._fine import FineProblem, Polynomials, Unknowns, enriched, measure, require_room
from dolfinx_soc._host import elements
from dolfinx_soc._model import GalerkinModel, MeasuredProblem, Options, Plan, SampledProblem
from dolfinx_soc._patches import ForecastMissError, Method, eccentricities, is_shared_by_ranks
from dolfinx_soc._planning.cost import Cost, Reach, cost_of, reach_of, with_sampling
from dolfinx_soc._planning.probes import is_dependent
from dolfinx_soc._sampling import expected_samples
from dolfinx_soc._solvers import suits_multigrid
from dolfinx_soc._support import memory

#: A basis with this localization error is poor: the upper bound, which neglects it, is unsafe.
#: It is the target for layers that the user has fixed.
POOR = 0.03
#: Default targets. Eigenvalues and outputs have the square of this error, and `solve` iterates it
#: away. Three layers reach the first. In 3D they cost ten times as much as two, which reach half
#: the second.
_TARGET, _TARGET_IN_3D = 2e-3, 2e-2
#: Two layers rarely reach a tighter `tol` than this.
_BEST_OF_TWO = 1e-4
#: Localizing pays while its time × its functions' size is below this share of the global basis's.
#: The margin is for the check, and the risk of a remedy.
_PAYS = 0.55
#: Two layers leave most loads a CG step to take, which reads this many numbers per unknown. So in
#: 3D, localizing must save more than that.
_STEP = 300
#: How many times the work of the local basis the global one may take: for a forecast to choose
#: between them, and for a remedy.
_AT_HAND, _AFFORDABLE = 2, 5
#: A basis is nearly dependent if the pilot's residuals were some 30 times too small, and γ is
#: their square.
_MORE_REGULAR = 1e3
#: Residuals below this are rounding, or the floor of γ, and more layers do not lower them.
_RESIDUAL_FLOOR = 2e-11
#: The least by which a layer divides the error of the paper's functions.
_DECAY = 2.5
#: The share of the target that the samples' test may show. It is about twice their true error.
_SAMPLING = 0.75
#: Sampling must win by this factor, since it gives up local updates and local correctors.
_LESS_LOCAL = 1.3


def default_target(unknowns: Unknowns) -> float:
    """The localization error to aim for if the user names none."""
    return _TARGET_IN_3D if _is_3d(unknowns) else _TARGET


def first_plan(
    fine: FineProblem, options: Options, layers: int | None, target: float | None = None
) -> Plan:
    """The user's layers; or else few, or the global basis where localizing does not pay.

    A `target` takes the place of the default one.
    """
    unknowns, cells = fine.unknowns, fine.unknowns.partition.num_cells
    target = POOR if options.has_fixed_layers else options.tol or target or default_target(unknowns)
    if layers is None:
        layers = 2 if _is_3d(unknowns) or (options.tol or 0) > _BEST_OF_TWO else 3
    everywhere = np.full(cells, min(layers, cells))
    require_room(unknowns, Polynomials(options.polynomials.degree))
    count, reach = options.polynomials.count(unknowns), reach_of(unknowns, everywhere)
    may_sample = not options.has_fixed_layers and can_be_sampled(fine.forms.a, options.method)
    if may_sample and _sampling_pays(fine, count, reach, target):
        fine_problem = _measured(fine, options)
        problem: MeasuredProblem = SampledProblem(
            fine, fine_problem.measurements, fine_problem.options, _SAMPLING * target
        )
        local = cost_of(problem.numbering, count, reach)
        _require_memory(fine, local)
    else:
        local = cost_of(unknowns, count, reach, fine.interface_depth)
        _require_memory(fine, local)
        problem = _measured(fine, options)
    plan = Plan(problem, everywhere, target)
    if options.has_fixed_layers:
        return plan
    if (whole := _global_cost(problem, _AFFORDABLE * local.operations)) is None:
        return plan
    if not _pays(problem, local, whole) or problem.lacks_bound():
        return _global(plan)
    is_at_hand = whole.operations <= _AT_HAND * local.operations
    if is_at_hand and not options.tol and not is_shared_by_ranks(problem.numbering):
        return plan._replace(give_up_beyond=target)
    return plan


def build_first(plan: Plan) -> tuple[GalerkinModel, np.ndarray]:
    """Carry out a first plan, or build the global basis if its pilot sample forecasts a miss."""
    with suppress(ForecastMissError):
        return GalerkinModel.build(plan)
    return GalerkinModel.build(_global(plan._replace(give_up_beyond=None)))


def can_be_sampled(a: ufl.Form, method: Method) -> bool:
    """Whether a form's patches may be posed in a subspace that multigrid samples."""
    return method.shares_solves and suits_multigrid(a)


def remedy(model: GalerkinModel, residuals: np.ndarray, error: float) -> Plan | None:
    """The first that applies: samples, the global basis, a larger γ, soft modes, or layers."""
    problem, tol = model.problem, model.options.tol
    plan, steadier = Plan(problem, model.layers, model.target), None
    if model.is_global:
        finer = problem.with_accuracy(_SAMPLING * model.target / error)
        return plan._replace(problem=finer) if finer else None
    if model.regularizations is not None and is_dependent(model):
        steadier = plan._replace(regularizations=_MORE_REGULAR * model.regularizations)
    if model.options.has_fixed_layers:
        return steadier

    is_super = model.options.method.localization == "super"
    more = 1 if is_super else math.ceil(math.log(error / model.target, _DECAY))
    grown = _largest(residuals, 0.5 * model.target / error)
    layers = np.minimum(model.layers + more * grown, len(grown))
    present, larger = _cost(problem, model.layers), _cost(problem, layers)
    budget = np.inf if tol else _AFFORDABLE * present.operations
    whole = _global_cost(problem, budget)
    # A `tol` has further tries, and so can afford to stay local for as long as that pays.
    is_lost = error > POOR and (model.layers.max() > 2 or not tol)
    if whole and (not tol or is_lost or not grown.any() or not _pays(problem, larger, whole)):
        return _global(plan)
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


def _sampling_pays(fine: FineProblem, count: int, reach: Reach, target: float) -> bool:
    """Whether sampling beats fine patches, if a quarter of the memory is worth twice the time."""
    unknowns, comm, size = fine.unknowns, fine.comm, elements.num_components(fine.V)
    samples = expected_samples(unknowns.dimension, size, _SAMPLING * target)

    def price(cost: Cost) -> float:
        fits = not memory.shortage(comm, cost.nbytes)
        return cost.operations * comm.allreduce(cost.nbytes, MPI.MAX) ** 0.5 if fits else np.inf

    plain, sampled = (
        [cost_of(unknowns, count, x, samples=most) for x in (reach, reach_of(unknowns, None))]
        for most in (np.inf, samples)
    )
    sampled = [with_sampling(cost, unknowns, fine.matrix, samples) for cost in sampled]
    return _LESS_LOCAL * min(map(price, sampled)) < min(map(price, plain))


def _cost(problem: MeasuredProblem, layers: np.ndarray | None) -> Cost:
    unknowns = problem.numbering
    per_cell = problem.measurements.offsets[-1] / unknowns.num_cells
    return cost_of(unknowns, per_cell, reach_of(unknowns, layers), problem.fine.interface_depth)


def _global_cost(problem: MeasuredProblem, budget: float) -> Cost | None:
    """Unless it is over a budget, would fill half the memory, or is not the user's method."""
    if not problem.options.method.shares_solves:
        return None
    cost = _cost(problem, None)
    is_too_dear = cost.operations > budget or memory.shortage(problem.fine.comm, 2 * cost.nbytes)
    return None if is_too_dear else cost


def _pays(problem: MeasuredProblem, local: Cost, whole: Cost) -> bool:
    saved = (1 - local.coverage) * problem.measurements.offsets[-1]
    saved *= problem.numbering.offsets[-1] / problem.fine.unknowns.offsets[-1]
    if _is_3d(problem.fine.unknowns) and saved < _STEP:
        return False
    return local.operations * local.coverage < _PAYS * whole.operations


def _global(plan: Plan) -> Plan:
    diameter = eccentricities(plan.problem.fine.unknowns.adjacency).max(initial=1)
    return plan._replace(layers=np.full(len(plan.layers), diameter))


def _with_soft_modes(plan: Plan) -> Plan | None:
    """With spectral enrichment, if it is allowed, fits, and adds a function."""
    fine, options, before = plan.problem.fine, plan.problem.options, plan.problem.measurements
    if not options.may_enrich or before.num_modes.any() or not plan.problem.is_local:
        return None
    with options.report.phase("modes"):
        problem = MeasuredProblem(fine, enriched(before, fine.stiffness), options)
    if not problem.measurements.num_modes.any():
        return None
    fits = not memory.shortage(fine.comm, _cost(problem, plan.layers).nbytes)
    return plan._replace(problem=problem) if fits else None


def _largest(residuals: np.ndarray, fraction: float) -> np.ndarray:
    """The fewest patches to mend so that a fraction of the residuals' norm, and error, is left."""
    ascending = np.sort(residuals)
    norms = np.sqrt(np.cumsum(ascending**2))
    allowed = ascending[norms <= fraction * norms[-1]].max(initial=0)
    # The margin treats equal residuals alike, whatever their rounding.
    return residuals > max(0.999 * allowed, _RESIDUAL_FLOOR)


def _measured(fine: FineProblem, options: Options) -> MeasuredProblem:
    with options.report.phase("measure"):
        if options.polynomials.with_rotations:
            with suppress(ValueError):  # cells that are too small for rotations do without
                measurements = measure(fine.unknowns, options.polynomials, fine.mass)
                return MeasuredProblem(fine, measurements, options)
            options = replace(options, polynomials=Polynomials(0))
        measurements = measure(fine.unknowns, options.polynomials, fine.mass)
        return MeasuredProblem(fine, measurements, options)
