"""The inputs of `fit-tracking`, which models how each heliostat misses its commanded angles.

They are pairs of a commanded and a measured normal, and perhaps further commands for which the
model is to predict the true normal.
"""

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
from skymetrology.files.tables import Column, Table, read_table
from skymetrology.numeric import Array, Rows, by_label, length
from skymetrology.plant.frames import azimuth_elevation, direction

# Two rows within this share of their uncertainty are copies of one measurement. Two independent
# ones lie so near once in 800.
SAME_MEASUREMENT = 0.05
# A copy with three decimals of a degree may differ from its original by this many radians.
ROUNDING = 2e-5
_ID = Column("id", "text", ID_ALIASES)
_AZIMUTH, _ELEVATION = ANGLES
_COMMANDED = (
    replace(_AZIMUTH, aliases=(*_AZIMUTH.aliases, "commanded azimuth")),
    replace(_ELEVATION, aliases=(*_ELEVATION.aliases, "commanded elevation")),
)
_MEASURED = (
    Column("measured_azimuth_deg", required=False, limits=(-360, 360)),
    Column("measured_elevation_deg", required=False, limits=(-90, 90)),
    Column("uncertainty_mrad", required=False, limits=(1e-4, 1e3)),
)


@dataclass(frozen=True)
class Orientations(Rows):
    """Measurements of heliostats' normals, one in each row.

    Attributes:
        ids: The id (row,) of the heliostat.
        commanded: The commanded normal (row, azimuth and elevation), in radians.
        normals: The measured unit normal (row, enu), in the site frame.
        sigma: Its uncertainty (row,) in radians, as the root sum of squares of both axes.
        sources: Where (row,) the measurement comes from, for messages.
        times: The time (row,) of the photos that it was made from, as text, or "" if unknown.
    """

    ids: Array
    commanded: Array
    normals: Array
    sigma: Array
    sources: Array
    times: Array


def read_orientations(sources: Sequence[xr.Dataset | Path]) -> Orientations:
    """Return the measurements of all sources, each only once, and record what is amiss with them.

    A source is a result of the heliostat or the beam method, its file or folder, or a table.
    """
    parts: list[Orientations] = []
    for number, source in enumerate(sources, 1):
        name = f"result {number}" if isinstance(source, xr.Dataset) else source.as_posix()
        rows, result = _read_source(source, name)
        has_numbers = np.isfinite(rows.normals.sum(1) + rows.commanded.sum(1) + rows.sigma)
        is_usable = has_numbers & (rows.ids != "")
        if not is_usable.any():
            raise InputError(
                f"{name}: it holds no measured orientation with its command and its uncertainty."
            )
        if any(np.array_equal(rows.normals[is_usable], other.normals) for other in parts):
            raise InputError(
                f"{name}: it repeats an earlier source, and would count twice. Name each once."
            )
        if not is_usable.all():
            unused = counted(int((~is_usable).sum()), "row")
            message = f"{name}: {unused} without a measurement or an id went unused."
            record(Check("orientations-blank", "note", message, (name,)))
        if result is not None:
            for check in inherited_checks(result, name):
                record(check)
        parts.append(rows[is_usable])
    return _without_repeats(Orientations.joined(*parts))


def _read_source(source: xr.Dataset | Path, name: str) -> tuple[Orientations, xr.Dataset | None]:
    """Return a source's rows, and the result that they come from if that is known."""
    if isinstance(source, xr.Dataset):
        return _from_result(source, name), source
    if source.is_dir() or source.suffix.lower() == ".nc":
        result = read_result(source)
        return _from_result(result, name), result
    return _from_table(source), _result_beside(source)


def _result_beside(table: Path) -> xr.Dataset | None:
    """Return the beam result that a beams.csv was written with, since only that has its verdict."""
    path = table.with_name("result.nc")
    if table.name == "beams.csv" and path.is_file():
        with suppress(InputError):
            result = read_result(path)
            return result if result.attrs["method"] == "beam" else None
    return None


