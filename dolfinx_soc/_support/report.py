"""Logging, timers, PETSc log events, the progress bar and warnings."""

import inspect
import logging
import threading
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

from tqdm import tqdm

from dolfinx_soc._support.agreement import stop_if_interrupted

logger = logging.getLogger("dolfinx_soc")


class AccuracyWarning(UserWarning):
    """A result is less accurate than it should be. The message gives the cure."""


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's line."""
    ours = ("dolfinx_soc", "contextlib")
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ours:
        frame = frame.f_back
        level += 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


class _Bar(tqdm):
    """A progress bar without the thread and the semaphore that tqdm would add to each rank."""

    monitor_interval = 0
    _lock = threading.RLock()


class Report:
    """The log and the progress bar of one operator, and the total `seconds` of each phase."""

    def __init__(self, comm: MPI.Comm):
        self._comm = comm
        self._is_root = comm.rank == 0
        self.seconds: dict[str, float] = defaultdict(float)

    def info(self, message: str, *args: object) -> None:
        """Log on rank 0."""
        if self._is_root:
            logger.info(message, *args)

    def warning(self, message: str, *args: object) -> None:
        """Log on rank 0, at a level that the user sees without asking."""
        if self._is_root:
            logger.warning(message, *args)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time the body, and show it in ``-log_view``. All ranks must enter it."""
        stop_if_interrupted(self._comm)
        start = MPI.Wtime()
        with PETSc.Log.Event(f"SOC {name}"):
            yield
        elapsed = MPI.Wtime() - start
        self.seconds[name] += elapsed
        self.info("%s: %.3f s", name, elapsed)

    def progress(self, total: int, unit: str) -> tqdm:
        """A bar for rank 0's share of the work, shown only on a terminal."""
        quiet = None if self._is_root else True
        return _Bar(total=total, desc="dolfinx-soc", unit=unit, leave=False, disable=quiet)
