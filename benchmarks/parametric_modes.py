"""Parametric models of modes, beside SLEPc and beside a basis of whole modes."""

import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401 (before PETSc)
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from scipy.linalg import eigh
from scipy.optimize import least_squares
from scipy.sparse.linalg import LinearOperator, eigsh, splu
from slepc4py import SLEPc

import dolfinx_soc as soc

import cases
from cases import comm, common, materials, timed
from changing_coefficients import draw, ones, probes, size_of, unit_space
from jobs import use_shift_and_invert

MODES = 20
#: A structure's eigenvalues, and their derivatives with the axes (modes, parameters).
Spectrum = tuple[np.ndarray, np.ndarray]


class Structure(NamedTuple):
    """Its forms are linear in the parameters, of which the first is a modulus in each region."""

    a: ufl.Form
    mass: ufl.Form
    parameters: list[soc.Parameter]
    ports: list[PETSc.Vec]
    bcs: list[fem.DirichletBC]

    @property
    def num_rigid(self) -> int:
        """One that no condition holds is a solid."""
        return 0 if self.bcs else 6

    def model(self) -> soc.ParametricModel:
        """With a force at the first port."""
        options = {"mass": self.mass, "modes": MODES, "shift": None if self.bcs else "auto"}
        return soc.parametric(
            self.a, self.parameters, self.ports[0], self.ports, bcs=self.bcs, **options
        )


