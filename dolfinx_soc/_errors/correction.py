"""Finding what the basis misses of a load, and adding it."""

from collections.abc import Mapping

import numpy as np

from dolfinx_soc._errors.bounds import ErrorBounds
from dolfinx_soc._errors.iteration import POOR, PROMISED, Refined, iterate
from dolfinx_soc._errors.reference_norms import ReferenceNorms
from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._patches import Shares, patch_cells
from dolfinx_soc._support import concatenate, dot, offsets_of, warn

#: In sweeps of the whole domain: iterating on one load, and one more load in every cell.
_ITERATING, _SHARES = 0.2, 0.3
#: A sampled model's sweep samples anew, which costs as much as iterating on this many loads.
_SAMPLING = 50
_DIGIT = 10
#: The error for an operator like M + τK. A user's time loop adds it up over the steps, and divides
#: it by τ to find a velocity. Such an operator is well conditioned, so the digits are cheap.
TIME_STEP = 1e-8


def corrected_solutions(
    model: GalerkinModel,
    loads: np.ndarray,
    dirichlet: np.ndarray,
    max_iterations: int,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """The solution for each row of loads, within 1% or with a warning. One row may have a start."""
    xs, whole_loads = model.solve(loads, dirichlet)
    if start is not None:
        xs[0] = better_start(model, xs[0], start, whole_loads[0])
    if not model.has_mass_term:
        return _corrected(model, xs, whole_loads, loads, dirichlet, max_iterations)
    for x, load in zip(xs, whole_loads, strict=True):
        bounds = ErrorBounds(model, load - model.times(x), is_galerkin=True, use_smoother=True)
        refined = iterate(model, x, bounds, load, dirichlet, TIME_STEP, max_iterations)
        if not refined.has_converged:  # the steps have run out, which may yet keep the promise
            refined = iterate(model, x, bounds, load, dirichlet, PROMISED, max_iterations)
        x[:] = _checked(refined)
    return xs


def better_start(
    model: GalerkinModel, plain: np.ndarray, guess: np.ndarray, load: np.ndarray
) -> np.ndarray:
    """Of the Galerkin solutions from nothing and from a guess, the one with less error."""
    x = model.improved(guess, load)
    gain = dot(model.comm, x - plain, 2 * load - model.times(x + plain))
    return x if gain > 0 else plain


def _checked(refined: Refined) -> np.ndarray:
    if not refined.has_converged:
        warn(
            f"The solution's error may be above {PROMISED:.0%}: {refined.num_steps} CG steps "
            "did not settle it. Raise `max_iterations`, or compress with more `layers` or a "
            "lower contrast."
        )
    return refined.x


def _corrected(
    model: GalerkinModel,
    xs: np.ndarray,
    whole_loads: np.ndarray,
    loads: np.ndarray,
    dirichlet: np.ndarray,
    max_iterations: int,
) -> np.ndarray:
    """Correct Galerkin solutions in place. The whole loads include the Dirichlet data."""
    rough, parts = {}, {}
    for i, (x, load, whole) in enumerate(zip(xs, loads, whole_loads, strict=True)):
        product = model.times(x)
        allowed = ReferenceNorms(model, x, dirichlet, product).allowed(PROMISED)
        bounds = ErrorBounds(model, whole - product, is_galerkin=True)
        if bounds.lacks_at_most(allowed):
            continue
        if model.sampled:  # a few steps of multigrid cost less than any patch
            x[:] = _checked(iterate(model, x, bounds, whole, dirichlet, PROMISED, max_iterations))
            continue
        # Layers that the user fixed are the user's choice of speed over accuracy.
        if model.target is None:
            unmeasured = ErrorBounds(model, model.problem.unmeasured(load), is_galerkin=True)
            if unmeasured.lacks_at_most(allowed):
                continue
        rough[i] = bounds, bounds.lacks_at_most(_DIGIT**2 * allowed)
        parts[i] = load * model.problem.neumann.unknowns_of(_is_harmful(model, bounds, allowed[0]))

    centres = {
        i: np.flatnonzero(concatenate(model.comm, model.unknowns.by_owner(part[None] != 0)))
        for i, part in parts.items()
    }
    if rows := worth_a_sweep(model, centres):
        xs[rows] += _correctors(model, np.array([parts[i] for i in rows]))
        xs[rows] = model.improved(xs[rows], whole_loads[rows])
        for i in rows:
            residual = whole_loads[i] - model.times(xs[i])
            rough[i] = ErrorBounds(model, residual, is_galerkin=True), True
    is_sound = model.is_global or (model.target or np.inf) <= POOR
    for i in list(rough):
        bounds, is_near = rough.pop(i)
        # A load that the basis just misses stops at the promise. For others a digit more is cheap.
        aim = PROMISED if i in rows or (is_near and is_sound) else PROMISED / _DIGIT
        xs[i] = _checked(
            iterate(model, xs[i], bounds, whole_loads[i], dirichlet, aim, max_iterations)
        )
    return xs


def _is_harmful(model: GalerkinModel, bounds: ErrorBounds, allowed: float) -> np.ndarray:
    """The owned cells to correct, so that the others cause just half the error that is allowed."""
    energies = concatenate(model.comm, bounds.cell_energies)
    ascending = np.sort(energies)
    harmless = ascending[np.cumsum(ascending) <= allowed / 4].max(initial=0)
    return energies[model.unknowns.cells] > 1.001 * harmless


def worth_a_sweep(model: GalerkinModel, centres: Mapping[int, np.ndarray]) -> list[int]:
    """The loads, given by their cells, for which correctors that share patches beat iterating."""
    unknowns, size = model.unknowns, len(model.layers)
    iterating = 1 / _SAMPLING if model.sampled else _ITERATING
    order = sorted((i for i in centres if len(centres[i])), key=lambda i: len(centres[i]))
    (is_centre, is_covered), shares, savings = np.zeros((2, size), dtype=bool), 0, [0.0]
    is_covered |= model.sampled is not None
    for count, i in enumerate(order, 1):
        if _SHARES * len(centres[i]) > iterating * size:
            break
        if len(new := centres[i][~is_centre[centres[i]]]):
            is_centre[new] = True
            is_covered[patch_cells(unknowns.adjacency, new, model.layers[new]).indices] = True
        shares += len(centres[i])
        savings.append(iterating * count - is_covered.mean() - _SHARES * shares / size)
    return sorted(order[: int(np.argmax(savings))])


def _correctors(model: GalerkinModel, loads: np.ndarray) -> np.ndarray:
    """The corrector of each row, from one sweep in which the loads share cells and patches."""
    unknowns = model.unknowns
    is_loaded = unknowns.by_owner(loads != 0)
    counts = concatenate(model.comm, is_loaded.sum(axis=1))
    rows = {
        cell: loads[:, unknowns.rows(cell)][is_loaded[cell - unknowns.cells.start]]
        for cell in unknowns.cells
        if counts[cell]
    }
    shares = model.correctors(Shares(offsets_of(counts), rows))
    return shares.combine(1.0 * np.equal.outer(np.arange(len(loads)), np.nonzero(is_loaded)[1]))
