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
def _blas() -> Any:
    """The controller of the loaded BLAS libraries, or None. Finding them is slow, so it is kept."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # a checkout that runs on a system's packages, without being installed
        return None
    return ThreadpoolController().select(user_api="blas")


@functools.cache
def blas_lock() -> AbstractContextManager[Any]:
    """The lock to hold during calls of BLAS, or a null context if BLAS is known to be thread-safe.

    Debian's serial OpenBLAS gives wrong results when two threads call it at once.
    """
    layers = [library.get("threading_layer") for library in _blas().info()] if _blas() else []
    return nullcontext() if layers and "disabled" not in layers else threading.RLock()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread, and restore the user's setting afterwards. Also a decorator."""
    with _blas().limit(limits=1) if _blas() else nullcontext():
        yield
