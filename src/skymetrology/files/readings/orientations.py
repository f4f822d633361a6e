"""Heliostats' measured orientations, from results and from tables; and tables of orientations to predict at."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from skymetrology.checks import Check, record
from skymetrology.errors import InputError, counted, listing
from skymetrology.files.layouts.heliostats import ANGLES
from skymetrology.files.layouts.table import ID_ALIASES
from skymetrology.files.readings.conventions import examine_angles
from skymetrology.files.results import read_result, summary_of
from skymetrology.files.results.verdicts import inherited_checks
from skymetrology.files.tables import Column, read_table
from skymetrology.numeric import Array, Rows, by_label, length
from skymetrology.plant.frames import azimuth_elevation, direction

SAME_MEASUREMENT = 0.05  # of its uncertainty; two independent ones lie so near once in 800
ROUNDING = 2e-5  # radians; what a copy with three decimals of a degree may lose
_ID = Column("id", "text", ID_ALIASES)
_COMMANDED = tuple(
    replace(
        one, aliases=(*one.aliases, one.name.replace("normal_", "commanded ").removesuffix("_deg"))
    )
    for one in ANGLES
)
_MEASURED = (
    Column("measured_azimuth_deg", required=False, limits=(-360, 360)),
    Column("measured_elevation_deg", required=False, limits=(-90, 90)),
    Column("uncertainty_mrad", required=False, limits=(1e-4, 1e3)),
)


@dataclass(frozen=True)
class Orientations(Rows):
    ids: Array
    commanded: Array  # (measurement, azimuth and elevation)
    normals: Array
    sigma: Array  # the root sum of squares of both axes
    sources: Array  # where each comes from, for the user
    times: Array  # of the photos that it was made from, as text; empty if unknown


def read_orientations(sources: Sequence[xr.Dataset | Path]) -> Orientations:
    """Return the measurements of all sources, each once. What is amiss with a source is recorded."""
    parts: list[Orientations] = []
    for number, source in enumerate(sources, 1):
        name = f"result {number}" if isinstance(source, xr.Dataset) else source.as_posix()
        if isinstance(source, Path) and not (source.is_dir() or source.suffix.lower() == ".nc"):
            part, origin = _listed(source), _result_beside(source)
        else:
            origin = read_result(source) if isinstance(source, Path) else source
            part = _in_result(origin, name)
        known = np.isfinite(part.normals.sum(1) + part.commanded.sum(1) + part.sigma) & (
            part.ids != ""
        )
        if not known.any():
            raise InputError(
                f"{name}: it holds no measured orientation with its command and its uncertainty."
            )
        if any(np.array_equal(part.normals[known], other.normals) for other in parts):
            raise InputError(
                f"{name}: it repeats an earlier source, and would count twice. Name each once."
            )
        if not known.all():
            message = (
                f"{name}: {counted(int((~known).sum()), 'row')} without a measurement or an id went"
                " unused."
            )
            record(Check("orientations-blank", "note", message, (name,)))
        for check in inherited_checks(origin, name) if origin is not None else ():
            record(check)
        parts.append(part[known])
    return _without_repeats(Orientations.joined(*parts))


def _result_beside(table: Path) -> xr.Dataset | None:
    """Return the beam result that this table was written with, since the table does not hold its verdict."""
    path = table.with_name("result.nc")
    if table.name == "beams.csv" and path.is_file():
        with suppress(InputError):
            result = read_result(path)
            return result if result.attrs["method"] == "beam" else None
    return None


def _without_repeats(seen: Orientations) -> Orientations:
    """Keep the first of the rows that are one measurement: copies, or evaluations of the same photos."""
    is_repeat = np.zeros(len(seen), bool)
    commands = direction(*seen.commanded.T)
    for rows in by_label(seen.ids):
        for place, row in enumerate(rows[1:], 1):
            earlier, near = rows[:place], SAME_MEASUREMENT * seen.sigma[row]
            same_command = length(commands[earlier] - commands[row]) < max(near, ROUNDING)
            same_normal = length(seen.normals[earlier] - seen.normals[row]) < max(near, ROUNDING)
            same_photos = (seen.times[earlier] == seen.times[row]) & bool(seen.times[row])
            is_repeat[row] = (same_command & (same_normal | same_photos)).any()
    if is_repeat.any():
        repeats = (f"{seen.ids[row]} in {seen.sources[row]}" for row in np.flatnonzero(is_repeat))
        message = (
            f"Each measurement counts once, so {counted(int(is_repeat.sum()), 'repeated row')} went"
            f" unused: {listing(repeats, 3)}. Check that no other measurement was meant."
        )
        record(
            Check(
                "orientations-repeated",
                "note",
                message,
                tuple(dict.fromkeys(seen.ids[is_repeat].tolist())),
            )
        )
    return seen[~is_repeat]


def read_wanted(path: Path) -> tuple[Array, Array]:
    """Ids, and angles (row, azimuth and elevation) in degrees; NaN where a row has none."""
    table = read_table(path, (_ID, *_COMMANDED))
    if lacking := [column.name for column in _COMMANDED if column.name not in table]:
        raise table.lacks(*lacking)
    table.require_together(*(column.name for column in _COMMANDED))
    return table["id"].astype(str), np.column_stack([table[column.name] for column in _COMMANDED])


def _listed(path: Path) -> Orientations:
    table = read_table(path, (replace(_ID, required=False), *_COMMANDED, *_MEASURED))
    if lacking := [
        column.name for column in (_ID, *_COMMANDED, *_MEASURED) if column.name not in table
    ]:
        raise table.lacks(*lacking)
    names = [column.name for column in (*_COMMANDED, *_MEASURED)]
    table.require_together(*names[:2])
    table.require_together(*names[2:4])
    *angles, sigma = (table[name] for name in names)
    is_measured = np.isfinite(angles[2])
    for name in (names[0], names[-1]):
        if (lacking_rows := np.flatnonzero(is_measured & np.isnan(table[name]))).size:
            raise table.error(
                f"data row {lacking_rows[0] + 1} is measured, but has no {name}. Fill it in."
            )
    commanded, measured = np.radians(angles).reshape(2, 2, -1)
    if is_measured.any():
        examine_angles(
            table, commanded[:, is_measured], measured[:, is_measured], sigma[is_measured] / 1e3
        )
    return Orientations(
        ids=np.array([name or "" for name in table["id"]]),
        commanded=commanded.T,
        normals=direction(*measured),
        sigma=sigma / 1e3,
        sources=np.array([f"{path.name}, data row {row}" for row in range(1, len(sigma) + 1)]),
        times=np.full(len(sigma), ""),
    )


def _in_result(result: xr.Dataset, name: str) -> Orientations:
    if not {"normal", "commanded_normal", "normal_uncertainty"} <= set(result.variables):
        raise InputError(
            f"{name}: it holds no measured normals. Name a result of the heliostat or the beam"
            " method."
        )
    ids = result["heliostat"].values.astype(str)
    if "frame" in result:
        sources = np.array([f"{name}, frame {frame}" for frame in result["frame"].values])
        times = result["time"].values.astype(str)
    else:
        sources, times = (
            np.full(len(ids), name),
            np.full(len(ids), summary_of(result).get("first_photo_time") or ""),
        )
    return Orientations(
        ids=ids,
        commanded=np.column_stack(azimuth_elevation(result["commanded_normal"].values)),
        normals=result["normal"].values,
        sigma=result["normal_uncertainty"].values / 1e3,
        sources=sources,
        times=times,
    )
