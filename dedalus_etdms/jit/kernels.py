"""Numba kernels with a disk cache. Concurrent processes can share the cache, and a run works without it."""

from __future__ import annotations

import functools
import gc
import hashlib
import linecache
import logging
import pickle
import sys
import threading
import time
import types
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar, cast

import numba
import numpy as np
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

from ..errors import logger
from .cache import Entry, cache_directory
from .pipeline import helper_dispatcher, kernel_dispatcher

# Dedalus enables every level of the root logger, and formatting Numba's debug records is slow.
if logging.getLogger("numba").level == logging.NOTSET:
    logging.getLogger("numba").setLevel(logging.WARNING)

#: Loops that index with this type vectorize, because Numba need not wrap negative indices around.
uint = np.uint64

# The fastmath flags that assume finite values stay off, because a diverging run is detected by its NaNs. Without
# Numba's runtime (_nrt) arrays are not reference counted, which halves the cost of a call.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_cfunc_wrapper": True}

#: A wait for the compiler is announced after this many seconds. One that follows after a longer pause is a new wait.
_PATIENCE, _PAUSE = 1.0, 30.0

Result = TypeVar("Result")
_Function = TypeVar("_Function", bound=Callable[..., object])
_Signature = tuple[numba.types.Type, ...]


def helper(function: _Function) -> _Function:
    """Decorates a function that is called from kernels only."""
    return cast(_Function, helper_dispatcher(function, _OPTIONS))


class Kernel(Generic[Result]):
    """A compiled function, specialized for each new combination of argument types. It cannot allocate arrays."""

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
        dispatcher = self._dispatcher or kernel_dispatcher(self._function, self._options)
        if signature not in dispatcher.overloads:
            entry = Entry(dispatcher, signature)
            with global_compiler_lock:
                if not _load(dispatcher, entry):
                    with _wait.announced(), entry.building(), _without_collection():
                        if not _load(dispatcher, entry):  # Another process may have built it meanwhile.
                            _build(dispatcher, signature, entry)
            dispatcher.disable_compile()
        self._dispatcher = dispatcher
        return dispatcher


class _Wait:
    """The time spent on kernels that are compiled one after another. It gets one line in the log if it grows long."""

    def __init__(self) -> None:
        self._seconds, self._ended, self._logged = 0.0, 0.0, False

    @contextmanager
    def announced(self) -> Iterator[None]:
        started = time.monotonic()
        if started - self._ended > _PAUSE:
            self._seconds, self._logged = 0.0, False
        timer = threading.Timer(_PATIENCE - self._seconds, self._log)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            self._ended = time.monotonic()
            self._seconds += self._ended - started

    def _log(self) -> None:
        if not self._logged:
            self._logged = True
            logger.info("Compiling kernels, which takes some seconds. Later runs find them in %s.", cache_directory())


_wait = _Wait()


@contextmanager
def _without_collection() -> Iterator[None]:
    """The compiler makes so many objects that Python would search all of memory for garbage again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _load(dispatcher: Dispatcher, entry: Entry) -> bool:
    """Unlike Numba's own loading, this does not import the rest of the compiler, which takes longer than all loads."""
    if (content := entry.read()) is None:
        return False
    rtsys.initialize(dispatcher.targetctx)
    dispatcher.add_overload(CompileResult._rebuild(dispatcher.targetctx, *pickle.loads(content)))  # noqa: SLF001
    return True


def _build(dispatcher: Dispatcher, signature: _Signature, entry: Entry) -> None:
    dispatcher.disable_compile(False)
    dispatcher.compile(signature)
    # The annotation holds all of Numba's intermediate code.
    compiled = dispatcher.overloads[signature]._replace(type_annotation=None)  # type: ignore[call-arg]
    dispatcher.overloads[signature] = compiled
    # Dynamic globals are addresses in this process.
    if not compiled.library.has_dynamic_globals:  # type: ignore[attr-defined]
        entry.write(serialize.dumps(compiled._reduce()))  # noqa: SLF001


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


@functools.cache
def kernel_from_source(source: str) -> Kernel[None]:
    """Compile the function `kernel` that `source` defines."""
    # Numba finds a function through its module, and quotes its lines in an error.
    name = "dedalus_etdms_kernel_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    module = sys.modules[name] = types.ModuleType(name)
    linecache.cache[name] = len(source), None, source.splitlines(keepends=True), name
    exec(compile(source, name, "exec"), module.__dict__)
    return Kernel(module.kernel)
