"""The decorators that compile dkiscale's numerical code.

Kernels are serial and release the GIL, because Dask owns the threads. Blanket fastmath stays
off, since it breaks NaN checks. Division by zero gives inf or NaN, as in NumPy.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import Linkage
from numba.core import codegen, compiler

from dkiscale.base.kernel_cache import KernelCache, can_cache

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


class _SealedLibrary(codegen.JITCodeLibrary):
    """A kernel's code, which calls only its own copies of helpers.

    Otherwise a process that has just compiled a helper calls that copy. Its multiplies and adds
    may be fused differently, so a first run would differ from later ones in the last bit.
    """

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal


class _KernelCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _SealedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _HelperCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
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


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and cache it on disk.

    Never pass it a jitted function as an argument, or make it in a closure: the cache tells
    kernels apart by name and argument types alone. A kernel defined outside the package is
    compiled afresh in each process.
    """
    dispatcher: Any = numba.njit(pipeline_class=_KernelCompiler, **_OPTIONS)(function)
    if can_cache(function):
        dispatcher._cache = KernelCache(function)
    return cast("Function", dispatcher)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. Its code is cached as part of theirs.

    It borrows its arrays from the kernel, and so may neither make nor return one.
    """
    return cast("Function", numba.njit(**_HELPER_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A small helper that must be merged into the loop that calls it."""
    return cast("Function", numba.njit(forceinline=True, **_HELPER_OPTIONS)(function))
