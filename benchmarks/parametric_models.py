"""Parametric models, beside repeat solves, pyMOR's greedy reduced basis, and loops in time."""

import time
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401 (before PETSc)

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from scipy.stats import qmc

import dolfinx_soc as soc

import cases
import changing_coefficients as families
from cases import chip, floorplans, materials, timed
from changing_coefficients import RepeatSolver, draw, size_of, vector_of
from jobs import ORDERINGS, cholesky_factor, diagonalised_transient, krylov_model
from peers import matrix_of


def parametric_family(name: str, arguments: list[Any]) -> dict[str, Any]:
    """A model's costs in repeat solves, and its errors."""
    family = getattr(families, name)(*arguments)
    peer = RepeatSolver(family)
    build, model = timed(family.model)
    result = {"size": size_of(model), "memory": cases.peak_megabytes()}
    points = draw(model, 6)
    weights = np.ones_like(model(points[0]))
    repeat = min(timed(partial(peer, mu))[0] for mu in points)
    call, gradient = (
        min(timed(partial(action, mu, *more), 20)[0] for mu in points)
        for action, more in ((model, ()), (model.gradient, (weights,)))
    )
    truth = RepeatSolver(family, 1e-9) if family.is_solid else peer
    extremes = np.vstack([draw(model, 6, True), families.checkerboards(model, 2 + family.is_solid)])
    errors = [[_errors(model, truth, mu) for mu in some] for some in (points, extremes)]
    if name == "cookies":
        low, high = model.bounds
        result["mean"] = model(low + (high - low) * qmc.Sobol(8, seed=0).random(2**16)).mean()
    return result | {
        "parameters": len(model.nominal),
        "repeat": repeat,
        "build": build / repeat,
        "speed-up": repeat / call,
        "gradient": gradient / call,
        "errors": [*(np.max(some, axis=0)[0] for some in errors), np.vstack(errors)[:, 1].max()],
    }


def _errors(model: soc.ParametricModel, truth: RepeatSolver, mu: np.ndarray) -> tuple[float, float]:
    outputs = truth(mu)
    energy = truth.error([u.x.array for u in model.solve(mu)])
    return energy, np.abs(model(mu) - outputs).max() / np.abs(outputs).max()


def beside_greedy(n: int, across: int) -> dict[str, Any]:
    """Each side's seconds for an evaluation, error and size. pyMOR gets the time that we took."""
    family = families.blocks(n, across)
    peer = RepeatSolver(family)
    budget, model = timed(family.model)
    whole, product, free = _pymor_model(family, across**2)
    candidates = np.exp(np.random.default_rng(0).uniform(*np.log(model.bounds), (200, across**2)))

    def snapshot(mu: np.ndarray) -> Any:
        peer(mu)
        return whole.solution_space.from_numpy(peer.solutions[0].array[free])

    def result_of(reduced: Any, basis: Any) -> tuple[float, float, int]:
        """Its evaluation is timed as bare NumPy, which is far faster than pyMOR's own."""
        terms = np.array([term.matrix.ravel() for term in reduced.operator.operators])

        def evaluate(mu: np.ndarray) -> np.ndarray:
            return np.linalg.solve((mu @ terms).reshape(2 * [len(basis)]), reduced.rhs.matrix[:, 0])

        errors, field = [], np.zeros(len(free))
        for mu in draw(model, 6):
            peer(mu)
            field[free] = basis.lincomb(evaluate(mu)).to_numpy().ravel()
            errors.append(peer.error([field]))
        return max(errors), timed(partial(evaluate, mu), 50)[0], len(basis)

    # With many terms, the weak greedy's first estimator alone takes longer than the budget.
    methods = [_strong_greedy] + [_weak_greedy] * (across**2 <= 16)
    theirs = min(result_of(*f(whole, product, snapshot, candidates, budget)) for f in methods)
    points = draw(model, 6)
    error = max(_errors(model, peer, mu)[0] for mu in points)
    ours = error, timed(partial(model, points[0]), 50)[0], size_of(model)
    pairs = dict(zip(("errors", "seconds", "sizes"), zip(ours, theirs, strict=True), strict=True))
    return pairs | {"repeat": timed(partial(peer, points[0]), 2)[0]}


def _weak_greedy(
    whole: Any, product: Any, snapshot: Any, candidates: np.ndarray, budget: float
) -> Any:
    """It solves only where its residual estimator is largest."""
    from pymor.basic import CoerciveRBReductor, GenericParameterFunctional

    coercivity = GenericParameterFunctional(lambda mu: mu["k"].min(), whole.parameters)
    reductor = CoerciveRBReductor(whole, product=product, coercivity_estimator=coercivity)
    start, left, chosen = time.perf_counter(), list(candidates), 0
    while True:
        reductor.extend_basis(snapshot(left.pop(chosen)))
        reduced = reductor.reduce()
        if time.perf_counter() - start > budget or not left:
            return reduced, reductor.bases["RB"]
        chosen = int(np.argmax([reduced.estimate_error({"k": mu}) for mu in left]))


def _strong_greedy(
    whole: Any, product: Any, snapshot: Any, candidates: np.ndarray, budget: float
) -> Any:
    """At its best: it spends all its time on solves, keeps them all, and projects for free."""
    from pymor.basic import StationaryRBReductor

    start, basis = time.perf_counter(), whole.solution_space.empty()
    for mu in candidates:
        basis.append(snapshot(mu))
        if time.perf_counter() - start > budget:
            break
    values, mixtures = np.linalg.eigh(basis.gramian(product))
    is_kept = values > 1e-14 * values[-1]
    basis = basis.lincomb(mixtures[:, is_kept] / np.sqrt(values[is_kept]))
    return StationaryRBReductor(whole, basis, check_orthonormality=False).reduce(), basis


