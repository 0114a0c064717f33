"""The folders' boundaries, whose order `make lint` checks, and the style that it does not."""

import ast
import importlib

import pytest

from problems import ROOT


@pytest.mark.serial
def test_folders_use_only_what_other_folders_export():
    crossings = [
        (path, node)
        for path in (ROOT / "dolfinx_soc").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom)
        and node.module.startswith("dolfinx_soc.")
        and node.module.split(".")[1] != path.parent.name
    ]
    assert len(crossings) > 50
    for path, node in crossings:
        assert node.module.count(".") == 1, f"{path} reaches into {node.module}"
        assert {name.name for name in node.names} <= {*importlib.import_module(node.module).__all__}


@pytest.mark.serial
def test_a_line_holds_one_assignment():
    crowded = [
        f"{path}:{node.lineno}"
        for path in (ROOT / "dolfinx_soc").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Assign)
        and isinstance(node.targets[0], ast.Tuple)
        and isinstance(node.value, ast.Tuple)
    ]
    assert not crowded
