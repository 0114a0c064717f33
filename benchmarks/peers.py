"""MUMPS and GAMG, each with the best of several settings."""

import itertools
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401 (before PETSc)
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import apply_lifting, assemble_matrix, assemble_vector, set_bc

from cases import Case, comm, common, timed

#: By the dimension. Minimum degree is far behind in 3D.
ORDERINGS = {2: {"AMD": 0, "AMF": 2, "PORD": 4, "METIS": 5}, 3: {"PORD": 4, "automatic": 7}}
GAMG = {
    "default": {},
    "threshold 0.02": {"pc_gamg_threshold": 0.02},
    "no aggressive coarsening": {"pc_gamg_aggressive_coarsening": 0},
    "threshold 0.02, SOR": {
        "pc_gamg_threshold": 0.02,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    },
}
MOST_STEPS = 1500


class Timing(NamedTuple):
    """One solver's costs in seconds, without assembly."""

    name: str
    set_up: float
    per_load: float
    steps: int = 0


class System:
    """A case's matrix and load, as DOLFINx assembles them."""

    def __init__(self, case: Case):
        self.case = case
        self.assembly, self.A = timed(self._assemble, 2)
        self.b = assemble_vector(fem.form(case.L))
        apply_lifting(self.b, [fem.form(case.a)], [case.bcs])
        self.b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        set_bc(self.b, case.bcs)
        self.x = self.b.duplicate()

    def mumps(self) -> tuple[Timing, PETSc.KSP]:
        """The ordering with the least time for set-up and ten loads, and its solver."""
        best: Any = None
        for name, number in ORDERINGS[self.case.V.mesh.topology.dim].items():
            settings = common.MUMPS | {"mat_mumps_icntl_7": number, "mat_mumps_icntl_14": 100}
            set_up, solver = timed(lambda settings=settings: self._solver(settings))
            per_load, _ = timed(lambda solver=solver: solver.solve(self.b, self.x), 5)
            if best is None or set_up + 10 * per_load < best[0].set_up + 10 * best[0].per_load:
                best = Timing(f"MUMPS ({name})", set_up, per_load), solver
        return best

    def gamg(self, error: float, reference: fem.Function) -> Timing:
        """The fastest options, stopped at the very step where it reaches an energy error."""
        exact = reference.x.petsc_vec
        limit, results = error**2 * exact.dot(self.A @ exact), []
        limit *= max(1e-7 / error, 1) ** 2  # the reference is no better
        self._set_near_null_space()

        def has_arrived(solver: PETSc.KSP, step: int, _: float) -> int:
            e = self.x - exact
            return PETSc.KSP.ConvergedReason.CONVERGED_RTOL if e.dot(self.A @ e) < limit else 0

        for name, extra in GAMG.items():
            settings = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-30} | extra
            set_up, solver = timed(lambda settings=settings: self._solver(settings))
            solver.setTolerances(max_it=min([MOST_STEPS, *(3 * r.steps for r in results)]))
            solver.setConvergenceTest(has_arrived)
            solver.solve(self.b, self.x)
            steps, arrived = solver.getIterationNumber(), solver.getConvergedReason() > 0
            if arrived:
                solver.setConvergenceTest(None)
                solver.setTolerances(max_it=steps)
                per_load, _ = timed(lambda s=solver: s.solve(self.b, self.x), 1 + (steps < 100))
                results.append(Timing(f"GAMG ({name})", set_up, per_load, steps))
            solver.destroy()
        failed = Timing("GAMG", np.nan, np.inf, MOST_STEPS)
        return min(results, key=lambda r: r.set_up + 10 * r.per_load, default=failed)

    def _assemble(self) -> PETSc.Mat:
        A = assemble_matrix(fem.form(self.case.a), bcs=self.case.bcs)
        A.assemble()
        A.setOption(PETSc.Mat.Option.SPD, True)
        return A

    def _solver(self, settings: dict[str, Any]) -> PETSc.KSP:
        solver, database = PETSc.KSP().create(comm), PETSc.Options("peer_")
        for key, value in settings.items():
            database[key] = value
        solver.setOptionsPrefix("peer_")
        solver.setOperators(self.A)
        solver.setFromOptions()
        solver.setUp()
        for key in settings:
            del database[key]
        return solver

    def _set_near_null_space(self) -> None:
        """Linear functions for a plate, and rigid motions for elasticity."""
        V, dim = self.case.V, self.case.V.mesh.geometry.dim
        x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :dim]
        if V.dofmap.bs > 1:
            axes = np.eye(dim)
            fields = [axis + 0 * x for axis in axes] + [
                np.outer(x[:, i], axes[j]) - np.outer(x[:, j], axes[i])
                for i, j in itertools.combinations(range(dim), 2)
            ]
        elif V.ufl_element().degree > 1:
            fields = [np.ones(len(x)), *x.T]
        else:
            return
        vectors = [self.A.createVecRight() for _ in fields]
        for i, values in enumerate(fields):
            vectors[i].array[:] = values.ravel()
            for earlier in vectors[:i]:
                vectors[i].axpy(-vectors[i].dot(earlier), earlier)
            vectors[i].normalize()
        self.A.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=comm))
