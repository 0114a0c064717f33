"""Pictures of partitions, basis functions and solutions in 1D and 2D. Needs Matplotlib.

Every function is collective. It gathers what it draws on rank 0 and returns the axes there,
and None on the other ranks. For large meshes, surfaces and 3D, write `Partition.tags` and
``op.basis_function(i)`` with DOLFINx's writers instead.
"""

from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.spatial import Delaunay

from dolfinx_soc._api import CompressedBase, layers_around
from dolfinx_soc._host import compat, elements, geometry
from dolfinx_soc._partition import Partition
from dolfinx_soc._support import agreed, check, collective_on

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.colors import CenteredNorm, LogNorm
    from matplotlib.ticker import MaxNLocator
    from matplotlib.tri import Triangulation
except ImportError as missing:
    raise ImportError(
        "dolfinx_soc.plot needs Matplotlib. Install it, or dolfinx-soc's extra `plot`."
    ) from missing

__all__ = ["basis_function", "decay", "error", "partition", "solution"]

#: A logarithmic scale spans at most this ratio, so that rounding does not set it.
_LOG_RANGE = 1e-12


@collective_on("partition")
def partition(partition: Partition, ax: Axes | None = None) -> Axes | None:
    """Draw the coarse cells, coloured by number.

    Example:
        >>> from dolfinx_soc import plot
        >>> ax = plot.partition(op.partition)
    """
    with agreed(check.communicator(partition)):
        check.instance("partition", partition, Partition, "a partition")
    mesh = partition.mesh
    labels = partition.labels
    corners = basix.geometry(mesh.basix_cell())
    ax = _draw(mesh, corners, np.outer(labels, np.ones(len(corners))), ax, "coarse cell", "turbo")
    if mesh.topology.dim == 2:
        edges = geometry.cell_vertices(mesh)[:, basix.topology(mesh.basix_cell())[1]]
        segments = mesh.comm.gather((mesh.geometry.x[edges, :2], labels))
        with agreed(mesh.comm):
            if ax is not None:
                _outline(ax, *(np.concatenate(part) for part in zip(*segments, strict=True)))
    return ax


def _outline(ax: Axes, ends: np.ndarray, owners: np.ndarray) -> None:
    """Draw the coarse cells' outlines, from edges shaped (fine cell, edge, end, axis)."""
    names = np.column_stack([ends.sum(axis=2).reshape(-1, 2), owners.repeat(ends.shape[1])])
    # An edge inside a coarse cell appears twice with its label.
    _, first, counts = np.unique(names, axis=0, return_index=True, return_counts=True)
    outline = ends.reshape(-1, 2, 2)[first[counts == 1]]
    ax.add_collection(LineCollection(list(outline), colors="black", linewidths=0.6))


@collective_on("u")
def solution(
    u: fem.Function, ax: Axes | None = None, *, log: bool = False, label: str = "u"
) -> Axes | None:
    """Draw a function, continuous or not. A vector field is drawn by its length.

    Args:
        u: The function.
        ax: Where to draw. By default, in a new figure.
        log: Draw the magnitude on a logarithmic scale.
        label: For the colour bar, or the vertical axis in 1D.

    Example:
        >>> from dolfinx_soc import plot
        >>> ax = plot.solution(op.solve(L), label="temperature")
    """
    with agreed(check.communicator(u)):
        check.instance("u", u, fem.Function, "a dolfinx.fem.Function")
    return _draw(u.function_space.mesh, *_tabulate(u), ax, label, "viridis", log)


@collective_on("u")
def error(u: fem.Function, reference: fem.Function, ax: Axes | None = None) -> Axes | None:
    """Draw the difference of two functions of one space.

    Example:
        >>> from dolfinx_soc import plot
        >>> ax = plot.error(op.solve(probe, correct=False), op.solve(probe, rtol=1e-8))
    """
    with agreed(check.communicator(u)):
        check.instance("u", u, fem.Function, "a dolfinx.fem.Function")
        check.instance("reference", reference, fem.Function, "a dolfinx.fem.Function")
        if not compat.is_same_space(u.function_space, reference.function_space):
            raise ValueError("The reference is from another space. Interpolate it first.")
    difference = fem.Function(u.function_space)
    difference.x.array[:] = u.x.array - reference.x.array
    colours = "magma" if u.ufl_shape else "RdBu_r"
    return _draw(u.function_space.mesh, *_tabulate(difference), ax, "error", colours)


@collective_on("op")
def basis_function(
    op: CompressedBase, index: int, ax: Axes | None = None, *, log: bool = False
) -> Axes | None:
    """Draw one basis function, or with `log` its magnitude.

    Example:
        >>> from dolfinx_soc import plot
        >>> ax = plot.basis_function(op, 3, log=True)
    """
    psi = op.basis_function(index)
    colours = "magma" if log or psi.ufl_shape else "RdBu_r"
    return _draw(op.partition.mesh, *_tabulate(psi), ax, "|ψ|" if log else "ψ", colours, log)


