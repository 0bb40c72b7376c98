"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_rewrites": True}
_OPTIONS["fastmath"] = {"contract"}  # fused multiply-add, and nothing that would upset NaN or the order of sums


def kernel(function: Function) -> Function:
    """Compile with numba, cached on disk where some cache folder is writable.

    numba's cache misses edits to a callee in another file, so a kernel calls only kernels of its own file.
    """
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A helper that is called so often that counting references to its arrays would show."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "forceinline": True}
    return cast(Function, numba.njit(**options)(function))


def helper(function: Function) -> Function:
    """A kernel that only other kernels call. Without a way in from Python it compiles sooner."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))