def _without_repeats(measured: Orientations) -> Orientations:
    """Keep only the first of rows that are copies, or evaluations of the same photos."""
    is_repeat = np.zeros(len(measured), bool)
    commands = direction(*measured.commanded.T)
    normals, times = measured.normals, measured.times
    for rows in by_label(measured.ids):
        for position, row in enumerate(rows[1:], 1):
            earlier = rows[:position]
            tolerance = max(SAME_MEASUREMENT * measured.sigma[row], ROUNDING)
            same_command = length(commands[earlier] - commands[row]) < tolerance
            same_normal = length(normals[earlier] - normals[row]) < tolerance
            same_photos = (times[earlier] == times[row]) & (times[row] != "")
            is_repeat[row] = (same_command & (same_normal | same_photos)).any()

    repeats = measured[is_repeat]
    if len(repeats):
        places = [
            f"{name} in {source}" for name, source in zip(repeats.ids, repeats.sources, strict=True)
        ]
        message = (
            f"Each measurement counts once, so {counted(len(repeats), 'repeated row')} went"
            f" unused: {listing(places, 3)}. Check that no other measurement was meant."
        )
        subjects = tuple(dict.fromkeys(repeats.ids.tolist()))
        record(Check("orientations-repeated", "note", message, subjects))
    return measured[~is_repeat]


def read_commands_to_predict(path: Path) -> tuple[Array, Array]:
    """Read the commands at which to predict: ids (row,), and degrees (row, azimuth and elevation).

    The angles are NaN in a row that has none.
    """
    table = read_table(path, (_ID, *_COMMANDED))
    names = [column.name for column in _COMMANDED]
    _require_columns(table, names)
    table.require_together(*names)
    return table["id"].astype(str), np.column_stack([table[name] for name in names])


def _require_columns(table: Table, names: Sequence[str]) -> None:
    """Refuse a table that lacks one of these columns, whose cells may yet be blank."""
    lacking = [name for name in names if name not in table]
    if lacking:
        raise table.lacks(*lacking)


def _from_table(path: Path) -> Orientations:
    """Read and check a table of measured orientations. Rows without a measurement are NaN."""
    columns = (replace(_ID, required=False), *_COMMANDED, *_MEASURED)
    table = read_table(path, columns)
    _require_columns(table, [column.name for column in columns])
    table.require_together("normal_azimuth_deg", "normal_elevation_deg")
    table.require_together("measured_azimuth_deg", "measured_elevation_deg")
    is_measured = np.isfinite(table["measured_azimuth_deg"])
    for name in ("normal_azimuth_deg", "uncertainty_mrad"):
        is_lacking = is_measured & np.isnan(table[name])
        if is_lacking.any():
            raise table.error(
                f"data row {is_lacking.argmax() + 1} is measured, but has no {name}. Fill it in."
            )

    commanded = np.radians([table["normal_azimuth_deg"], table["normal_elevation_deg"]])
    measured = np.radians([table["measured_azimuth_deg"], table["measured_elevation_deg"]])
    sigma = table["uncertainty_mrad"] / 1e3
    if is_measured.any():
        examine_angles(
            table, commanded[:, is_measured], measured[:, is_measured], sigma[is_measured]
        )
    return Orientations(
        ids=np.array([name or "" for name in table["id"]]),
        commanded=commanded.T,
        normals=direction(*measured),
        sigma=sigma,
        sources=np.array([f"{path.name}, data row {row}" for row in range(1, len(sigma) + 1)]),
        times=np.full(len(sigma), ""),
    )


def _from_result(result: xr.Dataset, name: str) -> Orientations:
    """Return the orientations in a result, which messages call ``name``."""
    if not {"normal", "commanded_normal", "normal_uncertainty"} <= set(result.variables):
        raise InputError(
            f"{name}: it holds no measured normals. "
            "Name a result of the heliostat or the beam method."
        )
    ids = result["heliostat"].values.astype(str)
    if "frame" in result:  # the beam method measures once in each frame
        sources = np.array([f"{name}, frame {frame}" for frame in result["frame"].values])
        times = result["time"].values.astype(str)
    else:
        sources = np.full(len(ids), name)
        times = np.full(len(ids), summary_of(result).get("first_photo_time") or "")
    return Orientations(
        ids=ids,
        commanded=np.column_stack(azimuth_elevation(result["commanded_normal"].values)),
        normals=result["normal"].values,
        sigma=result["normal_uncertainty"].values / 1e3,
        sources=sources,
        times=times,
    )
