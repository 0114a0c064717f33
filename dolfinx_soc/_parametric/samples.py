"""Fine solutions for random parameters."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._fine import Lifting, is_symmetric, require_definite
from dolfinx_soc._parametric.family import Family
from dolfinx_soc._solvers import Accuracy, FineSolver, ReferenceNorms, System, Workload
from dolfinx_soc._support import NotDefiniteError, Report, allreduce, anywhere, dot, linalg

#: With more inputs than this, each solution is for a mixture of them.
MIXTURES = 8
_BATCH = 32
#: A sample's own error, as a share of the model's `tol`.
_SAMPLE_ERROR = 1e-2
#: A sample that stays this far off shows a singular form.
_SINGULAR = 1e-2


class TimeScales(NamedTuple):
    """Those that a model in time is built for."""

    step: float  # the shortest
    slowest: float  # about the time in which the slowest mode decays, for the middle parameters

    @property
    def shifts(self) -> tuple[float, float]:
        """The least and the largest s for which K + sM matters. Faster motion ends in a step."""
        return 1 / (3 * max(self.slowest, self.step)), 9 / self.step


class Sample(NamedTuple):
    """Solutions for one matrix. Each is scaled so that every input in it has about unit energy."""

    mu: np.ndarray
    shift: float  # of the matrix K + shift M
    mixtures: np.ndarray  # a row of the inputs' weights for each solution
    lifted: np.ndarray  # the weight of the Dirichlet values in each
    solutions: np.ndarray  # less that multiple of the harmonic lifting; outputs' come last
    diagonal: np.ndarray  # of the matrix


class Sampler:
    """Solves a family's fine problems.

    Args:
        family: The problems.
        order: k, for an operator of order 2k.
        tol: The model's.
        is_in_time: Whether the Dirichlet values count once, and not with every input.
        report: For the log.

    Attributes:
        middle: The terms' weights in the middle of the ranges, for which spaces are built.
        harmonic_lifting: The solution there for the Dirichlet values alone.
    """

    def __init__(self, family: Family, order: int, tol: float, is_in_time: bool, report: Report):
        self.family = family
        self._comm = family.comm
        self._accuracy = Accuracy(max(_SAMPLE_ERROR * tol, 1e-13), _SINGULAR)
        self._is_in_time = is_in_time
        self._report = report
        self._solver: FineSolver | None = None
        self._is_homogeneous = not anywhere(self._comm, family.dirichlet.any())
        # Not in the middle, where a term that is not symmetric may vanish.
        self._require_definite(
            family.ranges.at(np.random.default_rng(1).random(len(family.ranges.low))), order
        )
        self._mu = mu = family.ranges.at(0.5)
        self.middle = family.weights(mu)
        system = family.system(self.middle)
        self.middle_diagonal = system.diagonal
        self.harmonic_lifting = np.zeros(family.unknowns.size)
        if not self._is_homogeneous:
            load = np.asarray(family.lifting(self.middle).load)
            (self.harmonic_lifting,) = self._solve(mu, self.solver_at(mu, system), load[None])
        self._gains = np.ones(family.inputs.number)
        if family.inputs.number > MIXTURES:
            self._gains = self._find_gains(system)

    def sample(
        self, mu: np.ndarray, shift: float, mixtures: np.ndarray, probes: np.ndarray
    ) -> Sample:
        """Solve for mixtures of the inputs, and then of the outputs. Their entries are signs."""
        family = self.family
        weights = family.weights(mu, shift)
        system = family.system(weights)
        solver = self.solver_at(mu, system)
        lifting = self._lifting(system, weights)
        inputs, outputs = (
            some.matrix(family.values(mu)) for some in (family.inputs, family.outputs)
        )
        is_lifted = not (self._is_homogeneous or self._is_in_time)
        energies = self._gains * _jacobi_energies(system, inputs) + is_lifted * lifting.energy
        mixtures = mixtures * _reciprocal_roots(energies)
        lifted = is_lifted * mixtures.sum(axis=1)
        if self._is_in_time and not (self._is_homogeneous or shift):  # the state of rest
            mixtures = np.vstack([mixtures, 0 * mixtures[:1]])
            lifted = np.r_[lifted, 1]
        probes = probes * _reciprocal_roots(_jacobi_energies(system, outputs))
        loads = np.hstack(
            [inputs @ mixtures.T + np.outer(lifting.load, lifted), outputs @ probes.T]
        ).T
        loads = np.ascontiguousarray(loads)
        solutions = self._solve(mu, solver, loads)

        counts = np.r_[np.count_nonzero(mixtures, axis=1), np.count_nonzero(probes, axis=1)]
        scales = np.sqrt(np.maximum(counts, 1))
        for i, w in enumerate(np.r_[lifted, np.zeros(len(probes))]):
            own = Lifting(None, w * lifting.load, w**2 * lifting.energy)
            norm = ReferenceNorms(system, solutions[i], loads[i], own).energy
            scales[i] = scales[i] / norm if norm > 1e-140 else 0
        solutions *= scales[:, None]
        scales = scales[: len(mixtures)]
        return Sample(
            mu, shift, scales[:, None] * mixtures, scales * lifted, solutions, system.diagonal
        )

    def time_scales(self, dt: float) -> TimeScales:
        """For a shortest step. A mass that is not positive is refused."""
        family = self.family
        comm = self._comm
        for mu in family.ranges.at(np.array([[0.0], [1.0], [0.5]])):
            system = family.system(family.mass_weights(mu))
            if (
                not is_symmetric(system.matrix, family.unknowns)
                or anywhere(comm, (system.diagonal < 0).any())
                or not anywhere(comm, system.diagonal.any())
            ):
                raise ValueError(
                    "The mass form is not symmetric and positive for all parameters. Write it as, "
                    "say, c * inner(u, v) * dx, with a capacity c that stays positive."
                )
        masses = system.diagonal
        solver = self.solver_at(self._mu, family.system(self.middle))
        slowest, _ = linalg.power_iteration(
            lambda x: self._solve(self._mu, solver, (masses * x)[None])[0],
            np.ones(len(masses)),
            steps=3,
            norm=lambda x: dot(comm, x, masses * x) ** 0.5,
        )
        return TimeScales(dt, float(f"{slowest:.3g}"))

    def solver_at(self, mu: np.ndarray, system: System) -> FineSolver:
        """The fine solver, for the family's present matrix. A refusal names the parameters."""
        if anywhere(self._comm, not (system.diagonal > 0).all()):
            raise self.refusal(mu)
        if self._solver is None:
            self._solver = FineSolver(system, self._report, Workload.FEW)
        else:
            self._solver.follow()
        return self._solver

    def release(self) -> None:
        """Give back the memory of the fine solver."""
        if self._solver:
            self._solver.destroy()
        self._solver = None

    def _solve(self, mu: np.ndarray, solver: FineSolver, loads: np.ndarray) -> np.ndarray:
        try:
            solutions = solver.solve(loads, self._accuracy)
        except NotDefiniteError:
            raise self.refusal(mu) from None
        if not all(solution.is_accurate for solution in solutions):
            raise self.refusal(mu)
        return np.array([solution.x for solution in solutions])

    def _require_definite(self, mu: np.ndarray, order: int) -> None:
        matrix = self.family.system(self.family.weights(mu)).matrix
        unknowns = self.family.unknowns
        try:
            require_definite(matrix, unknowns, order)
        except NotDefiniteError:
            if not is_symmetric(matrix, unknowns):
                raise
            raise self.refusal(mu) from None

    def _find_gains(self, system: System) -> np.ndarray:
        """Each input's energy over what Jacobi's method finds, which is little if it is smooth."""
        inputs = self.family.inputs.matrix(self.family.values(self._mu)).tocsc()
        solver = self.solver_at(self._mu, system)
        energies = []
        for start in range(0, inputs.shape[1], _BATCH):
            loads = inputs[:, start : start + _BATCH].T.toarray()
            energies += list(np.einsum("ij,ij->i", loads, self._solve(self._mu, solver, loads)))
        totals = allreduce(self._comm, np.array(energies))
        return np.maximum(totals / (_jacobi_energies(system, inputs) + 1e-300), 1)

    def _lifting(self, system: System, weights: np.ndarray) -> Lifting:
        """That of the Dirichlet values together with their harmonic lifting."""
        if self._is_homogeneous:
            return Lifting(None, 0 * self.harmonic_lifting)
        plain = self.family.lifting(weights)
        load = plain.load - system.times(self.harmonic_lifting)
        energy = plain.energy - dot(self._comm, self.harmonic_lifting, plain.load + load)
        rounding = 1e-16 * dot(
            self._comm, self.harmonic_lifting, system.diagonal * self.harmonic_lifting
        )
        return Lifting(None, load, max(energy, rounding))

    def refusal(self, mu: np.ndarray) -> NotDefiniteError:
        """What to raise where the fine matrix is not definite."""
        values = ", ".join(f"{self.family.ranges.label(i)} = {x:.4g}" for i, x in enumerate(mu[:8]))
        return NotDefiniteError(
            f"The form is singular or not positive definite for {values}{', …' * (len(mu) > 8)}. "
            "Narrow the ranges, so that its coefficients stay positive, and hold every part of the "
            "domain by a boundary condition."
        )


def _jacobi_energies(system: System, columns: sp.sparray) -> np.ndarray:
    return allreduce(system.comm, columns.power(2).T @ (1 / system.diagonal))


def _reciprocal_roots(squares: np.ndarray) -> np.ndarray:
    """With the largest for any that is zero."""
    is_positive = squares > 0
    return (
        np.where(is_positive, squares, squares[is_positive].min() if is_positive.any() else 1)
        ** -0.5
    )
