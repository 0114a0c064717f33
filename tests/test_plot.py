"""The pictures of `plot`, and the files for ParaView."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from dolfinx import fem, io

from dolfinx_soc import plot

from problems import comm, peak, problem


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def drawn(ax):
    return ax.collections[0].get_array() if ax.collections else ax.lines[0].get_ydata()


@pytest.mark.parametrize(
    ("cell", "degree"), [("interval", 1), ("triangle", 2), ("quadrilateral", 1)]
)
def test_pictures_show_every_ranks_values(cell, degree):
    p = problem(cell=cell, n=16, degree=degree, squares=8)
    op = p.compress(4, layers=2)
    u = op.solve(p.L)
    axes = [
        plot.solution(u),
        plot.error(fem.Function(p.V), u),
        plot.basis_function(op, 0, log=True),
        plot.partition(op.partition),
        plot.decay(op, 0),
    ]
    height, top = peak(u), peak(op.basis_function(0))
    if comm.rank > 0:
        assert axes == [None] * 5
        return
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in axes)
    solution, error, function, labels, decay = map(drawn, axes)
    assert solution.max() == pytest.approx(height) == -error.min()
    assert function.max() == pytest.approx(top)
    assert set(labels) == set(range(len(op.partition)))
    assert len(decay) == 3
    assert decay[2] < 0.2 * decay[0]
    if cell != "interval":  # ten lines of unit length, the six inner ones drawn from both sides
        outline = np.array(axes[3].collections[1].get_segments())
        assert np.abs(np.diff(outline, axis=1)).sum() == pytest.approx(16)


def test_3d_goes_to_paraview(folder):
    p = problem(cell="hexahedron", n=6, squares=3)
    op = p.compress(2)
    with pytest.raises(ValueError, match="ParaView"):
        plot.partition(op.partition)
    with io.XDMFFile(comm, folder / "basis.xdmf", "w") as file:
        file.write_mesh(p.V.mesh)
        file.write_meshtags(op.partition.tags(), p.V.mesh.geometry)
        file.write_function(op.basis_function(3))
    with io.XDMFFile(comm, folder / "basis.xdmf", "r") as file:
        domain = file.read_mesh()
        tags = file.read_meshtags(domain, "coarse cell")
    owned = tags.indices < domain.topology.index_map(3).size_local
    assert (comm.allreduce(np.bincount(tags.values[owned], minlength=8)) == 27).all()
    assert "psi_3" in (folder / "basis.xdmf").read_text()
