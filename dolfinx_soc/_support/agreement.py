"""Errors and interrupts under MPI: all ranks leave a call together, whatever one of them meets.

An error inside `agreed` is raised on every rank. An interrupt is held until the next such block,
since a rank that left between two messages would leave the others waiting. Any other error waits
for the other ranks at the end of the `collective` call, and aborts the job if they do not come.

No frame keeps the error that it raises. In such a cycle the call's PETSc objects would outlive it
on some ranks only, and destroying them is collective.
"""

import atexit
import functools
import inspect
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, TypeVar, cast

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_soc._support import check, communicators, refusals
from dolfinx_soc._support.threads import one_thread

#: The seconds that a rank with an error or an interrupt waits for the others. A refusal comes
#: after a message between all ranks, so they meet it within far less.
_PATIENCE = 3.0
#: The seconds that a waiting rank polls without a pause, and then sleeps between two polls.
_POLLING = 1e-3
_PETSC_ERR_MEM = 55
_OUT_OF_MEMORY = "A process ran out of memory"

_Call = TypeVar("_Call", bound=Callable[..., Any])


class _CallState(threading.local):
    """The state of the collective call that this thread is in."""

    is_in_call = False
    interrupt: BaseException | None = None  # what the handler of SIGINT has raised
    may_raise = False  # whether an interrupt raised now would be caught by `agreed`


_state = _CallState()


class agreed:
    """Raise on every rank if the body raised on any, or if any was interrupted.

    The body must not communicate, unless it is not `interruptible` and cannot fail before that.
    """

    def __init__(self, comm: MPI.Comm, interruptible: bool = True):
        self._comm = comm
        self._interruptible = interruptible

    def __enter__(self) -> None:
        if self._comm.size > 1:
            _state.may_raise = self._interruptible

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        comm = self._comm
        if comm.size == 1:
            return
        _state.may_raise = False
        error = _state.interrupt or error
        vote = _vote(comm, error)
        comm.Allreduce(MPI.IN_PLACE, vote, MPI.MIN)
        try:
            _raise_first(comm, vote, error)
        finally:
            del error


def stop_if_interrupted(comm: MPI.Comm) -> None:
    """Raise on every rank if any was interrupted. A long loop without `agreed` calls this."""
    with agreed(comm):
        pass


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Enclose a public call that all ranks make, so that they leave it together.

    It also holds BLAS to one thread, and rewords a lack of memory. On several ranks, a call inside
    another adds nothing.
    """
    if _state.is_in_call:
        yield
    elif comm.size == 1:
        with _naming_memory(), one_thread():
            yield
    else:
        with _naming_memory(), _holding_interrupts(), _leaving_together(comm), one_thread():
            yield


def collective_method(method: _Call) -> _Call:
    """Make a method `collective` on its object's ``_comm``."""

    @functools.wraps(method)
    def call(self: Any, *arguments: Any, **options: Any) -> Any:
        with collective(self._comm):
            return method(self, *arguments, **options)

    return cast(_Call, call)


def collective_on(*names: str) -> Callable[[_Call], _Call]:
    """Make a function `collective` on the first of these arguments that has a communicator."""

    def decorate(function: _Call) -> _Call:
        positions = list(inspect.signature(function).parameters)

        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            given = dict(zip(positions, arguments, strict=False)) | options
            with collective(check.communicator(*map(given.get, names))):
                return function(*arguments, **options)

        return cast(_Call, call)

    return decorate


@contextmanager
def _leaving_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise the body's error on every rank, or abort the job if the other ranks do not arrive."""
    private = communicators.duplicate(comm, "agreement", lambda request: _wait(request, None))
    _register_exit()
    # The ranks start together, so that one which is merely late is not taken for lost.
    has_ended = np.zeros(1, dtype=int)
    _wait(private.Iallreduce(MPI.IN_PLACE, has_ended, MPI.MAX), None)
    if has_ended[0]:
        _abort(RuntimeError("Another process has ended without making this collective call."))
    error = None
    try:
        yield
    except BaseException as caught:
        error = caught
    interrupt = _state.interrupt
    vote = _vote(comm, interrupt or error)
    request = private.Iallreduce(MPI.IN_PLACE, vote, MPI.MIN)
    if error is None:
        request.Wait()
    else:
        _wait(request, error)
    try:
        _raise_first(private, vote, interrupt or error)
    finally:
        del error, interrupt


@contextmanager
def _holding_interrupts() -> Iterator[None]:
    """Hold what the handler of SIGINT raises, the user's too, until the ranks can agree on it."""
    handler = signal.getsignal(signal.SIGINT)
    is_handled = callable(handler) and threading.current_thread() is threading.main_thread()

    def hold(number: int, frame: FrameType | None) -> None:
        try:
            cast(Callable[..., Any], handler)(number, frame)
        except BaseException as interrupt:
            _state.interrupt = interrupt
            if _state.may_raise and frame and frame.f_globals is not globals():
                raise

    if is_handled:
        signal.signal(signal.SIGINT, hold)
    _state.is_in_call = True
    try:
        yield
    finally:
        _state.is_in_call = False
        if is_handled:
            signal.signal(signal.SIGINT, handler)
        try:
            if _state.interrupt:  # also one that came after the last agreement
                raise _state.interrupt
        finally:
            _state.interrupt = None


