"""The pressure drop across one layer of the SPE10 reservoir model.

    mpiexec -n 2 python demos/spe10.py spe_perm.dat --layer 85

The permeability spans seven orders of magnitude, in channels from layer 36 on. The pressure is
1 at one end and 0 at the other, and nothing flows through the sides. There is no load, so all
of the error is localization's.

The data are model 2 of the Tenth SPE Comparative Solution Project (Christie and Blunt, 2001):
the published text file, or an .npz file with an array `kx` indexed [layer, y, x].
"""

import codecs
import math
import zipfile
from pathlib import Path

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


def read_permeability(path: Path, shape: tuple[int, int, int] = SHAPE) -> np.ndarray:
    """kx in millidarcy, indexed [layer, y, x]."""
    if zipfile.is_zipfile(path):
        with np.load(path) as archive:
            if "kx" not in archive or archive["kx"].shape != shape:
                raise ValueError(f"{path} must hold an array `kx` of shape {shape}.")
            kx = archive["kx"].astype(float)
    else:
        numbers, expected = _numbers(path), 3 * math.prod(shape)
        if len(numbers) != expected:
            gap = abs(expected - len(numbers))
            problem = f"lacks {gap} numbers" if len(numbers) < expected else f"has {gap} too many"
            raise ValueError(
                f"{path} {problem}: it has {len(numbers)}, and kx, ky and kz take {expected}. "
                "Get the whole, unedited spe_perm.dat."
            )
        kx = numbers.reshape(3, *shape)[0]
    if not (np.isfinite(kx) & (kx > 0)).all():
        raise ValueError(f"{path} has a permeability that is not positive and finite.")
    return kx


def _numbers(path: Path) -> np.ndarray:
    data = path.read_bytes()
    marks = {
        "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
        "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    }
    encoding = next((name for name, mark in marks.items() if data.startswith(mark)), "utf-8-sig")
    numbers: list[float] = []
    # DOS ends a file with Ctrl-Z.
    for row, line in enumerate(data.decode(encoding, "replace").rstrip("\x1a").splitlines(), 1):
        try:
            numbers.extend(map(float, line.split()))
        except ValueError as error:
            raise ValueError(
                f"{path}, line {row}: {str(error)[:80]}. The file must be ASCII or Unicode text "
                "with only numbers, written with decimal points and separated by white space."
            ) from None
    return np.array(numbers)


def pressure_drop(
    layer: np.ndarray, split: int = 2, comm: MPI.Comm = common.comm
) -> tuple[fem.Function, ufl.Form, ufl.Form, list[fem.DirichletBC]]:
    """The permeability, forms and conditions for one layer, with each cell split up."""
    ny, nx = layer.shape
    cells = (split * nx, split * ny)
    domain = mesh.create_rectangle(comm, [(0, 0), FEET], cells, mesh.CellType.quadrilateral)
    k = materials.cellwise(
        domain,
        lambda x: layer[(x[1] * ny / FEET[1]).astype(int), (x[0] * nx / FEET[0]).astype(int)],
    )
    V = fem.functionspace(domain, ("Lagrange", 1))
    inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
    outlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], FEET[1]))
    bcs = [fem.dirichletbc(1.0, inlet, V), fem.dirichletbc(0.0, outlet, V)]
    L = fem.Constant(domain, 0.0) * ufl.TestFunction(V) * ufl.dx
    return k, materials.diffusion(V, k), L, bcs


def main() -> None:
    """Solve one layer and draw it."""
    parser = common.options(__doc__)
    parser.add_argument("path", type=Path, help="spe_perm.dat or spe10.npz")
    parser.add_argument("--layer", type=int, default=85, choices=range(1, 86), metavar="1..85")
    args = parser.parse_args()

    layer, failure = None, None
    if common.comm.rank == 0:
        try:
            layer = read_permeability(args.path)[args.layer - 1]
        except (OSError, ValueError, zipfile.BadZipFile) as error:
            failure = str(error)
    layer, failure = common.comm.bcast((layer, failure))
    if failure:
        raise SystemExit(failure if common.comm.rank == 0 else 1)

    k, a, L, bcs = pressure_drop(layer, 1 if args.small else 2)
    partition = soc.partition_box(k.function_space.mesh, (6, 11) if args.small else (12, 22))
    op = soc.compress(a, partition, bcs=bcs, degree=1, layers=3)
    p, reference = op.solve(L), common.fine_solve(a, L, bcs)
    common.say(f"{op}\nenergy error {common.energy_error(a, p, reference):.2e}")

    figure, axes = common.panels(1, 3, 3.6, 4.2)
    plot.solution(k, axes[0], log=True, label="permeability (mD)")
    plot.solution(p, axes[1], label="pressure")
    plot.error(p, reference, axes[2])
    for ax in axes:
        ax.set(xlabel="x (ft)", ylabel="y (ft)")
    figure.suptitle(f"SPE10, layer {args.layer}, with {op.rank} basis functions")
    common.save(figure, args.output, "spe10")


if __name__ == "__main__":
    main()
