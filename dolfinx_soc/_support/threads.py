"""One BLAS thread while we work.

Our dense matrices are small, and MPI has the cores already. Left at its default of a thread per
core, OpenBLAS makes a compression on two ranks fifty times slower.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any


@functools.cache
def _controller() -> Any:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # a checkout that runs on a system's packages, without being installed
        return None
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread, and restore the user's setting afterwards. Also a decorator."""
    with _controller().limit(limits=1, user_api="blas") if _controller() else nullcontext():
        yield
