"""The demos, benchmarks and documentation, run as a user runs them."""

import os
import re
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse.linalg import splu

import dolfinx_soc as soc

import chip
import common
import floorplans
import materials
import spe10
from problems import ROOT, assembled, fine_eigenvalues, run, unit_mesh, whole

pytestmark = pytest.mark.serial
#: The manual's pages and the README. `make test` runs only the first, which is on loads.
PAGES = [*sorted((ROOT / "docs").glob("*.md"), key=lambda p: p.stem != "loads"), ROOT / "README.md"]


def plates_frequency():
    """The range for the small vibration demo: within 0.1% of SLEPc's on the fine mesh."""
    V = fem.functionspace(unit_mesh("quadrilateral", 24), ("Lagrange", 2))
    a = materials.plate(V, materials.checkerboard(V.mesh, 24, 30))
    exact = fine_eigenvalues(a, materials.mass(V), common.fixed_boundary(V), 1)[0] ** 0.5
    return 0.999 * exact, 1.001 * exact


def chips_peak():
    """The range for the small chip's last block: within 0.1 K of fine, extrapolated Euler steps."""
    blocks, watts = floorplans.example()
    a, m, loads = chip.package(blocks, 24)
    (K, M), _ = common.free_matrices([a, m], [])
    B, rise = np.array([whole(assembled(load)) for load in loads]), 0
    for substeps, weight in ((2, -1), (4, 2)):
        step, u, history = chip.DT / substeps, np.zeros(K.shape[0]), []
        solve = splu(M + step * K, "MMD_AT_PLUS_A", 0).solve
        for row in watts.repeat(substeps, axis=0):
            u = solve(M @ u + step * row @ B)
            history.append(B[-1] @ u)
        rise += weight * np.array(history[substeps - 1 :: substeps])
    return chip.AIR + rise.max() - 0.1, chip.AIR + rise.max() + 0.1


def median_flow():
    """The range for the small random_flow demo: within 7% of the median for dense kriging.

    That is three standard errors of the difference between two medians of a few hundred fields.
    """
    domain, rng = unit_mesh("quadrilateral", 24), np.random.default_rng(0)
    V, k = fem.functionspace(domain, ("Lagrange", 1)), materials.checkerboard(domain, 1, 1)
    x = k.function_space.tabulate_dof_coordinates()[:, :2]
    wells = (rng.integers(24, size=(12, 2)) + 0.5) / 24
    cells = np.linalg.norm(x - wells[:, None], axis=2).argmin(axis=1)
    field = soc.compress_kernel(soc.matern(1.5, (0.4, 0.1)), k.function_space)
    readings = field.sample(rng).x.array[cells]  # the demo's own wells and readings

    r = 3**0.5 * np.linalg.norm((x - x[:, None]) / (0.4, 0.1), axis=2)
    covariance = (1 + r) * np.exp(-r)
    fields = rng.normal(size=(400, len(x))) @ np.linalg.cholesky(covariance).T
    weights = np.linalg.solve(covariance[np.ix_(cells, cells)], covariance[cells])
    fields += (readings - fields[:, cells]) @ weights
    bcs = common.fixed_boundary(V, lambda x: abs(x[0] - 0.5) > 0.499)
    bcs[0].g.x.array[:] = 1 - V.tabulate_dof_coordinates()[:, 0]
    zero = fem.Constant(domain, 0.0) * ufl.TestFunction(V) * ufl.dx
    problem, flows = common.linear_problem(materials.diffusion(V, k), zero, bcs), []
    flow = fem.form(k * ufl.grad(problem.u) ** 2 * ufl.dx)
    for k.x.array[:] in np.exp(fields):
        problem.solve()
        flows.append(fem.assemble_scalar(flow))
    return 0.93 * np.median(flows), 1.07 * np.median(flows)


