"""The pressure drop across the SPE10 reservoir model: one layer, or all 1.1 million cells.

    mpiexec -n 2 python demos/spe10.py spe_perm.dat --layer 85
    mpiexec -n 2 python demos/spe10.py spe_perm.dat --whole

The permeability spans seven orders of magnitude, in channels from layer 36 on. The pressure is
1 at one end and 0 at the other, and nothing flows through the sides. There is no load, so all
of the error is localization's. The whole model is too large for direct solves on patches, so
`compress` samples it with multigrid.

The data are model 2 of the Tenth SPE Comparative Solution Project (Christie and Blunt, 2001,
doi:10.2118/72469-PA): the published text file, or an .npz file with arrays `kx` and `kz` indexed
`[layer, y, x]`.
"""

import argparse
import math
import re
import resource
import time
import zipfile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_soc as soc
from dolfinx_soc import plot

import common
import materials

SHAPE = (85, 220, 60)
FEET = (1200.0, 2200.0)
CELL_FEET = np.array([20.0, 10.0, 2.0])
GAMG = {"ksp_type": "cg", "ksp_rtol": 1e-10, "pc_type": "gamg", "pc_gamg_threshold": 0.02}


def read_permeability(
    path: Path, shape: tuple[int, int, int] = SHAPE, name: str = "kx"
) -> np.ndarray:
    """The permeability kx or kz of a text or .npz file, in millidarcy, indexed [layer, y, x]."""
    if zipfile.is_zipfile(path):
        with np.load(path) as archive:
            if name not in archive or archive[name].shape != shape:
                raise ValueError(f"{path} must hold an array `{name}` of shape {shape}.")
            k = archive[name].astype(float)
        if not (np.isfinite(k) & (k > 0)).all():
            raise ValueError(f"{path} has a permeability that is not positive and finite.")
        return k
    numbers, lines = _numbers(path)
    expected = 3 * math.prod(shape)
    if len(numbers) != expected:
        gap = abs(expected - len(numbers))
        problem = f"lacks {gap} numbers" if len(numbers) < expected else f"has {gap} too many"
        raise ValueError(
            f"{path} {problem}: it has {len(numbers)}, and kx, ky and kz take {expected}. "
            "Get the whole, unedited spe_perm.dat."
        )
    k, lines = (x.reshape(3, *shape)[("kx", "ky", "kz").index(name)] for x in (numbers, lines))
    if (is_bad := ~(np.isfinite(k) & (k > 0))).any():
        raise ValueError(
            f"{path}, line {lines[is_bad][0]}: the permeability {k[is_bad][0]} is not positive "
            "and finite. Get the whole, unedited spe_perm.dat."
        )
    return k


