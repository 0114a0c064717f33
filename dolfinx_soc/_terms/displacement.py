"""A mesh that a displacement d moves: by hand for assembly, and in symbols for integrands.

With F = I + ∇d, a gradient on the moved mesh is ∇w F⁻¹, a volume grows by det F, and a facet by
det F |F⁻ᵀn| (Nanson's formula).
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import extract_arguments
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_soc._host import Compiler, compat, geometry
from dolfinx_soc._support import check

#: What `apply_geometry_lowering` leaves of a cell's shape, as rows of vectors.
_ROWS_OF_VECTORS = classes.CellVertices, classes.CellEdgeVectors, classes.FacetEdgeVectors


def require_displacement(displacement: Any, mesh: Mesh) -> None:
    """Refuse anything but a vector field on a mesh. Call it inside `agreed`."""
    check.instance("displacement", displacement, classes.Expr, "a Function or a UFL expression")
    shape = (mesh.geometry.dim,)
    if displacement.ufl_shape != shape or extract_arguments(displacement):
        raise ValueError(
            f"`displacement` must have the shape {shape} of the mesh's coordinates, and no trial "
            f"or test function. Its shape is {displacement.ufl_shape}."
        )
    if set(ufl.domain.extract_domains(displacement)) != {mesh.ufl_domain()}:
        raise ValueError(
            "`displacement` is from another mesh. Make it on that of the form's space."
        )


class Displacement:
    """Moves a mesh's nodes by the present values of an expression. Making it is collective."""

    def __init__(self, expression: Any, mesh: Mesh, compiler: Compiler):
        self.expression = expression
        self._mesh = mesh
        self._nodes = compat.geometry_dofmap(mesh)
        self._cells = np.arange(len(self._nodes), dtype=np.int32)
        # The first cell of each node moves it.
        self._used, firsts = np.unique(self._nodes, return_index=True)
        cells, corners = np.divmod(firsts, self._nodes.shape[1])
        self._first_cells, rows = np.unique(cells, return_inverse=True)
        self._rows = rows * self._nodes.shape[1] + corners
        points = geometry.coordinate_element(mesh).points
        self._at_nodes = compiler.expression(expression, points, mesh)
        # A simplex with straight sides has one Jacobian.
        is_affine = len(points) == len(basix.geometry(mesh.basix_cell())) == mesh.topology.dim + 1
        self._jacobians = compiler.expression(
            classes.Jacobian(mesh), points[: 1 if is_affine else None], mesh
        )

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Move the mesh for a while."""
        mesh = self._mesh
        dim = mesh.geometry.dim
        shifts = compat.evaluate(self._at_nodes, mesh, self._first_cells).reshape(-1, dim)
        moved = mesh.geometry.x.copy()
        moved[self._used, :dim] += shifts.take(self._rows, axis=0)
        with geometry.placed_at(mesh, moved):
            yield

    def turned_cell(self) -> np.ndarray | None:
        """A point of some cell on this rank that would be turned over or flat, if there is one."""
        mesh = self._mesh
        shape = -1, mesh.geometry.dim, mesh.topology.dim
        with self.applied():
            after = compat.evaluate(self._jacobians, mesh, self._cells).reshape(shape)
        before = compat.evaluate(self._jacobians, mesh, self._cells).reshape(shape)
        volumes = np.linalg.det(before.transpose(0, 2, 1) @ after)
        if not len(turned := np.flatnonzero(~(volumes > 0))):
            return None
        cell = turned[0] * len(self._cells) // len(volumes)
        return mesh.geometry.x[self._nodes[cell], : mesh.geometry.dim].mean(axis=0)

    def pull_back(self, integrand: Any, kind: str) -> Any:
        """On the mesh as it is, what gives the integral of an integrand on the moved one.

        Args:
            integrand: Whose derivatives are only those of functions.
            kind: UFL's name for the type of the integral.
        """
        domain = self._mesh.ufl_domain()
        J = classes.Jacobian(domain)
        F = ufl.Identity(self._mesh.geometry.dim) + ufl.grad(self.expression)
        if self._mesh.geometry.dim == self._mesh.topology.dim:
            inverse = ufl.inv(F)
            volume = ufl.det(F)
        else:
            metric = (F * J).T * (F * J)
            inverse = J * ufl.inv(metric) * (F * J).T
            volume = ufl.sqrt(ufl.det(metric) / ufl.det(J.T * J))
        normal = inverse.T * ufl.FacetNormal(domain)
        stretch = ufl.sqrt(ufl.dot(normal, normal))

        def moved(node: Any) -> Any:
            if isinstance(node, classes.Grad):
                return ufl.dot(ufl.grad(moved(node.ufl_operands[0])), inverse)
            if isinstance(node, classes.SpatialCoordinate):
                return node + self.expression
            if isinstance(node, classes.FacetNormal):
                return normal / stretch
            if not isinstance(node, classes.GeometricQuantity):
                return node
            lowered = apply_geometry_lowering(node, (classes.Jacobian,))
            rows = (x for x in unique_post_traversal(lowered) if isinstance(x, _ROWS_OF_VECTORS))
            return ufl.replace(lowered, {J: F * J} | {x: x * F.T for x in rows})

        kinds = classes.Grad, classes.GeometricQuantity
        nodes = (node for node in unique_post_traversal(integrand) if isinstance(node, kinds))
        growth = {"cell": volume, "exterior_facet": volume * stretch}.get(kind)
        growth = (volume * stretch)("+") if growth is None else growth
        return growth * ufl.replace(integrand, {node: moved(node) for node in nodes})
