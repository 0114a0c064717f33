"""Everything that differs between DOLFINx versions, or reaches below its Python layer."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import cpp, fem
from dolfinx.mesh import Mesh, MeshTags


def geometry_dofmap(mesh: Mesh) -> np.ndarray:
    """The geometry nodes of each cell, vertices first."""
    geometry: Any = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def create_matrix(comm: MPI.Comm, form: fem.Form) -> PETSc.Mat:
    """DOLFINx's matrix for a bilinear form, on a communicator with the ranks of the mesh's."""
    pattern = fem.create_sparsity_pattern(form)
    pattern.finalize()
    return cpp.la.petsc.create_matrix(comm, pattern, "aij")


def constrained_dofs(bc: fem.DirichletBC) -> np.ndarray:
    """The local, unrolled degrees of freedom that a condition fixes."""
    return bc._cpp_object.dof_indices()[0]


def constrains(bc: fem.DirichletBC, V: fem.FunctionSpace) -> bool:
    """Whether a condition is set on `V` or on one of its components."""
    return V._cpp_object.contains(_native(bc.function_space))


def is_same_space(first: Any, second: Any) -> bool:
    """Whether two spaces are on one mesh, with one element and one numbering."""
    first, second = _native(first), _native(second)
    return first is second or (
        first.mesh is second.mesh
        and first.element == second.element
        and np.array_equal(first.dofmap.map(), second.dofmap.map())
    )


def is_same_mesh(first: Mesh, second: Mesh) -> bool:
    """Whether two wrappers hold one mesh."""
    return _native(first) is _native(second)


def tags_belong_to(tags: MeshTags, mesh: Mesh) -> bool:
    """Whether the tags mark entities of this mesh."""
    return _native(tags.topology) is _native(mesh.topology)


def _native(wrapper: Any) -> Any:
    return getattr(wrapper, "_cpp_object", wrapper)
