"""A checksummed file of records, written and read in parallel. See ``docs/storage.md``."""

import json
import os
import shutil
import stat
import struct
import uuid
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_soc._support import agreed, concatenate, offsets_of, require_same


class Format(NamedTuple):
    """A kind of file, and its newest version."""

    magic: bytes
    version: int


OPERATOR = Format(b"DLFXSOC\n", 3)
PARAMETRIC = Format(b"DLFXPAR\n", 3)
_PREAMBLE = struct.Struct("<8sIQ")  # magic, version, length of the header
_CHECKSUM = struct.Struct("<I")
_LARGEST_WRITE = 2**30
_CURE = "Restore it from a copy, or build it again."


def corrupt(path: Any, reason: str) -> ValueError:
    """The error for a file that no release can have written."""
    return ValueError(f"{path} is corrupt: {reason}. {_CURE}")


def check_path(comm: MPI.Comm, path: Any) -> Path:
    """Check that all ranks have passed the same path, and return it as a `Path`."""
    with agreed(comm):
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"`path` must be a string or a Path, not {type(path).__name__}.")
    require_same(comm, path=os.fspath(path))
    return Path(path)


def write(
    comm: MPI.Comm,
    path: Path,
    header: Mapping[str, Any],
    records: Sequence[Sequence[np.ndarray]],
    kind: Format = OPERATOR,
) -> None:
    """Write a header and every rank's records, each a run of arrays, in rank order."""
    table = np.zeros((len(records), 2), dtype=np.int64)
    for entry, record in zip(table, records, strict=True):
        for array in record:
            entry[:] = entry[0] + array.nbytes, zlib.crc32(_bytes(array), entry[1])
    before = sum(comm.allgather(int(table[:, 0].sum()))[: comm.rank])
    text = json.dumps({**header, "records": concatenate(comm, table).tolist()}).encode()
    text = comm.bcast(text)
    head = _seal(_PREAMBLE.pack(*kind, len(text))) + _seal(text)

    path = Path(os.path.realpath(path))
    partial = path.with_name(f"{path.name}.{comm.bcast(uuid.uuid4().hex[:8])}.partial")
    try:
        with agreed(comm):
            if not path.parent.is_dir():
                raise FileNotFoundError(f"There is no folder {path.parent}. Create it first.")
            if path.exists() and not path.is_file():
                error = IsADirectoryError if path.is_dir() else OSError
                raise error(
                    f"{path} is not a regular file, and is left alone. Choose another name."
                )
            if comm.rank == 0:
                partial.touch(0o600 if path.exists() else 0o666, exist_ok=False)
                partial.write_bytes(head)
        _write_together(comm, partial, len(head) + before, records)
        with agreed(comm), partial.open("r+b") as file:
            os.fsync(file.fileno())
        with agreed(comm):
            if comm.rank == 0:
                if path.exists():
                    _inherit_access(path, partial)
                partial.replace(path)
    finally:
        if comm.rank == 0 and partial.exists():
            partial.unlink()


def _inherit_access(old: Path, new: Path) -> None:
    """Give a new file the owner and the permissions of the one that it replaces."""
    status = old.stat()
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(OSError):  # only root may give a file away
            os.chown(new, owner, group)
    with suppress(PermissionError):  # a file system that has no permissions
        shutil.copystat(old, new)  # with any access control list
        if new.stat().st_gid != status.st_gid:
            new.chmod(status.st_mode & ~stat.S_IRWXG)
        os.utime(new)


def _write_together(
    comm: Any, path: Path, offset: int, records: Sequence[Sequence[np.ndarray]]
) -> None:
    """Write this rank's records at an offset.

    MPI-IO's locks keep the file whole when several machines write it over NFS.
    """
    with agreed(comm):
        path.open("r+b").close()  # MPI would hang, or say less, if one rank could not open it
    with agreed(comm, interruptible=False), _as_os_error(path):
        file = MPI.File.Open(comm, os.fspath(path), MPI.MODE_WRONLY)
    try:
        with agreed(comm), _as_os_error(path):
            status = MPI.Status()
            for data in (_bytes(array) for record in records for array in record):
                for start in range(0, len(data), _LARGEST_WRITE):
                    piece = data[start : start + _LARGEST_WRITE]
                    file.Write_at(offset, [piece, MPI.BYTE], status)
                    if status.Get_count(MPI.BYTE) != len(piece):
                        raise OSError(f"Only a part of {path} was written. Is the disk full?")
                    offset += len(piece)
    finally:
        with agreed(comm, interruptible=False), _as_os_error(path):
            file.Close()


