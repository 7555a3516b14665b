"""Decorators for Numba loops: cached on disk where a folder is writable, and visible to the type checker."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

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
