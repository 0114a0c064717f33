"""MUMPS, GAMG and BoomerAMG, each with the best of several settings."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401 (before PETSc)
from petsc4py import PETSc

import numpy as np
import ufl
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
HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre")
BOOMERAMG = {
    "pc_type": "hypre" if HAS_HYPRE else "gamg",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_strong_threshold": 0.5,
    "pc_hypre_boomeramg_agg_nl": 1,
}
_ONE_SWEEP = {
    "pc_hypre_boomeramg_no_CF": True,
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
}
GAMGS = {f"GAMG ({name})": {"pc_type": "gamg"} | extra for name, extra in GAMG.items()}
BOOMERAMGS = {
    "BoomerAMG (default)": {"pc_type": "hypre"},
    "BoomerAMG (HMIS)": BOOMERAMG | _ONE_SWEEP | {"pc_hypre_boomeramg_agg_nl": 0},
    "BoomerAMG (aggressive)": BOOMERAMG | _ONE_SWEEP,
    "BoomerAMG (aggressive, threshold 0.7)": BOOMERAMG
    | _ONE_SWEEP
    | {"pc_hypre_boomeramg_strong_threshold": 0.7},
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
        self.assembly, self.A = timed(lambda: matrix_of(case.a, case.bcs), 2)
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
            set_up, solver = timed(lambda settings=settings: solver_with(self.A, settings))
            per_load, _ = timed(lambda solver=solver: solver.solve(self.b, self.x), 5)
            if best is None or set_up + 10 * per_load < best[0].set_up + 10 * best[0].per_load:
                best = Timing(f"MUMPS ({name})", set_up, per_load), solver
        return best

    def multigrid(self, error: float, reference: fem.Function, choices: dict[str, Any]) -> Timing:
        """The fastest options, stopped at the very step where it reaches an energy error."""
        exact = reference.x.petsc_vec
        limit, results = error**2 * exact.dot(self.A @ exact), []
        limit *= max(1e-7 / error, 1) ** 2  # the reference is no better
        set_near_null_space(self.A, self.case.V)

        def has_arrived(solver: PETSc.KSP, step: int, _: float) -> int:
            e = self.x - exact
            return PETSc.KSP.ConvergedReason.CONVERGED_RTOL if e.dot(self.A @ e) < limit else 0

        for name, choice in choices.items():
            settings = choice | {"ksp_type": "cg", "ksp_rtol": 1e-30}
            set_up, solver = timed(lambda settings=settings: solver_with(self.A, settings))
            solver.setTolerances(max_it=min([MOST_STEPS, *(3 * r.steps for r in results)]))
            solver.setConvergenceTest(has_arrived)
            solver.solve(self.b, self.x)
            steps, arrived = solver.getIterationNumber(), solver.getConvergedReason() > 0
            if arrived:
                solver.setConvergenceTest(None)
                solver.setTolerances(max_it=steps)
                per_load, _ = timed(lambda s=solver: s.solve(self.b, self.x), 1 + (steps < 100))
                results.append(Timing(name, set_up, per_load, steps))
            solver.destroy()
        failed = Timing(name.partition(" ")[0], np.nan, np.inf, MOST_STEPS)
        return min(results, key=lambda r: r.set_up + 10 * r.per_load, default=failed)

    def all_peers(self, error: float, reference: fem.Function) -> list[Timing]:
        """MUMPS, and each multigrid that this PETSc has."""
        kinds = [GAMGS, BOOMERAMGS] if HAS_HYPRE else [GAMGS]
        return [self.mumps()[0], *(self.multigrid(error, reference, kind) for kind in kinds)]


def matrix_of(
    form: ufl.Form, bcs: Sequence[fem.DirichletBC] = (), diagonal: float = 1
) -> PETSc.Mat:
    """A form's matrix as DOLFINx assembles it, marked as positive definite."""
    A = assemble_matrix(fem.form(form), list(bcs), diagonal)
    A.assemble()
    A.setOption(PETSc.Mat.Option.SPD, True)
    return A


def solver_with(A: PETSc.Mat, settings: dict[str, Any]) -> PETSc.KSP:
    """A solver that has been set up."""
    solver, database = PETSc.KSP().create(comm), PETSc.Options("peer_")
    for key, value in settings.items():
        database[key] = value
    solver.setOptionsPrefix("peer_")
    solver.setOperators(A)
    solver.setFromOptions()
    solver.setUp()
    for key in settings:
        del database[key]
    return solver


def multigrid_settings(V: fem.FunctionSpace) -> dict[str, Any]:
    """Those that define a *multigrid solve*."""
    is_scalar = V.dofmap.bs == 1 and HAS_HYPRE
    return (BOOMERAMG if is_scalar else {"pc_type": "gamg"}) | {"ksp_type": "cg", "ksp_rtol": 1e-8}


def set_near_null_space(A: PETSc.Mat, V: fem.FunctionSpace) -> None:
    """Linear functions for a plate, and rigid motions for elasticity."""
    dim = V.mesh.geometry.dim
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
    vectors = [A.createVecRight() for _ in fields]
    for i, values in enumerate(fields):
        vectors[i].array[:] = values.ravel()
        for earlier in vectors[:i]:
            vectors[i].axpy(-vectors[i].dot(earlier), earlier)
        vectors[i].normalize()
    A.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=comm))
