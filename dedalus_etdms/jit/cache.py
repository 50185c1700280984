"""Machine code on disk, which processes may share. A run works without it.

Numba's own cache does not notice a change to a helper in another file, loads damaged code, and has an index that two
writers corrupt. Here each entry is one file, named for all that determines it, with a checksum in front.
"""

from __future__ import annotations

import functools
import hashlib
import os
import sys
import types
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import llvmlite.binding
import numba
import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target

from . import pipeline as compiler
from . import simd

#: After waiting this many seconds for another process to finish compiling, a process compiles for itself.
_LOCK_TIMEOUT = 120
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_directory() -> Path:
    if chosen := os.environ.get("DEDALUS_ETDMS_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "dedalus_etdms"


class Entry:
    """The place in the cache for one function, compiled for one signature on this kind of processor."""

    def __init__(self, dispatcher: Dispatcher, signature: tuple[numba.types.Type, ...]) -> None:
        parts = [_toolchain(), signature, *_ingredients(dispatcher, (), set())]
        key = hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
        self._path = cache_directory() / f"{dispatcher.py_func.__name__.strip('_')}-{key}.bin"

    def read(self) -> bytes | None:
        """None if it is missing or damaged. This takes no lock and writes nothing."""
        with suppress(OSError):
            stored = self._path.read_bytes()
            if stored[:_CHECKSUM_BYTES] == self._checksum(content := stored[_CHECKSUM_BYTES:]):
                return content
        return None

    def write(self, content: bytes) -> None:
        """The entry appears whole or not at all."""
        draft = self._path.with_suffix(f".{uuid.uuid4().hex}.draft")
        try:
            draft.write_bytes(self._checksum(content) + content)
            draft.replace(self._path)
        except OSError:
            with suppress(OSError):
                draft.unlink()

    @contextmanager
    def building(self) -> Iterator[None]:
        """Wait for any other process that builds this entry. That only saves work, so it may fail."""
        from filelock import UnixFileLock  # It is slow to import, and a warm cache needs no lock.

        path = self._path.with_suffix(".lock")
        with ExitStack() as stack:
            with suppress(OSError):
                # A soft lock would outlive a killed job.
                stack.enter_context(UnixFileLock(path, timeout=_LOCK_TIMEOUT, fallback_to_soft=False))
            try:
                yield
            finally:
                with suppress(OSError):
                    path.unlink()

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._path.name.encode() + content).digest()


@functools.cache
def _source_of(module: str) -> str:
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    return hashlib.sha256(Path(path).read_bytes()).hexdigest() if path.endswith(".py") else ""


# Read at once, because an upgrade may replace the files under a running job.
_OWN_SOURCE = _source_of(simd.__name__), _source_of(compiler.__name__), _source_of(__name__)


@functools.cache
def _toolchain() -> tuple[object, ...]:
    versions = sys.implementation.cache_tag, np.__version__, numba.__version__, llvmlite.__version__
    names = "OPT BOUNDSCHECK LOOP_VECTORIZE SLP_VECTORIZE USING_SVML DEBUGINFO_DEFAULT"
    settings = [getattr(numba.config, name, None) for name in names.split()]
    processor = cpu_target.target_context.codegen().magic_tuple()
    return _OWN_SOURCE, versions, llvmlite.binding.llvm_version_info, settings, processor


def _ingredients(value: object, attributes: tuple[str, ...], seen: set[object]) -> Iterator[object]:
    """All that Numba reads to compile `value`: its code, and the helpers and constants that it names, in any file.

    Paths and line numbers are left out, so that two installations share their kernels. Of a module, only the given
    attributes count.
    """
    if isinstance(value, Dispatcher):
        yield sorted((name, sorted(x) if isinstance(x, set) else x) for name, x in value.targetoptions.items())
        yield from _ingredients(value.py_func, (), seen)
    elif isinstance(value, types.FunctionType) and not value.__module__.startswith(("numpy", "numba")):
        yield value.__module__, value.__qualname__
        if value not in seen:
            seen.add(value)
            names = _names(value.__code__)
            named = [value.__globals__[name] for name in names if name in value.__globals__]
            enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
            yield from _ingredients((value.__code__, value.__defaults__, *named, *enclosed), names, seen)
    elif isinstance(value, types.CodeType):
        yield value.co_code, value.co_names, value.co_varnames, value.co_argcount
        yield from _ingredients(value.co_consts, (), seen)
    elif isinstance(value, types.ModuleType):
        yield value.__name__
        if (value, attributes) not in seen:
            seen.add((value, attributes))
            yield from _ingredients(tuple(vars(value).get(name) for name in attributes), attributes, seen)
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _ingredients(item, attributes, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif callable(value):  # An intrinsic, a type or a library's function.
        module = getattr(value, "__module__", None) or ""
        yield module, getattr(value, "__name__", None), _source_of(module)
    else:
        yield value


def _names(code: types.CodeType) -> tuple[str, ...]:
    inner = (name for constant in code.co_consts if isinstance(constant, types.CodeType) for name in _names(constant))
    return *code.co_names, *inner
