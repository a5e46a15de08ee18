"""The decorators that compile dkiscale's numerical code.

Kernels are serial and release the GIL, because Dask owns the threads. Blanket fastmath stays
off, since it breaks NaN checks. Division by zero gives inf or NaN, as in NumPy.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import Linkage, parse_assembly
from numba.core import codegen, compiler
from numba.core.compiler_lock import global_compiler_lock

from dkiscale.base.kernel_cache import KernelCache, can_cache

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class _HelperLibrary(codegen.JITCodeLibrary):
    """A helper's code, which is optimised and made into machine code only as part of a kernel."""

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # numba goes on to note the function's environment in a global variable.
        names = [v.name for v in self._final_module.global_variables if "NumbaEnv" in v.name]
        variables = "\n".join(f'@"{name}" = common global ptr null' for name in names)
        self._codegen._add_module(parse_assembly(variables))
        self._finalized = True


class _KernelLibrary(codegen.JITCodeLibrary):
    """A kernel's code, with its own copies of helpers, optimised once and as a whole."""

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        manager, builder = self._codegen._module_pass_manager()
        manager.run(self._final_module, builder)


class _KernelCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _HelperCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _HelperLibrary(self.state.targetctx.codegen(), function.__qualname__)
        result = super().compile_extra(function)
        returned = self.state.targetctx.data_model_manager[result.signature.return_type]
        if returned.contains_nrt_meminfo():  # Its caller would release it once too often.
            raise TypeError(f"The helper {function.__qualname__} must not return an array.")
        return result


# Without `_nrt`, a helper does not count references to the dozens of arrays that it is passed.
_HELPER_OPTIONS = {
    **_OPTIONS,
    "no_cpython_wrapper": True,
    "_nrt": False,
    "pipeline_class": _HelperCompiler,
}


def _load_or_compile(dispatcher: Any, signature: Any) -> Any:
    with global_compiler_lock, dispatcher._cache.making(signature, dispatcher.targetctx):
        return type(dispatcher).compile(dispatcher, signature)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and cache it on disk.

    Never pass it a jitted function as an argument, or make it in a closure: the cache tells
    kernels apart by name and argument types alone. A kernel defined outside the package is
    compiled afresh in each process.
    """
    dispatcher: Any = numba.njit(pipeline_class=_KernelCompiler, **_OPTIONS)(function)
    if can_cache(function):
        dispatcher._cache = KernelCache(function)
        dispatcher.compile = partial(_load_or_compile, dispatcher)
    return cast("Function", dispatcher)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. Its code is cached as part of theirs.

    It borrows its arrays from the kernel, and so may neither make nor return one.
    """
    return cast("Function", numba.njit(**_HELPER_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A small helper that must be merged into the loop that calls it."""
    return cast("Function", numba.njit(forceinline=True, **_HELPER_OPTIONS)(function))
