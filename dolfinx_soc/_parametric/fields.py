"""What a model can do only while it has its mesh: fields, and their errors."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from dolfinx_soc._errors import estimate
from dolfinx_soc._parametric.samples import Sampler
from dolfinx_soc._parametric.spaces import Space
from dolfinx_soc._support import NotDefiniteError, anywhere, memory

_BATCH = 32


class Fields:
    """A space on its mesh. Every call is collective."""

    def __init__(self, sampler: Sampler, space: Space):
        self.family = sampler.family
        self.comm = self.family.comm
        self.space = space
        self._sampler = sampler

    def functions(self, coefficients: np.ndarray) -> list[fem.Function]:
        """One for each column."""
        unknowns, count = self.family.unknowns, coefficients.shape[1]
        job = f"A field for each of {count} inputs"
        memory.require(self.comm, 8.0 * count * unknowns.num_dofs, job, "Take fewer inputs")
        pairs = zip(self._rows(coefficients), coefficients[0], strict=True)
        return [unknowns.function(x, lifted * self.family.dirichlet) for x, lifted in pairs]

    def error(self, mu: np.ndarray, coefficients: np.ndarray) -> float:
        """The worst of the inputs' solutions, by the fine problem."""
        family, weights = self.family, self.family.weights(mu)
        system, lifting = family.system(weights), family.lifting(weights)
        loads = family.inputs.matrix(family.values(mu)).tocsc()
        try:
            if anywhere(self.comm, not (system.diagonal > 0).all()):
                raise self._sampler.refusal(mu)
            solver = self._sampler.solver_for(system)
            return max(
                estimate(solver, x, loads[:, [i]].toarray()[:, 0], lifting)
                for i, x in enumerate(self._rows(coefficients))
            )
        except NotDefiniteError:
            raise self._sampler.refusal(mu) from None

    def _rows(self, coefficients: np.ndarray) -> Iterator[np.ndarray]:
        for start in range(0, coefficients.shape[1], _BATCH):
            yield from np.ascontiguousarray(
                self.space.combine(coefficients[:, start : start + _BATCH])
            )
