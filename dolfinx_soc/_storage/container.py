"""A checksummed file of records, written and read in parallel. See ``docs/storage.md``."""

import json
import os
import struct
import uuid
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from mpi4py import MPI

import numpy as np

from dolfinx_soc._support import agreed, concatenate, offsets_of, require_same

VERSION = 1
_MAGIC = b"DLFXSOC\n"
_PREAMBLE = struct.Struct("<8sIQ")  # magic, version, length of the header
_CHECKSUM = struct.Struct("<I")
_CURE = "Restore it from a copy, or compress again."


def checked_path(comm: MPI.Comm, path: Any) -> Path:
    """The path, which all ranks must agree on."""
    with agreed(comm):
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`path` must be a string or a Path, not {type(path).__name__}.")
    require_same(comm, path=os.fspath(path))
    return Path(path)


def write(
    comm: MPI.Comm, path: Path, header: Mapping[str, Any], records: Sequence[Sequence[np.ndarray]]
) -> None:
    """Write a header and every rank's records, each a run of arrays, in rank order."""
    table = np.zeros((len(records), 2), dtype=np.int64)
    for entry, record in zip(table, records, strict=True):
        for array in record:
            entry[:] = entry[0] + array.nbytes, zlib.crc32(_bytes(array), entry[1])
    before = sum(comm.allgather(int(table[:, 0].sum()))[: comm.rank])
    text = json.dumps({**header, "records": concatenate(comm, table).tolist()}).encode()
    text = comm.bcast(text)
    head = _sealed(_PREAMBLE.pack(_MAGIC, VERSION, len(text))) + _sealed(text)

    path = Path(os.path.realpath(path))
    partial = path.with_name(f"{path.name}.{comm.bcast(uuid.uuid4().hex[:8])}.partial")
    try:
        with agreed(comm):
            if not path.parent.is_dir():
                raise FileNotFoundError(f"There is no folder {path.parent}. Create it first.")
            if comm.rank == 0:
                partial.write_bytes(head)
        with agreed(comm), partial.open("r+b") as file:
            file.seek(len(head) + before)
            file.writelines(_bytes(array) for record in records for array in record)
            file.flush()
            os.fsync(file.fileno())
        with agreed(comm):
            if comm.rank == 0:
                partial.replace(path)
    finally:
        if comm.rank == 0 and partial.exists():
            partial.unlink()


class Reader:
    """An open file whose header and length have been checked. Use it inside `agreed`."""

    def __init__(self, file: BinaryIO):
        self._file, self._length = file, os.fstat(file.fileno()).st_size
        if not _MAGIC.startswith(file.read(len(_MAGIC))):
            raise ValueError(
                f"{file.name} is not a file from dolfinx-soc, or its start is corrupt. {_CURE}"
            )
        _, version, length = _PREAMBLE.unpack(self._unsealed(0, _PREAMBLE.size))
        if version > VERSION:
            raise ValueError(
                f"{file.name} has format version {version}, which is newer than the version "
                f"{VERSION} that this release reads. Upgrade dolfinx-soc."
            )
        self.header = json.loads(self._unsealed(file.tell(), length).tobytes())
        sizes, self._checksums = zip(*self.header["records"], strict=True)
        self._starts = file.tell() + offsets_of(sizes)
        self._require_length(self._starts[-1])
        if self._length > self._starts[-1]:
            raise ValueError(f"{file.name} is corrupt: there are bytes after its end. {_CURE}")

    def record(self, index: int, layout: Sequence[tuple[str, int]]) -> list[np.ndarray]:
        """The arrays of a record, given the type and the length of each."""
        self._file.seek(self._starts[index])
        arrays, checksum = [np.empty(length, dtype) for dtype, length in layout], 0
        for array in arrays:
            self._file.readinto(_bytes(array))  # type: ignore[attr-defined]
            checksum = zlib.crc32(_bytes(array), checksum)
        self._require_checksum(checksum, self._checksums[index])
        return arrays

    def _unsealed(self, start: int, length: int) -> memoryview:
        self._require_length(start + length + _CHECKSUM.size)
        self._file.seek(start)
        data = self._file.read(length)
        self._require_checksum(zlib.crc32(data), *_CHECKSUM.unpack(self._file.read(_CHECKSUM.size)))
        return memoryview(data)

    def _require_length(self, length: int) -> None:
        if self._length < length:
            raise ValueError(
                f"{self._file.name} is truncated: it has {self._length} of at least {length} "
                f"bytes. {_CURE}"
            )

    def _require_checksum(self, computed: int, stored: int) -> None:
        if computed != stored:
            raise ValueError(f"{self._file.name} is corrupt: a checksum does not match. {_CURE}")


def _sealed(data: bytes) -> bytes:
    return data + _CHECKSUM.pack(zlib.crc32(data))


def _bytes(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data