@collective_on("op")
def decay(
    op: CompressedBase, index: int, ax: Axes | None = None, *, label: str | None = None
) -> Axes | None:
    """Draw a basis function's largest magnitude in each layer around its cell. Any dimension.

    Example:
        >>> from dolfinx_soc import plot
        >>> ax = plot.decay(op, 3)
    """
    psi = op.basis_function(index)
    V = op.function_space
    labels = op.partition.labels
    magnitudes = np.abs(psi.x.array).reshape(-1, V.dofmap.index_map_bs).max(axis=1)
    distances = layers_around(op, index)[labels]
    in_patch = distances >= 0
    largest = np.zeros(op.layers.max() + 1)
    in_cell = magnitudes[V.dofmap.list[: len(labels)]].max(axis=1)
    np.maximum.at(largest, distances[in_patch], in_cell[in_patch])
    gathered = V.mesh.comm.gather(largest)
    with agreed(V.mesh.comm):
        if gathered is None:
            return None
        largest = np.trim_zeros(np.max(gathered, axis=0), "b")
        ax = _axes(ax)
        ax.semilogy(largest / largest.max(), "o-", label=label)
        ax.set(xlabel="layer", ylabel="largest |ψ|, relative")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        return ax


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _tabulate(u: fem.Function) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate a function on reference points that resolve its element.

    Returns the points, and the values or a vector's lengths, shaped (owned cell, point).
    """
    V = u.function_space
    if V.ufl_element().is_mixed:
        raise ValueError("A mixed function cannot be drawn. Draw a part, as u.sub(0).collapse().")
    steps = min(max(elements.degree(V), 1), 4)
    cells = np.arange(geometry.num_owned_cells(V.mesh))
    points = basix.create_lattice(V.mesh.basix_cell(), steps, basix.LatticeType.equispaced, True)
    nodal = u.x.array.reshape(-1, V.dofmap.index_map_bs)
    nodal = nodal[V.dofmap.list[cells]] * elements.signs(V, cells)[:, :, None]
    values = elements.shape_values(V, points) @ nodal
    return points, np.linalg.norm(values, axis=2) if u.ufl_shape else values[:, :, 0]


def _draw(
    mesh: Mesh,
    points: np.ndarray,
    values: np.ndarray,
    ax: Axes | None,
    label: str,
    colours: str,
    log: bool = False,
) -> Axes | None:
    """Gather values, shaped (owned cell, reference point), on rank 0 and draw them there."""
    dim = mesh.topology.dim
    lower, upper = geometry.bounding_box(mesh)
    if dim == 3 or ((upper - lower)[dim:] > 1e-10 * (upper - lower).max()).any():
        raise ValueError(
            "Only meshes on the x axis or in the x-y plane can be drawn. Write the function, or "
            "partition.tags(), with dolfinx.io and open it in ParaView."
        )
    mapped = [x[:dim] for _, x, _ in geometry.quadrature(mesh, points)]
    gathered = mesh.comm.gather((mapped, values))
    with agreed(mesh.comm):
        if gathered is None:
            return None
        x = np.concatenate([chunk for chunks, _ in gathered for chunk in chunks], axis=1)
        values = np.concatenate([part for _, part in gathered])
        return _paint(_axes(ax), x, points, values, (lower, upper), label, colours, log)


def _paint(
    ax: Axes,
    x: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
    box: tuple[np.ndarray, np.ndarray],
    label: str,
    colours: str,
    log: bool,
) -> Axes:
    """Draw values, shaped (cell, point), at the coordinates x, shaped (axis, cell, point)."""
    dim = len(x)
    lower, upper = box
    if log:
        values = np.abs(values)
        largest = values.max() or 1.0
        values = np.maximum(
            values, max(values[values > 0].min(initial=largest), _LOG_RANGE * largest)
        )

    if dim == 1:
        # By cell first, so that a jump is drawn upright.
        order = np.lexsort((x[0].ravel(), x[0].mean(axis=1).repeat(len(points))))
        ax.plot(x[0].ravel()[order], values.ravel()[order])
        ax.set(xlabel="x", ylabel=label, yscale="log" if log else "linear")
        return ax
    starts = len(points) * np.arange(len(values))[:, None, None]
    triangles = (starts + Delaunay(points).simplices).reshape(-1, 3)
    norm: Any = LogNorm() if log else CenteredNorm() if colours == "RdBu_r" else None
    picture = ax.tripcolor(
        Triangulation(x[0].ravel(), x[1].ravel(), triangles),
        values.ravel(),
        shading="gouraud",
        cmap=colours,
        norm=norm,
        rasterized=True,
    )
    ax.set(xlabel="x", ylabel="y", aspect="equal")
    ax.set(xlim=(lower[0], upper[0]), ylim=(lower[1], upper[1]))
    width, height = (upper - lower)[:2]
    bar = ax.inset_axes((1.03, 0, 0.05 * min(height / width, 2), 1))
    ax.figure.colorbar(picture, cax=bar, label=label).minorticks_off()
    return ax
