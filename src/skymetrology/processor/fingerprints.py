"""Digests of what a stage's outcome depends on: its arguments, its input files and its code.

They are the keys of `store`. The code counts by its source text, with all that it imports from this
package, so that no outcome of an older program is reused.
"""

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
# This finds a module and the first name that is imported from it, which may be a submodule. In
# "from skymetrology.processor.pose import scouting", they are ".processor.pose" and "scouting".
_IMPORT = re.compile(rb"^\s*from skymetrology([\w.]*) import (\w*)", re.MULTILINE)
_hashing = threading.Lock()


@dataclass(frozen=True)
class Source:
    """An input file whose content counts in a fingerprint. Of a `Path`, only the name counts."""

    path: Path


def fingerprint(*values: Any) -> str:
    """Return a digest of these values, and of the code of this package that they refer to."""
    digest = hashlib.sha256()
    modules: set[str] = set()
    for piece in _pieces(values, modules):
        # The length keeps different ways of cutting the same bytes apart.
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
    elif isinstance(value, Path):
        # The folder does not count, since a campaign may be moved.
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
        field_values = [getattr(value, field.name) for field in dataclasses.fields(value)]
        yield from _pieces(field_values, modules)
    elif isinstance(value, BaseModel | dict):
        yield from _pieces(list(dict(value).items()), modules)
    else:
        yield repr(value).encode()


def file_digest(path: Path) -> bytes:
    """Return the digest of a file's content, or no bytes if it cannot be read.

    A file is read once for as long as it is unchanged, however many threads ask.
    """
    try:
        status = path.stat()
        with _hashing:
            return _file_digest(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:
        return b""


@lru_cache(maxsize=256)
def _file_digest(path: Path, _size: int, _modified: int, _changed: int) -> bytes:
    """Hash a file. The unused arguments only make the cache miss once the file has changed."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


@cache
def code_digest(module: str) -> bytes:
    """Hash the source of one of our modules, and of all those that it imports, directly or not."""
    sources = [_source(path) for path in sorted(source_files(module))]
    return hashlib.sha256(b"".join(sources)).digest()


def source_files(module: str) -> set[Path]:
    """Return a module's file, and those of all that it imports from this package, at any depth."""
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
    """Return the files of this package that a source file imports directly."""
    imported = []
    for home, first_name in _IMPORT.findall(_source(path)):
        submodule = _files_of(f"{home.decode()}.{first_name.decode()}") if first_name else []
        imported.extend(submodule or _files_of(home.decode()))
    return imported


def _files_of(dotted: str) -> list[Path]:
    """Return the file of a module or package, named from this package's root, or none."""
    place = _PACKAGE.joinpath(*dotted.split("."))
    return [path for path in (place.with_suffix(".py"), place / "__init__.py") if path.is_file()]


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes()