def _numbers(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """All the numbers of a text file after its title, and the line that each stands on."""
    numbers: list[float] = []
    lines: list[int] = []
    for number, line in enumerate(common.read_lines(path), 1):
        # Where no number has a point, commas may be decimal ones, and so do not divide fields.
        fields = re.findall(r'[^\s,;|"]+' if "." in line else r'[^\s;|"]+', line.strip(", \t"))
        try:
            values = [float(field) for field in fields]
        except ValueError as error:
            if not numbers and sum(field[0].isdigit() for field in fields) < len(fields) / 2:
                continue  # a title, which is mostly words
            raise ValueError(
                f"{path}, line {number}: {str(error)[:80]}. After any title, the file must hold "
                "only numbers, written with decimal points."
            ) from None
        numbers += values
        lines += [number] * len(values)
    return np.array(numbers), np.array(lines)


def pressure_drop(
    layer: np.ndarray, split: int = 2, comm: MPI.Comm = common.comm
) -> tuple[fem.Function, ufl.Form, ufl.Form, list[fem.DirichletBC]]:
    """The permeability, forms and conditions for a layer [y, x], with cells split in split²."""
    ny, nx = layer.shape
    cells = (split * nx, split * ny)
    domain = mesh.create_rectangle(comm, [(0, 0), FEET], cells, mesh.CellType.quadrilateral)
    k = materials.cellwise(
        domain,
        lambda x: layer[(x[1] * ny / FEET[1]).astype(int), (x[0] * nx / FEET[0]).astype(int)],
    )
    return k, *_flow(domain, k, FEET[1])


def pressure_drop_3d(
    kx: np.ndarray, kz: np.ndarray
) -> tuple[fem.Function, ufl.Form, ufl.Form, list[fem.DirichletBC]]:
    """The permeability kx, the forms and the conditions for a block, indexed [layer, y, x]."""
    cells = kx.shape[::-1]
    domain = mesh.create_box(
        common.comm, [(0, 0, 0), CELL_FEET * cells], cells, mesh.CellType.hexahedron
    )
    along, across = (
        materials.cellwise(domain, lambda x, k=k: k.T[tuple((x / CELL_FEET[:, None]).astype(int))])
        for k in (kx, kz)
    )
    return along, *_flow(
        domain, ufl.diag(ufl.as_vector([along, along, across])), CELL_FEET[1] * cells[1]
    )


def _flow(
    domain: mesh.Mesh, k: Any, length: float
) -> tuple[ufl.Form, ufl.Form, list[fem.DirichletBC]]:
    """The forms and conditions for a pressure that falls from 1 at y = 0 to 0 at y = length."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
    outlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], length))
    bcs = [fem.dirichletbc(1.0, inlet, V), fem.dirichletbc(0.0, outlet, V)]
    L = fem.Constant(domain, 0.0) * ufl.TestFunction(V) * ufl.dx
    return materials.diffusion(V, k), L, bcs


def one_layer(layer: np.ndarray, args: argparse.Namespace) -> None:
    """Solve one layer and draw it."""
    k, a, L, bcs = pressure_drop(layer, 1 if args.small else 2)
    partition = soc.partition_box(k.function_space.mesh, (6, 11) if args.small else (12, 22))
    op = soc.compress(a, partition, bcs=bcs, degree=1, layers=3)
    p, reference = op.solve(L, correct=False), common.fine_solve(a, L, bcs)
    common.say(f"{op}\nenergy error {common.energy_error(a, p, reference):.2e}")

    figure, axes = common.panels(1, 3, 3.6, 4.2)
    plot.solution(k, axes[0], log=True, label="permeability (mD)")
    plot.solution(p, axes[1], label="pressure")
    plot.error(p, reference, axes[2])
    for ax in axes:
        ax.set(xlabel="x (ft)", ylabel="y (ft)")
    figure.suptitle(f"SPE10, layer {args.layer}, with {op.rank} basis functions")
    common.save(figure, args.output, "spe10")


def whole(kx: np.ndarray, kz: np.ndarray, args: argparse.Namespace) -> None:
    """Solve the whole model, beside multigrid, and draw its bottom layer and a vertical slice."""
    block = np.s_[-16:, :32, :16] if args.small else np.s_[:]
    _, a, L, bcs = pressure_drop_3d(kx[block], kz[block])
    fem.form([a, L])
    times = [time.perf_counter()]
    op = soc.compress(a, bcs=bcs)
    times.append(time.perf_counter())
    peak = common.comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
    p, summary = op.solve(L, correct=False), repr(op)
    times.append(time.perf_counter())
    corrected = op.solve(L)
    times.append(time.perf_counter())
    del op
    reference = common.linear_problem(a, L, bcs, GAMG).solve()
    compression, plain, checked, multigrid = np.diff([*times, time.perf_counter()])
    common.say(
        f"{summary}\ncompression {compression:.1f} s and {peak:.1f} GB, GAMG {multigrid:.1f} s\n"
        f"in the basis: {plain:.2f} s, energy error {common.energy_error(a, p, reference):.2e}\n"
        f"corrected: {checked:.2f} s, error {common.energy_error(a, corrected, reference):.2e}"
    )

    figure, axes = common.panels(2, 2, 5.5, 2.8)
    fields = {"log₁₀ kx (mD)": np.log10(kx[block].T), "pressure": _on_grid(corrected)}
    for row, (label, values) in zip(axes, fields.items(), strict=True):
        width, length, depth = CELL_FEET * kx[block].shape[::-1]
        limits = {"vmin": values.min(), "vmax": values.max(), "aspect": "auto"}
        row[0].imshow(values[:, :, -1], extent=(0, length, width, 0), **limits)
        image = row[1].imshow(values[len(values) // 2].T, extent=(0, length, depth, 0), **limits)
        row[0].set(xlabel="y (ft)", ylabel="x (ft)", title="bottom layer")
        row[1].set(xlabel="y (ft)", ylabel="depth (ft)", title="middle slice")
        figure.colorbar(image, ax=row, label=label)
    common.save(figure, args.output, "spe10_whole")


def _on_grid(p: fem.Function) -> np.ndarray:
    """A function's values at all the nodes, on every rank, with the axes (x, y, z)."""
    size = p.function_space.dofmap.index_map.size_local
    nodes = np.rint(p.function_space.tabulate_dof_coordinates()[:size] / CELL_FEET).astype(int)
    nodes, values = (np.concatenate(common.comm.allgather(x)) for x in (nodes, p.x.array[:size]))
    grid = np.empty(nodes.max(axis=0) + 1)
    grid[tuple(nodes.T)] = values
    return grid


def main() -> None:
    """Read the permeability on rank 0, and solve one layer or the whole model."""
    parser = common.options(__doc__)
    parser.add_argument("path", type=Path, help="spe_perm.dat or spe10.npz")
    parser.add_argument("--layer", type=int, default=85, choices=range(1, 86), metavar="1..85")
    parser.add_argument("--whole", action="store_true", help="solve all the layers, in 3D")
    args = parser.parse_args()
    names = ("kx", "kz") if args.whole else ("kx",)
    kx, *kz = common.read_on_rank_0(
        lambda: [read_permeability(args.path, name=name) for name in names]
    )
    if args.whole:
        whole(kx, *kz, args)
    else:
        one_layer(kx[args.layer - 1], args)


if __name__ == "__main__":
    main()
