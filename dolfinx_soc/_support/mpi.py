"""The few patterns of communication that the package uses.

Data is always owned in contiguous ranges: rank ``p`` owns ``ranges[p]:ranges[p + 1]``.
"""

import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._support.agreement import agreed

T = TypeVar("T")
#: The largest plain message, since before MPI 4 a count has 32 bits. Larger ones go in pieces, or
#: through `pkl5`.
_MOST_BYTES = 2**30


def from_root(comm: MPI.Comm, compute: Callable[..., T], *arguments: Any, **options: Any) -> T:
    """Call `compute` on rank 0 alone, and return its result or raise its error on every rank.

    The function must not communicate.
    """
    result: Any = None
    with agreed(comm):
        if comm.rank == 0:
            result = compute(*arguments, **options)
    return result if comm.size == 1 else pkl5.Intracomm(comm).bcast(result)


def anywhere(comm: MPI.Comm, condition: Any) -> bool:
    """Whether the condition holds on some rank."""
    return bool(_reduce_number(comm, bool(condition), MPI.MAX))


def _reduce_number(comm: MPI.Comm, number: float, op: MPI.Op) -> float:
    """A number reduced over the ranks, without the pickling that ``comm.allreduce`` does."""
    buffer = np.array([number], dtype=np.float64)
    comm.Allreduce(MPI.IN_PLACE, buffer, op)
    return buffer.item()


def require_same(comm: MPI.Comm, **arguments: Any) -> None:
    """Refuse arguments that differ between ranks, which would end in a deadlock."""
    # Equal text is the rule, and takes one short message to see.
    code = zlib.crc32(repr(arguments).encode())
    if not allreduce(comm, np.array([code, -code]), MPI.MAX).sum():
        return
    gathered = comm.allgather(arguments)
    for name in arguments:
        if any(other.get(name) != gathered[0].get(name) for other in gathered):
            raise ValueError(f"`{name}` differs between ranks. Pass the same value on every rank.")


def checksum(*arrays: np.ndarray) -> list[tuple[tuple[int, ...], int]]:
    """The shape and the CRC of each array, which stand in for large arrays in `require_same`."""
    return [(array.shape, zlib.crc32(np.ascontiguousarray(array).data)) for array in arrays]


def allreduce(
    comm: MPI.Comm, values: np.ndarray, op: MPI.Op = MPI.SUM, overwrite: bool = False
) -> np.ndarray:
    """Reduce an array elementwise over the ranks. With `overwrite` it may be done in place."""
    result = (np.asarray if overwrite else np.array)(values, order="C")
    flat = result.reshape(-1)
    step = _MOST_BYTES // result.itemsize
    for start in range(0, max(len(flat), 1), step):
        comm.Allreduce(MPI.IN_PLACE, flat[start : start + step], op)
    return result


