r"""A processor's temperatures under a power trace.

    mpiexec -n 2 python demos/chip.py
    mpiexec -n 2 python demos/chip.py ev6.flp gcc.ptrace
    mpiexec -n 2 python demos/chip.py --tiles 32

A thin die makes heat in rectangular blocks. It lies on an interface material and a copper
spreader, whose bottom is cooled by air. The rise $u$ above the air's temperature obeys

$$c \, \partial_t u - \nabla \cdot (k \nabla u) = \sum_j s_j(t) \, \chi_j / |B_j|,$$

where block $B_j$, with the indicator $\chi_j$, takes $s_j$ watts. Each block's load is an input
of a reduced model. The same form is the block's mean temperature, and so an output too. The
blocks are smaller than coarse cells, and the model gains a function for each.

The files are a floorplan and a power trace in the formats of HotSpot (Skadron and others, 2003),
as UTF-8 text with 0.01 s per line. Without them, a small chip with two cores is solved.

With `--tiles`, the die is a grid of tiles, and the blocks' power is spread over them. That makes a
thousand inputs and outputs, which `region_loads` gives as the columns of one sparse matrix. Such
a model serves any power map, and so any floorplan.
"""

import argparse
import time
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc

import common
import floorplans
import materials

#: The layers, from the bottom. Each has its cells' heights in m, its conductivity in W/(m K), and
#: its heat capacity in J/(m³ K).
LAYERS = (
    ((4e-4, 3e-4, 2e-4, 1e-4), 400.0, 3.55e6),  # spreader
    ((2e-5,), 4.0, 4e6),  # interface
    ((7.5e-5, 7.5e-5), 130.0, 1.6303e6),  # die
)
AIR, RESISTANCE, DT = 318.15, 0.1, 0.01  # K, K/W, s


class Package(NamedTuple):
    """The forms of conduction and of capacity, and each block's load for one watt."""

    a: ufl.Form
    m: ufl.Form
    loads: list[ufl.Form]


def package(blocks: list[floorplans.Block], n: int) -> Package:
    """The package's forms and loads on n × n × 7 cells, which need not follow the blocks."""
    corners = np.array(
        [[(b.left, b.bottom), (b.left + b.width, b.bottom + b.height)] for b in blocks]
    )
    lower, upper = corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)
    heights, k_of, c_of = np.array([(h, k, c) for cells, k, c in LAYERS for h in cells]).T
    levels, count = np.r_[0, np.cumsum(heights)], len(heights)
    domain = mesh.create_box(
        MPI.COMM_WORLD, [(*lower, 0), (*upper, count)], (n, n, count), mesh.CellType.hexahedron
    )
    k, c = (materials.cellwise(domain, lambda x, v=v: v[x[2].astype(int)]) for v in (k_of, c_of))
    middles = k.function_space.tabulate_dof_coordinates()
    die = np.flatnonzero(middles[:, 2] > count - len(LAYERS[-1][0])).astype(np.int32)
    bottom = mesh.locate_entities_boundary(domain, 2, lambda x: x[2] < 0.5)
    domain.geometry.x[:, 2] = np.interp(domain.geometry.x[:, 2], np.arange(count + 1), levels)

    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, loads, size = ufl.TrialFunction(V), ufl.TestFunction(V), [], (upper - lower) / n
    for block, (start, end) in zip(blocks, corners, strict=True):
        x = middles[die, :2]
        sides = np.minimum(x + size / 2, end) - np.maximum(x - size / 2, start)
        share = np.maximum(sides / size, 0).prod(axis=1)
        density = fem.Function(k.function_space)
        density.x.array[die] = share / (block.width * block.height * sum(LAYERS[-1][0]))
        loads.append(density * v * _part(ufl.dx, domain, 3, die[share > 0]))
        if block.capacity and block.resistivity:
            c.x.array[die] += share * (block.capacity - c_of[-1])
            k.x.array[die] += share * (1 / block.resistivity - k_of[-1])
    film = fem.Constant(domain, 1 / (RESISTANCE * np.prod(upper - lower)))
    cooling = film * u * v * _part(ufl.ds, domain, 2, bottom)
    return Package(materials.diffusion(V, k) + cooling, materials.mass(V, c), loads)


def tiles(a: ufl.Form, count: int) -> PETSc.Mat:
    """A matrix with a column for one watt in each of the die's count × count tiles, x first."""
    V = a.arguments()[0].ufl_function_space()
    cells, (lower, upper) = (
        np.arange(V.mesh.topology.index_map(3).size_local, dtype=np.int32),
        common.bounds(V.mesh),
    )
    x = mesh.compute_midpoints(V.mesh, 3, cells)
    in_die = x[:, 2] > upper[2] - sum(LAYERS[-1][0])
    numbers = (count * (x - lower) / (upper - lower))[in_die, :2].astype(np.int32) @ np.int32(
        [1, count]
    )
    return soc.region_loads(V, mesh.meshtags(V.mesh, 3, cells[in_die], numbers))


