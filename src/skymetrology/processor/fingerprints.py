"""Digests of what a stage's outcome depends on: its arguments, its input files and its code."""

import dataclasses
import hashlib
import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
from pydantic import BaseModel

from skymetrology.processor.store import Part

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^\s*from skymetrology([\w.]*) import (\w*)", re.MULTILINE)
_hashing = threading.Lock()


@dataclass(frozen=True)
class Source:
    """An input file, whose content counts in a fingerprint. Of a plain `Path`, only the name does."""

    path: Path


def fingerprint(*values: Any) -> str:
    """Return a digest of these values, and of the source of every function and class of ours among them."""
    digest = hashlib.sha256()
    modules: set[str] = set()
    for piece in _pieces(values, modules):
        digest.update(len(piece).to_bytes(8) + piece)
    for module in sorted(modules):
        digest.update(code_digest(module))
    return digest.hexdigest()


def _pieces(value: Any, modules: set[str]) -> Iterator[bytes]:
    """Yield the bytes that identify a value, and note in ``modules`` whose code it refers to."""
    if value is None or isinstance(value, float | int | str):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype.str}{value.shape}".encode()
        yield value.tobytes()
    elif isinstance(value, list | tuple):
        yield str(len(value)).encode()
        for item in value:
            yield from _pieces(item, modules)
    elif isinstance(value, Source):
        yield file_digest(value.path)
    elif isinstance(value, Path):  # a campaign may be moved
        yield value.name.encode(errors="replace")
    elif isinstance(value, Part):
        yield value.name.encode()
    elif isinstance(value, partial):
        yield from _pieces((value.func, value.args, value.keywords), modules)
    elif isinstance(value, FunctionType | type):
        modules.add(value.__module__)
        yield value.__qualname__.encode()
    elif dataclasses.is_dataclass(value):
        modules.add(type(value).__module__)
        yield from _pieces(
            [getattr(value, field.name) for field in dataclasses.fields(value)], modules
        )
    elif isinstance(value, BaseModel | dict):
        yield from _pieces(list(dict(value).items()), modules)
    else:
        yield repr(value).encode()


def file_digest(path: Path) -> bytes:
    """Hash a file once for as long as it is unchanged, however many threads ask. An unreadable one has no digest."""
    try:
        status = path.stat()
        with _hashing:
            return _file_digest(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:
        return b""


@lru_cache(maxsize=256)
def _file_digest(path: Path, _size: int, _modified: int, _changed: int) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


@cache
def code_digest(module: str) -> bytes:
    """Hash the source of one of our modules, and of all those that it imports, directly or not."""
    return hashlib.sha256(b"".join(_source(path) for path in sorted(source_files(module)))).digest()


def source_files(module: str) -> set[Path]:
    """Return the files of this package that a module consists of, with everything that it imports."""
    package, _, rest = module.partition(".")
    waiting = _files_of(rest) if package == "skymetrology" else []
    found: set[Path] = set()
    while waiting:
        path = waiting.pop()
        if path not in found:
            found.add(path)
            waiting.extend(_imported_by(path))
    return found


@cache
def _imported_by(path: Path) -> list[Path]:
    imported = []
    for home, first_name in _IMPORT.findall(_source(path)):
        submodule = _files_of(f"{home.decode()}.{first_name.decode()}") if first_name else []
        imported.extend(submodule or _files_of(home.decode()))
    return imported


def _files_of(dotted: str) -> list[Path]:
    place = _PACKAGE.joinpath(*dotted.split("."))
    return [path for path in (place.with_suffix(".py"), place / "__init__.py") if path.is_file()]


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes()
