"""Check that collectors' offsets are right, and honestly stated, in a plant that is operating.

    python -m sim.studies.operating_plant [SCENE...] [--seeds N] [--flights DIR]

Each seed is another plant of three collectors, flown over twice at another elevation between 45°
and 135°. The flights are kept in --flights, and one that is there already is only processed.
The further scenes have a passing cloud, a defocused or a stowed collector, or passes spread over
a day.
"""

import argparse
import tempfile
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

import skymetrology
from sim.rehearsal import varied
from skymetrology.files.ownership import claimed
from skymetrology.files.results import read_result, summary_of, write_result
from skymetrology.numeric import rms
from skymetrology.optics.trough import tube_deviation
from skymetrology.plant.site import Site
from skymetrology.simulator.trough_shape import simulate

EXAMPLE = "trough-operating"
SITE = Site(37.0946, -2.3566, 546.0)  # the example's
FOCAL_LENGTH = 1.71
DAY = datetime(2027, 3, 15, 6, tzinfo=UTC)
ELEVATIONS_DEG = (45.0, 135.0)
SURVEY = {  # three collectors of eight modules, in pixels of 5.6 cm as a 4K camera has from 150 m
    "camera.width_px": 1840,
    "camera.height_px": 880,
    "camera.fx_px": 1600.0,
    "camera.fy_px": 1600.0,
    "camera.cx_px": 921.0,
    "camera.cy_px": 438.5,
    "trough.field.modules_per_row": 8,
    "trough.passes.height_m": 90.0,
    "trough.passes.tracking_error_mrad": 25.0,  # renders the frames that a shifted GNSS frame needs
}
SCENES = {
    "cloud": {"trough.simulation.cloud_photos": [60, 140]},
    "defocused": {"trough.simulation.defocused": ["B"]},
    "stowed": {"trough.simulation.stowed": ["B"]},
    "day": {},
}
SCENE_ELEVATION_DEG = 65.0
DAY_ELEVATIONS_DEG = (55.0, 90.0, 125.0)


def start_at(elevation_deg):
    """Return the minute at which collectors with a north-south axis pass this elevation."""
    times = [DAY + timedelta(minutes=minute) for minute in range(12 * 60)]
    east, _, up = SITE.sun(times).T
    return times[np.abs(np.degrees(np.arctan2(up, east)) - elevation_deg).argmin()]


def flown(folder, changes, seed):
    """Return the truth of the flight in ``folder``, which is rendered unless it is there."""
    if (folder / "truth.nc").exists():
        return read_result(folder / "truth.nc")
    with tempfile.TemporaryDirectory() as scratch:
        return skymetrology.simulate(varied(EXAMPLE, scratch, SURVEY | changes), folder, seed=seed)


def flown_through_the_day(folder):
    """Return the truth of three plans for different hours, rendered as one campaign if need be."""
    if (folder / "truth.nc").exists():
        return read_result(folder / "truth.nc")
    with tempfile.TemporaryDirectory() as scratch, claimed(folder, "simulate") as output:
        plans = []
        for elevation in DAY_ELEVATIONS_DEG:
            changes = SURVEY | {"flight.start": start_at(elevation)}
            plans.append(
                skymetrology.plan(varied(EXAMPLE, Path(scratch) / str(elevation), changes))
            )
        sorties = tuple(sortie for plan in plans for sortie in plan.sorties)
        write_result(
            output, "truth.nc", simulate(replace(plans[0], sorties=sorties), output, seed=0)
        )
    return read_result(folder / "truth.nc")


def by_collector(values):
    """Return the means of a variable on `module` over each collector."""
    return values.groupby("module_collector").mean().values


@dataclass(frozen=True)
class Errors:
    """One flight's errors and stated uncertainties, in mrad."""

    between: np.ndarray  # of the difference between each two collectors' offsets
    between_stated: np.ndarray
    optical: np.ndarray  # the same against the optical axes, which are what a correction must aim
    common: float  # of the mean of all collectors' offsets
    common_stated: float
    sdx: float
    sdx_stated: float


