"""Files that are replaced atomically, and HDF5 files that record their kind and format version."""

from __future__ import annotations

import errno
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py

from ..errors import FileFormatError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def write_error(path: Path, cause: Exception) -> OSError:
    """The error to raise, with the remedy that fits the cause."""
    number, message = getattr(cause, "errno", None), f"Could not write {path}: {cause}. Any earlier version is intact"
    if number in (errno.EACCES, errno.EPERM, errno.EROFS):
        return PermissionError(f"{message}; check the permissions, or choose another directory.")
    if number in _NO_ROOM:
        return OSError(f"{message}; check the disk space, the quota and the limit on a file's size.")
    return OSError(f"{message}.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` once the block has succeeded."""
    draft = path.with_name(path.name + ".partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        _flush(draft)
        os.replace(draft, path)
    except (OSError, RuntimeError) as error:  # HDF5 raises both.
        raise write_error(path, error) from error
    finally:
        with suppress(OSError):
            draft.unlink()
    with suppress(OSError):
        _flush(path.parent)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class _Draft(io.FileIO):
    """A file that hides its failures from HDF5, which can crash on one, and keeps the first for later."""

    failure: OSError | None = None

    def write(self, data: bytes) -> int:  # type: ignore[override]
        rest = memoryview(data)
        with self._noting_failure():
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        with self._noting_failure():
            super().truncate(size)
        return size or 0

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error

    def reserve(self, size: int) -> None:
        """Learn at once if there is no room, where the file system can tell."""
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(self.fileno(), 0, size)
        except OSError as error:
            if error.errno in _NO_ROOM:
                raise


@contextmanager
def creating(path: Path, size: int) -> Iterator[h5py.File]:
    """Yield a new HDF5 file that replaces `path` on success. `size` is the number of bytes of data to expect."""
    with replacing(path) as name, _Draft(name, "w+") as draft:
        try:
            with h5py.File(draft, "w", track_order=True) as file:
                draft.reserve(size + 1)  # HDF5 gives back what is left over when it closes the file.
                yield file
        finally:
            if draft.failure:
                raise draft.failure


@contextmanager
def writing(path: Path, kind: str, version: int, size: int) -> Iterator[h5py.File]:
    """As `creating`, for a file of ours."""
    with creating(path, size) as file:
        file.attrs.update(format=f"dedalus_etdms {kind}", format_version=version)
        yield file


def open_hdf5(path: Path) -> h5py.File:
    """Open anyone's file to read, even while it is open elsewhere. A stream would not find a virtual dataset's parts."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:  # Within one process, HDF5 insists on the locking with which the file was first opened.
        return h5py.File(path, "r")


@contextmanager
def reading(path: Path, kind: str, newest: int) -> Iterator[h5py.File]:
    """Yield an open HDF5 file of this kind, whose format version is at most `newest`, or raise a FileFormatError."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no {kind} file at {path}.")
    try:
        # Given the path, HDF5 would quarrel about locks with whoever else has the file open.
        with open(path, "rb") as stream, h5py.File(stream, "r") as file:
            if file.attrs.get("format") != f"dedalus_etdms {kind}":
                raise FileFormatError(f"{path} is not a {kind} file of dedalus_etdms.")
            if (version := file.attrs["format_version"]) > newest:
                raise FileFormatError(
                    f"{path} has format version {version}, but this release reads up to {newest}. Upgrade dedalus_etdms."
                )
            yield file
    except (FileFormatError, PermissionError):
        raise
    except (OSError, KeyError, RuntimeError, OverflowError) as error:
        raise FileFormatError(f"{path} is truncated or damaged ({error}). Use an earlier {kind} file.") from error
