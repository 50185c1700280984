"""Numba's compiler, without the work that kernels do not need. A first run spends most of its time here.

Numba turns each helper into machine code, with a wrapper for Python. Here helpers are only inlined into kernels.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NoReturn

from llvmlite.binding import Linkage, ModuleRef
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import PassManager
from numba.core.registry import CPUDispatcher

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
    """The LLVM code of a kernel. Its wrapper for Python needs only the passes over the whole module.

    The kernel itself needs those over each function too: without them its loops over slots are far slower.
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
    return CPUDispatcher(function, {}, {**options, "nopython": True}, pipeline_class=_KernelCompiler)


def helper_dispatcher(function: Callable[..., object], options: Mapping[str, object]) -> CPUDispatcher:
    options = {**options, "nopython": True, "forceinline": True, "no_cpython_wrapper": True}
    return _Helper(function, {}, options, pipeline_class=_HelperCompiler)
