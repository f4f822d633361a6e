"""Machine code on disk that cannot go stale.

numba watches only a kernel's own file, yet it compiles into the kernel the functions and constants of other files.
This builds on its cache class, which is not public, so `pyproject.toml` bounds numba's version.
"""

import hashlib
import inspect
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from pickle import UnpicklingError
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache


def keep_on_disk(kernel: Any) -> None:
    """Beside the source or, where that is read-only, in the user's cache folder. With neither, each run compiles."""
    with suppress(RuntimeError):
        kernel._cache = _Cache(kernel)


class _Cache(FunctionCache):
    def __init__(self, kernel: Any) -> None:
        super().__init__(kernel.py_func)  # type: ignore[no-untyped-call]
        self._kernel = kernel

    @cached_property
    def _digest(self) -> str:
        package = self._kernel.py_func.__module__.partition(".")[0]
        return hashlib.sha256(b"\0".join(_ingredients(self._kernel, package, set()))).hexdigest()

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        return *super()._index_key(signature, codegen), self._digest  # type: ignore[no-untyped-call]

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)  # type: ignore[no-untyped-call]
        except (
            ImportError,
            AttributeError,
            EOFError,
            UnpicklingError,
        ):  # damaged, or of a class that has moved
            with suppress(OSError):
                self.flush()  # type: ignore[no-untyped-call]
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError, ImportError):  # a full disk costs only the time to compile again
            super().save_overload(signature, compiled)  # type: ignore[no-untyped-call]


def _ingredients(value: Any, package: str, met: set[int]) -> Iterator[bytes]:
    """The files of the package's functions and classes that ``value`` reaches, and the constants that they name."""
    if isinstance(value, np.ndarray):
        yield from (repr((value.dtype, value.shape)).encode(), value.tobytes())
    elif isinstance(value, tuple):
        for item in value:
            yield from _ingredients(item, package, met)
    elif isinstance(value, int | float | complex | str | np.generic | np.dtype | slice):
        yield repr(value).encode()
    elif (
        callable(value)
        and id(value) not in met
        and str(getattr(value, "__module__", "")).startswith(package)
    ):
        met.add(id(value))
        function = getattr(value, "py_func", value)
        yield from (
            _source(inspect.getfile(function)),
            repr(getattr(value, "targetoptions", "")).encode(),
        )
        names = sorted(_names(function.__code__)) if inspect.isfunction(function) else []
        for name in names:
            used = function.__globals__.get(name)
            for one in map(vars(used).get, names) if isinstance(used, ModuleType) else [used]:
                yield from _ingredients(one, package, met)


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(
        *(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType))
    )


@cache
def _source(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()
