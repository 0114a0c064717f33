"""Reading the leaves of an integrand at reference points: their values, and their taps."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx.mesh import Mesh
from ufl import classes

from dolfinx_soc._host import Compiler, compat
from dolfinx_soc._terms.integrands import Leaf
from dolfinx_soc._terms.states import States


class LeafReader:
    """Evaluates leaves at reference points. Making it is collective."""

    def __init__(self, mesh: Mesh, leaves: Sequence[Leaf], points: np.ndarray, compiler: Compiler):
        self._mesh = mesh
        self._sides = np.array([side for _, side in leaves], dtype=int)
        # The coordinate ties the expression to the mesh, even if it has only constants.
        expressions = [*(x for x, _ in leaves), ufl.SpatialCoordinate(mesh)[0]]
        self._is_at_ends = points.shape[1] == 0
        if self._is_at_ends:  # the facets of intervals, which an expression takes as cells' points
            points = np.array([[0.0], [1.0]])
            tangent = classes.Jacobian(mesh)[:, 0]
            along = {ufl.FacetNormal(mesh): tangent / ufl.sqrt(ufl.dot(tangent, tangent))}
            given = expressions
            expressions = [ufl.replace(x, along) for x in given]
            self._is_normal = np.array([x != y for x, y in zip(given, expressions, strict=True)])
        vector = compat.with_facet_tables(ufl.as_vector(expressions), mesh)
        self._expression = compiler.expression(vector, points, mesh)

    def __call__(self, entities: np.ndarray) -> np.ndarray:
        """The leaves' present values, with the axes (entities, points, leaves)."""
        sides = np.split(entities, max(entities.shape[1] // 2, 1), axis=1)
        first, *second = (self._on_side(side)[..., :-1] for side in sides)
        return np.where(self._sides, second[0], first) if second else first

    def _on_side(self, entities: np.ndarray) -> np.ndarray:
        if entities.shape[1] == 2 and not self._is_at_ends:
            return compat.evaluate(self._expression, self._mesh, entities)
        values = compat.evaluate(self._expression, self._mesh, entities[:, 0])
        if not self._is_at_ends:
            return values
        ends = entities[:, 1]
        signs = np.where(self._is_normal, 2 * ends[:, None] - 1, 1)
        return (signs * values[np.arange(len(ends)), ends])[:, None]


def leaf_taps(
    states: States,
    leaves: Sequence[Leaf],
    tapped: list[int],
    points: np.ndarray,
    entities: np.ndarray,
    chosen: tuple[np.ndarray, np.ndarray],
) -> sp.csr_array:
    """`Candidates.taps` for some of the leaves, at chosen pairs of an entity and a point."""
    unknowns = states.unknowns
    V = unknowns.V
    trial = {states.coefficients.unknown: ufl.TrialFunction(V)}
    shapes = ufl.as_vector([ufl.replace(leaves[j].expression, trial) for j in tapped])
    nodes = V.dofmap.list[entities[:, 0]]
    dofs = np.add.outer(V.dofmap.bs * nodes, np.arange(V.dofmap.bs))
    width = nodes.shape[1] * V.dofmap.bs
    if points.shape[1] == 0:  # the facets of intervals, which an expression takes as cells' points
        points = np.array([[0.0], [1.0]])
        chosen = chosen[0], entities[chosen[0], 1]
        entities = entities[:, :1]
    expression = unknowns.compiler.expression(shapes, points, V.mesh)
    on_entities = entities[:, 0] if entities.shape[1] == 1 else entities
    values = compat.evaluate(expression, V.mesh, on_entities, width)[chosen]
    numbers = unknowns.start + np.arange(unknowns.size, dtype=float)
    local = unknowns.function(numbers, np.full(unknowns.num_dofs, -1.0))
    columns = local.x.array[dofs.reshape(-1, width)[chosen[0]]].astype(int)
    point, leaf, dof = np.nonzero(values * (columns[:, None] >= 0))
    places = point * len(leaves) + np.array(tapped)[leaf], columns[point, dof]
    shape = len(values) * len(leaves), unknowns.num_fine
    return sp.csr_array((values[point, leaf, dof], places), shape)
