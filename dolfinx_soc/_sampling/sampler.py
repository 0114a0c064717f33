"""A randomized range finder on every interior, face, edge and corner of the coarse cells at once.

The ideal space is the range of A⁻¹Cᵀ. On one such entity it has a numerical rank of a few dozen,
and a solution for a random load Cᵀg is a random member of it. See Halko, Martinsson and Tropp,
SIAM Review 53 (2011), and Buhr and Smetana, SIAM J. Sci. Comput. 40 (2018).
"""

import math
from collections.abc import Iterator
from itertools import islice

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._basis import Subspace
from dolfinx_soc._fine import Unknowns
from dolfinx_soc._sampling.truncation import local_bases
from dolfinx_soc._solvers import FineSolver
from dolfinx_soc._support import Report, allreduce, dot, memory, petsc

#: The share of the allowed error that goes to the solves.
_SOLVER_SHARE = 0.3
#: The share of the allowed error that goes to the truncation of the samples.
_TRUNCATION_SHARE = 0.2
#: After a failed test, the number of samples grows by this factor.
_GROWTH = 1.15
#: Sampling stops if further samples leave this share of the error.
_NO_GAIN = 0.95
#: The number of rounds of equilibration. Each halves the logarithm of a row's imbalance.
_ROUNDS = 4
#: The number of random vectors with which a round of equilibration measures the rows.
_PROBES = 3
#: The number of copies of the samples that are held at the peak of memory.
_ARRAYS_AT_PEAK = 3


def expected_samples(dimension: float, components: int, accuracy: float) -> int:
    """Estimate the number of samples that an accuracy needs.

    An interior needs about its harmonic polynomials, with two degrees for each digit.
    """
    degree = 1 - 2 * math.log10(accuracy)
    return math.ceil(components * max((degree + 1) ** (round(dimension) - 1), 2 * degree + 1))


def sample_subspace(
    solver: FineSolver,
    unknowns: Unknowns,
    sources: PETSc.Mat,
    motions: np.ndarray,
    accuracy: float,
    report: Report,
) -> Subspace:
    """Find local bases that hold the solutions for some loads, as a fresh sample confirms.

    Args:
        solver: The fine solver for A.
        unknowns: The numbering of A's rows.
        sources: The loads, one per row, such as the measurements C.
        motions: The fields that have next to no energy, shaped (motion, unknown). Every entity
            holds them exactly.
        accuracy: The share of a solution's energy norm that may be missed.
        report: For the log.
    """
    comm = unknowns.comm
    root = solver.system.diagonal**0.5
    size = unknowns.V.dofmap.index_map_bs
    stream = _samples(solver, sources, _SOLVER_SHARE * accuracy)
    samples: list[np.ndarray] = []
    count = expected_samples(unknowns.dimension, size, accuracy)
    before = np.inf
    while True:
        cure = "Pass a larger `tol`, or use more machines"
        nbytes = 8.0 * unknowns.size * (_ARRAYS_AT_PEAK * count - len(samples))
        memory.require(comm, nbytes, f"Sampling {count} solutions", cure)
        with report.progress(count - len(samples), "sample") as bar:
            for x in islice(stream, count - len(samples)):
                samples.append(x)
                bar.update()
        allowed = (_TRUNCATION_SHARE * accuracy) ** 2 * len(samples)
        entities = map(unknowns.entities.rows, unknowns.entities.cells)
        pieces = ((rows, np.array([x[rows] for x in samples])) for rows in entities)
        subspace = Subspace(unknowns, local_bases(comm, pieces, motions, root, allowed))
        if (fresh := next(stream, None)) is None:  # the samples span all the solutions
            return subspace
        missed = fresh - subspace.functions.combine(subspace.functions.project(root**2 * fresh))
        error = abs(dot(comm, missed, solver.system.times(missed))) ** 0.5
        report.info("%d samples: error %.1e, %d unknowns", count, error, subspace.offsets[-1])
        if error <= accuracy or error > _NO_GAIN * before:
            return subspace
        samples.append(fresh)
        count = max(math.ceil(_GROWTH * count), len(samples))
        before = error


def _samples(solver: FineSolver, sources: PETSc.Mat, tolerance: float) -> Iterator[np.ndarray]:
    """Yield solutions for random combinations of the sources, orthonormal in energy.

    Without orthogonality, a part's few softest modes would drown all else in every sample.
    """
    comm = solver.system.comm
    rng = np.random.default_rng(0)
    count = sources.getSize()[0]
    owned = slice(*sources.getOwnershipRange())
    draws = (rng.normal(size=count)[owned] for _ in iter(int, 1))  # the same on any ranks
    scale = _equilibrate(solver, sources, draws)
    weights, moments = np.empty((2, 0, len(scale)))
    for _ in range(count):
        g = scale * next(draws)
        g -= allreduce(comm, moments @ g) @ weights
        x = solver.approximate(petsc.multiply(sources, g, transpose=True), tolerance)
        measured = petsc.multiply(sources, x)
        if not (energy := dot(comm, g, measured)) > 0:
            return
        length = energy**0.5
        weights = np.vstack([weights, g / length])
        moments = np.vstack([moments, measured / length])
        yield x / length


def _equilibrate(solver: FineSolver, sources: PETSc.Mat, draws: Iterator[np.ndarray]) -> np.ndarray:
    """Find a diagonal scaling S for which the rows of SCA⁻¹CᵀS are about equally long.

    Then stiff and soft cells count alike, and no floating inclusion outweighs its surroundings.
    This is Ruiz's scaling, with lengths from random probes (Bradley and Murray, arXiv:1110.2805).
    """
    squares = sources.copy()
    with petsc.destroying(squares):
        starts, columns, values = sources.getValuesCSR()
        squares.setValuesCSR(starts, columns, values**2)
        squares.assemble()
        scale = petsc.multiply(squares, 1 / solver.system.diagonal) ** -0.5
    for _ in range(_ROUNDS):
        loads = petsc.multiply(sources, scale * np.array(list(islice(draws, _PROBES))), True)
        responses = solver.preconditioner(loads)
        scale /= ((scale * petsc.multiply(sources, responses)) ** 2).mean(axis=0) ** 0.25
    return scale
