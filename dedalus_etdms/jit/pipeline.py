"""Numba's compiler, without the work that kernels do not need. A first run spends most of its time here.

Numba turns each helper into machine code, with a wrapper for Python. Here helpers are only inlined into kernels.
All of this relies on Numba's internals. `missing_member` tells whether they are still there.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import NoReturn

from llvmlite.binding import Linkage, ModuleRef
from numba import types
from numba.core import serialize
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, CompileResult, DefaultPassBuilder
from numba.core.compiler_lock import global_compiler_lock as global_compiler_lock
from numba.core.compiler_machinery import PassManager
from numba.core.dispatcher import Dispatcher
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.runtime import rtsys

#: Without Numba's runtime (_nrt) arrays are not reference counted, which halves the cost of a call.
_KERNEL_OPTIONS = {"nopython": True, "_nrt": False, "no_cfunc_wrapper": True}
_HELPER_OPTIONS = {**_KERNEL_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}

#: These serve `with`, `raise`, `isinstance`, closures and `prange`, which kernels do not use.
_IDLE_PASSES = {
    "WithLifting",
    "RewriteDynamicRaises",
    "LiteralPropagationSubPipelinePass",
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "DumpParforDiagnostics",
}


class _KernelLibrary(JITCodeLibrary):
    """The LLVM code of a kernel. The passes over single functions are skipped for its Python wrapper.

    The kernel itself needs them: without them its loops over slots are far slower.
    """

    def _optimize_functions(self, ll_module: ModuleRef) -> None:
        if ll_module.name == "wrapper":
            ll_module.data_layout = str(self.codegen.target_data)
        else:
            super()._optimize_functions(ll_module)


class _HelperLibrary(_KernelLibrary):
    """The LLVM code of a helper, which is only ever linked into kernels."""

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        _set_linkage(self._shared_module, Linkage.linkonce_odr)
        _set_linkage(self._final_module, Linkage.available_externally)  # LLVM emits nothing for these.


def _set_linkage(module: ModuleRef, linkage: Linkage) -> None:
    for function in module.functions:
        if not function.is_declaration and function.linkage == Linkage.external:
            function.linkage = linkage


class _KernelCompiler(CompilerBase):
    """Numba's usual passes, less the idle ones."""

    library_class: type[JITCodeLibrary] = _KernelLibrary

    def define_pipelines(self) -> list[PassManager]:
        self.state.library = self.library_class(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [entry for entry in pipeline.passes if entry[0].__name__ not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]


class _HelperCompiler(_KernelCompiler):
    """The same, but it stops short of machine code."""

    library_class = _HelperLibrary


class _Helper(CPUDispatcher):
    """A function that only kernels can call."""

    def __call__(self, *arguments: object) -> NoReturn:
        raise TypeError(f"{self.py_func.__name__} is a helper, so only a kernel can call it.")


def kernel_dispatcher(function: Callable[..., object], options: Mapping[str, object]) -> CPUDispatcher:
    return CPUDispatcher(function, {}, {**options, **_KERNEL_OPTIONS}, pipeline_class=_KernelCompiler)


def helper_dispatcher(function: Callable[..., object], options: Mapping[str, object]) -> CPUDispatcher:
    return _Helper(function, {}, {**options, **_HELPER_OPTIONS}, pipeline_class=_HelperCompiler)


def compile_to_machine_code(dispatcher: Dispatcher, signature: tuple[types.Type, ...]) -> bytes | None:
    """Compile one signature. Returns what `add_machine_code` takes, or None if only this process can use the code."""
    dispatcher.disable_compile(False)
    dispatcher.compile(signature)
    # The annotation holds all of Numba's intermediate code.
    compiled = dispatcher.overloads[signature]._replace(type_annotation=None)  # type: ignore[call-arg]
    dispatcher.overloads[signature] = compiled
    # Dynamic globals are addresses in this process.
    if compiled.library.has_dynamic_globals:  # type: ignore[attr-defined]
        return None
    return serialize.dumps(compiled._reduce())  # noqa: SLF001


def add_machine_code(dispatcher: Dispatcher, content: bytes) -> None:
    """Unlike Numba's own loading, this does not import the rest of the compiler, which takes longer than all loads."""
    rtsys.initialize(dispatcher.targetctx)
    dispatcher.add_overload(CompileResult._rebuild(dispatcher.targetctx, *pickle.loads(content)))  # noqa: SLF001


def missing_member() -> str:
    """Says which of the members that we use Numba lacks. It is empty if Numba has them all."""
    try:
        attrgetter("_reduce", "_rebuild", "_replace", "library", "type_annotation")(CompileResult)
        attrgetter("add_overload", "get_overload", "disable_compile")(CPUDispatcher)
        attrgetter("_optimize_functions", "_optimize_final_module", "has_dynamic_globals")(JITCodeLibrary)
        library = JITCodeLibrary(cpu_target.target_context.codegen(), "probe")
        attrgetter("_final_module", "_shared_module", "enable_object_caching", "codegen.target_data")(library)
        attrgetter("passes", "finalize")(PassManager("probe"))
        attrgetter("define_nopython_pipeline")(DefaultPassBuilder)
        attrgetter(*_HELPER_OPTIONS)(cpu_target.options)
        attrgetter("initialize")(rtsys)
        attrgetter("dumps")(serialize)
    except (AttributeError, TypeError) as error:
        return str(error)
    return ""
