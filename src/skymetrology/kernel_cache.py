"""A disk cache for compiled loops (kernels) that cannot go stale.

numba watches only the file that defines a kernel, yet it compiles into the kernel the functions and
constants of other files. This cache adds a digest of all those to numba's key. It builds on numba's
cache class, which is not public, so `pyproject.toml` bounds numba's version.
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
    """Have a numba kernel keep its machine code on disk.

    The code is stored beside the source or, where that is read-only, in the user's cache folder. If
    neither can be written, the kernel is compiled anew in each process.
    """
    with suppress(RuntimeError):
        kernel._cache = _Cache(kernel)


class _Cache(FunctionCache):
    """numba's cache, keyed also on everything that the kernel uses, and tolerant of damage."""

    def __init__(self, kernel: Any) -> None:
        super().__init__(kernel.py_func)  # type: ignore[no-untyped-call]
        self._kernel = kernel

    @cached_property
    def _digest(self) -> str:
        package = self._kernel.py_func.__module__.partition(".")[0]
        ingredients = _ingredients(self._kernel, package, set())
        return hashlib.sha256(b"\0".join(ingredients)).hexdigest()

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        return *super()._index_key(signature, codegen), self._digest  # type: ignore[no-untyped-call]

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)  # type: ignore[no-untyped-call]
        except (ImportError, AttributeError, EOFError, UnpicklingError):
            # The entry is damaged, or it names a class that has moved.
            with suppress(OSError):
                self.flush()  # type: ignore[no-untyped-call]
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError, ImportError):  # a full disk costs only the time to compile again
            super().save_overload(signature, compiled)  # type: ignore[no-untyped-call]


def _ingredients(value: Any, package: str, visited: set[int]) -> Iterator[bytes]:
    """Yield bytes that change whenever ``value`` would be compiled differently.

    A constant gives its content. A function or class of ``package`` is followed once; ``visited``
    holds the ids of those already followed. Anything else gives nothing.
    """
    if isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape)).encode()
        yield value.tobytes()
    elif isinstance(value, tuple):
        for item in value:
            yield from _ingredients(item, package, visited)
    elif isinstance(value, int | float | complex | str | np.generic | np.dtype | slice):
        yield repr(value).encode()
    elif callable(value) and id(value) not in visited:
        module = str(getattr(value, "__module__", ""))
        if module.startswith(package):
            visited.add(id(value))
            yield from _callable_ingredients(value, package, visited)


def _callable_ingredients(value: Any, package: str, visited: set[int]) -> Iterator[bytes]:
    """Yield a callable's source digest, its compiler options and the globals that it uses."""
    function = getattr(value, "py_func", value)
    yield _source_digest(inspect.getfile(function))
    yield repr(getattr(value, "targetoptions", "")).encode()
    if not inspect.isfunction(function):
        return
    names = sorted(_names_used(function.__code__))
    for name in names:
        used = function.__globals__.get(name)
        if isinstance(used, ModuleType):
            # Code that says `module.attribute` lists the two names apart, so try every name.
            for attribute in names:
                yield from _ingredients(vars(used).get(attribute), package, visited)
        else:
            yield from _ingredients(used, package, visited)


def _names_used(code: CodeType) -> set[str]:
    """Return the names of the globals and attributes that code and its nested functions use."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names |= _names_used(constant)
    return names


@cache
def _source_digest(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest()
