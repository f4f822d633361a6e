"""List the names that users' programs read: summary keys, CSV columns and NetCDF variables.

    python -m sim.maintenance.released_names

Run at a release, this prints that release's sample for `tests/formats`, for every command and
method. Later releases must still write every name in it.
"""

import csv
import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import xarray as xr

import skymetrology
from sim.rehearsal import varied
from sim.studies.flux_scenes import SMALL as SMALL_RECEIVER
from sim.studies.trough_scenes import ONE_MODULE
from sim.studies.trough_scenes import SMALL as SMALL_COLLECTOR

SEPARATOR = "; "
# The keys below these are ids, file names, times or the code's constants, and differ from run to
# run.
KEYED_BY_DATA = {
    *("not_measured", "skipped_photos", "down_weighted_photos", "points_left_out", "thresholds"),
    *(
        "coverage",
        "closest_approach_m",
        "share_by_start",
        "k_by_radiometer",
        "tube_back_share",
        "overexposed_share",
    ),
    "faults",
}
FEW_HELIOSTATS = {
    "heliostat.layout": None,
    "heliostat.field": {
        "rows": 2,
        "columns": 2,
        "row_spacing_m": 8,
        "column_spacing_m": 6,
        "centre_m": [0, 70, 2],
    },
    "heliostat.faults.stuck": None,
    "heliostat.pattern.step_m": 0.8,
    "camera": {
        "width_px": 640,
        "height_px": 560,
        "fx_px": 2400,
        "fy_px": 2400,
        "cx_px": 322,
        "cy_px": 277,
    },
}
SHORT_MODULE = ONE_MODULE | {f"trough.{key}": value for key, value in SMALL_COLLECTOR.items()}
SHORT_MODULE |= {
    "trough.panels_along": 2,
    "trough.supports_y_m": [-1.6, 1.6],
    "trough.evaluation.map_cell_m": 0.05,
    "trough.passes": {"photos": 20, "oblique_photos": 5},
    "camera": {
        "width_px": 900,
        "height_px": 500,
        "fx_px": 1800,
        "fy_px": 1800,
        "cx_px": 452,
        "cy_px": 248,
    },
}
FEW_SOILING_PHOTOS = {
    "soiling.route.calibration_photos": 8,
    "soiling.route.step_m": 12.0,
    "soiling.map_cell_m": 0.2,
}


def whole_loop(method, changes, folder):
    """Write all that an example gives in the folder, from its plan to its comparison."""
    campaign = varied(method, folder / "campaign", changes)
    if method != "point-cloud":
        skymetrology.plan(campaign, folder / "plan")
    truth = skymetrology.simulate(campaign, folder / "flight")
    result = skymetrology.process(
        skymetrology.load_campaign(folder / "flight"), folder / "result", workers=1
    )
    skymetrology.compare(result, truth, folder / "result")
    if method == "heliostat":
        inspected = skymetrology.inspect(min(folder.glob("flight/photos/*")))
        (folder / "result/inspect.json").write_text(json.dumps(inspected, default=str))


def plan_only(method, changes, folder):
    """Write an example's plan in the folder."""
    skymetrology.plan(varied(method, folder / "campaign", changes), folder / "plan")


def write_orientations(table):
    """Write six measured orientations of one heliostat that points about 0.1° too high."""
    rows = [
        "id,normal_azimuth_deg,normal_elevation_deg,measured_azimuth_deg,measured_elevation_deg,uncertainty_mrad"
    ]
    rows += [
        f"A,{azimuth},{up},{azimuth},{up + 0.1037},0.2"
        for azimuth in (120, 180, 240)
        for up in (30, 60)
    ]
    table.write_text("\n".join(rows))
    return table


def tracking(folder):
    """Write what `fit-tracking` gives in the folder."""
    table = write_orientations(folder / "measured.csv")
    skymetrology.fit_tracking([table], folder / "result", at=table)


def markers(folder):
    """Write what `locate-markers` gives for a short module in the folder."""
    flight = folder / "flight"
    photographed = {"points.simulation": {"kind": "photos", "per_panel": 4}}
    photographed |= {"trough.panels_along": 2, "trough.supports_y_m": [-1.7, 1.7]}
    skymetrology.simulate(varied("point-cloud", folder / "campaign", photographed), flight)
    skymetrology.locate_markers(
        flight / "photos", flight / "camera.toml", folder / "result", bars=flight / "bars.csv"
    )


CASES = {
    "heliostat": partial(whole_loop, "heliostat", FEW_HELIOSTATS),
    "trough-shape": partial(whole_loop, "trough-shape", SHORT_MODULE),
    "ground": partial(
        plan_only, "trough-shape", ONE_MODULE | {"trough.ground": {"camera_m": [32.0, 0.0, 6.0]}}
    ),
    "soiling": partial(whole_loop, "soiling", FEW_SOILING_PHOTOS),
    "flux": partial(whole_loop, "flux", SMALL_RECEIVER),
    "candidates": partial(plan_only, "flux", {}),
    "point-cloud": partial(whole_loop, "point-cloud", {}),
    "beam": partial(whole_loop, "beam", {}),
    "series": partial(plan_only, "heliostat", FEW_HELIOSTATS | {"heliostat.pattern.flights": 2}),
    "tracking": tracking,
    "markers": markers,
}


def keys_of(content, prefix=""):
    """Yield the dotted keys of JSON content. Those of a list's objects follow the list's key."""
    if isinstance(content, list):
        for item in content:
            yield from keys_of(item, prefix)
    elif isinstance(content, dict):
        for key, item in content.items():
            yield prefix + key
            if key not in KEYED_BY_DATA:
                yield from keys_of(item, f"{prefix}{key}.")


def names_in(path):
    """Return the names of a NetCDF file's variables, a table's columns or a JSON file's keys."""
    if path.suffix == ".nc":
        with xr.open_dataset(path) as data:
            return {f"{name}({','.join(values.dims)})" for name, values in data.variables.items()}
    text = path.read_text("utf-8")
    if path.suffix == ".csv":
        return set(next(csv.reader(text.splitlines())))
    return set(keys_of(json.loads(text)))


def written_names(case, folder):
    """Run a case, and return the names in each of its files."""
    CASES[case](folder)
    outputs = [
        *folder.glob("plan/[!.]*"),
        *folder.glob("flight/truth.nc"),
        *folder.glob("result/[!.]*"),
    ]
    readable = (path for path in outputs if path.suffix in (".nc", ".csv", ".json", ".geojson"))
    fixed = (
        path
        for path in readable
        if path.name != "calibration.json" and not path.name.startswith("sortie-")
    )
    return {path.relative_to(folder).as_posix(): names_in(path) for path in sorted(fixed)}


def sample(cases):
    """Return the names of each case's files, joined into one line."""
    found = {}
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            found[case] = {
                file: SEPARATOR.join(sorted(names))
                for file, names in written_names(case, Path(folder)).items()
            }
    return found


if __name__ == "__main__":
    print(json.dumps(sample(sys.argv[1:] or CASES), indent=1, ensure_ascii=False))
