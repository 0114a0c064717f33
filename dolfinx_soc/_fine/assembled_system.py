"""DOLFINx's own matrix and vector of a linear problem, assembled only where they have changed."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc

from dolfinx_soc._fine.assembly import require_finite_matrix
from dolfinx_soc._fine.dirichlet import Lifting, are_same, fixed_mask, require_finite_values
from dolfinx_soc._fine.loads import Load, assemble_on_dofs, require_unlifted
from dolfinx_soc._fine.saved_arrays import SavedArrays
from dolfinx_soc._host import Compiler, compat
from dolfinx_soc._support import allreduce, anywhere, dot, petsc

#: Below this share of a diagonal entry, a difference between two sums over its row is rounding.
_ROUNDING = 1e-10


class AssembledSystem:
    """Ax = b on the degrees of freedom, with rows of the identity for Dirichlet conditions.

    Args:
        V: The space.
        a: The compiled form.
        matrix: The matrix that A is assembled into.
        vector: The vector that b is assembled into.
        compiler: The compiler of the loads.

    Attributes:
        fixed: The owned degrees of freedom that have Dirichlet values.
        version: The number of times that A has been assembled.
        lifting: The lifting of the present Dirichlet values. Its load is zero on the fixed rows.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        a: fem.Form,
        matrix: PETSc.Mat,
        vector: PETSc.Vec,
        compiler: Compiler,
    ):
        self.V = V
        self.comm = V.mesh.comm
        self.compiler = compiler
        self.num_dofs = vector.getLocalSize()
        self.matrix = matrix
        self.fixed = np.empty(0, dtype=int)
        self.version = 0
        self.lifting = Lifting()
        self._a = a
        self._vector = vector
        self._bcs: tuple[fem.DirichletBC, ...] = ()
        self._assembled: tuple[SavedArrays, int] | None = None
        self._lifted: tuple[SavedArrays, int] | None = None

    def follow(self, bcs: tuple[fem.DirichletBC, ...]) -> bool:
        """Bring A up to date for some conditions, and return whether the fixed rows changed."""
        is_other = False
        if anywhere(self.comm, not are_same(bcs, self._bcs)):
            fixed = np.flatnonzero(fixed_mask(self.V, bcs))
            is_other = anywhere(self.comm, not np.array_equal(fixed, self.fixed))
            self._bcs = bcs
            self.fixed = fixed
        data = compat.data_of(self._a, self.V)
        is_current = (
            not is_other
            and self._assembled is not None
            and self._assembled[1] == self.matrix.stateGet()  # or the user has edited it
            and not self._assembled[0].differs_from(*data)
        )
        if anywhere(self.comm, not is_current):
            self._assembled = None
            self.matrix.zeroEntries()
            fem_petsc.assemble_matrix(self.matrix, self._a, bcs=list(bcs))  # type: ignore[arg-type]
            self.matrix.assemble()
            self._assembled = SavedArrays(*data), self.matrix.stateGet()
            self.version += 1
            for name in ("may_be_definite", "has_mass_term", "_diagonal"):
                vars(self).pop(name, None)
        return is_other

    def assemble_load(self, L: Load) -> np.ndarray:
        """Bring b and the lifting up to date. Returns the load alone, zero on the fixed rows."""
        self._follow_values()
        values = self.lifting.values
        assert values is not None
        load = assemble_on_dofs(self, L).copy()
        require_unlifted(self, L, load, values)
        load[self.fixed] = 0
        self._vector.array_w[:] = load + self.lifting.load + values
        return load

    @cached_property
    def may_be_definite(self) -> bool:
        """Whether A has a positive diagonal, and is symmetric on a random vector."""
        diagonal = self._diagonal
        root = np.sqrt(np.abs(diagonal))
        x = self._noise / np.where(root > 0, root, 1)
        product = petsc.multiply(self.matrix, x)
        difference = np.abs(product - petsc.multiply(self.matrix, x, transpose=True))
        is_fine = (diagonal > 0) & (difference <= _ROUNDING * (root + np.abs(product)))
        if not anywhere(self.comm, not is_fine.all()):
            return True
        require_finite_matrix(self.comm, product)
        return False

    @cached_property
    def has_mass_term(self) -> bool:
        """Whether a constant has energy in most rows, as in a step M + τK of a time loop."""
        is_free = np.ones(self.num_dofs)
        is_free[self.fixed] = 0
        has_mass = petsc.multiply(self.matrix, is_free) > _ROUNDING * self._diagonal
        return bool(allreduce(self.comm, is_free @ np.where(has_mass, 1, -1)) > 0)

    @cached_property
    def _diagonal(self) -> np.ndarray:
        return petsc.diagonal(self.matrix)

    @cached_property
    def _noise(self) -> np.ndarray:
        return np.random.default_rng(self.comm.rank).uniform(-1, 1, self.num_dofs)

    @cached_property
    def _work(self) -> la.Vector:
        return la.vector(self.V.dofmap.index_map, self.V.dofmap.index_map_bs)

    def _follow_values(self) -> None:
        """Make `lifting` anew if the Dirichlet values or A have changed."""
        work = self._work.array
        work[:] = 0
        for bc in self._bcs:
            bc.set(work)
        lifted = self._lifted
        is_current = lifted and lifted[1] == self.version and not lifted[0].differs_from(work)
        if not anywhere(self.comm, not is_current):
            return
        require_finite_values(self.comm, work)
        self._lifted = SavedArrays(work), self.version
        values = work[: self.num_dofs].copy()
        if not anywhere(self.comm, values.any()):
            self.lifting = Lifting(values)
            return
        work[:] = 0
        fem.apply_lifting(work, [self._a], [list(self._bcs)])
        self._work.scatter_reverse(la.InsertMode.add)
        load = work[: self.num_dofs].copy()
        energy = -dot(self.comm, values, load)
        load[self.fixed] = 0
        self.lifting = Lifting(values, load, energy)
