"""Numba kernels with a disk cache. Concurrent processes can share the cache, and a run works without it.

If Numba lacks one of the internals that `pipeline.py` uses, kernels are compiled through its public API and not cached.
With `NUMBA_DISABLE_JIT=1` they run as plain Python, through `interpreter.py`.
"""

from __future__ import annotations

import functools
import gc
import hashlib
import linecache
import logging
import sys
import threading
import time
import types
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Generic, TypeVar, cast

import numba
import numpy as np

from ..errors import logger
from .interpreter import interpret
from .simd import JIT_DISABLED

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

# These two modules are built on Numba's internals, which any release may move.
try:
    from . import cache, pipeline
except (ImportError, AttributeError) as error:
    _import_failure = str(error)
else:
    _import_failure = ""

# Dedalus enables every level of the root logger, and formatting Numba's debug records is slow.
if logging.getLogger("numba").level == logging.NOTSET:
    logging.getLogger("numba").setLevel(logging.WARNING)

#: Loops that index with this type vectorize, because Numba need not wrap negative indices around.
uint = np.uint64

# The fastmath flags that assume finite values stay off, because a diverging run is detected by its NaNs.
_OPTIONS: dict[str, object] = {"error_model": "numpy", "fastmath": {"contract"}}

#: Compiling is announced once it has taken `_PATIENCE` seconds. The count starts again after `_PAUSE` seconds without it.
_PATIENCE, _PAUSE = 1.0, 30.0

Result = TypeVar("Result")
_Function = TypeVar("_Function", bound=Callable[..., object])
_Signature = tuple[numba.types.Type, ...]


class CompilationError(Exception):
    """Numba could not compile a kernel."""


def helper(function: _Function) -> _Function:
    """Decorates a function that is called from kernels only."""
    if JIT_DISABLED:
        return function
    return cast(
        _Function, (_public_dispatcher if _missing_internals() else pipeline.helper_dispatcher)(function, _OPTIONS)
    )


def _missing_internals() -> str:
    """What this version of Numba lacks of the internals that we use. It is empty if nothing is missing."""
    return _import_failure or pipeline.missing_member()


def _public_dispatcher(function: Callable[..., object], options: Mapping[str, object]) -> Dispatcher:
    decorator: Callable[..., Callable[..., Dispatcher]] = numba.njit
    return decorator(**options)(function)


@functools.cache
def _announce_public_api(missing: str) -> None:
    logger.warning(
        "Falling back to Numba's public API, so every run compiles its kernels anew. Numba %s has changed: %s.",
        numba.__version__,
        missing,
    )


class Kernel(Generic[Result]):
    """A compiled function, specialized for each new combination of argument types. It cannot allocate arrays."""

    def __init__(self, function: Callable[..., Result], *, reorder_sums: bool = False) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._options = {**_OPTIONS, "fastmath": {"contract", "reassoc"}} if reorder_sums else _OPTIONS
        self._dispatcher: Dispatcher | None = None
        self._public = False  # Whether the dispatcher comes from Numba's public API.

    def __call__(self, *arguments: object) -> Result:
        if self._dispatcher is not None:
            try:
                return self._dispatcher(*arguments)
            except TypeError:  # It is not compiled for these types yet.
                pass
        if JIT_DISABLED:
            return interpret(self._function, *arguments)
        return self._specialize(tuple(numba.typeof(argument) for argument in arguments))(*arguments)

    def bind(self, *arguments: object, then: tuple[object, ...] = ()) -> Callable[..., Result]:
        """The compiled function with its first arguments fixed, as by `functools.partial`.

        `then` holds examples of the remaining arguments, and every call must pass exactly their types. The types are
        not checked, because on a small grid the check costs more than the kernel.
        """
        if JIT_DISABLED:
            return functools.partial(interpret, self._function, *arguments)
        signature = tuple(numba.typeof(argument) for argument in (*arguments, *then))
        dispatcher = self._dispatcher
        if dispatcher is None or signature not in dispatcher.overloads:
            dispatcher = self._specialize(signature)
        return functools.partial(dispatcher if self._public else dispatcher.get_overload(signature), *arguments)

    def variants(self, *arguments: object) -> Variants[Result]:
        """As `bind`, for calls whose argument types vary. See `Variants`."""
        return Variants(self, arguments)

    def _specialize(self, signature: _Signature) -> Dispatcher:
        dispatcher = self._dispatcher or self._new_dispatcher()
        try:
            if self._public:
                dispatcher.compile(signature)
            elif signature not in dispatcher.overloads:
                _load_or_build(dispatcher, signature)
        except RecursionError:
            raise
        except Exception as error:  # Numba lets errors of any class through from its passes and from LLVM.
            raise CompilationError(f"{type(error).__name__} in {self._function.__name__}") from error
        self._dispatcher = dispatcher
        return dispatcher

    def _new_dispatcher(self) -> Dispatcher:
        if missing := _missing_internals():
            _announce_public_api(missing)
        self._public = bool(missing)
        return (_public_dispatcher if missing else pipeline.kernel_dispatcher)(self._function, self._options)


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
            logger.info(
                "Compiling kernels, which takes some seconds. Later runs find them in %s.", cache.cache_directory()
            )


_wait = _Wait()


@contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector. The compiler makes many objects, which would trigger many slow collections."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _load_or_build(dispatcher: Dispatcher, signature: _Signature) -> None:
    entry = cache.Entry(dispatcher, signature)
    with pipeline.global_compiler_lock:
        if not _load(dispatcher, entry):
            with _wait.announced(), entry.building(), _without_collection():
                if not _load(dispatcher, entry):  # Another process may have built it meanwhile.
                    _build(dispatcher, signature, entry)
    dispatcher.disable_compile()


def _load(dispatcher: Dispatcher, entry: cache.Entry) -> bool:
    if (content := entry.read()) is not None:
        pipeline.add_machine_code(dispatcher, content)
    return content is not None


def _build(dispatcher: Dispatcher, signature: _Signature, entry: cache.Entry) -> None:
    if (content := pipeline.compile_to_machine_code(dispatcher, signature)) is not None:
        entry.write(content)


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
