"""A stand-in for DOLFINx's ``LinearProblem``."""

from collections.abc import Mapping, Sequence
from functools import partial
from inspect import signature
from itertools import count
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc

from dolfinx_soc._api.compressed_operator import CompressedOperator, state_of
from dolfinx_soc._api.entry_points import compress
from dolfinx_soc._fine import AssembledSystem, Load, num_arguments, values_of
from dolfinx_soc._host import Compiler, compat, inspection
from dolfinx_soc._policy import DEFAULT_RTOL, RepeatedSolves, SolveError
from dolfinx_soc._solvers import PROMISED
from dolfinx_soc._support import Report, agreed, check, collective_method, collective_on, petsc
from dolfinx_soc._support import options as database

#: Each problem has its own default prefix, since DOLFINx leaves `petsc_options` in the database.
_numbers = count()


class LinearProblem(fem_petsc.LinearProblem):
    """DOLFINx's ``LinearProblem``, which picks its own solver for a definite form.

    It assembles and factors only when a coefficient, the mesh or `bcs` has changed. It compresses
    only where that pays, or where `operator`, ``rtol=None`` or an argument of `compress` asks for
    it. Any other form is solved with the `petsc_options`. Every call is collective.

    Args:
        a: A bilinear form, or blocks of them.
        L: Its linear form, or any load that `CompressedOperator.solve` takes.
        bcs: Dirichlet conditions. Each solve reads them anew, from the attribute of this name.
        u: The function to write the solution into.
        petsc_options: The solver for a form that is not symmetric and positive definite. For one
            that is, a ``ksp_rtol`` replaces `rtol`, but beside ``preonly`` it only tightens it.
        form_compiler_options: As for DOLFINx's class.
        jit_options: As for DOLFINx's class.
        rtol: The relative error against the fine solution, as far as rounding allows. None gives
            the 1% of `CompressedOperator.solve`, which is enough for displacements but not for
            stresses.
        petsc_options_prefix: As for DOLFINx's class, but it may be left out.
        P: As for DOLFINx's class.
        kind: As for DOLFINx's class.
        entity_maps: As for DOLFINx's class.
        **options: Any other argument of `compress`.

    Example:
        >>> problem = soc.LinearProblem(a, L, bcs=bcs)
        >>> at_probe(problem.solve())
        0.5
    """

    @collective_on("a", "u")
    def __init__(
        self,
        a: ufl.Form | Sequence[Sequence[ufl.Form]],
        L: Load | Sequence[ufl.Form],
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | Sequence[fem.Function] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        *,
        rtol: float | None = DEFAULT_RTOL,
        petsc_options_prefix: str | None = None,
        P: ufl.Form | Sequence[Sequence[ufl.Form]] | None = None,
        kind: str | Sequence[Sequence[str]] | None = None,
        entity_maps: Any = None,
        **options: Any,
    ):
        self._comm = check.communicator(a, u)
        if "mpc" in options:
            raise TypeError(inspection.MULTI_POINT)
        signature(compress).bind(a, **options)
        check.instance("petsc_options", petsc_options, (Mapping, type(None)), "a dict")
        self._options = {key.lstrip("-"): value for key, value in (petsc_options or {}).items()}
        rtol = _tolerance(rtol, self._options)
        compiler = Compiler(entity_maps, form_compiler_options, jit_options)
        self._compress = compress_with = partial(compress, a, **compiler._asdict(), **options)
        self._repeated: RepeatedSolves | None = None
        self._operator: CompressedOperator | None = None
        prefix = petsc_options_prefix or f"soc_problem{next(_numbers)}_"
        arguments = {"bcs": bcs, "u": u, "P": P, "kind": kind, "petsc_options_prefix": prefix}
        compat.forget_stale_options(self)
        V = _plain_space(a, u)
        if V is None:
            if options:
                self._compress(bcs=bcs)  # which says why it cannot
            arguments |= compiler._asdict() | {"petsc_options": self._options}
            super().__init__(a, L, **compat.linear_problem_arguments(arguments))
            return

        with agreed(V.mesh.comm):
            conditions = inspection.conditions_on(V, bcs)
            _require_forms(V, a, L, compiler)
        is_form = isinstance(L, ufl.Form | fem.Form) and not inspection.is_zero(L)
        is_form = is_form and num_arguments(L) == 1
        self._load: Any = compiler(L) if is_form else L
        zero = fem.Constant(V.mesh, np.zeros(V.value_shape))
        shown = self._load if is_form else compiler(ufl.inner(zero, ufl.TestFunction(V)) * ufl.dx)
        arguments |= {
            "bcs": bcs if isinstance(bcs, Sequence) else list(conditions),
            "u": fem.Function(V) if u is None else u,
            "P": P and compiler(P),
        }
        with database.without_mat_type():
            super().__init__(compiler(a), shown, **compat.linear_problem_arguments(arguments))
        self._prefix = prefix
        self.solver.setOptionsPrefix(prefix)
        self._options_are_set = False
        try:
            with database.overriding(prefix, self._options):
                self._set_options()
        except PETSc.Error as error:
            # A definite form does not need them. Any other raises this again when it is solved.
            # As text, or a log's record would keep this object alive on rank 0 alone.
            Report(self._comm).warning("PETSc refuses the `petsc_options`: %s", str(error))
        # Our solvers need compressed rows. A matrix of another kind is assembled beside those.
        is_plain = self.A.getType() in ("seqaij", "mpiaij")
        matrix = self.A if is_plain else compat.create_matrix(petsc.lasting(V.mesh.comm), self.a)
        self._system = AssembledSystem(V, self.a, matrix, self.b, compiler)
        is_periodic = bool(np.size(options.get("periodic", ())))
        self._repeated = RepeatedSolves(
            a,
            self._system,
            rtol,
            lambda conditions: state_of(compress_with(bcs=conditions)),  # no cycle through `self`
            is_basis_wanted=rtol is None or bool(options),
            is_basis_needed=is_periodic or options.get("shift") is not None,
        )

    def __del__(self) -> None:
        if repeated := getattr(self, "_repeated", None):
            repeated.release()
        if hasattr(self, "_solver"):  # unless an argument was refused
            super().__del__()

    @property
    @collective_method
    def operator(self) -> CompressedOperator:
        """The compressed operator, for the present coefficients and conditions."""
        if self._repeated is None:
            return self._compress(bcs=self.bcs)
        self._follow(self._repeated)
        state = self._repeated.operator()
        self._operator = self._operator or CompressedOperator(state)
        return self._operator

    @collective_method
    def solve(self) -> Any:
        """Solve with the present coefficients and conditions, and return `u`.

        Raises:
            RuntimeError: If the solver fails, or there is no solution.

        Example:
            >>> problem = soc.LinearProblem(a, L, bcs=bcs)
            >>> for k.value in (1.0, 2.0):
            ...     print(at_probe(problem.solve()))
            0.5
            0.25
        """
        if self._repeated is None:
            super().solve()
            self._require_solved()
            return self.u
        self._follow(self._repeated)
        load = self._system.assemble_load(self._load)
        has_null_space = bool(self.A.getNullSpace())
        if solution := self._repeated.solve_if_definite(load, has_null_space, self._is_direct()):
            self._write(solution.x)
            self.solver.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
            self.solver.setIterationNumber(solution.num_steps)
        else:
            self._solve_with_options()
        return self.u

    def _follow(self, repeated: RepeatedSolves) -> None:
        """Check `u` and `bcs`, and bring the matrices up to date with the form."""
        system = self._system
        with agreed(system.comm):
            values_of(system, self.u, "u", must_be_finite=False)
            bcs = inspection.conditions_on(system.V, self.bcs)
        version = system.version
        repeated.follow(bcs)
        if not repeated.has_operator:
            self._operator = None
        if system.matrix is not self.A and system.version != version:
            _assemble(self.A, self.a, bcs)

    def _solve_with_options(self) -> None:
        """Solve with DOLFINx's own KSP, as the `petsc_options` set it up."""
        if (P := getattr(self, "P_mat", None)) is not None:
            _assemble(P, self.preconditioner, self.bcs)
        with database.overriding(self._prefix, self._options):
            self._set_options()
            self.solver.solve(self.b, self._x)
        self._require_solved()
        self._write(self._x.array_r.copy())

    def _set_options(self) -> None:
        """Set up the KSP from the options database, unless that is done."""
        if not self._options_are_set:
            self.solver.setFromOptions()
            self._options_are_set = True

    def _write(self, values: np.ndarray) -> None:
        """Write a solution's owned values into `u` and into DOLFINx's vector, with the ghosts."""
        u: Any = self.u
        u.x.array[: len(values)] = values
        u.x.scatter_forward()
        with self._x.localForm() as local:
            local.array_w[:] = u.x.array

    def _is_direct(self) -> bool:
        return self.solver.getType() == "preonly" and self.solver.pc.getType() in ("lu", "cholesky")

    def _require_solved(self) -> None:
        """Raise `SolveError` if the KSP has failed, or a direct solve has left a residual."""
        cure = (
            "If the form is meant to be definite, check that its coefficients are positive and "
            "that a boundary condition holds every part. If not, choose other `petsc_options`, "
            "such as an LU factor from MUMPS."
        )
        reason = self.solver.getConvergedReason()
        if reason < 0 or not np.isfinite(self._x.norm()):
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
            outcome = names[reason] if reason < 0 else "a solution that is not finite"
            raise SolveError(f"The solver did not converge: PETSc gives {outcome}. {cure}")
        if self._is_direct() and not self.A.getNullSpace() and not getattr(self, "P_mat", None):
            with petsc.destroying(residual := self.b.duplicate()):
                self.A.mult(self._x, residual)
                residual.axpy(-1, self.b)
                if residual.norm() > PROMISED * self.b.norm():
                    raise SolveError(f"The form is singular: no solution fits this load. {cure}")