@contextmanager
def _naming_memory() -> Iterator[None]:
    """Turn a lack of memory in NumPy, C++ or PETSc into one `MemoryError` that names a cure."""
    try:
        yield
    except (MemoryError, PETSc.Error) as error:
        if not _is_lack_of_memory(error) or str(error).startswith(_OUT_OF_MEMORY):
            raise
        raise MemoryError(
            f"{_OUT_OF_MEMORY} ({error}). Raise its limit, or use a coarser mesh or more machines."
        ) from error


def _is_lack_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or getattr(error, "ierr", 0) == _PETSC_ERR_MEM


@functools.cache
def _register_exit() -> None:
    """Have `_announce_exit` run, once, when this process ends."""
    atexit.register(_announce_exit, os.getpid())


def _announce_exit(process: int) -> None:
    """Tell any ranks that start another call that this process has ended.

    They would wait for ever otherwise, since an interrupt between two calls may reach only one
    rank.
    """
    if os.getpid() == process and not MPI.Is_finalized():
        private = communicators.duplicates["agreement"]
        votes = np.ones((len(private), 1), dtype=int)
        pairs = zip(private, votes, strict=True)
        MPI.Request.Waitall([comm.Iallreduce(MPI.IN_PLACE, vote, MPI.MAX) for comm, vote in pairs])


def _vote(comm: MPI.Comm, error: BaseException | None) -> np.ndarray:
    """This rank's vote, as an array of one integer. The least vote names the error to raise.

    It is the rank for an error, the rank less the size for an interrupt, and the size for neither.
    """
    if error is None:
        return np.array([comm.size])
    return np.array([comm.rank if isinstance(error, Exception) else comm.rank - comm.size])


def _raise_first(comm: MPI.Comm, vote: np.ndarray, error: BaseException | None) -> None:
    """Raise the error that the least vote names, if there is one."""
    if vote[0] == comm.size:
        return
    first = int(vote[0]) % comm.size
    portable, name = comm.bcast(error and (_portable(error), _name_if_own(error)), root=first)
    # A rank prefers its own error, which has the traceback and may have a more exact type.
    if error is None or (_portable(error), _name_if_own(error)) != (portable, name):
        kind, arguments = portable
        own = _class_named(name, kind)
        # The user's class may take other arguments than the text, so its __init__ is passed over.
        error = own.__new__(own, *arguments) if own else kind(*arguments)
    try:
        raise error
    finally:
        del error


def _name_if_own(error: BaseException) -> tuple[str, str] | None:
    """The module and the name of an interrupt's class, if the user's handler has one of its own."""
    kind = type(error)
    is_own = error is _state.interrupt and kind.__module__ != "builtins"
    return (kind.__module__, kind.__qualname__) if is_own else None


def _class_named(name: tuple[str, str] | None, base: Any) -> Any:
    """The latest subclass of `base` with this module and name, or None. It may be a local one."""
    waiting = base.__subclasses__() if name else []
    while waiting:
        kind = waiting.pop()
        if (kind.__module__, kind.__qualname__) == name:
            return kind
        waiting += kind.__subclasses__()
    return None


def _portable(error: BaseException) -> tuple[type[BaseException], tuple[Any, ...]]:
    """A type and arguments from which every rank can make an error like this one."""
    if isinstance(error, SystemExit) and isinstance(error.code, int | None):
        return SystemExit, (error.code,)
    if _is_lack_of_memory(error):
        return MemoryError, (str(error),)
    if isinstance(error, PETSc.Error):
        return PETSc.Error, (error.ierr,)  # its text names the rank, and so is never the same
    modules = "builtins", refusals.__name__
    kind: Any = next(base for base in type(error).__mro__ if base.__module__ in modules)
    return ValueError if issubclass(kind, UnicodeError) else kind, (str(error),)


def _wait(request: MPI.Request, error: BaseException | None) -> None:
    """Wait for the other ranks, but not for long once this one has an error or an interrupt."""
    start = time.monotonic()
    deadline = np.inf
    while not request.Test():
        now = time.monotonic()
        if reason := error or _state.interrupt:
            deadline = min(deadline, now + _PATIENCE)
            if now > deadline:
                _abort(reason)
        if now > start + _POLLING:
            time.sleep(_POLLING)


def _abort(error: BaseException) -> None:
    """Print an error that the other ranks cannot be told of, and abort the MPI job."""
    cause = "ran out of memory" if _is_lack_of_memory(error) else "cannot go on"
    try:
        sys.stdout.flush()
        traceback.print_exception(error)
        print(
            f"dolfinx-soc: process {MPI.COMM_WORLD.rank} {cause}, and the others are out of its "
            "reach, so the job is aborted.",
            file=sys.stderr,
            flush=True,
        )
        time.sleep(0.1)  # or the launcher may drop that text
    finally:
        MPI.COMM_WORLD.Abort(1)
