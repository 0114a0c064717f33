"""The loads that one sample solves for, so that a few solutions stand for all the inputs.

Many inputs go into a few mixtures with random signs. Each input has about unit size there, so that
a mixture's error is at least about that of any input in it.

Parameters that only the loads hold span further loads for the same matrix, whose responses may
nearly cancel. A sample solves for a basis of those that is orthogonal in energy, in which the least
response counts as much as any.
"""

import numpy as np

from dolfinx_soc._support import allreduce
from dolfinx_soc._terms import Family, FinePorts
from dolfinx_soc._training.norms import Norms
from dolfinx_soc._training.sampler import SampleMatrix, Sampler

#: With more ports than this, each solution is for a mixture of them. No sample has more variations.
MIXTURES = 8
_BATCH = 32
#: A solution, or a load's factors, depend on others if those leave this share.
_DEPENDENT = 1e-6


class Mixer:
    """Draws a sample's loads, the same on every rank.

    Args:
        sampler: Solves for them.
        norms: Measures the solutions.
    """

    def __init__(self, sampler: Sampler, norms: Norms):
        self._sampler = sampler
        self._family = family = sampler.family
        self._norms = norms
        self._rng = np.random.default_rng(1)
        self._is_in_operators = family.is_in_operators()
        self._num_variations = self._count_variations()
        self._gains = self._find_gains() if family.inputs.number > MIXTURES else None

    def inputs(self, matrix: SampleMatrix, is_lifted: bool) -> np.ndarray:
        """The inputs' weights, with the axes (mixtures, inputs). Each may have Dirichlet values."""
        inputs = self._family.inputs
        if self._gains is None:
            return np.eye(inputs.number)
        squares = self._gains * _jacobi_energies(self._family, matrix, inputs)
        if is_lifted:
            squares += self._norms.of(matrix, 0 * self._sampler.lifting[None], np.ones(1)).size ** 2
        return self._signs(np.ones(inputs.number, dtype=bool)) * _reciprocal_roots(squares)

    def outputs(self, matrix: SampleMatrix, is_wanted: np.ndarray) -> np.ndarray:
        """The weights of some outputs as loads, with the axes (mixtures, outputs)."""
        if not is_wanted.any():
            return np.empty((0, len(is_wanted)))
        squares = _jacobi_energies(self._family, matrix, self._family.outputs)
        return self._signs(is_wanted) * _reciprocal_roots(squares)

    def solve(
        self, matrix: SampleMatrix, weights: np.ndarray, loads: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Solve for some loads, and for the variations of the first of them.

        Args:
            matrix: For the parameters.
            weights: Of the inputs in the first loads, one row for each.
            loads: One in each row.

        Returns:
            The solutions for the loads. And if the inputs vary, arrays with a row for each of the
            first loads: the solutions for each variation, and last, what those leave of its own.
        """
        if not self._num_variations:
            return self._sampler.solve(matrix, loads), []
        count = len(weights)
        inputs = self._family.inputs
        variations = self._variations(matrix.mu, self._num_variations)
        changes = [inputs.combine(x, weights) for x in variations]
        stacked = np.vstack([*changes, loads])
        solutions = self._sampler.solve(matrix, stacked, may_cancel=True)
        shape = self._num_variations + 1, count, loads.shape[1]
        forces = stacked if self._family.is_symmetric else matrix.product.times(solutions)
        pairs = (x[: shape[0] * count].reshape(shape) for x in (forces, solutions))
        return solutions[len(changes) * count :], self._orthogonalize(*pairs)

    def _orthogonalize(self, loads: np.ndarray, solutions: np.ndarray) -> list[np.ndarray]:
        """Gram-Schmidt in energy, for arrays with the axes (members, mixtures, unknowns).

        A solution that depends on the earlier ones becomes zero.
        """

        def products(b: np.ndarray, x: np.ndarray) -> np.ndarray:
            return allreduce(self._family.comm, np.einsum("ij,ij->i", b, x))[:, None]

        basis: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        for b, x in zip(loads, solutions, strict=True):
            before = products(b, x)
            for earlier_load, earlier, energy in basis:
                multiples = products(b, earlier) / energy
                b = b - multiples * earlier_load
                x = x - multiples * earlier
            after = products(b, x)
            is_kept = after > _DEPENDENT**2 * abs(before)
            basis.append((b, x * is_kept, np.where(is_kept, after, np.inf)))
        return [x for _, x, _ in basis]

    def _variations(self, mu: np.ndarray, count: int) -> np.ndarray:
        """Rows of changes in the tape's values, when what no operator holds is drawn anew."""
        family = self._family
        others = np.where(self._is_in_operators, mu, family.box.even(self._rng, count))
        with np.errstate(invalid="ignore"):  # in branches that are not taken
            return family.tape.values(others) - family.tape.values(mu)

    def _count_variations(self) -> int:
        """The most independent ways in which any input can change while the matrix stays."""
        inputs = self._family.inputs
        changes = self._variations(self._family.box.trial_point(), MIXTURES)[:, inputs.factors]
        changes /= np.maximum(np.abs(changes).max(axis=0), 1e-300)
        varying = np.unique(inputs.ports[changes.any(axis=0)])
        ranks = (np.linalg.matrix_rank(changes[:, inputs.ports == i], _DEPENDENT) for i in varying)
        return int(max(ranks, default=0))

    def _find_gains(self) -> np.ndarray:
        """Each input's squared size over the energy that Jacobi's method finds, for the middle."""
        family = self._family
        mu = family.ranges.middle
        matrix = self._sampler.factored(mu)
        inputs = family.inputs.matrix(family.tape.values(mu)).tocsc()
        sizes = []
        for start in range(0, inputs.shape[1], _BATCH):
            loads = inputs[:, start : start + _BATCH].T.toarray()
            solutions = self._sampler.solve(matrix, loads)
            sizes += list(self._norms.of(matrix, solutions, np.zeros(len(loads))).size)
        energies = _jacobi_energies(self._family, matrix, family.inputs)
        return np.divide(np.square(sizes), energies, out=np.ones(len(sizes)), where=energies > 0)

    def _signs(self, is_wanted: np.ndarray) -> np.ndarray:
        """Rows of signs, in one of which each wanted port is."""
        wanted = self._rng.permutation(np.flatnonzero(is_wanted))
        signs = np.zeros((min(len(wanted), MIXTURES), len(is_wanted)))
        signs[np.arange(len(wanted)) % MIXTURES, wanted] = self._rng.choice([-1, 1], len(wanted))
        return signs


def _jacobi_energies(family: Family, matrix: SampleMatrix, ports: FinePorts) -> np.ndarray:
    """b·diag(A)⁻¹b for each port b."""
    columns = ports.matrix(family.tape.values(matrix.mu))
    return allreduce(family.comm, columns.power(2).T @ (1 / matrix.diagonal))


def _reciprocal_roots(squares: np.ndarray) -> np.ndarray:
    """1 / √x for each entry x, where a zero counts as the least of the others."""
    is_positive = squares > 0
    least = squares[is_positive].min() if is_positive.any() else 1
    return np.where(is_positive, squares, least) ** -0.5
