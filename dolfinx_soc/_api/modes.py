"""The lowest modes of a parametric model, for some parameters."""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_soc._dynamics import require_mesh
from dolfinx_soc._evaluation import ModeSolver, SmallModes, eigenvalue_derivatives
from dolfinx_soc._support import (
    agreed,
    check,
    checksum,
    collective,
    memory,
    one_thread,
    require_same,
)
from dolfinx_soc._training import Fields

#: A batch keeps so many bytes of coefficients. Later rows are solved again for `jacobian`.
_KEPT = 2e8


class Modes:
    """The result of `ParametricModel.modes`. For a batch, each array has a leading axis.

    Attributes:
        values: The eigenvalues, ascending. They are the squares of the angular frequencies.
        shapes: The outputs of the modes, of unit mass, with the axes (outputs, modes).
    """

    def __init__(self, solver: ModeSolver, fields: Fields | None, mu: np.ndarray):
        self._solver = solver
        self._fields = fields
        self._mu = mu
        self._rows = np.atleast_2d(mu)
        self._kept: list[SmallModes] = []
        self.values = self._empty("This batch of modes", solver.count)
        self.shapes = self._empty(
            "This batch of modes", solver.projected.outputs.number, solver.count
        )
        values, shapes = (x if mu.ndim > 1 else x[None] for x in (self.values, self.shapes))
        for i, row in enumerate(self._rows):
            modes, shapes[i] = solver.solve(row)
            values[i] = modes.values
            if i * modes.coefficients.nbytes < _KEPT:
                self._kept.append(modes)
        solver.projected.ranges.warn_if_outside(mu)

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The exact derivatives of the eigenvalues, with the axes (modes, parameters).

        A repeated eigenvalue has none, and each of its copies gets those of their mean.
        """
        solver = self._solver
        result = self._empty("This derivative", solver.count, self._rows.shape[1])
        with one_thread():
            for i, row in enumerate(self._rows):
                modes = self._kept[i] if i < len(self._kept) else solver.solve(row)[0]
                result.reshape(-1, *result.shape[-2:])[i] = eigenvalue_derivatives(
                    solver.projected, row, modes
                )
        return result

    def function(self, index: int) -> fem.Function:
        """A mode as a field, of unit mass. It is collective. The highest mode is -1.

        Example:
            >>> stiffness = [soc.Parameter(k, 1, 4)]
            >>> string = soc.parametric(a, stiffness, outputs=[probe], bcs=bcs, modes=1)
            >>> at_probe(string.modes([2.0]).function(0))  # √2
            1.41
        """
        fields = require_mesh(self._fields, "function")
        count = self._solver.count
        with collective(fields.comm):
            with agreed(fields.comm):
                if self._mu.ndim > 1:
                    raise ValueError("`function` is for one `mu`. Call `modes` with that row.")
                if check.integer("index", index, -count) >= count:
                    raise ValueError(
                        f"`index` must be below the number of modes, {count}, not {index}."
                    )
            require_same(fields.comm, index=int(index), mu=checksum(self._mu))
            fields.warn_if_stale()
            # From one rank, since rounding decides among the copies of a repeated mode.
            coefficients = fields.comm.bcast(self._kept[0].coefficients[:, [index]])
            return fields.functions(self._mu, coefficients)[0]

    def __repr__(self) -> str:
        return f"<Modes: {np.array2string(self.values, precision=4, threshold=6)}>"

    def _empty(self, job: str, *shape: Any) -> np.ndarray:
        if len(self._rows) > 1:
            nbytes = 8.0 * len(self._rows) * np.prod(shape)
            memory.require(MPI.COMM_SELF, nbytes, job, "Take fewer rows of `mu` at a time")
        return np.empty((*self._mu.shape[:-1], *shape))
