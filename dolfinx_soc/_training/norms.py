"""The sizes of solutions and of their errors, to which neither an offset nor a penalty adds.

An error counts by the worst of three ratios to its solution:

- in the whole energy, which for a form that is not symmetric is that of its product;
- in the energy of the operator's principal part, where constants and penalties have none;
- in the nodal values, less the solution's *offset*. That is the constant which explains most of its
  load: the air's temperature in a Robin term, a Dirichlet value, or what a penalty imposes.

The last two are taken for each field of a mixed element alone. An array of *squares* has a row for
each function, and a column for the whole energy, for each field's principal part, and for each
field's values.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dolfinx_soc._fine import polynomial_fields
from dolfinx_soc._support import allreduce
from dolfinx_soc._terms import Family, FineMatrix
from dolfinx_soc._training.sampler import SampleMatrix

#: Rounding leaves about this share of u·diag(A)u in any energy of u.
ROUNDING = 1e-16
#: No solution is taken to be nearer to the truth than this, in its values.
_LEAST_NOISE = 1e-10
#: A field is judged as if it varied by at least this share of its values.
LEAST_VARIATION = 1e-7
#: A constant whose forces are below this share of the diagonal's floats.
_UNHELD = 1e-10
#: A field with this share of a solution's energy is the rounding of the others.
_LOST = 1e-26
#: A square is judged by no less than this share of its usual value. A field may vanish altogether,
#: as the second one does when its coupling is zero.
_FAINTEST = 1e-6


class Sizes(NamedTuple):
    """The sizes of some solutions, with a first axis for each solution."""

    squares: np.ndarray  # a column that does not count is infinite
    slack: np.ndarray  # for each of those, the root of the square that rounding may give an error
    of_fields: np.ndarray  # for each field, the energy norm that errors are beside
    size: np.ndarray  # that norm for all the fields together
    rounding: np.ndarray  # about the error that a fine solve leaves, as a share of the whole
    offsets: np.ndarray  # for each component
    is_constant: np.ndarray  # whether it is its offset, but for rounding

    @property
    def noise(self) -> np.ndarray:
        """The relative error that their values may have."""
        return np.maximum(self.rounding, _LEAST_NOISE)

    def first(self, count: int) -> "Sizes":
        """The sizes of the first `count` solutions."""
        return Sizes(*(array[:count] for array in self))


class Norms:
    """Measures a family's functions, which are given less a multiple of the lifting.

    Args:
        family: The problems.
        lifting: The extension of the Dirichlet values to the unknowns.

    Attributes:
        masks: For each field of a mixed element, which owned unknowns are its own.
        constants: For each component, the function on the unknowns that is 1 in it.
    """

    def __init__(self, family: Family, lifting: np.ndarray):
        self._family = family
        self._lifting = lifting
        self.masks = family.unknowns.field_masks
        self.constants = family.unknowns.pick(polynomial_fields(family.unknowns.V, 0))

    def of(self, matrix: SampleMatrix, x: np.ndarray, lifted: np.ndarray) -> Sizes:
        """The sizes of rows of solutions for a matrix, each plus its multiple of the lifting."""
        u = x + np.outer(lifted, self._lifting) if lifted.any() else x
        products = matrix.times(u)
        in_product = products if matrix.product is matrix else matrix.product.times(u)
        of_matrix = self._energies(matrix.product, u, in_product, lifted)
        magnitudes = self.magnitudes(u, lifted)
        if lifted.any():
            cancelled = self._by_field(magnitudes, matrix.diagonal * magnitudes)
            of_matrix[1] = np.maximum(of_matrix[1], cancelled)
        if lifted.any() and not self._family.is_symmetric:
            # A product's springs do not reach the Dirichlet values, whose energy may be negative.
            none = np.zeros((len(u), len(self.constants)))
            leading, _, _ = self._principal_squares(matrix.mu, u, lifted, none, of_matrix)
            of_matrix[0] = np.maximum(of_matrix[0], leading)
        whole, on_diagonal = of_matrix.sum(axis=2)
        whole = np.maximum(np.maximum(whole, ROUNDING * on_diagonal), 1e-300)
        rounding = ROUNDING * on_diagonal / whole
        lengths = self._by_field(magnitudes, magnitudes) ** 0.5
        noise = np.maximum(rounding, _LEAST_NOISE)[:, None] * lengths
        # With a mass, an offset is a motion like any other.
        principal = values = np.full(noise.shape, np.inf)
        roughness = 0 * noise
        is_constant = np.zeros(len(u), dtype=bool)
        offsets = np.zeros((len(u), len(self.constants)))
        if matrix.is_at_rest:
            offsets = self.offsets(matrix, products)
            varying = u - offsets @ self.constants
            energies, principal, roughness = self._principal_squares(
                matrix.mu, u, lifted, offsets, of_matrix
            )
            values = self._by_field(varying, varying)
            is_constant = (values <= noise**2).all(axis=1) & (energies <= roughness**2).all(axis=1)
            values += noise**2 + (LEAST_VARIATION * lengths) ** 2
        elif not self._family.is_symmetric:  # The product has an energy for each field.
            principal = np.maximum(of_matrix[0], ROUNDING * of_matrix[1])
        # A field that is lost in the others' rounding is not judged.
        is_lost = of_matrix[1] <= _LOST * whole[:, None]
        principal[is_lost] = values[is_lost] = np.inf
        total = np.where(np.isinf(principal), 0, principal).sum(axis=1)
        return Sizes(
            np.column_stack([whole, principal, values]),
            np.column_stack([0 * whole, roughness, noise]),
            np.minimum(principal, whole[:, None]) ** 0.5,
            np.minimum(np.where(total > 0, total, whole), whole) ** 0.5,
            rounding,
            offsets,
            is_constant,
        )

    def magnitudes(self, u: np.ndarray, lifted: np.ndarray) -> np.ndarray:
        """What the rounding in rows u goes with: their values, or the lifting that they cancel."""
        return np.maximum(abs(u), abs(np.outer(lifted, self._lifting))) if lifted.any() else u

    def offsets(self, stiffness: FineMatrix, loads: np.ndarray) -> np.ndarray:
        """The constants whose forces are nearest to rows of loads, in Jacobi's weights.

        The result has the axes (loads, components).
        """
        forces = stiffness.times(self.constants)
        if self._family.floating:  # a constant that only the shift holds explains no load
            squares = np.array(
                [forces**2 / stiffness.diagonal, self.constants**2 * stiffness.diagonal]
            )
            found, possible = allreduce(self._family.comm, squares.sum(axis=2))
            forces *= (found > _UNHELD**2 * possible)[:, None]
        weighted = forces / stiffness.diagonal
        gram, moments = (allreduce(self._family.comm, weighted @ x.T) for x in (forces, loads))
        scale = np.where(gram.diagonal() > 0, gram.diagonal(), np.inf)[:, None] ** -0.5
        multiples, *_ = np.linalg.lstsq(scale * gram * scale.T, scale * moments, rcond=1e-12)
        return (scale * multiples).T

    def of_errors(self, matrix: SampleMatrix, errors: np.ndarray) -> np.ndarray:
        """The squares of rows of errors, which have no Dirichlet values."""
        whole = self._by_field(errors, matrix.product.times(errors))
        leading = whole
        if matrix.is_at_rest and (principal := self._family.principal):
            products = principal.operator.matrix(self._family.tape.values(matrix.mu)).times(errors)
            leading = self._by_field(errors, products)
        return np.abs(np.column_stack([whole.sum(axis=1), leading, self._by_field(errors, errors)]))

    def _principal_squares(
        self,
        mu: np.ndarray,
        u: np.ndarray,
        lifted: np.ndarray,
        offsets: np.ndarray,
        of_stiffness: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each field's energy in the principal part; that which it is judged by; and its slack."""
        energies, on_diagonal = of_stiffness
        uncentred = on_diagonal
        if principal := self._family.principal:
            matrix = principal.operator.matrix(self._family.tape.values(mu))
            centres = np.where(principal.is_held, np.outer(lifted, principal.centre), offsets)
            centred = u - centres @ self.constants
            energies, on_diagonal = self._energies(matrix, centred, matrix.times(centred), lifted)
            magnitudes = self.magnitudes(u, lifted)
            uncentred = np.abs(self._by_field(magnitudes, matrix.diagonal * magnitudes))
        # The rounding in a row acts as a load, whose effect grows with the mesh.
        count = self._family.unknowns.num_fine
        roughness = 10 * ROUNDING * (count * uncentred) ** 0.5
        least = np.maximum(LEAST_VARIATION**2 * uncentred / count, 1e4 * roughness**2)
        squares = np.maximum(np.maximum(energies, 10 * ROUNDING * on_diagonal), least)
        return energies, np.where(uncentred > 0, squares, np.inf), roughness

    def _energies(
        self, matrix: FineMatrix, u: np.ndarray, products: np.ndarray, lifted: np.ndarray
    ) -> np.ndarray:
        """u·Au and u·diag(A)u with the Dirichlet values, given Au. Each is (rows, fields)."""
        given = np.outer(lifted**2, matrix.energies)
        coupled = 2 * lifted[:, None] * self._by_field(u, [matrix.coupling] * len(u))
        on_diagonal = self._by_field(u, (matrix.diagonal * row for row in u))
        return np.array(
            [self._by_field(u, products) + coupled + given, abs(on_diagonal) + abs(given)]
        )

    def _by_field(self, first: np.ndarray, second: Iterable[np.ndarray]) -> np.ndarray:
        """The products of two arrays' rows, with the axes (rows, fields)."""
        products = [self.masks @ (x * y) for x, y in zip(first, second, strict=True)]
        return allreduce(self._family.comm, np.array(products))


def relative_errors(squares: np.ndarray, solutions: Sizes, rows: np.ndarray) -> np.ndarray:
    """The worst ratio for each row of errors' squares, which are those of some of the solutions."""
    scales = solutions.size[:, None] ** 2
    shares = np.ma.masked_invalid(solutions.squares / scales)
    usual = np.ma.median(shares, axis=0).filled(0)
    references = np.maximum(solutions.squares, _FAINTEST * usual * scales)
    return (np.maximum(squares**0.5 - solutions.slack[rows], 0) / references[rows] ** 0.5).max(
        axis=1
    )
