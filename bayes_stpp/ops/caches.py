"""Other libraries' caches on disk, which a read-only install or a full disk must not need."""

import importlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any

import numba
from numba.core.caching import FunctionCache

_CACHE_HOME = "XDG_CACHE_HOME"


class _OptionalCache(FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(OSError):
            return super().load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


def njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile as ``numba.njit`` does, and keep the result on disk if there is room for it."""

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher: Any = numba.njit(**options)(function)
        with suppress(RuntimeError, OSError):  # numba found no folder that it can write in.
            dispatcher._cache = _OptionalCache(function)
        return dispatcher

    return decorate


def import_arviz() -> ModuleType:
    """Import ArviZ, whose version 0.23 fails unless it can write a stamp in the user's cache."""
    with suppress(OSError):
        return importlib.import_module("arviz")
    before = os.environ.pop(_CACHE_HOME, None)
    try:
        with tempfile.TemporaryDirectory() as folder:
            os.environ[_CACHE_HOME] = folder
            return importlib.import_module("arviz")
    finally:
        os.environ.pop(_CACHE_HOME, None)
        if before is not None:
            os.environ[_CACHE_HOME] = before