@contextmanager
def _as_os_error(path: Path) -> Iterator[None]:
    """Turn MPI's errors into an `OSError` that names the file."""
    try:
        yield
    except MPI.Exception as error:
        raise OSError(f"MPI could not write {path}: {error}") from None


class FileReader:
    """An open file whose header and length have been checked. Use it inside `agreed`."""

    def __init__(self, file: BinaryIO, kind: Format = OPERATOR):
        self._file = file
        self._length = os.fstat(file.fileno()).st_size
        if not kind.magic.startswith(file.read(len(kind.magic))):
            raise ValueError(
                f"{file.name} is not a file from dolfinx-soc, or its start is corrupt. {_CURE}"
            )
        _, version, length = _PREAMBLE.unpack(self._unseal(0, _PREAMBLE.size))
        self.version = version
        if version == 0:
            raise corrupt(file.name, "there is no format version 0")
        if version > kind.version:
            raise ValueError(
                f"{file.name} has format version {version}, which is newer than the version "
                f"{kind.version} that this release reads. Upgrade dolfinx-soc."
            )
        text = self._unseal(file.tell(), length).tobytes()
        try:
            self.header = json.loads(text)
            table = count_table(self.header["records"], 2)
        except (ValueError, TypeError, KeyError, RecursionError):
            raise corrupt(file.name, "its header has no table of records") from None
        self.sizes, self._checksums = table.T
        self._require_length(file.tell() + sum(self.sizes.tolist()))
        self._starts = file.tell() + offsets_of(self.sizes)
        if self._length > self._starts[-1]:
            raise corrupt(file.name, "there are bytes after its end")

    def record(self, index: int, layout: Sequence[tuple[str, int]]) -> list[np.ndarray]:
        """Read and verify a record's arrays, given the type and the length of each."""
        self._file.seek(self._starts[index])
        arrays = [np.empty(length, dtype) for dtype, length in layout]
        checksum = 0
        for array in arrays:
            self._file.readinto(_bytes(array))  # type: ignore[attr-defined]
            checksum = zlib.crc32(_bytes(array), checksum)
        self._require_checksum(checksum, self._checksums[index])
        return arrays

    def _unseal(self, start: int, length: int) -> memoryview:
        """Read some bytes, and verify the checksum that follows them."""
        self._require_length(start + length + _CHECKSUM.size)
        self._file.seek(start)
        data = self._file.read(length)
        self._require_checksum(zlib.crc32(data), *_CHECKSUM.unpack(self._file.read(_CHECKSUM.size)))
        return memoryview(data)

    def _require_length(self, length: int) -> None:
        if self._length < length:
            raise ValueError(
                f"{self._file.name} is truncated or corrupt: it has {self._length} of at least "
                f"{length} bytes. {_CURE}"
            )

    def _require_checksum(self, computed: int, stored: int) -> None:
        if computed != stored:
            raise corrupt(self._file.name, "a checksum does not match")


def count_table(rows: Any, width: int) -> np.ndarray:
    """Turn a table of counts from JSON into an array. Raises `ValueError` for anything else."""
    if not (
        isinstance(rows, list)
        and rows
        and all(isinstance(row, list) and len(row) == width for row in rows)
        and all(type(count) is int and 0 <= count < 2**50 for row in rows for count in row)
    ):
        raise ValueError("not a table of counts")
    return np.array(rows, dtype=np.int64)


def _seal(data: bytes) -> bytes:
    """Append the checksum to some bytes."""
    return data + _CHECKSUM.pack(zlib.crc32(data))


def _bytes(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data
