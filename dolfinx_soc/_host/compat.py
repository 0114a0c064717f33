"""Calls that differ between DOLFINx versions, or that reach below its Python layer."""

import copy
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.fem import petsc as fem_petsc
from dolfinx.mesh import Mesh, MeshTags
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering

from dolfinx_soc._support import options


def geometry_dofmap(mesh: Mesh) -> np.ndarray:
    """The geometry nodes of each cell, as (cell, node), with the vertices first."""
    geometry: Any = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def create_matrix(comm: MPI.Comm, form: fem.Form) -> PETSc.Mat:
    """DOLFINx's matrix for a bilinear form, on a communicator with the ranks of the mesh's."""
    pattern = fem.create_sparsity_pattern(form)
    pattern.finalize()
    with options.without_mat_type():
        matrix = cpp.la.petsc.create_matrix(comm, pattern, "aij")
    # Without this it is never freed: Python holds one reference too many, and PETSc may too.
    if matrix.getRefCount() == 2:
        matrix.decRef()
    ours = copy.copy(matrix)
    matrix.destroy()
    return ours


def integration_entities(source: ufl.Form, form: fem.Form, name: str) -> dict[int, np.ndarray]:
    """For each tag of a form's integrals of the type `name`, this rank's entities.

    The tag -1 stands for an integral over all entities. The arrays are those of
    `compiled_integrals`.
    """
    found = (x for x in compiled_integrals(source, form) if x[0].name == name)
    return {tag: entities for _, _, tag, _, entities in found}


def evaluate(
    expression: fem.Expression, mesh: Mesh, entities: np.ndarray, *dofs: int
) -> np.ndarray:
    """The values of a compiled expression, as (entity, point, component).

    The entities are cells, or rows of a cell and its local facet. An expression with an argument
    has one more axis, whose length `dofs` is the number of a cell's degrees of freedom.
    """
    shape = len(entities), len(expression.X()), expression.value_size, *dofs
    if not len(entities):
        return np.empty(shape)
    entities = np.ascontiguousarray(entities, np.int32)
    is_old = hasattr(expression, "argument_function_space")  # 0.9
    return expression.eval(mesh, entities.ravel() if is_old else entities).reshape(shape)


def compiled_integrals(
    source: ufl.Form, form: fem.Form
) -> Iterator[tuple[Any, int, int, Any, np.ndarray]]:
    """Yield (type, number within the type, tag, UFCx integral, entities) for each integral.

    The entities are this rank's, one in each row: a cell, a cell and its local entity, or for an
    interior facet two such pairs.
    """
    compiled = form._cpp_object
    ufcx = form.ufcx_form
    is_old = hasattr(compiled, "integral_ids")  # 0.9
    for kind in compiled.integral_types:
        first, last = (ufcx.form_integral_offsets[kind.value + i] for i in (0, 1))
        for number, i in enumerate(range(first, last)):
            tag = ufcx.form_integral_ids[i]
            if kind.name in ("vertex", "ridge"):  # which the compiled form does not give back
                entities = _low_entities(source, unwrap(form.mesh), kind, tag)
            else:
                entities = compiled.domains(kind, tag if is_old else number)
            width = {"cell": 1, "interior_facet": 4}.get(kind.name, 2)
            yield kind, number, tag, ufcx.form_integrals[i], entities.reshape(-1, width)


def _low_entities(source: ufl.Form, domain: Any, kind: Any, tag: int) -> np.ndarray:
    """The pairs of a cell and its local vertex or ridge that have a tag. The tag -1 takes all."""
    topology = domain.topology
    if tag < 0:
        dim = 0 if kind.name == "vertex" else topology.dim - 2
        owned = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
        return np.array(cpp.fem.compute_integration_domains(kind, topology, owned), np.int32)
    (data,) = source.subdomain_data().values()
    found = dict(fem.forms.get_integration_domains(kind, data[kind.name][0], [tag]))
    return np.array(found.get(tag, []), np.int32)


def cells_in(mesh: Mesh, domain: Any, entity_maps: Any) -> np.ndarray:
    """For each cell of a domain of integration, the same cell in a mesh, or -1."""
    if isinstance(entity_maps, Mapping):  # 0.9
        return next(cells for key, cells in entity_maps.items() if is_same_mesh(key, mesh))
    cell_map = domain.topology.index_map(domain.topology.dim)
    found = next(m for m in entity_maps if _links(m, mesh) and _links(m, domain))
    cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
    return found.sub_topology_to_topology(cells, unwrap(found).topology is domain.topology)


