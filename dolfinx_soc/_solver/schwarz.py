"""The fine level of the two-level preconditioner: exact solves on overlapping coarse cells."""

from petsc4py import PETSc

import numpy as np

from dolfinx_soc._fine import Unknowns
from dolfinx_soc._support import anywhere, not_definite, petsc

#: Rings of unknowns around each closed coarse cell.
_OVERLAP = 2
#: From this many unknowns in a cell (fewer in 3D), MUMPS factors faster than PETSc does.
_LARGE = {1: np.inf, 2: 3000, 3: 200}


class Schwarz:
    """PETSc's additive Schwarz method, with one subdomain per coarse cell."""

    def __init__(self, matrix: PETSc.Mat, unknowns: Unknowns):
        closures = [closure.unknowns for closure in unknowns.closures.values()] or [np.empty(0)]
        domains = [petsc.index_set(np.sort(closure)) for closure in closures]
        is_large = np.diff(unknowns.offsets).mean() > _LARGE[unknowns.V.mesh.topology.dim]
        settings = {"sub_ksp_type": "preonly", "sub_pc_type": "cholesky"}
        if is_large and unknowns.partition.num_cells >= unknowns.comm.size:
            settings["sub_pc_factor_mat_solver_type"] = "mumps"
        else:
            settings["sub_pc_factor_mat_ordering_type"] = "nd"
            settings["sub_pc_factor_zeropivot"] = "1e-300"  # PETSc's own is absolute, in our units
        self._comm, self._pc = unknowns.comm, PETSc.PC().create(matrix.comm)
        with petsc.destroying(*domains), petsc.options(settings) as prefix:
            self._pc.setOptionsPrefix(prefix)
            self._pc.setOperators(matrix)
            self._pc.setType("asm")
            self._pc.setASMType(PETSc.PC.ASMType.BASIC)
            self._pc.setASMLocalSubdomains(len(domains), domains)
            self._pc.setASMOverlap(_OVERLAP)
            self._pc.setFromOptions()
            self._pc.setUp()
            self._pc.setUpOnBlocks()
        if anywhere(self._comm, self._pc.getFailedReason() != 0):
            raise not_definite()

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """The sum of the local solutions."""
        return petsc.solve(self._pc, residual)