def _pymor_model(family: families.Family, count: int) -> tuple[Any, Any, np.ndarray]:
    """The fine problem on its free degrees of freedom; its middle matrix; and those."""
    from pymor import basic

    basic.set_log_levels({"pymor": "ERROR"})

    def matrix(mu: np.ndarray) -> sp.csr_matrix:
        materials.assign(family.parameters, mu)
        A = fem.assemble_matrix(a).to_scipy().copy()
        A.eliminate_zeros()
        return sp.csc_matrix(A[free][:, free])

    a, load = fem.form(family.a), vector_of(fem.form(family.inputs[0])).array
    free = np.ones(len(load), dtype=bool)
    free[family.bcs[0]._cpp_object.dof_indices()[0]] = False
    terms = [basic.NumpyMatrixOperator(matrix(mu).tocoo()) for mu in np.eye(count)]
    factors = [basic.ProjectionParameterFunctional("k", count, i) for i in range(count)]
    rhs = basic.NumpyMatrixOperator(load[free, None])
    whole = basic.StationaryModel(basic.LincombOperator(terms, factors), rhs)
    return whole, basic.NumpyMatrixOperator(matrix(np.ones(count))), free


def wells_in_time(n: int, across: int, steps: int) -> dict[str, Any]:
    """Two wells pump, beside a fine loop of implicit Euler steps with one factor."""
    family, dt = families.wells(n, across), 2e-5
    family = family._replace(inputs=family.inputs[:2])
    m, signals = materials.mass(family.a.arguments()[0].ufl_function_space()), np.ones((steps, 2))
    fem.form([family.a, m])
    C = sp.csr_array(np.array([probe.array for probe in family.outputs]))

    def matrices(mu: np.ndarray) -> tuple[Any, Any]:
        materials.assign(family.parameters, mu)
        return matrix_of(family.a, family.bcs), matrix_of(m, family.bcs, 0)

    def fine_loop(mu: np.ndarray) -> None:
        K, M = matrices(mu)
        factor, (x, b) = cholesky_factor(K + M / dt, ORDERINGS[0]), K.createVecs()
        for row in signals:
            M.mult(x, b)
            b.array[:] = b.array / dt + row @ C[:2]
            factor.apply(b, x)
            C @ x.array_r

    build, model = timed(partial(family.model, mass=m, dt=dt))
    errors = []
    for points in (draw(model, 2), draw(model, 2, is_extreme=True)):
        errors.append(0.0)
        for mu in points:
            K, M = matrices(mu)
            reduced = krylov_model(K, M, C[:2].toarray(), 40, 0.1 / dt, ORDERINGS[0], C)
            exact = diagonalised_transient(*reduced, signals, dt)
            peaks = np.abs(exact).max(axis=0)
            gaps = np.abs(model.at(mu).transient(signals, dt).outputs - exact).max(axis=0)
            errors[-1] = max(errors[-1], (gaps / np.maximum(peaks, peaks.max() / 10)).max())
    run = timed(lambda: model.at(mu).transient(signals, dt), 5)[0]
    loop = timed(partial(fine_loop, mu), 2)[0]
    return {"build": build, "run": run, "peer": loop, "errors": [f"{e:.2%}" for e in errors]}


def chip_in_time(folder: str | None, n: int, steps: int) -> dict[str, Any]:
    """The interface's conductivity and the cooling vary, beside a Krylov model for each."""
    blocks, watts = floorplans.example()
    if folder:
        blocks = floorplans.read_floorplan(Path(folder) / "ev6.flp")
        watts = floorplans.read_power(Path(folder) / "gcc.ptrace", blocks)
    watts, (a, m, loads) = np.resize(watts, (steps, len(blocks))), chip.package(blocks, n)
    (k,), (film,) = a.coefficients(), a.constants()
    bottom = sum(chip.LAYERS[0][0])
    interface = materials.tags(
        k.function_space.mesh, lambda x: 1.0 * (abs(x[2] - bottom - 1e-5) < 1e-5) - 1
    )
    parameters = [
        soc.Parameter(k, 1, 16, regions=interface),
        soc.Parameter(film, film.value / 4, 4 * film.value),
    ]
    B = np.array([vector_of(load).array for load in fem.form(loads)])
    fem.form([a, m])

    def krylov(mu: np.ndarray, moments: int, shift: float) -> np.ndarray:
        materials.assign(parameters, mu)
        reduced = krylov_model(matrix_of(a), matrix_of(m), B, moments, shift, ORDERINGS[-1])
        return diagonalised_transient(*reduced, watts)

    build, model = timed(lambda: soc.parametric(a, parameters, loads, loads, mass=m, dt=chip.DT))
    errors = []
    for mu in (draw(model, 1)[0], model.bounds[0]):
        exact = krylov(mu, 8, 0)
        errors.append(np.abs(model.at(mu).transient(watts, chip.DT).outputs - exact).max())
    trials = (timed(partial(krylov, mu, k, s)) for k in range(1, 9) for s in (0, 0.3 / chip.DT))
    peer = next(seconds for seconds, y in trials if np.abs(y - exact).max() <= 0.05)
    run = timed(lambda: model.at(mu).transient(watts, chip.DT), 3)[0]
    return {"build": build, "run": run, "peer": peer, "errors": [f"{e:.3f} K" for e in errors]}
