"""Files that are replaced atomically, and HDF5 files that record their kind and format version."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py

from ..errors import FileFormatError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` once the block has succeeded."""
    draft = path.with_name(path.name + ".partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        _flush(draft)
        os.replace(draft, path)
    except (OSError, RuntimeError) as error:  # HDF5 raises both on a full disk.
        raise OSError(
            f"Could not write {path}: {error}. Any earlier version is intact; check the disk space."
        ) from error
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


@contextmanager
def writing(path: Path, kind: str, version: int, size: int = 0) -> Iterator[h5py.File]:
    """Yield a new HDF5 file that replaces `path` on success. `size` is the number of bytes of data to expect."""
    with replacing(path) as draft:
        # HDF5 can crash when the disk fills up under it, so first make sure that there is room.
        with open(draft, "wb") as reserved:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(reserved.fileno(), 0, size + size // 50 + 2**18)
        with h5py.File(draft, "w", track_order=True) as file:
            file.attrs.update(format=f"dedalus_etdms {kind}", format_version=version)
            yield file


@contextmanager
def reading(path: Path, kind: str, newest: int) -> Iterator[h5py.File]:
    """Yield an open HDF5 file of this kind, whose format version is at most `newest`, or raise a FileFormatError."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no {kind} file at {path}.")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs.get("format") != f"dedalus_etdms {kind}":
                raise FileFormatError(f"{path} is not a {kind} file of dedalus_etdms.")
            if (version := file.attrs["format_version"]) > newest:
                raise FileFormatError(
                    f"{path} has format version {version}, but this release reads up to {newest}. Upgrade dedalus_etdms."
                )
            yield file
    except FileFormatError:
        raise
    except (OSError, KeyError, RuntimeError) as error:
        raise FileFormatError(f"{path} is truncated or damaged ({error}). Use an earlier {kind} file.") from error
