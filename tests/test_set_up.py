"""Setting up, cleaning and compiling leave alone what is the user's."""

import os
import shutil
import sys

import pytest

from problems import ROOT, run

pytestmark = pytest.mark.serial
#: A script that stands for Python and micromamba, and has DOLFINx only in an environment it made.
TOOL = """#!/usr/bin/env bash
case "$*" in
  create*) mkdir -p "$5/conda-meta" "$5/bin" && cp "$0" "$5/bin/python" && exit "${STATUS:-0}" ;;
  "-m venv"*) mkdir -p "${!#}/bin" && cp "$0" "${!#}/bin/python" ;;
  *version_info*) exit 0 ;;
  *) [[ $0 == */.venv*/bin/python && ! -e ${0%/bin/python}/notes ]] ;;
esac
"""


@pytest.fixture
def checkout(tmp_path):
    """The Makefile and its scripts, and a way to run them that downloads nothing."""
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    shutil.copy(ROOT / "Makefile", tmp_path)
    (tmp_path / "tools").mkdir()
    for name in ("micromamba", "python3", "python"):
        (tmp_path / "tools" / name).write_text(TOOL)
        (tmp_path / "tools" / name).chmod(0o755)
    path = f"{tmp_path / 'tools'}:{os.defpath}"
    return lambda line, **variables: run(
        "-c", line, program="bash", cwd=tmp_path, **{"PATH": path, "PYTHON": ""} | variables
    )


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="the wheel is for x86-64")
@pytest.mark.parametrize("route", [{}, {"STATUS": "1"}, {"PYTHON": "python3"}], ids=str)
def test_the_users_own_folders_are_kept(checkout, tmp_path, route):
    mine = [tmp_path / folder / "notes" for folder in (".venv", "build", "dist", "output")]
    for path in mine:
        path.parent.mkdir()
        path.write_text("mine")
    assert checkout("scripts/find-python plot 2>/dev/null", **route).endswith("-soc/bin/python\n")
    checkout("make clean")
    assert not (tmp_path / ".venv-soc").exists()
    for path in mine:
        assert list(path.parent.iterdir()) == [path]
        assert path.read_text() == "mine"


def test_our_own_environment_is_kept_until_it_is_cleaned(checkout, tmp_path):
    assert "Installing" in checkout("scripts/find-python plot")
    assert checkout("scripts/find-python plot") == f"{tmp_path.resolve()}/.venv/bin/python\n"
    checkout("make clean")
    assert not (tmp_path / ".venv").exists()


def test_the_manual_is_not_staged_over_other_files(tmp_path):
    (tmp_path / "notes").touch()
    assert "not empty" in run(ROOT / "docs" / "stage.py", tmp_path, check=False)
    assert list(tmp_path.iterdir()) == [tmp_path / "notes"]


@pytest.mark.slow
def test_the_c_loops_go_to_the_cache_that_jit_options_name(tmp_path):
    (tmp_path / "unusable").touch()
    script = """
import pytest
from problems import problem, soc
p = problem(cell="interval", n=24, squares=4)
with pytest.raises(OSError, match="cannot be written.*jit_options"):
    p.compress(4)
op = p.compress(4, jit_options={"cache_dir": "mine"})
op.solve(p.L), op.eigenpairs(1), op.update(), op.save("op")
"""
    options = {"cwd": tmp_path, "XDG_CACHE_HOME": str(tmp_path / "unusable")}
    run("-c", script, ranks=2, **options)
    (loops,) = (tmp_path / "mine").glob("dolfinx_soc_*")
    loops.unlink()
    loading = 'soc.load("op", p.a, p.bcs, jit_options={"cache_dir": "mine"})'
    run("-c", script.split("with ")[0] + loading, program=sys.executable, **options)
    assert loops.exists()
    kernel = 'soc.compress_kernel(soc.matern(0.5), p.V, jit_options={"cache_dir": "mine"})'
    kernel = f"field = {kernel}; field.sample(), field.eigenpairs(1)"
    run("-c", script.split("with ")[0] + kernel, program=sys.executable, CFLAGS="-O1", **options)
    assert len(list((tmp_path / "mine").glob("dolfinx_soc_*"))) == 2  # one for each set of flags