def concatenate(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """Every rank's array, joined along the first axis in the order of the ranks, on every rank."""
    return np.concatenate(_communicator_for(comm, values.nbytes).allgather(values))


def stack_rows(comm: MPI.Comm, rows: sp.csr_array) -> sp.csr_array:
    """The whole sparse matrix on every rank, from the rows that each rank owns."""
    return sp.csr_array(sp.vstack(_communicator_for(comm, 16 * rows.nnz).allgather(rows)))


def _communicator_for(comm: MPI.Comm, nbytes: int) -> MPI.Comm:
    """A communicator that can gather `nbytes` from each rank: `comm` if it can, as it is faster."""
    return pkl5.Intracomm(comm) if _reduce_number(comm, nbytes, MPI.SUM) > _MOST_BYTES else comm


def dot(comm: MPI.Comm, x: np.ndarray, y: np.ndarray) -> float:
    """The inner product of two distributed arrays."""
    return _reduce_number(comm, x @ y, MPI.SUM)


def offsets_of(counts: Any) -> np.ndarray:
    """The cumulative sums [0, c₀, c₀ + c₁, …]: where each of some runs starts, and the end."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def distinct(*arrays: np.ndarray) -> np.ndarray:
    """The distinct integers in some arrays, ascending. It is far faster than ``np.unique``."""
    ascending = np.sort(np.concatenate(arrays))
    return ascending[np.concatenate([[True], ascending[1:] != ascending[:-1]])[: len(ascending)]]


def distinct_everywhere(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """The distinct integers in all the ranks' arrays, ascending, on every rank."""
    return distinct(concatenate(comm, distinct(values)))


def owners_of(ranges: np.ndarray, indices: Any) -> np.ndarray:
    """For each index i, the p with ``ranges[p] <= i < ranges[p + 1]``."""
    return np.searchsorted(ranges, indices, side="right") - 1


class Exchange:
    """A fixed route between global indices held anywhere and the ranks that own them.

    Args:
        comm: The communicator. Making a route and using it are collective.
        ranges: Where each rank's owned indices start, and the end.
        indices: The global indices that this rank holds. They may repeat.

    Attributes:
        targets: For each value that `send` delivers here, its index among the owned ones.
    """

    def __init__(self, comm: MPI.Comm, ranges: np.ndarray, indices: np.ndarray):
        self._comm = comm
        self._num_owned = int(ranges[comm.rank + 1] - ranges[comm.rank])
        self._order: np.ndarray | None = None
        self._sent = np.array([len(indices)])
        if comm.size > 1:
            owners = owners_of(ranges, indices)
            # Short integers sort in linear time.
            self._order = np.argsort(owners.astype(np.min_scalar_type(comm.size)), kind="stable")
            self._sent = np.bincount(owners, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)
        self.targets = self.send(np.asarray(indices, dtype=np.int64)) - ranges[comm.rank]

    def send(self, values: np.ndarray) -> np.ndarray:
        """Deliver one value (or row) per index to its owner, in the order of `targets`."""
        if self._order is None:
            return values
        return self._transfer(values[self._order], self._sent, self._received)

    def reduce(self, values: np.ndarray, ufunc: np.ufunc = np.add, initial: Any = 0) -> np.ndarray:
        """For each owned index, `initial` combined by `ufunc` with all the values sent to it."""
        owned = np.full((self._num_owned, *values.shape[1:]), initial, dtype=values.dtype)
        ufunc.at(owned, self.targets, self.send(values))
        return owned

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        """For each held index, the value (or row) that its owner has in `owned`."""
        return self.reply(owned.take(self.targets, axis=0))

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Send one answer per entry of `targets` back, and return one for each held index."""
        if self._order is None:
            return answers
        replies = self._transfer(answers, self._received, self._sent)
        values = np.empty_like(replies)
        values[self._order] = replies
        return values

    def _transfer(self, values: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        width = int(np.prod(values.shape[1:]))
        result = np.empty((received.sum(), *values.shape[1:]), dtype=values.dtype)
        self._comm.Alltoallv(
            [np.ascontiguousarray(values), sent * width], [result, received * width]
        )
        return result


def deliver(comm: MPI.Comm, ranges: np.ndarray, items: Mapping[int, T]) -> list[tuple[int, T]]:
    """Send each item to the owner of its key, and return the (key, item) pairs that arrive.

    Items that stay on this rank are not copied.
    """
    parcels: list[list[tuple[int, T]]] = [[] for _ in range(comm.size)]
    for owner, item in zip(owners_of(ranges, list(items)), items.items(), strict=True):
        parcels[owner].append(item)
    return [item for parcel in _swap(comm, parcels) for item in parcel]


def fetch_items(
    comm: MPI.Comm, ranges: np.ndarray, owned: Mapping[int, T], keys: Iterable[int]
) -> dict[int, T]:
    """Get items from their owners, leaving out keys that the owner has no item for."""
    replies: list[list[tuple[int, T]]] = [[] for _ in range(comm.size)]
    for key, asker in deliver(comm, ranges, {int(key): comm.rank for key in keys}):
        if key in owned:
            replies[asker].append((key, owned[key]))
    return dict(item for parcel in _swap(comm, replies) for item in parcel)


def fetch_rows(comm: MPI.Comm, owned: sp.csr_array, rows: np.ndarray) -> sp.csr_array:
    """The rows with some global numbers, from a matrix of which each rank has its `owned` rows."""
    ranges = offsets_of(comm.allgather(owned.shape[0]))
    owners = owners_of(ranges, rows)
    asked = comm.alltoall([rows[owners == rank] - ranges[rank] for rank in range(comm.size)])
    replies = sp.vstack(comm.alltoall([owned[some] for some in asked]), "csr")
    return replies[np.argsort(np.argsort(owners, kind="stable"))]


def sum_rows(comm: MPI.Comm, ranges: np.ndarray, matrix: sp.sparray) -> sp.csr_array:
    """The owned rows of the sum of every rank's matrix. Explicit zeros are kept."""
    # Adding up first sends less, but takes an entry for every rank's rows.
    if comm.size == 1 or matrix.shape[0] <= matrix.nnz:
        matrix = sp.csr_array(matrix)
        matrix.sum_duplicates()
    if comm.size == 1:
        return matrix
    entries = matrix.tocoo()
    route = Exchange(comm, ranges, entries.row)
    shape = (np.diff(ranges)[comm.rank], matrix.shape[1])
    index = np.int32 if max(matrix.shape) < 2**31 else np.int64
    places = route.targets.astype(index), route.send(entries.col.astype(index, copy=False))
    return sp.csr_array((route.send(entries.data), places), shape=shape)


def add_rows(comm: MPI.Comm, ranges: np.ndarray, matrix: sp.csr_array) -> sp.csr_array:
    """The owned rows of the sum of every rank's matrix. Explicit zeros may be dropped.

    It takes half the memory that `sum_rows` does.
    """
    if comm.size == 1:
        return matrix
    is_filled = np.diff(matrix.indptr[ranges]) > 0
    is_filled[comm.rank] = True
    slices = {p: matrix[ranges[p] : ranges[p + 1]] for p in np.flatnonzero(is_filled).tolist()}
    first, *others = (part for _, part in deliver(comm, np.arange(comm.size + 1), slices))
    return sum(others, start=first)


def _swap(comm: MPI.Comm, parcels: list[list[T]]) -> list[list[T]]:
    """Send ``parcels[p]`` to each rank p, and return the parcel that came from each rank.

    Empty parcels are not sent, and a rank's own is not serialised.
    """
    is_sent = np.array([len(parcel) > 0 and p != comm.rank for p, parcel in enumerate(parcels)])
    is_coming = np.empty_like(is_sent)
    comm.Alltoall(is_sent, is_coming)
    pickling = pkl5.Intracomm(comm)
    received = [list[T]() for _ in parcels]
    sending = [pickling.isend(parcels[p], p) for p in np.flatnonzero(is_sent).tolist()]
    for p in np.flatnonzero(is_coming).tolist():
        received[p] = pickling.recv(source=p, tag=0)
    pkl5.Request.waitall(sending)
    received[comm.rank] = parcels[comm.rank]
    return received