def is_mapped(mesh: Any, domain: Any, entity_maps: Any) -> bool:
    """Whether functions on `mesh` can be integrated over `domain`, with these entity maps."""
    if is_same_mesh(mesh, domain):
        return True
    if isinstance(entity_maps, Mapping):  # 0.9
        return any(is_same_mesh(key, mesh) for key in entity_maps)
    return any(_links(m, mesh) and _links(m, domain) for m in entity_maps or ())


def are_entity_maps(candidate: Any) -> bool:
    """Whether `candidate` has the type that this version of DOLFINx takes as `entity_maps`."""
    if not hasattr(cpp.mesh, "EntityMap"):  # 0.9
        return isinstance(candidate, Mapping)
    return isinstance(candidate, list | tuple) and all(
        isinstance(unwrap(entry), cpp.mesh.EntityMap) for entry in candidate
    )


def _links(entity_map: Any, mesh: Any) -> bool:
    """Whether a mesh is at either end of an entity map."""
    ends = unwrap(entity_map).topology, unwrap(entity_map).sub_topology
    return any(end is unwrap(mesh).topology for end in ends)


def linear_problem_arguments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that are not None, and that this version's ``LinearProblem`` takes."""
    known = inspect.signature(fem_petsc.LinearProblem.__init__).parameters
    return {key: value for key, value in arguments.items() if key in known and value is not None}


def forget_stale_options(problem: Any) -> None:
    """Drop the options of an earlier ``LinearProblem`` that had this one's address.

    DOLFINx 0.9 makes the address its prefix, and leaves the options set. An address may recur on
    one rank alone, which would then set up another solver than the others do.
    """
    database = PETSc.Options(f"dolfinx_solve_{id(problem)}")
    for key in database.getAll():
        database.delValue(key)


def data_of(form: fem.Form, V: fem.FunctionSpace) -> list[np.ndarray]:
    """The arrays that a compiled form's matrix on `V` depends on: coefficients and coordinates."""
    meshes = [V.mesh] if is_same_mesh(form.mesh, V.mesh) else [V.mesh, form.mesh]
    return [*coefficients_of(form), *(mesh.geometry.x for mesh in meshes)]


def coefficients_of(form: fem.Form) -> list[np.ndarray]:
    """The values of a compiled form's constants and functions."""
    compiled = form._cpp_object
    return [cpp.fem.pack_constants(compiled), *(f.x.array for f in compiled.coefficients)]


def constrained_dofs(bc: fem.DirichletBC) -> np.ndarray:
    """The local, unrolled degrees of freedom that a condition fixes."""
    return bc._cpp_object.dof_indices()[0]


def constrains(bc: fem.DirichletBC, V: fem.FunctionSpace) -> bool:
    """Whether a condition is set on `V` or on one of its components."""
    return V._cpp_object.contains(unwrap(bc.function_space))


def is_same_space(first: Any, second: Any) -> bool:
    """Whether two spaces are on one mesh, with one element and one numbering."""
    first = unwrap(first)
    second = unwrap(second)
    return first is second or (
        first.mesh is second.mesh
        and first.element == second.element
        and np.array_equal(first.dofmap.map(), second.dofmap.map())
    )


def is_same_mesh(first: Mesh, second: Mesh) -> bool:
    """Whether two wrappers hold one mesh."""
    return unwrap(first) is unwrap(second)


def tags_belong_to(tags: MeshTags, mesh: Mesh) -> bool:
    """Whether the tags mark entities of this mesh."""
    return unwrap(tags.topology) is unwrap(mesh.topology)


def unwrap(wrapper: Any) -> Any:
    """The C++ object behind one of DOLFINx's Python objects, or the object itself if it is one."""
    return getattr(wrapper, "_cpp_object", wrapper)


def with_facet_tables(expression: Any, mesh: Mesh) -> Any:
    """An expression with the reference facets' geometry written out, which FFCx 0.9 fails to do."""
    domain = mesh.ufl_domain()
    cell = mesh.basix_cell()
    lowered = apply_geometry_lowering(expression, (classes.Jacobian,))
    if not extract_type(lowered, classes.CellFacetJacobian):
        return expression
    normal = classes.ReferenceNormal(domain)
    facets = basix.cell.facet_outward_normals(cell), basix.cell.facet_jacobians(cell)
    jacobians = [
        ufl.conditional(ufl.dot(normal, ufl.as_vector(own.tolist())) > 0.9, 1, 0)
        * ufl.as_matrix(jacobian.tolist())
        for own, jacobian in zip(*facets, strict=True)
    ]
    volume = basix.cell.facet_reference_volumes(cell)[0]
    tables = {
        classes.CellFacetJacobian(domain): sum(jacobians[1:], jacobians[0]),
        classes.ReferenceFacetVolume(domain): ufl.as_ufl(float(volume)),
    }
    return ufl.replace(lowered, tables)
