"""Responses (A + sM)⁻¹b, which hold what a load does within about the time 1/s.

For s beyond the reciprocal of the compression error, such a response dies out within a few coarse
cells. So it is solved on a patch, which grows until nothing leaks out of it.
"""

import math
from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._basis import Block, Blocks, blocks_of, number_functions
from dolfinx_soc._dynamics.static import cells_of
from dolfinx_soc._fine import factor_bytes
from dolfinx_soc._model import GalerkinModel
from dolfinx_soc._patches import patch_cells
from dolfinx_soc._support import allreduce, cholesky, memory, not_definite, options, petsc

#: The share of a response, in its energy norm, that may be lost at the edge of its patch. Responses
#: are nearly dependent, so their errors count many times.
_LEAK = 1e-4
#: The most neighbouring loads that share a patch and its factor.
_BATCH = 64


def shifted_responses(
    model: GalerkinModel,
    mass: PETSc.Mat,
    loads: sp.csr_array,
    inertia: sp.csr_array,
    shift: float,
    epsilon: float,
    moments: int,
) -> Blocks:
    """The response (A + sM)⁻¹(b + s i) to each load b with its inertia i, and derivatives in s.

    Args:
        model: The fine problem, with A, and its coarse cells.
        mass: M.
        loads: With the axes (unknowns, ports).
        inertia: With the axes (unknowns, ports).
        shift: s.
        epsilon: The compression error, from which the patches' size is forecast.
        moments: The number of functions for each port: the response, and then its derivatives.
    """
    unknowns = model.unknowns
    count = loads.shape[1]
    loads = sp.csr_array(loads + shift * inertia)
    inertial = inertia.tocsc()
    cells = cells_of(model, dict(blocks_of(unknowns, loads)), count)
    columns = loads.tocsc()
    loaded = np.flatnonzero(np.diff(cells.indptr))
    order = loaded[np.argsort(cells.indices[cells.indptr[loaded]], kind="stable")]
    shifted = model.fine.matrix.copy()
    parts = list[tuple[int, Block]]()
    shifted.axpy(shift, mass)
    # In a uniform medium a response falls by e in every 1 / (π √(sε)) layers.
    layers = math.ceil(-math.log(_LEAK) / (math.pi * math.sqrt(shift * epsilon)))
    patch = None
    with petsc.destroying(shifted):
        for batch in np.split(order, range(_BATCH, len(order), _BATCH)) if len(order) else ():
            while True:
                centres = np.unique(cells[batch].indices)
                if patch is None or not patch.is_whole:
                    patch = _ShiftedPatch(model, shifted, mass, shift, centres, layers)
                responses = patch.responses(columns[:, batch], inertial[:, batch], moments)
                if responses is not None:
                    break
                layers *= 2
            numbers = np.add.outer(count * np.arange(moments), batch).ravel().astype(np.int32)
            parts += patch.blocks(numbers, responses)
    return number_functions(unknowns, moments * count, parts)


class _ShiftedPatch:
    """A + sM, factored on some layers around some coarse cells. All ranks share the work."""

    def __init__(
        self,
        model: GalerkinModel,
        shifted: PETSc.Mat,
        mass: PETSc.Mat,
        shift: float,
        centres: np.ndarray,
        layers: int,
    ):
        self._unknowns = unknowns = model.unknowns
        self._comm = comm = model.comm
        inside, around = np.zeros((2, len(model.layers)), dtype=bool)
        for cells, reach in ((inside, layers), (around, layers + 1)):
            patches = patch_cells(unknowns.adjacency, centres, np.full(len(centres), reach))
            cells[patches.indices] = True
        self.is_whole = inside.mean() > 0.5  # whose factor then serves every later batch
        self._cells = inside | self.is_whole
        job = f"A response that reaches {self._cells.sum()} coarse cells"
        nbytes = factor_bytes(unknowns, int(self._cells.sum())) / comm.size
        memory.require(comm, nbytes, job, "Take longer steps, or use more machines")

        owners = unknowns.owners()
        self._rows, rim = (
            np.flatnonzero(cells[owners]) for cells in (self._cells, around & ~self._cells)
        )
        inner, outer = (petsc.index_set(unknowns.start + rows, comm) for rows in (self._rows, rim))
        with petsc.destroying(inner, outer):
            matrix, self._mass = (A.createSubMatrix(inner, inner) for A in (shifted, mass))
            self._leaking = shifted.createSubMatrix(outer, inner)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._diagonal = petsc.diagonal(matrix)
        masses = shift * petsc.diagonal(mass)[rim]
        # Where there is no mass, a trace of the stiffness holds what leaks.
        self._rim_masses = np.where(masses > 0, masses, _LEAK * petsc.diagonal(shifted)[rim])
        if (factor := cholesky(matrix, options.PATCH)) is None:
            raise not_definite()
        self._factor = factor

    def responses(
        self, loads: sp.csc_array, inertia: sp.csc_array, moments: int
    ) -> np.ndarray | None:
        """The responses of unit energy, as (moments × loads, the patch's unknowns).

        They are None if too much of any leaks out of the patch.
        """
        b = loads[self._rows].T.toarray()
        xs = list[np.ndarray]()
        for moment in range(moments):
            x = self._factor.solve(b)
            # What leaks out has at most the energy that the mass alone would give it.
            leaks = petsc.multiply(self._leaking, x) ** 2 @ (1 / self._rim_masses)
            leaks, energy = allreduce(self._comm, np.array([leaks, np.einsum("ij,ij->i", x, b)]))
            if (leaks > _LEAK**2 * energy).any():
                return None
            xs.append(x / np.sqrt(energy + 1e-300)[:, None])
            b = petsc.multiply(self._mass, xs[-1] if moment else x)
            if moment == 0:
                b -= inertia[self._rows].T.toarray()
        return np.vstack(xs)

    def blocks(self, numbers: np.ndarray, xs: np.ndarray) -> Iterator[tuple[int, Block]]:
        """Yield each coarse cell with its block of the rows `xs` that have not died out there."""
        start = 0
        negligible = _LEAK**2 / self._cells.sum()
        for cell in (cell for cell in self._unknowns.cells if self._cells[cell]):
            rows = slice(start, start + np.diff(self._unknowns.offsets[cell : cell + 2])[0])
            start = rows.stop
            if (is_alive := xs[:, rows] ** 2 @ self._diagonal[rows] > negligible).any():
                yield cell, Block(numbers[is_alive], xs[is_alive, rows].T.copy())
