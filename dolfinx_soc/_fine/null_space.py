"""The *floating parts* of a singular form, and the constants or rigid motions N that move them.

With G = NᵀMN, a function loses its motion by x - N G⁻¹NᵀMx, and a load is projected onto the range
of A by b - MN G⁻¹Nᵀb. Engineers know this as inertia relief.
"""

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh, qr
from scipy.sparse.linalg import splu

from dolfinx_soc._fine.connected_parts import ConnectedParts, orthonormal_fields
from dolfinx_soc._fine.unknowns import Unknowns
from dolfinx_soc._host import elements
from dolfinx_soc._support import agreed, allreduce, concatenate, from_root, offsets_of, petsc

#: Below this share of the diagonal's energy, a motion has none.
_NO_ENERGY = 1e-14
#: A load balances if its parts cancel to this share, which allows for quadrature and interpolation.
_BALANCED = 1e-3


class NullSpace:
    """The polynomials without energy on each connected part, and their projections.

    Args:
        matrix: The singular stiffness A.
        mass: The mass M.
        weights: The diagonal of a definite matrix of A's size.
        unknowns: The unknowns that the matrices act on.
        order: k, for an operator of order 2k.

    Attributes:
        vectors: N, with this rank's rows and a column for each motion of each floating part.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        mass: PETSc.Mat,
        weights: np.ndarray,
        unknowns: Unknowns,
        order: int,
    ):
        self._unknowns = unknowns
        comm = unknowns.comm
        parts = ConnectedParts(matrix, unknowns, order)
        # On a small or slender part the monomials are nearly dependent, and rounding in their
        # energies would hide its motions. So the energies are taken of orthonormal ones.
        parts.combine(from_root(comm, orthonormal_fields, parts.grams(weights)[:, 1]))
        counts, motions = from_root(comm, _motions, parts.grams(weights))
        parts.combine(motions)
        numbers, rows = np.nonzero(np.arange(len(parts.fields))[:, None] < counts[parts.of_unknown])
        starts = offsets_of(counts)
        self.size = int(starts[-1])
        self._parts = np.arange(len(counts)).repeat(counts)
        entries = parts.fields[numbers, rows], (rows, starts[parts.of_unknown[rows]] + numbers)
        self.vectors = sp.csr_array(entries, shape=(unknowns.size, self.size))
        if self.size:
            self._momenta = petsc.multiply_columns(mass, self.vectors)
            gram = sum(comm.allgather(self.vectors.T @ self._momenta))
            with agreed(comm):
                self._solve = splu(sp.csc_array(gram)).solve

    def remove_motion(self, x: np.ndarray) -> np.ndarray:
        """x - N G⁻¹NᵀMx, which is orthogonal to N in the mass, for a vector or for each row."""
        return self._subtract_projection(x, self._momenta, self.vectors) if self.size else x

    def remove_net_force(self, load: np.ndarray) -> np.ndarray:
        """b - MN G⁻¹Nᵀb, a load less the inertia of its motion, for a vector or for each row."""
        return self._subtract_projection(load, self.vectors, self._momenta) if self.size else load

    def project_onto_range(self, load: np.ndarray) -> np.ndarray:
        """A load less its net force. One with more than quadrature would leave is refused."""
        if not self.size:
            return load
        rows = np.atleast_2d(load).T
        sums = np.array([self.vectors.T @ rows, abs(self.vectors).T @ abs(rows)])
        net, gross = np.sqrt(self._by_part(allreduce(self._unknowns.comm, sums) ** 2))
        # What is left on an unloaded part may be another part's rounding.
        fractions = (net / (gross + 1e-10 * gross.max(axis=0) + 1e-300)).max(axis=1)
        if (count := (fractions > _BALANCED).sum()) > 0:
            worst = fractions.argmax()
            others = f" Nor does it on {count - 1} more." if count > 1 else ""
            raise ValueError(
                f"The load does not balance on the floating part {self._place(worst)}: "
                f"{fractions[worst]:.1%} of it is left over, so there is no static solution."
                f"{others} "
                "Is a boundary condition missing there? If not, make the load and its moments add "
                "up to zero on that part."
            )
        return self.remove_net_force(load)

    def supports(self, weights: np.ndarray) -> np.ndarray:
        """Whether each owned row is one of the fewest that, if held, leave no motion free.

        They are far apart, and lie where the weights are large.
        """
        unknowns = self._unknowns
        vectors = sp.csc_array(sp.diags_array(np.sqrt(weights)) @ self.vectors)
        parts = np.split(np.arange(self.size), np.flatnonzero(np.diff(self._parts)) + 1)
        candidates = []
        for columns in parts:
            block = vectors[:, columns]
            rows = np.unique(block.indices)
            values = sp.csr_array(block)[rows].toarray()
            best = _pivots(values)
            candidates.append((rows[best] + unknowns.start, values[best]))
        is_held = np.zeros(unknowns.size, dtype=bool)
        for of_ranks in zip(*unknowns.comm.allgather(candidates), strict=True):
            rows, values = (np.concatenate(x) for x in zip(*of_ranks, strict=True))
            chosen = rows[_pivots(values)] - unknowns.start
            is_held[chosen[(chosen >= 0) & (chosen < unknowns.size)]] = True
        return is_held

    def _subtract_projection(
        self, x: np.ndarray, tests: sp.csr_array, directions: sp.csr_array
    ) -> np.ndarray:
        return x - (directions @ self._solve(allreduce(self._unknowns.comm, tests.T @ x.T))).T

    def _by_part(self, values: np.ndarray) -> np.ndarray:
        """Sum values over each floating part's motions, which are the second axis."""
        return np.add.reduceat(values, np.unique(self._parts, return_index=True)[1], axis=1)

    def _place(self, number: int) -> str:
        """The bounding box of a floating part, in words for a message."""
        unknowns = self._unknowns
        V = self._unknowns.V
        is_moved = unknowns.extend(
            abs(self.vectors) @ (self._parts == np.unique(self._parts)[number])
        )
        x = elements.owned_nodes(V).T[is_moved.reshape(-1, V.dofmap.index_map_bs).any(axis=1)]
        corners = concatenate(unknowns.comm, np.array([x.min(0), x.max(0)]) if len(x) else x)
        lower, upper = (
            ", ".join(f"{c:.4g}" for c in end) for end in (corners.min(0), corners.max(0))
        )
        return f"between ({lower}) and ({upper})"


def _pivots(rows: np.ndarray) -> np.ndarray:
    """The indices of rows that span about the largest volume, at most one for each column."""
    return (
        qr(rows.T, mode="r", pivoting=True)[1][: rows.shape[1]] if len(rows) else np.empty(0, int)
    )


def _motions(grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each part's number of motions without energy, and their coefficients.

    `grams` is that of `ConnectedParts.grams`, and the coefficients are (part, motion, field).
    """
    counts = np.zeros(len(grams), dtype=int)
    motions = np.zeros_like(grams[:, 0])
    for part, (energy, weight) in enumerate(grams):
        if size := np.count_nonzero(weight.diagonal()):
            values, vectors = eigh(energy[:size, :size], weight[:size, :size])
            is_free = abs(values) < _NO_ENERGY
            counts[part] = is_free.sum()
            motions[part, : counts[part], :size] = vectors.T[is_free]
    return counts, motions
