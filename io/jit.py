"""Decorators for Numba loops: cached on disk where a folder is writable, and visible to the type checker."""

import importlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast


def _import_numba() -> Any:
    """Numba takes whatever imports as `coverage` for the testing tool, and fails on a user's folder of that name."""
    if "coverage" in sys.modules:
        return importlib.import_module("numba")
    sys.modules["coverage"] = cast(Any, None)
    try:
        return importlib.import_module("numba")
    finally:
        del sys.modules["coverage"]


numba = _import_numba()
_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled_with(**options: Any) -> Callable[[_Function], _Function]:
    """`compiled`, with further options for `numba.njit`."""

    def decorate(function: _Function) -> _Function:
        try:
            return cast(_Function, numba.njit(cache=True, error_model="numpy", **options)(function))
        except RuntimeError:  # neither the install folder nor the user's cache folder is writable
            return cast(_Function, numba.njit(error_model="numpy", **options)(function))

    return decorate


def compiled(function: _Function) -> _Function:
    return compiled_with()(function)
