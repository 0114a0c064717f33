"""Importing pyMOR, which under MPI would take all ranks but the first for its event loop."""

import os
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mpi4py import MPI

_VARIABLE = "PYMOR_DEFAULTS"


def pymor_models() -> Any:
    """Import ``pymor.models.iosys`` without starting pyMOR's event loop, and return it."""
    if find_spec("pymor") is None:
        raise ImportError("to_pymor needs pyMOR. Install it, or dolfinx-soc's extra `pymor`.")
    if "pymor" in sys.modules or MPI.COMM_WORLD.size == 1:
        return import_module("pymor.models.iosys")
    before = os.environ.get(_VARIABLE)
    local = Path("pymor_defaults.py")
    files = [] if before in (None, "", "NONE") else [before]
    if before is None and local.exists() and local.stat().st_uid == os.getuid():  # pyMOR's own rule
        files.append(str(local))
    os.environ[_VARIABLE] = ":".join([*map(str, files), str(Path(__file__).with_name(local.name))])
    try:
        return import_module("pymor.models.iosys")
    finally:
        del os.environ[_VARIABLE]
        os.environ.update({} if before is None else {_VARIABLE: before})