def overlaps(blocks: list[floorplans.Block], count: int) -> np.ndarray:
    """The share of each block that lies in each tile, with the axes (blocks, tiles)."""
    starts = np.array([(b.left, b.bottom) for b in blocks])
    ends = starts + np.array([(b.width, b.height) for b in blocks])
    lines = np.linspace(starts.min(axis=0), ends.max(axis=0), count + 1)[:, None]
    x, y = (np.diff(lines.clip(starts, ends), axis=0) / (ends - starts)).T
    return (y[:, :, None] * x[:, None, :]).reshape(len(blocks), -1)


def _part(measure: ufl.Measure, domain: mesh.Mesh, dim: int, entities: np.ndarray) -> ufl.Measure:
    """The measure over some entities of dimension `dim`."""
    return measure(
        1, domain=domain, subdomain_data=mesh.meshtags(domain, dim, np.sort(entities), 1)
    )


def draw_die(ax: Any, blocks: list[floorplans.Block], u: fem.Function) -> None:
    """Draw the temperature on the die's top, with the blocks' outlines."""
    size = u.function_space.dofmap.index_map.size_local
    x = u.function_space.tabulate_dof_coordinates()[:size]
    on_top = x[:, 2] > sum(h for cells, *_ in LAYERS for h in cells) - 1e-9
    x, rise = (
        np.concatenate(common.comm.allgather(y[on_top])) for y in (1e3 * x, u.x.array[:size])
    )
    image = ax.tripcolor(x[:, 0], x[:, 1], AIR + rise, shading="gouraud", cmap="inferno")
    for _, width, height, x0, y0, *_ in blocks:
        outline = np.array([[0, 1, 1, 0, 0], [0, 0, 1, 1, 0]]) * [[width], [height]] + [[x0], [y0]]
        ax.plot(*1e3 * outline, color="white", linewidth=0.5)
    ax.set(xlabel="x (mm)", ylabel="y (mm)", aspect="equal", title="the die at its hottest")
    ax.margins(0)
    ax.figure.colorbar(image, ax=ax, label="K")


def draw(blocks: list[floorplans.Block], kelvin: np.ndarray, u: fem.Function, folder: Path) -> None:
    """Draw the rise u on the die's top, and the hottest of `kelvin`, of axes (steps, blocks)."""
    figure, (left, right) = common.panels(1, 2, 5.2, 4.2)
    draw_die(left, blocks, u)
    for j in np.argsort(-kelvin.max(axis=0))[:5]:
        right.plot(DT * np.arange(1, len(kelvin) + 1), kelvin[:, j], label=blocks[j].name)
    right.set(xlabel="time (s)", ylabel="K", title="the hottest blocks")
    right.legend(fontsize=9)
    common.save(figure, folder, "chip")


def options(description: str) -> argparse.ArgumentParser:
    """A demo's options, with a floorplan and its power trace as optional arguments."""
    parser = common.options(description)
    parser.add_argument("floorplan", type=Path, nargs="?", help="a .flp file")
    parser.add_argument("trace", type=Path, nargs="?", help="its .ptrace file")
    return parser


def read_design(parser: argparse.ArgumentParser) -> tuple[list[floorplans.Block], np.ndarray]:
    """The blocks, and their watts as (steps, blocks), from the files that are named or our own."""
    args = parser.parse_args()
    if not args.floorplan:
        return floorplans.example()
    if not args.trace:
        parser.error("a floorplan needs its power trace too")
    blocks = common.read_on_rank_0(lambda: floorplans.read_floorplan(args.floorplan))
    return blocks, common.read_on_rank_0(lambda: floorplans.read_power(args.trace, blocks))


def main() -> None:
    """Read the files on rank 0, run the power trace, and print and draw the temperatures."""
    parser = options(__doc__)
    parser.add_argument("--tiles", type=int, help="along a side, to be inputs in place of blocks")
    args = parser.parse_args()
    n = 24 if args.small else 128
    if args.tiles is not None and (args.tiles < 1 or n % args.tiles):
        parser.error(f"--tiles must divide the {n} cells along a side")
    blocks, watts = read_design(parser)
    a, m, loads = package(blocks, n)
    shares = np.eye(len(blocks))  # of each block's power, in each input
    if args.tiles:
        loads, shares = tiles(a, args.tiles), overlaps(blocks, args.tiles)

    start = time.perf_counter()
    model = soc.compress(a, mass=m).reduced_model(inputs=loads, outputs=loads)
    run = model.transient(watts @ shares, DT)
    common.say(f"{model}: {len(watts)} steps in {time.perf_counter() - start:.1f} s, all told")

    kelvin = AIR + run.outputs @ shares.T
    common.say(f"{'block':<16}{'peak, K':>9}{'last, K':>9}")
    for block, history in zip(blocks, kelvin.T, strict=True):
        common.say(f"{block.name:<16}{history.max():9.2f}{history[-1]:9.2f}")
    draw(blocks, kelvin, run.function(int(kelvin.max(axis=1).argmax())), args.output)


if __name__ == "__main__":
    main()
