"""Numba kernels with a disk cache that concurrent processes can share, and that a run can do without."""

from __future__ import annotations

import fcntl
import functools
import hashlib
import logging
import os
import sys
import tempfile
import types
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np

from . import simd

# Dedalus opens the root logger to every level, and formatting Numba's debug records is slow.
if logging.getLogger("numba").level == logging.NOTSET:
    logging.getLogger("numba").setLevel(logging.WARNING)

#: Loops that index with this type vectorize, because Numba need not wrap negative indices around.
uint = np.uint64

# Never the flags that assume finite values: NaN must reach the checks. Without Numba's runtime (_nrt) no array is
# reference counted, which halves the cost of a call.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}

#: Decorates a function that is called from kernels only.
helper = numba.njit(forceinline=True, **_OPTIONS)


class Kernel:
    """A compiled function, specialized for each new combination of argument types. It cannot allocate arrays.

    Numba's cache index is not safe against two processes that add different signatures at once, so they take turns.
    If the cache cannot be read or written, the function is compiled without it.
    """

    def __init__(self, function: Callable[..., Any], *, reorder_sums: bool = False) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._options = {**_OPTIONS, "fastmath": {"contract", "reassoc"}} if reorder_sums else _OPTIONS
        self._dispatcher: Any = None

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self._dispatcher(*arguments)
        except TypeError:
            pass
        self._specialize(tuple(numba.typeof(argument) for argument in arguments))
        return self._dispatcher(*arguments)

    def bind(self, *arguments: Any, then: tuple[Any, ...] = ()) -> Callable[..., Any]:
        """The machine code, with its first arguments fixed. Calls give the rest, of exactly the types of those in `then`.

        That is not checked, because on a small grid the check costs more than the kernel.
        """
        signature = tuple(numba.typeof(argument) for argument in (*arguments, *then))
        if self._dispatcher is None or signature not in self._dispatcher.overloads:
            self._specialize(signature)
        return functools.partial(self._dispatcher.get_overload(signature), *arguments)

    def variants(self, *arguments: Any) -> Variants:
        """As `bind`, for calls whose types vary. Index the result with a key that settles the types, and call that."""
        return Variants(self, arguments)

    def _specialize(self, signature: tuple[Any, ...]) -> None:
        try:
            dispatcher: Any = self._dispatcher or numba.njit(self._function, cache=True, **self._options)
            with open(Path(dispatcher.stats.cache_path) / "compile.lock", "w") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                self._extend(dispatcher, [signature])
        except Exception:  # A damaged cache can raise anything. A fault in the kernel itself raises again below.
            known = self._dispatcher.signatures if self._dispatcher else []
            self._extend(numba.njit(self._function, **self._options), [*known, signature])

    def _extend(self, dispatcher: Any, signatures: list[tuple[Any, ...]]) -> None:
        dispatcher.disable_compile(False)
        for signature in signatures:
            dispatcher.compile(signature)
        dispatcher.disable_compile()
        self._dispatcher = dispatcher


class Variants(dict[Any, Callable[..., Any]]):
    """A kernel that is bound anew at the first call with each key."""

    def __init__(self, kernel: Kernel, arguments: tuple[Any, ...]) -> None:
        self._kernel, self._arguments = kernel, arguments

    def __missing__(self, key: Any) -> Callable[..., Any]:
        def first_call(*rest: Any) -> Any:
            bound = self[key] = self._kernel.bind(*self._arguments, then=rest)
            return bound(*rest)

        return first_call


def summing_kernel(function: Callable[..., Any]) -> Kernel:
    """A kernel whose sums may be reordered, so that they vectorize."""
    return Kernel(function, reorder_sums=True)


def cache_directory() -> Path:
    """Where generated kernels are kept."""
    if chosen := os.environ.get("DEDALUS_ETDMS_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "dedalus_etdms"


@functools.cache
def kernel_from_source(source: str, *helpers: types.ModuleType) -> Kernel:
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
    """Write the file whole and only once, because a new time stamp would void its cache."""
    if path.exists():
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft:
        draft.write(source)
        draft.flush()
        os.chmod(draft.name, 0o644)
        os.link(draft.name, path)
