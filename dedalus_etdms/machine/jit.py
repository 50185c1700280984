"""Numba kernels with a disk cache. Concurrent processes can share the cache, and a run works without it."""

from __future__ import annotations

import functools
import hashlib
import logging
import os
import sys
import tempfile
import types
from collections.abc import Callable, Hashable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

import numba
import numpy as np
from filelock import FileLock
from numba.core.dispatcher import Dispatcher

from . import simd

# Dedalus enables every level of the root logger, and formatting these libraries' debug records is slow.
for _library in ("numba", "filelock"):
    if logging.getLogger(_library).level == logging.NOTSET:
        logging.getLogger(_library).setLevel(logging.WARNING)

#: Loops that index with this type vectorize, because Numba need not wrap negative indices around.
uint = np.uint64

# The fastmath flags that assume finite values stay off, because a diverging run is detected by its NaNs. Without
# Numba's runtime (_nrt) arrays are not reference counted, which halves the cost of a call.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}

#: Decorates a function that is called from kernels only.
helper = numba.njit(forceinline=True, **_OPTIONS)

#: After waiting this many seconds for another process to finish compiling, a process compiles without the cache.
_LOCK_TIMEOUT = 120

Result = TypeVar("Result")
_Signature = tuple[numba.types.Type, ...]


class Kernel(Generic[Result]):
    """A compiled function, specialized for each new combination of argument types. It cannot allocate arrays.

    Numba's cache index is not safe against two processes that add different signatures at once, so they take turns.
    If the cache cannot be read or written, the function is compiled without it.
    """

    def __init__(self, function: Callable[..., Result], *, reorder_sums: bool = False) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._options = {**_OPTIONS, "fastmath": {"contract", "reassoc"}} if reorder_sums else _OPTIONS
        self._dispatcher: Dispatcher | None = None

    def __call__(self, *arguments: object) -> Result:
        if self._dispatcher is not None:
            try:
                return self._dispatcher(*arguments)
            except TypeError:  # It is not compiled for these types yet.
                pass
        return self._specialize(tuple(numba.typeof(argument) for argument in arguments))(*arguments)

    def bind(self, *arguments: object, then: tuple[object, ...] = ()) -> Callable[..., Result]:
        """The compiled function with its first arguments fixed, as by `functools.partial`.

        `then` holds examples of the remaining arguments, and every call must pass exactly their types. The types are
        not checked, because on a small grid the check costs more than the kernel.
        """
        signature = tuple(numba.typeof(argument) for argument in (*arguments, *then))
        dispatcher = self._dispatcher
        if dispatcher is None or signature not in dispatcher.overloads:
            dispatcher = self._specialize(signature)
        return functools.partial(dispatcher.get_overload(signature), *arguments)

    def variants(self, *arguments: object) -> Variants[Result]:
        """As `bind`, for calls whose argument types vary. See `Variants`."""
        return Variants(self, arguments)

    def _specialize(self, signature: _Signature) -> Dispatcher:
        try:
            dispatcher = self._dispatcher or self._new_dispatcher(cache=True)
            cache = dispatcher.stats.cache_path  # None once the cache has failed.
            with FileLock(Path(cache) / "compile.lock", timeout=_LOCK_TIMEOUT) if cache else nullcontext():
                return self._compile(dispatcher, [signature])
        except Exception:  # A damaged cache can raise anything. A fault in the kernel itself raises again below.
            known = self._dispatcher.signatures if self._dispatcher else []
            return self._compile(self._new_dispatcher(cache=False), [*known, signature])

    def _new_dispatcher(self, cache: bool) -> Dispatcher:
        return cast(Dispatcher, numba.njit(self._function, cache=cache, **self._options))

    def _compile(self, dispatcher: Dispatcher, signatures: list[_Signature]) -> Dispatcher:
        dispatcher.disable_compile(False)
        for signature in signatures:
            dispatcher.compile(signature)
        dispatcher.disable_compile()
        self._dispatcher = dispatcher
        return dispatcher


class Variants(dict[Hashable, Callable[..., Result]]):
    """Bound versions of one kernel, called as `variants[key](*rest)`.

    The caller picks keys so that equal keys mean equal argument types. The first call with each key binds the kernel.
    """

    def __init__(self, kernel: Kernel[Result], arguments: tuple[object, ...]) -> None:
        self._kernel, self._arguments = kernel, arguments

    def __missing__(self, key: Hashable) -> Callable[..., Result]:
        def first_call(*rest: object) -> Result:
            bound = self[key] = self._kernel.bind(*self._arguments, then=rest)
            return bound(*rest)

        return first_call


def summing_kernel(function: Callable[..., Result]) -> Kernel[Result]:
    """A kernel whose sums may be reordered, so that they vectorize."""
    return Kernel(function, reorder_sums=True)


def cache_directory() -> Path:
    """Where generated kernels are kept."""
    if chosen := os.environ.get("DEDALUS_ETDMS_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "dedalus_etdms"


@functools.cache
def kernel_from_source(source: str, *helpers: types.ModuleType) -> Kernel[None]:
    """Compile the function `kernel` that `source` defines. It may call `simd` and the modules in `helpers`."""
    # The cache outlives an upgrade, so the name depends on all the code that goes into the kernel.
    code = b"".join([source.encode(), *(Path(str(module.__file__)).read_bytes() for module in (simd, *helpers))])
    name = "dedalus_etdms_kernel_" + hashlib.sha256(code).hexdigest()[:24]
    path = cache_directory().absolute() / f"{name}.py"
    with suppress(OSError):
        _publish(source, path)
    # Numba finds a cached function through its file and its module.
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(path)
    exec(compile(source, path, "exec"), module.__dict__)
    return Kernel(module.kernel)


def _publish(source: str, path: Path) -> None:
    """Write the file atomically and only once, because a new time stamp would invalidate Numba's cache of it."""
    if path.exists():
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft:
        draft.write(source)
        draft.flush()
        os.chmod(draft.name, 0o644)
        os.link(draft.name, path)
