"""What a model can do only while it has its mesh: fields, and their errors."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from dolfinx_soc._errors import estimate
from dolfinx_soc._fine import values_of
from dolfinx_soc._parametric.samples import Sampler
from dolfinx_soc._parametric.spaces import Space
from dolfinx_soc._support import NotDefiniteError, agreed, allreduce, memory

_BATCH = 32
#: A motion below this share of the state of rest is judged by that.
_AT_REST = 1e-3


class Fields:
    """A space on its mesh. Every call is collective."""

    def __init__(self, sampler: Sampler, space: Space):
        self.family = sampler.family
        self.comm = self.family.comm
        self.space = space
        self._sampler = sampler

    def functions(self, coefficients: np.ndarray) -> list[fem.Function]:
        """One for each column."""
        unknowns = self.family.unknowns
        count = coefficients.shape[1]
        job = f"A field for each of {count} inputs"
        memory.require(self.comm, 8.0 * count * unknowns.num_dofs, job, "Take fewer inputs")
        pairs = zip(self._rows(coefficients), coefficients[0], strict=True)
        return [unknowns.function(x, lifted * self.family.dirichlet) for x, lifted in pairs]

    def error(self, mu: np.ndarray, coefficients: np.ndarray) -> float:
        """The worst of the inputs' solutions, by the fine problem."""
        family = self.family
        weights = self.family.weights(mu)
        system = family.system(weights)
        lifting = family.lifting(weights)
        loads = family.inputs.matrix(family.values(mu)).tocsc()
        try:
            solver = self._sampler.solver_at(mu, system)
            return max(
                estimate(solver, x, loads[:, [i]].toarray()[:, 0], lifting)
                for i, x in enumerate(self._rows(coefficients))
            )
        except NotDefiniteError:
            raise self._sampler.refusal(mu) from None

    def subtract(self, u: fem.Function, coefficients: np.ndarray) -> np.ndarray:
        """A user's initial field on the unknowns, less one of the space."""
        unknowns = self.family.unknowns
        with agreed(self.comm):
            values = values_of(unknowns, u, "initial")
        return unknowns.pick(values) - self.space.combine(coefficients[:, None])[0]

    def momenta(self, mu: np.ndarray, x: np.ndarray) -> np.ndarray:
        """ΦᵀMx, on every rank."""
        family = self.family
        total = np.zeros(self.space.projected.size)
        product = family.system(family.mass_weights(mu)).times(x)
        for cell, (functions, values) in zip(family.unknowns.cells, self.space.blocks, strict=True):
            total[functions] += product[family.unknowns.rows(cell)] @ values
        return allreduce(self.comm, total)

    def relative_misfit(
        self,
        mu: np.ndarray,
        shift: float,
        x: np.ndarray,
        coefficients: np.ndarray,
        rest: np.ndarray,
    ) -> float:
        """What some coefficients miss of a motion x around the rest, in K + shift M."""
        nearest, resting = self.space.combine(np.column_stack([coefficients, rest]))
        rows = np.array([x - nearest, x, _AT_REST * resting])
        products = self.family.system(self.family.weights(mu, shift)).times(rows)
        missed, *sizes = np.abs(allreduce(self.comm, np.einsum("ij,ij->i", rows, products)))
        return float(np.sqrt(missed / (max(sizes) + 1e-300)))

    def _rows(self, coefficients: np.ndarray) -> Iterator[np.ndarray]:
        for start in range(0, coefficients.shape[1], _BATCH):
            yield from np.ascontiguousarray(
                self.space.combine(coefficients[:, start : start + _BATCH])
            )


def require_mesh(fields: Fields | None, name: str) -> Fields:
    """Refuse a call or an argument of this name on a model that was loaded."""
    if fields is None:
        raise ValueError(
            f"A loaded model has no mesh, which `{name}` needs. Build it with `parametric`."
        )
    return fields
