"""Which photo a row of the log means, by whatever path on whatever system it is named."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import takewhile
from operator import eq
from pathlib import Path
from urllib.parse import unquote

from skymetrology.errors import InputError
from skymetrology.files.photos.images import RAW_SUFFIXES

SUFFIXES = {".jpg", ".jpeg", ".png", ".tif", ".tiff"} | RAW_SUFFIXES
Trail = tuple[str, ...]  # a path from its end: the name, its folder, and so on


def rows_by_name(
    log: Path,
    written: Sequence[str],
    folder: Path,
    paths: Mapping[str, Path],
    copies: Mapping[str, str],
) -> dict[str, int]:
    """Each photo's row: that whose path ends most like its own. A row without a photo stands under its own path.

    A row for one file of a raw and JPEG pair, or for a duplicate, serves the file that is used. Rows for another
    folder's photos, as of another flight that shares the log, are left out.
    """
    photos = defaultdict(list)
    for name, path in paths.items():
        trail = _trail(
            str(path.resolve().parent / path.name if path.is_symlink() else path.resolve())
        )
        photos[trail[0]].append((trail, copies.get(name, name)))
    files = [
        unquote(text[5:]) if text.lower().startswith("file:/") else text.replace("\\", "/")
        for text in written
    ]
    folders = {_trail(file)[1:2] for file in files} - {()}
    claims: dict[str, list[tuple[tuple[int, bool], int]]] = defaultdict(list)
    for row, file in enumerate(files):
        trail, beside_log = _trail(file), (log.parent / file).resolve()
        is_here = _exists(beside_log)
        if is_here and len(trail) > 1:
            trail = _trail(str(beside_log))
        fits = {
            ((_shared(own, trail), Path(name).suffix.lower() == Path(file).suffix.lower()), name)
            for own, name in photos[trail[0]]
            # Where the log tells this photo's folder from others, a row for another folder is not its own.
            if len(trail) == 1 or own[:2] == trail[:2] or not (is_here or own[1:2] in folders)
        }
        if fits:
            best = max(fits)[0]
            if len(names := sorted(name for fit, name in fits if fit == best)) > 1:
                raise InputError(
                    f"{log}: '{file}' could be {' or '.join(names[:2])}. Give its folder too."
                )
            claims[names[0]].append((best, row))
        elif not is_here and not (
            len(trail) > 1 and _exists(log.parent.joinpath(*file.split("/")[-2:]))
        ):
            inside = beside_log.is_relative_to(folder.resolve())
            claims[beside_log.relative_to(folder.resolve()).as_posix() if inside else file].append(
                ((0, False), row)
            )
    for name, rivals in claims.items():
        rivals.sort(reverse=True)
        if len(rivals) > 1 and rivals[0][0] == rivals[1][0] and name not in copies.values():
            first, second = (files[row] for _, row in rivals[1::-1])
            raise InputError(
                f"{log}: both '{first}' and '{second}' could be {name}. Keep one, or use those"
                " folders."
            )
    return {name: rivals[0][1] for name, rivals in claims.items()}


def _exists(path: Path) -> bool:
    return os.access(path, os.F_OK)  # Path.exists raises for a name that is too long


def _shared(first: Trail, second: Trail) -> int:
    return sum(takewhile(bool, map(eq, first, second)))


def _trail(path: str) -> Trail:
    """Without what differs between systems, or between the files of a pair."""
    *folders, name = re.split(r"[/\\]+", unicodedata.normalize("NFC", path).lower())
    stem, dot, suffix = name.rpartition(".")
    return (
        stem if dot + suffix in SUFFIXES else name,
        *(part for part in reversed(folders) if part not in ("", ".")),
    )
