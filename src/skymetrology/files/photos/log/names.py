"""Matching the paths in a photo log to the photos on this computer.

A log may have been written on another system, with other folders, slashes and case, and may name
the raw file where the JPEG is used. So paths are compared from their ends: the row that shares the
most parts with a photo's path belongs to that photo.
"""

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
# A path's parts from its end: the file's name, its folder, that folder's parent and so on.
Trail = tuple[str, ...]
# How well a row fits a photo: how many parts their trails share, and whether the suffixes agree.
_Fit = tuple[int, bool]
_NO_FIT: _Fit = (0, False)


def rows_by_name(
    log: Path,
    written: Sequence[str],
    folder: Path,
    paths: Mapping[str, Path],
    duplicates: Mapping[str, str],
) -> dict[str, int]:
    """Return the index of each photo's row in the log, by the photo's name.

    ``written`` holds the path in each row. ``paths`` are the files in the photos' ``folder`` by
    name, and ``duplicates`` gives the original of each that is a copy.

    A row for either file of a raw and JPEG pair, or for a copy, serves the file that is used. A row
    whose photo is missing is returned under the path that it gives. Rows for photos in another
    folder, as of another flight that shares the log, are left out.
    """
    # A trail's [0] is the file's stem, and its [1:2] is the file's folder, if it names one.
    photos_by_stem = defaultdict(list)
    for name, path in paths.items():
        # A link is known by its own name, and not by its target's.
        resolved = path.resolve().parent / path.name if path.is_symlink() else path.resolve()
        trail = _trail(str(resolved))
        photos_by_stem[trail[0]].append((trail, duplicates.get(name, name)))
    files = [_plain_path(text) for text in written]
    logged_folders = {_trail(file)[1:2] for file in files} - {()}

    # First, give each row to the photo that it fits best.
    candidate_rows: dict[str, list[tuple[_Fit, int]]] = defaultdict(list)
    for row, file in enumerate(files):
        trail = _trail(file)
        local_path = (log.parent / file).resolve()
        exists_here = _exists(local_path)
        if exists_here and len(trail) > 1:
            trail = _trail(str(local_path))

        fits = set()
        for photo_trail, name in photos_by_stem[trail[0]]:
            names_other_folder = len(trail) > 1 and photo_trail[:2] != trail[:2]
            # Another folder may be the photos' earlier one, unless it exists here too, or the log
            # has other rows for the photo's folder.
            if names_other_folder and (exists_here or photo_trail[1:2] in logged_folders):
                continue
            same_suffix = Path(name).suffix.lower() == Path(file).suffix.lower()
            fits.add(((_shared_parts(photo_trail, trail), same_suffix), name))

        if fits:
            fit, name = _best_photo(log, file, fits)
            candidate_rows[name].append((fit, row))
            continue
        # No photo fits this row.
        in_folder_beside_log = log.parent.joinpath(*file.split("/")[-2:])
        if exists_here or (len(trail) > 1 and _exists(in_folder_beside_log)):
            continue  # the photo is there, but belongs to another flight
        missing_name = file
        if local_path.is_relative_to(folder.resolve()):
            missing_name = local_path.relative_to(folder.resolve()).as_posix()
        candidate_rows[missing_name].append((_NO_FIT, row))

    # Then keep each photo's best row.
    rows = {}
    for name, candidates in candidate_rows.items():
        (best_fit, best_row), *others = sorted(candidates, reverse=True)
        # A photo and its copy may well have a row each.
        if others and others[0][0] == best_fit and name not in duplicates.values():
            _, rival_row = others[0]
            raise InputError(
                f"{log}: both '{files[rival_row]}' and '{files[best_row]}' could be {name}. Keep"
                " one, or use those folders."
            )
        rows[name] = best_row
    return rows


def _best_photo(log: Path, file: str, fits: set[tuple[_Fit, str]]) -> tuple[_Fit, str]:
    """Return the best fit of a row's ``file`` and that photo's name. A tie raises `InputError`."""
    best_fit, _ = max(fits)
    names = sorted(name for fit, name in fits if fit == best_fit)
    if len(names) > 1:
        raise InputError(f"{log}: '{file}' could be {' or '.join(names[:2])}. Give its folder too.")
    return best_fit, names[0]


def _plain_path(text: str) -> str:
    """Return a file URL, or a path of any system, as a path with forward slashes."""
    if text.lower().startswith("file:/"):
        return unquote(text[len("file:") :])
    return text.replace("\\", "/")


def _exists(path: Path) -> bool:
    return os.access(path, os.F_OK)  # Path.exists raises for a name that is too long


def _shared_parts(first: Trail, second: Trail) -> int:
    """Return how many parts two paths share at their ends."""
    return sum(takewhile(bool, map(eq, first, second)))


def _trail(path: str) -> Trail:
    """Return a path's parts from its end, in lower case and without a picture's suffix."""
    *folders, name = re.split(r"[/\\]+", unicodedata.normalize("NFC", path).lower())
    stem, dot, suffix = name.rpartition(".")
    if dot + suffix in SUFFIXES:
        name = stem
    return (name, *(part for part in reversed(folders) if part not in ("", ".")))