def sheet(n: int, across: int, has_densities: bool = True) -> Structure:
    """A rough sheet that is held on one side, with a modulus and a density in each region."""
    V = unit_space(n, 2, (2,))
    modulus, density, regions = ones(V.mesh), ones(V.mesh), materials.blocks(V.mesh, across)
    parameters = [soc.Parameter(modulus, 1e10, 4e10, regions=regions)]
    parameters += [soc.Parameter(density, 5e3, 1e4, regions=regions)] * has_densities
    a = materials.elasticity(V, modulus * materials.checkerboard(V.mesh, n // 4, 10))
    bcs = common.fixed_boundary(V, lambda x: x[0] < 1e-9)
    return Structure(a, materials.mass(V, density), parameters, probes(V, 6, (0.0, 1.0)), bcs)


def slab(n: int, across: int) -> Structure:
    """A free solid of Q2 elements, with a modulus in each region."""
    domain = mesh.create_unit_cube(comm, n, n, 1, mesh.CellType.hexahedron)
    regions = materials.tags(domain, lambda x: [1, across] @ np.floor(across * x[:2]))
    domain.geometry.x[:] *= 1, 0.8, 0.03
    V, modulus = fem.functionspace(domain, ("Lagrange", 2, (3,))), ones(domain)
    parameters = [soc.Parameter(modulus, 3.5e10, 1.4e11, regions=regions)]
    ports = probes(V, 6, (0.0, 0.0, 1.0))
    return Structure(
        materials.elasticity(V, modulus), materials.mass(V, 2700), parameters, ports, []
    )


class EigenSolver:
    """Assembles, and runs SLEPc's Krylov-Schur on the inverse. It keeps MUMPS's analysis."""

    def __init__(self, structure: Structure):
        self._structure = structure
        self._forms = fem.form([structure.a, structure.mass])
        _, self.is_free = common.free_matrices([structure.mass], structure.bcs)
        self._solver = SLEPc.EPS().create(comm)
        self._operators: list[PETSc.Mat] = []

    def matrices(self, mu: np.ndarray) -> list[sp.csr_array]:
        """K and M on the free degrees of freedom. They have the same pattern."""
        materials.assign(self._structure.parameters, mu)
        whole = (fem.assemble_matrix(form).to_scipy().tocsr() for form in self._forms)
        return [
            sp.csr_array(A[self.is_free][:, self.is_free]) if self._structure.bcs else A
            for A in whole
        ]

    def __call__(self, mu: np.ndarray) -> np.ndarray:
        """The eigenvalues. It keeps the matrices, and rows of modes of unit mass."""
        shift = self._factor(mu)
        self._solver.solve()
        x = self._operators[0].createVecRight()
        pairs = [(self._solver.getEigenpair(i, x).real, x.array_r.copy()) for i in range(MODES)]
        values, self.modes = map(np.array, zip(*sorted(pairs, key=lambda p: p[0]), strict=True))
        return values - shift

    def by_arpack(self, mu: np.ndarray) -> np.ndarray:
        """The eigenvalues by SciPy's Lanczos with the same factor, which is often faster."""
        shift = self._factor(mu)
        ksp, (x, b) = self._solver.getST().getKSP(), self._operators[0].createVecs()

        def solve(load: np.ndarray) -> np.ndarray:
            b.array[:] = load
            ksp.solve(b, x)
            return x.array_r.copy()

        inverse = LinearOperator(self.K.shape, solve, dtype=float)
        return eigsh(self.K, MODES, self.M, -shift, OPinv=inverse, tol=1e-3)[0]

    def _factor(self, mu: np.ndarray) -> float:
        self.K, self.M = K, M = self.matrices(mu)
        shift = 1e-8 * K.trace() / M.trace() * (not self._structure.bcs)
        entries = [(M.indptr, M.indices, data) for data in (K.data + shift * M.data, M.data)]
        if not self._operators:
            self._set_up(entries)
        for A, csr in zip(self._operators, entries, strict=True):
            A.setValuesCSR(*csr)
            A.assemble()
        self._operators[0].setOption(PETSc.Mat.Option.SPD, True)
        self._solver.setOperators(*self._operators)
        self._solver.setUp()
        return shift

    def response(self, omega: float, loss: float) -> np.ndarray:
        """At the ports, for the last parameters."""
        C = np.array([port.array[self.is_free] for port in self._structure.ports])
        matrix = sp.csc_array((1 + 1j * loss) * self.K - omega**2 * self.M)
        return C @ splu(matrix, "MMD_AT_PLUS_A", 1e-3, options={"SymmetricMode": True}).solve(
            C[0] + 0j
        )

    def _set_up(self, entries: list[Any]) -> None:
        self._operators = [PETSc.Mat().createAIJ(self.K.shape, csr=csr) for csr in entries]
        solver = self._solver
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setDimensions(MODES, 3 * MODES)
        solver.setTolerances(1e-3)  # on the residual, which leaves six digits in the values
        use_shift_and_invert(solver, self._operators[0])


def modal_study(name: str, arguments: list[Any]) -> dict[str, Any]:
    """A model's costs in eigen-solves, and its worst errors at random and extreme parameters."""
    structure = globals()[name](*arguments)
    peer = EigenSolver(structure)
    build, model = timed(structure.model)
    result = {"size": size_of(model), "memory": cases.peak_megabytes()}
    points, elastic = (
        np.vstack([draw(model, 3), draw(model, 3, True)]),
        slice(structure.num_rigid, None),
    )
    seconds, errors, responses = [], [], []
    for i, mu in enumerate(points):
        elapsed, exact = timed(partial(peer, mu))
        seconds += [elapsed, timed(partial(peer.by_arpack, mu))[0]]
        errors.append(abs(model.modes(mu).values[elastic] / exact[elastic] - 1).max())
        # On a resonance and between two, with a loss factor of 1%.
        omegas = np.sqrt([exact[-2], exact[10:12].mean()] * (i % 3 == 0))
        ours = model.at(mu).harmonic(omegas, (0, 0.01 / omegas))[:, :, 0]
        for omega, found in zip(omegas, ours, strict=True):
            right = peer.response(omega, 0.01)
            responses.append(abs(found - right).max() / abs(right).max())
    sweep = np.linspace(0.02, 1, 1000) * exact[-1] ** 0.5
    call, with_jacobian, with_sweep = cases.in_turn(
        15,
        lambda: model.modes(mu),
        lambda: model.modes(mu).jacobian,
        lambda: model.at(mu).harmonic(sweep, (0, 0.01 / sweep)),
    )
    return result | {
        "parameters": len(model.nominal),
        "solve": min(seconds),
        "build": build / min(seconds),
        "speed-up": min(seconds) / call,
        "ratios": [with_jacobian / call, with_sweep / call],
        "errors": [max(errors), max(responses)],
    }


def modal_fit(n: int, across: int) -> list[tuple[Any, ...]]:
    """Fitting a sheet's moduli to its eigenvalues, in three ways. Each row has one's figures."""
    structure = sheet(n, across, has_densities=False)
    peer = EigenSolver(structure)
    build, model = timed(structure.model)
    guess = np.sqrt(np.prod(model.bounds, axis=0))
    # The truth is near enough that no fit ends in a local minimum.
    measured = peer(guess * (draw(model, 1)[0] / guess) ** 0.3)
    setting_up, terms = timed(lambda: [_term(peer, mu) for mu in np.eye(len(guess))])

    def ours(mu: np.ndarray) -> Spectrum:
        return (found := model.modes(mu)).values, found.jacobian

    def by_slepc(mu: np.ndarray) -> Spectrum:
        values = peer(mu)
        return values, np.transpose([np.diagonal(_project(term, peer.modes)) for term in terms])

    def row(name: str, before: float, size: Any, spectrum: Callable[..., Spectrum]) -> Any:
        cached = cache(lambda *x: spectrum(guess * np.exp(x)))
        seconds, fit = timed(
            lambda: least_squares(
                lambda x: cached(*x)[0] / measured - 1,
                np.zeros(len(guess)),
                lambda x: cached(*x)[1] * guess * np.exp(x) / measured[:, None],
                np.log(model.bounds / guess),
                gtol=1e-7,
                max_nfev=30,
            )
        )
        misfit = abs(peer(guess * np.exp(fit.x)) / measured - 1).max()
        return (
            name,
            size,
            before,
            1e3 * seconds / fit.nfev,
            fit.nfev,
            before + seconds,
            f"{misfit:.0e}",
        )

    projecting, (size, whole) = timed(lambda: _whole_modes(peer, model, terms, build))
    return [
        row("dolfinx-soc", build, size_of(model), ours),
        row("SLEPc", setting_up, "", by_slepc),
        row("whole modes", setting_up + projecting, size, whole),
    ]


def _term(peer: EigenSolver, mu: np.ndarray) -> tuple[np.ndarray, sp.csr_array]:
    """The rows of the stiffness that some parameters reach, and its block on them."""
    K = peer.matrices(mu)[0]
    rows = np.flatnonzero(K.diagonal())
    return rows, K[rows][:, rows]


def _project(term: tuple[np.ndarray, sp.csr_array], functions: np.ndarray) -> np.ndarray:
    rows, block = term
    return functions[:, rows] @ (block @ functions[:, rows].T)


def _whole_modes(
    peer: EigenSolver, model: soc.ParametricModel, terms: list[Any], budget: float
) -> tuple[int, Callable[[np.ndarray], Spectrum]]:
    """From as many eigen-solves as fit in some seconds, cut at an energy error of 1%."""
    start, snapshots = time.perf_counter(), []
    for mu in draw(model, 1000)[1:]:
        snapshots.append(peer(mu)[:, None] ** -0.5 * peer.modes)
        if time.perf_counter() - start > budget:
            break
    basis = np.vstack(snapshots)
    energies, mixtures = np.linalg.eigh(basis @ (peer.K @ basis.T))
    is_kept = np.cumsum(energies) > 1e-4 * len(snapshots)
    basis = (mixtures[:, is_kept] / np.sqrt(energies[is_kept])).T @ basis
    small, M = np.array([_project(term, basis) for term in terms]), basis @ (peer.M @ basis.T)

    def spectrum(mu: np.ndarray) -> Spectrum:
        values, x = eigh(np.tensordot(mu, small, 1), M, subset_by_index=(0, MODES - 1))
        return values, ((small @ x) * x).sum(axis=1).T

    return len(basis), spectrum
