"""Ending an MPI job after an uncaught error in the user's script.

A process with such an error goes on to finalise PETSc and MPI, and waits there for the others. They
wait for it in their next collective call, and so the job hangs.
"""

import signal
import sys
from types import TracebackType

from mpi4py import MPI

#: The seconds that a process gets to end by itself, as it does if every process had the error.
_SECONDS = 6


def end_job_on_uncaught_errors() -> None:
    """Let an uncaught error kill this process after a while, and so have the launcher end the job.

    It needs no communication. It does nothing to a single process, or to an interactive session.
    """
    if not MPI.Is_initialized() or MPI.COMM_WORLD.size == 1:
        return
    report = sys.excepthook

    def report_and_set_alarm(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        if not (sys.flags.inspect or hasattr(sys, "ps1")):
            # Unlike a thread's timer, this still goes off once Python has shut down.
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(_SECONDS)
        report(kind, error, trace)
        sys.stdout.flush()

    sys.excepthook = report_and_set_alarm