def _assemble(matrix: PETSc.Mat, form: Any, bcs: Any) -> None:
    """Assemble a form anew into a matrix, with its Dirichlet conditions."""
    matrix.zeroEntries()
    fem_petsc.assemble_matrix(matrix, form, bcs=list(bcs))  # type: ignore[arg-type]
    matrix.assemble()


def _tolerance(rtol: float | None, options: Mapping[str, Any]) -> float | None:
    """The relative error to aim for, from `rtol` and any ``ksp_rtol`` among the options."""
    rtol = None if rtol is None else check.tolerance("rtol", rtol)
    if "ksp_rtol" not in options:
        return rtol
    given = max(float(options["ksp_rtol"]), 1e-15)
    if options.get("ksp_type") == "preonly":  # for which PETSc ignores it
        given = min(given, rtol or DEFAULT_RTOL)
    return check.tolerance("ksp_rtol", given)


def _plain_space(a: Any, u: Any) -> fem.FunctionSpace | None:
    """The space of a form with one real square matrix in double precision, or else None."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        return None
    if isinstance(a, fem.Form) and isinstance(u, fem.Function):
        spaces = [u.function_space, *a.function_spaces]
    elif isinstance(a, ufl.Form) and all(v.part() is None for v in a.arguments()):
        if len(a.arguments()) != 2:
            inspection.space_of(a, None)  # which refuses it
        spaces = [v.ufl_function_space() for v in a.arguments()]
    else:
        return None
    return spaces[0] if all(compat.is_same_space(spaces[0], V) for V in spaces) else None


def _require_forms(V: fem.FunctionSpace, a: Any, L: Any, compiler: Compiler) -> None:
    """Refuse a bilinear form or a load that is not on the space V."""
    compiler.require_valid()
    inspection.require_form_on(V, a, "form", compiler.entity_maps)
    if isinstance(L, ufl.Form) and not L.empty() and num_arguments(L) == 1:
        inspection.require_form_on(V, L, "load", compiler.entity_maps)
