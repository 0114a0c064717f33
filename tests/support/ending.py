"""A job for ``test_endings.py``, which is made to fail in the way that its arguments name."""

import os
import re
import resource
import signal
import sys
from pathlib import Path

import dolfinx_soc as soc
from dolfinx_soc._basis import Blocks

from problems import comm, problem

way, n = sys.argv[1], int(sys.argv[2])
signal.signal(signal.SIGINT, signal.default_int_handler)  # which a background job lacks
p = problem(cell="triangle", n=n)
is_last = comm.rank == comm.size - 1

if way == "loop":
    soc.compress(p.a, bcs=p.bcs).save("kept.soc")
    print(f"process {os.getpid()}", flush=True)
    while True:
        op = soc.compress(p.a, bcs=p.bcs)
        op.solve(p.L, rtol=1e-8)
        op.save("kept.soc")
        op.eigenpairs(5)
elif way == "cap":
    if is_last:
        mapped = 1024 * int(re.search(r"VmSize:\s*(\d+)", Path("/proc/self/status").read_text())[1])
        hard = resource.getrlimit(resource.RLIMIT_AS)[1]
        resource.setrlimit(resource.RLIMIT_AS, (mapped + int(float(sys.argv[3])), hard))
    soc.compress(p.a, bcs=p.bcs).solve(p.L)
    print("solved")
elif way == "error":

    def failing(*_):
        raise MemoryError("only here")

    if is_last:
        Blocks.galerkin = failing  # between two messages
    soc.compress(p.a, soc.partition_box(p.V.mesh, (8, 8)), bcs=p.bcs, layers=1)
elif way == "uncaught":
    soc.compress(p.a, bcs=p.bcs)
    if is_last:
        raise KeyError("a slip in the script")
    comm.barrier()
elif way == "exit":
    op = soc.compress(p.a, bcs=p.bcs)
    if is_last:
        raise KeyboardInterrupt
    op.solve(p.L)