def optical_turns(truth):
    """Return the mrad by which mirror and tube raise each module's optical axis."""
    x = truth["x"].values
    tube = np.stack([truth["absorber_dx"], truth["absorber_dz"]], -1)[:, :, None] / 1e3
    combined = truth["sdx"] + 1e3 * tube_deviation(x, FOCAL_LENGTH, tube, np.zeros_like(tube))
    return -2 * (combined * np.sign(x)).mean(["y", "x"])


def evaluated(folder, truth):
    """Process a flight, and return its errors against its truth."""
    result = skymetrology.process(skymetrology.load_campaign(folder), workers=1)
    sdx = summary_of(skymetrology.compare(result, truth))["figures"]["sdx"]
    error = result["tracking_deviation"] - truth["tracking_deviation"]
    offset_errors = by_collector(error)
    optical_errors = by_collector(error - optical_turns(truth))

    common = result["tracking_common_uncertainty"]
    shared = result["tracking_collector_uncertainty"]
    module_variance = result["tracking_deviation_uncertainty"] ** 2 - common**2 - shared**2
    counts = error.notnull().groupby("module_collector").sum().values
    variances = by_collector(shared**2) + by_collector(module_variance) / np.maximum(counts, 1)

    measured = np.flatnonzero(counts)
    first, second = (measured[side] for side in np.triu_indices(len(measured), 1))
    mean_variance = variances[measured].mean() / len(measured)
    return Errors(
        between=offset_errors[first] - offset_errors[second],
        between_stated=np.sqrt(variances[first] + variances[second]),
        optical=optical_errors[first] - optical_errors[second],
        common=float(offset_errors[measured].mean()),
        common_stated=float(np.sqrt((common**2).mean() + mean_variance)),
        sdx=sdx["rms"],
        sdx_stated=sdx["stated_uncertainty"],
    )


def print_line(label, flights):
    """Print the root mean squares of these flights' errors and stated uncertainties."""
    line = f"{label:>18}"
    for name in ("between", "common", "sdx"):
        error = rms(np.hstack([getattr(flight, name) for flight in flights]))
        stated = rms(np.hstack([getattr(flight, f"{name}_stated") for flight in flights]))
        line += f" {error:8.3f} {stated:6.3f} {error / stated:5.2f}"
    line += f" {rms(np.hstack([flight.optical for flight in flights])):12.3f}"
    print(line, flush=True)


def study(folder, options):
    """Print a line for each seed and further scene, and one for all seeds together."""
    elevations = np.linspace(*ELEVATIONS_DEG, options.seeds)
    seeds = {f"seed-{seed:02}": (seed, elevation, {}) for seed, elevation in enumerate(elevations)}
    scenes = {name: (0, SCENE_ELEVATION_DEG, SCENES[name]) for name in options.scenes}
    print("In mrad: the error, the stated uncertainty and their ratio")
    print(
        f"{'':18} {'between collectors':>21} {'common to all':>21} {'SDX':>21} {'optical axes':>12}"
    )
    of_seeds = []
    for name, (seed, elevation, changes) in (seeds | scenes).items():
        if name == "day":
            truth = flown_through_the_day(folder / name)
        else:
            truth = flown(folder / name, {"flight.start": start_at(elevation)} | changes, seed)
        if options.render_only:
            continue
        try:
            errors = evaluated(folder / name, truth)
        except skymetrology.JobError as error:
            print(f"{name:>18} no result: {error}", flush=True)
            continue
        print_line(f"{name} at {elevation:3.0f}°" if name in seeds else name, [errors])
        if name in seeds:
            of_seeds.append(errors)
    if of_seeds:
        print_line(f"{len(of_seeds)} of {options.seeds} seeds", of_seeds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", help=f"further scenes, any of: {', '.join(SCENES)}")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument(
        "--flights", type=Path, default=Path("out/operating"), help="where flights are kept"
    )
    parser.add_argument(
        "--render-only", action="store_true", help="fill --flights, and process nothing"
    )
    options = parser.parse_args()
    study(options.flights, options)