#: For each demo, a figure that it prints, and its range or the function that computes its range.
DEMOS = {
    "quickstart": (r"energy error +(\S+)", 0, 1e-2),
    "monte_carlo": (r"largest error of \d+ draws (\S+)%", 0, 0.5),
    "calibration": (r"misfit of a parameter (\S+)%", 0, 2),
    "inversion": (r"soft inclusion (\S+),", 0.05, 0.2),
    "tomography": (r"error of a zone (\S+)%", 0, 10),
    "damage": (r"error of a zone (\S+)%", 0, 2),
    "holes": (r"optimum is off by (\S+)%", -1, 0.5),
    "history_matching": (r"misfit after: (\S+) times", 0.5, 1.3),
    "cooled_part": (r"rise is off by (\S+)%", -1, 0.5),
    "leakage": (r"rise is off by (\S+)%", -1, 0.5),
    "localization": (r"energy error (\S+)", 0, 1e-2),
    "paper_supports": (r"super, 2 layers .* rate (\S+)", 1.95, 2.05),
    "paper_beam": (r"linear measurements, worst load.* rate (\S+)", 1.7, 2.1),
    "paper_plate": (r"by layer: .* (\S+?) *\]", 0, 0.01),
    "elasticity": (r"energy error (\S+)", 0, 1e-3),
    "vibration": (r"mode 1: angular frequency (\S+)", plates_frequency),
    "waves": (r"energy error (\S+)", 0, 0.05),
    "chip": (r"integer1 +(\S+)", chips_peak),
    "plate_response": (r"largest error (\S+)", 0, 1e-2),
    "random_flow": (r"median flow (\S+),", median_flow),
    "defects": (r"defect  3.* energy error (\S+)", 0, 1e-2),
    "spe10": (r"energy error (\S+)", 0, 1e-6),
}


def write_permeability(path, shape):
    values = np.random.default_rng(0).lognormal(0, 2, (3, *shape)).round(4) + 1e-4
    np.savetxt(path, values.reshape(-1, 6), fmt="%.4f")
    return values[0].round(4)


def test_every_demo_is_listed():
    assert {path.stem for path in (ROOT / "demos").glob("*.py")} == {
        *DEMOS,
        "common",
        "floorplans",
        "materials",
    }
    listing = (ROOT / "docs" / "demos.md").read_text()
    assert set(re.findall(r"\(\.\./demos/(\w+)\.py\)", listing)) == set(DEMOS)


@pytest.mark.slow
@pytest.mark.parametrize("name", DEMOS)
def test_demo_through_the_docker_entry_point(name, tmp_path):
    arguments = ["--small"]
    if name in ("spe10", "history_matching"):
        np.savez(tmp_path / "k.npz", kx=np.random.default_rng(0).lognormal(0, 2, spe10.SHAPE))
        arguments.append(tmp_path / "k.npz")
    entry_point = ROOT / "docker" / "run-demo"
    output = run(
        name, *arguments, program=entry_point, cwd=tmp_path, RANKS="2", PYTHON=sys.executable
    )
    pattern, *limits = DEMOS[name]
    low, high = limits[0]() if callable(limits[0]) else limits
    assert low < float(re.search(pattern, output)[1]) < high, output
    assert "Warning" not in output
    assert (tmp_path / "output" / f"{name}.png").stat().st_size > 10_000


def test_the_entry_point_refuses_nonsense(tmp_path):
    options = {"program": ROOT / "docker" / "run-demo", "cwd": tmp_path, "check": False}
    assert re.search(r"Choose from: .*quickstart", run("common", **options))
    assert "positive integer" in run(RANKS="two", PYTHON=sys.executable, **options)


