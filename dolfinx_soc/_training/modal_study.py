"""The study of the lowest modes Kx = λMx, and of the responses below the highest of them.

A sample starts from the last space's own modes, and improves them by a step of inverse iteration.
What that adds is the space's error, so that one fine factor gives both a test and new snapshots.
An eigenvalue's relative error is about the square of its mode's (Knyazev and Osborn, SIAM J. Numer.
Anal. 43, 2006).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_soc._evaluation import MASS, Pencil, TimeScales
from dolfinx_soc._support import Deflation, NotDefiniteError, allreduce, memory, tuning
from dolfinx_soc._terms import FineMatrix
from dolfinx_soc._training.covering import first_points, soft_spots, softest_and_stiffest
from dolfinx_soc._training.inverse_iteration import Ritz, improve_modes
from dolfinx_soc._training.linear_studies import LinearSample, SteadyStudy
from dolfinx_soc._training.loads import MIXTURES, Mixer
from dolfinx_soc._training.modal_indicator import ModalIndicator
from dolfinx_soc._training.norms import ROUNDING, Norms
from dolfinx_soc._training.reducer import Snapshots
from dolfinx_soc._training.residuals import RowLottery
from dolfinx_soc._training.resonances import Resonances
from dolfinx_soc._training.sampler import SampleMatrix, Sampler
from dolfinx_soc._training.space import Space
from dolfinx_soc._training.study import NEAR_ROUNDING, Effort, Errors, Indicator

#: A space holds at least so many modes beyond the wanted ones, which may cross below those.
_SPARE = 4
#: The spare modes are at least this share of the wanted ones.
_SPARE_SHARE = 0.2
#: Eigenvalues may be off by this share of `tol`, which leaves room below their promise.
_EIGENVALUES = 0.05
#: Shapes may be off by this share of `tol`, beside the largest.
_SHAPES = 0.3
#: A shape is judged by no less than this share of what a mode's peak would give it.
_FAINTEST = 1e-3
#: A response's error is a product of two, so its parts may be off by this many times `tol`.
_RESPONSES = 3
#: The terms of the series in ω² that holds what the modes leave of an input's response.
_MOMENTS = 4
#: A response that the modes leave less than this share of is judged by that share.
_LEAST_REMAINDER = 1e-4
#: So many random loads look for a mode that a space misses, each in so many steps.
_PROBES = 2
_PROBE_STEPS = 2
#: A sample takes no more steps of inverse iteration than these.
_MOST_STEPS = 8
#: Modes are settled once a step changes them by this many times `tol`.
_SETTLED = 2
#: Modes for a first local space are settled once a step changes them by this share.
_ROUGH = 0.3
#: A sample has many snapshots. So few samples are enough, and whole ones are too many to keep all.
#: A mode may gather in one soft cell, and then leans on its bubbles far more than any sample has.
_EFFORT = Effort(samples=0.18, closeness=0.5, bubbles=0.25, whole=0.1)
#: The copies of one sample's snapshots that a build is likely to need.
_COPIES = 40


class ModalSample(NamedTuple):
    """Modes and responses for some parameters. The tested snapshots come first, modes first."""

    mu: np.ndarray
    own: Snapshots
    allowed: np.ndarray  # for each tested one, the energy norm of an error that counts as 1
    num_modes: int  # among those
    output_scale: float  # of an error in a mode's output that counts as 1
    rounding: float  # about the relative error that rounding leaves in the lowest mode
    linear: LinearSample | None

    @property
    def snapshots(self) -> list[Snapshots]:
        """The sample's modes and responses, and the linear study's solutions."""
        return [self.own, *(self.linear.snapshots if self.linear else ())]


class ModalStudy:
    """The `Study` of some modes. A point is the parameters, or else that of a linear study.

    Args:
        sampler: For a family with a mass.
        count: The number of modes, with the rigid ones. More than the mesh has are refused.
        linear: The study of the same model's static solutions or of its diffusion, if it has any.
    """

    def __init__(self, sampler: Sampler, count: int, linear: SteadyStudy | None):
        self._sampler = sampler
        self._family = family = sampler.family
        self.box = family.box
        self._linear = linear
        self._draws = linear or family.box
        self._num_rigid = len(family.motions)
        self._wanted, self._held = self._count_modes(count)
        rows = self._held + (_MOMENTS + 2) * MIXTURES
        nbytes = 8.0 * (_COPIES * rows * family.unknowns.size + 20 * self._held**2)
        job = f"A model of {count} modes"
        memory.require(family.comm, nbytes, job, "Ask for fewer `modes`, or use a coarser mesh")
        self._norms = Norms(family, sampler.lifting)
        self._mixer = Mixer(sampler, self._norms)
        self._lottery = RowLottery(family)
        self._rng = np.random.default_rng(2)
        self._latest: np.ndarray | None = None  # modes, which are the guess while there is no space
        self._soft, self._stiff = softest_and_stiffest(family)
        self.resonances = Resonances(family, self._soft, self._held)
        self._soft_spots = soft_spots(family, self._soft, self._stiff)
        self._has_soft_spots = False  # that a space has missed. Each search then ranks all of them.
        self._mode_share = min(1.0, math.sqrt(_EIGENVALUES / sampler.tol))

        self.time_scales: TimeScales | None = linear.time_scales if linear else None
        # Each mode needs a whole function for each parameter, and shows each coarse cell a sample.
        self.dimension = max(
            2.0 * family.is_in_operators().sum(), linear.dimension if linear else 0
        )
        self.effort = linear.effort if linear and linear.time_scales else _EFFORT

    def start(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The linear study's first points, with the softest and the stiffest corner as the ends.

        Whole modes do not hold the cells' resonances, so their first points have the `soft_spots`.
        """
        points = (
            self._linear.start(rng, count)
            if self._linear
            else first_points(self._family, rng, count)
        )
        points[:2, : len(self._soft)] = self._soft, self._stiff
        if self.dimension <= tuning.few_parameters:
            spots = self._soft_spots[: count // 2]
            points[count - len(spots) :, : spots.shape[1]] = spots
        return points

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The linear study's points, or rows of parameters. Up to half are `soft_spots`."""
        points = self._draws.draw(rng, count)
        spots = rng.permutation(self._soft_spots)[: count // (2 if self._has_soft_spots else 4)]
        points[count - len(spots) :, : spots.shape[1]] = spots
        return points

    def solve(self, point: np.ndarray, space: Space | None) -> ModalSample:
        """Improve the modes, and solve for what they leave of the ports' responses."""
        mu = point[: len(self._family.ranges.low)]
        linear = self._linear.solve(point, space) if self._linear else None
        stiffness = self._sampler.factored(mu)
        mass = self._family.matrix(mu, {MASS: 1.0})
        ritz = self._find_modes(stiffness, mass, space)
        self.resonances.highest = max(self.resonances.highest, ritz.values[self._wanted - 1])
        inputs, outputs = self._responses(stiffness, mass, ritz)

        wanted = ritz.modes[: self._wanted]
        rows = np.vstack([wanted, inputs[0], ritz.modes[self._wanted :], outputs[0]])
        spare = np.full(len(ritz.modes) - len(wanted), float(_RESPONSES))
        allowed = np.r_[np.full(len(wanted), self._mode_share), _RESPONSES * inputs[1]]
        # Together the modes count as a few solutions do, since their errors add up in a space.
        sizes = np.r_[allowed, spare, _RESPONSES * outputs[1]] * self._held**0.25
        scales = np.repeat(1 / sizes[:, None], len(self._norms.masks), axis=1)
        on_diagonal = allreduce(self._family.comm, wanted[:1] ** 2 @ stiffness.diagonal)
        return ModalSample(
            mu,
            Snapshots(rows, scales, stiffness.diagonal),
            allowed,
            len(wanted),
            self._output_scale(mu, wanted),
            ROUNDING * on_diagonal.max(initial=0),
            linear,
        )

    def indicator(self, space: Space) -> Indicator:
        """What ranks points by the residuals of the space's modes, and as the linear study does."""
        linear = self._linear.indicator(space) if self._linear else None
        count = self._num_rigid + self._wanted
        least_draws = 2 * len(self._soft_spots) * self._has_soft_spots
        return ModalIndicator(self._family, space, self._lottery, count, linear, least_draws)

    def errors(self, space: Space, samples: Sequence[ModalSample], chosen: Sequence[int]) -> Errors:
        """How far the modes and the responses are from the space, or the linear study's errors."""
        misses = (self._misses(space, samples[i]) for i in chosen)
        fields, outputs = map(np.array, zip(*misses, strict=True))
        worst = np.maximum(fields, outputs.max(axis=1, initial=0))
        failures = (samples[i].mu for i in np.compress(worst > self._sampler.tol, chosen))
        self._has_soft_spots |= any((self._soft_spots == mu).all(axis=1).any() for mu in failures)
        rounding = np.array([samples[i].rounding for i in chosen])
        errors = Errors(fields, outputs, worst * (worst > NEAR_ROUNDING * rounding))
        if not self._linear:
            return errors
        linear = self._linear.errors(space, [s.linear for s in samples if s.linear], chosen)
        return Errors(*map(np.maximum, errors, linear))

    def focus_on(self, is_missed: np.ndarray) -> None:
        """Let the linear study sample some outputs more closely than all are here."""
        if self._linear:
            self._linear.focus_on(is_missed)

    def _count_modes(self, count: int) -> tuple[int, int]:
        """The numbers of wanted modes and of those with the spare ones, both without the rigid."""
        family = self._family
        values = family.tape.values(family.box.trial_point())
        has_mass = family.operators[MASS].diagonals @ values > 0
        available = family.comm.allreduce(int(has_mass.sum()))
        if count > available or available <= self._num_rigid:
            raise ValueError(
                f"`modes` is {count}, but only {available} degrees of freedom are free and have "
                "mass. Ask for fewer modes, or use a finer mesh."
            )
        wanted = max(count - self._num_rigid, 1)
        spare = max(_SPARE, math.ceil(_SPARE_SHARE * wanted))
        return wanted, min(wanted + spare, available - self._num_rigid)

    def _find_modes(self, stiffness: SampleMatrix, mass: FineMatrix, space: Space | None) -> Ritz:
        """The fine modes, nearly exact. Rough ones are enough for a first local space."""
        is_rough = space is None and self.dimension > tuning.few_parameters
        settled = _ROUGH if is_rough else _SETTLED * self._sampler.tol
        if space is not None:
            guesses = self._guesses(space, stiffness, mass)
        elif self._latest is not None:
            guesses = self._latest
        else:
            noise = self._lottery.noise(self._rng, self._held)
            guesses = self._sampler.solve(stiffness, mass.times(noise))
        for _ in range(_MOST_STEPS):
            ritz = improve_modes(self._sampler, stiffness, mass, guesses, self._held)
            guesses = ritz.modes
            if ritz.changes[: self._wanted].max() <= settled:
                break
        if len(guesses) < self._wanted:
            raise ValueError(
                f"The mass form leaves only {self._num_rigid + len(guesses)} modes for "
                f"{self._family.ranges.describe(stiffness.mu)}. Ask for fewer `modes`, or keep the "
                "density positive."
            )
        self._latest = guesses if space is None else None
        return ritz

    def _guesses(self, space: Space, stiffness: SampleMatrix, mass: FineMatrix) -> np.ndarray:
        """A space's modes, and the responses that it holds worst, as any missing mode would be."""
        noise = self._lottery.noise(self._rng, _PROBES)
        try:
            pencil = Pencil(space.solver, stiffness.mu)
            factor = space.solver.shifted_factor(stiffness.mu, stiffness.shift)
        except NotDefiniteError:  # by rounding, since the fine matrix is definite
            return self._lottery.noise(self._rng, self._held)
        count = self._num_rigid + self._wanted
        small = pencil.modes(count, self._held - self._wanted, 0.1 * self._sampler.tol)
        for _ in range(_PROBE_STEPS):
            loads = stiffness.rigid.remove_net_force(mass.times(noise))
            response = self._sampler.solve(stiffness, loads)
            noise = response - space.combine(factor.solve(space.project(loads)))
            noise /= np.sqrt(allreduce(self._family.comm, (noise**2).sum(axis=1)))[:, None] + 1e-300
        return np.vstack([space.combine(small.coefficients[:, small.values != 0]), noise])

    def _responses(
        self, stiffness: SampleMatrix, mass: FineMatrix, ritz: Ritz
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """For the inputs and for the outputs: rows of what the modes leave, and their sizes.

        An input has the first terms of that remainder's series, at the highest wanted frequency.
        """
        family = self._family
        comm = family.comm
        mu = stiffness.mu
        values = family.tape.values(mu)
        inputs = family.inputs.combine(values, self._mixer.inputs(stiffness, is_lifted=False))
        is_wanted = np.ones(family.outputs.number, dtype=bool)
        outputs = family.outputs.combine(values, self._mixer.outputs(stiffness, is_wanted))
        loads = stiffness.rigid.remove_net_force(np.vstack([inputs, outputs]))
        if not len(loads):
            return [(loads, np.empty(0))] * 2
        modal = Deflation(comm, ritz.modes, ritz.momenta)
        left = modal.remove_net_force(loads)
        remainders = self._sampler.solve(stiffness, left)
        energies = abs(allreduce(comm, (left * remainders).sum(axis=1)))
        in_modes = (allreduce(comm, loads @ ritz.modes.T) ** 2).sum(axis=1)
        sizes = np.sqrt(energies + _LEAST_REMAINDER**2 * in_modes) + 1e-150
        terms = [remainders[: len(inputs)]]
        highest = ritz.values[self._wanted - 1]
        for _ in range(_MOMENTS - 1 if len(inputs) else 0):
            inertia = modal.remove_net_force(highest * mass.times(terms[-1]))
            terms.append(self._sampler.solve(stiffness, inertia))
        # An output's own remainder matters only beside its whole response.
        whole = np.sqrt(energies + in_modes) + 1e-150
        return [
            (np.vstack(terms), np.tile(sizes[: len(inputs)], len(terms))),
            (remainders[len(inputs) :], whole[len(inputs) :]),
        ]

    def _output_scale(self, mu: np.ndarray, modes: np.ndarray) -> float:
        family = self._family
        probes = family.outputs.matrix(family.tape.values(mu))
        largest = abs(allreduce(family.comm, modes @ probes)).max(initial=0)
        peak = family.comm.allreduce(abs(modes).max(initial=0), MPI.MAX)
        reach = peak * allreduce(family.comm, abs(probes).sum(axis=0)).max(initial=0)
        return _SHAPES * max(largest, _FAINTEST * reach) + 1e-300

    def _misses(self, space: Space, sample: ModalSample) -> tuple[float, np.ndarray]:
        """The worst relative error of a sample's tested snapshots, and of each output of a mode."""
        family = self._family
        matrix = self._sampler.matrix(sample.mu)
        errors = space.misses(matrix, sample.own.rows[: len(sample.allowed)])
        energies = allreduce(family.comm, np.einsum("ij,ij->i", errors, matrix.times(errors)))
        probes = family.outputs.matrix(family.tape.values(sample.mu))
        wrong = abs(allreduce(family.comm, errors[: sample.num_modes] @ probes)).max(axis=0)
        return (abs(energies) ** 0.5 / sample.allowed).max(), wrong / sample.output_scale
