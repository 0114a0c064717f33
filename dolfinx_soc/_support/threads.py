"""One BLAS thread while we work.

Our dense matrices are small, and MPI has the cores already. Left at its default of a thread per
core, OpenBLAS makes a compression on two ranks fifty times slower.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any


@functools.cache
def _libraries() -> list[Any]:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # a checkout that runs on a system's packages, without being installed
        return []
    return ThreadpoolController().select(user_api="blas").lib_controllers


@functools.cache
def blas_lock() -> AbstractContextManager[Any]:
    """What to hold in BLAS. Debian's serial OpenBLAS gives wrong results to threads that meet."""
    layers = [getattr(blas, "threading_layer", None) for blas in _libraries()]
    return nullcontext() if layers and "disabled" not in layers else threading.RLock()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread, and restore the user's setting afterwards. Also a decorator."""
    threaded = [(blas, count) for blas in _libraries() if (count := blas.num_threads or 1) > 1]
    try:
        for blas, _ in threaded:
            blas.set_num_threads(1)
        yield
    finally:
        for blas, count in threaded:
            blas.set_num_threads(count)