def run_if_possible(line, folder):
    """Run a command, small. Left out are those that install, need Docker, or run these tests."""
    if "demos/" in line:
        if "spe_perm.dat" in line:
            write_permeability(folder / "spe_perm.dat", spe10.SHAPE)
        line = line.replace("demos/", f"{ROOT}/demos/") + " --small"
        run("-c", line.replace(" python ", f" {sys.executable} "), program="bash", cwd=folder)
    elif line.startswith(("make demo", "make benchmark")):
        line += f" ARGUMENTS='--small --output {folder}'"
        run("-c", line, program="bash", cwd=ROOT, PYTHON=sys.executable)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_documentation(page, tmp_path):
    """A page's Python blocks run in order. So do its commands, and its links hold."""
    text = page.read_text()
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", text, flags=re.M | re.S)
    assert {language for language, _ in blocks} <= {"python", "sh"}
    if code := "\n".join(body for language, body in blocks if language == "python"):
        if earlier := re.search(r"(\w+\.md)#the-example", text):
            example = (ROOT / "docs" / earlier[1]).read_text()
            code = re.search(r"```python\n(.*?)```", example, flags=re.S)[1] + code
        (tmp_path / "page.py").write_text(code)
        assert "Warning" not in run("page.py", ranks=2, cwd=tmp_path)
    for commands in (body for language, body in blocks if language == "sh"):
        run("-n", "-c", commands, program="bash")
        for path in re.findall(r"\b(?:demos|docker|benchmarks|scripts)/[\w.-]+", commands):
            assert (ROOT / path).exists()
        for target in re.findall(r"^make (\w+)", commands, flags=re.M):
            run("--dry-run", target, program="make", cwd=ROOT)
        for line in commands.splitlines():
            run_if_possible(line.split("#")[0].strip(), tmp_path)
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_importing_without_dolfinx_says_how_to_get_it():
    output = run("-S", "-c", "import dolfinx_soc", check=False, PYTHONPATH=str(ROOT))
    assert re.search(r"ImportError: .*needs DOLFINx.*conda.*apt.*\[binary\]", output)


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace(" ", "\t").encode(),
        lambda text: ("SPE10, model 2\n" + text.replace(" ", ",") + ",,,\n").encode(),
        lambda text: text.replace(" ", ";").encode(),
        lambda text: ("\n \n" + text.replace("\n", " \n\n")).encode(),
    ],
)
@pytest.mark.quick
def test_spe10_text_in_any_dress(tmp_path, rewrite):
    path, shape = tmp_path / "spe_perm.dat", (2, 4, 3)
    expected = write_permeability(path, shape)
    path.write_bytes(rewrite(path.read_text()))
    assert np.array_equal(spe10.read_permeability(path, shape), expected)


@pytest.mark.slow
def test_bad_spe10_files(tmp_path):
    path, shape = tmp_path / "spe_perm.dat", (2, 4, 3)
    write_permeability(path, shape)
    text = path.read_text()
    output = run(ROOT / "demos" / "spe10.py", path, ranks=2, check=False)
    assert f"lacks {3 * 85 * 220 * 60 - 72} numbers" in output
    for cause, bad in [
        ("lacks 6 numbers", text.split("\n", 1)[1]),
        ("has 1 too many", text + "1.0"),
        ("line 1: .*decimal points", text.replace(".", ",")),
        ("line 2: .*is not positive", text.replace("\n", "\n-", 1)),
        ("line 1: .*'#N/A'", "#N/A " + text.split(" ", 1)[1]),
        ("line 13: .*Save it as UTF-8", text + "µ"),
    ]:
        path.write_text(bad, encoding="cp1252")
        with pytest.raises(ValueError, match=cause):
            spe10.read_permeability(path, shape)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root hands files over")
@pytest.mark.slow
def test_the_entry_point_hands_its_output_to_the_hosts_user(tmp_path):
    (owner := tmp_path / "compose.yaml").touch()
    os.chown(owner, 1234, 1234)
    options = {"program": ROOT / "docker" / "run-demo", "cwd": tmp_path, "OWNER": str(owner)}
    run("vibration", "--small", RANKS="1", PYTHON=sys.executable, **options)
    output = tmp_path / "output"
    assert [path.stat().st_uid for path in (output, *output.iterdir())] == [1234, 1234]
    (output / "vibration.png").rename(earlier := output / "earlier.png")
    os.chown(earlier, 0, 0)
    run("vibration", "--small", RANKS="1", PYTHON=sys.executable, **options)
    assert [path.stat().st_uid for path in (earlier, output / "vibration.png")] == [0, 1234]
