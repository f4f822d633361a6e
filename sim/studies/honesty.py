"""Check the stated uncertainty and the plan's prediction on flights with ordinary faults.

    python -m sim.studies.honesty [--method METHOD] [--seeds N] [--flights DIR]

Most of a flight's error is common to its mirrors, so one seed says little. The last line of each
table is the root mean square over the seeds. With 20 seeds its ratio is itself uncertain by up to
16 %.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import skymetrology
from sim.rehearsal import varied
from skymetrology.files.results import read_result, summary_of
from skymetrology.numeric import length, rms

HELIOSTATS = {  # the example, with its tie legs and no survey tie, flown on the move
    "camera.readout_s": 0.03,
    "flight.photo_interval_s": 0.7,
    "heliostat.faults.stuck": None,  # its large uncertainty would outweigh all others
    "simulation.capture_speed_m_s": 5.0,
}
TROUGHS = {  # two short modules, so that they render fast
    "camera": {
        "width_px": 1200,
        "height_px": 800,
        "fx_px": 1800.0,
        "fy_px": 1800.0,
        "cx_px": 603.0,
        "cy_px": 397.5,
    },
    "camera.distortion": [-0.1, 0.02, 0.0, 0.0, 0.0],
    "trough.layout": None,
    "trough.field": {"rows": 1, "modules_per_row": 2},
    "trough.panels_along": 3,
    "trough.supports_y_m": [-2.65, 2.65],
    "trough.passes": {"photos": 30, "oblique_photos": 6},
    "trough.faults.reversed_panels": None,
}
STUDIES = {"heliostat": (HELIOSTATS, "normal"), "trough-shape": (TROUGHS, "sdx")}
SAME_PLACE = 0.5  # metres between a kept photo and the plan's; many times the hover error


def flight(plan, folder, seed):
    """Return the truth of the flight in a folder, rendered unless one of this plan is there."""
    if (folder / "truth.nc").exists():
        truth = read_result(folder / "truth.nc")
        planned = np.array([shot.position for _, shot in plan.photos])
        flown = truth["camera_position"].values
        if flown.shape == planned.shape and length(flown - planned).max() < SAME_PLACE:
            return truth
        print(f"{folder} was flown to another plan, and is rendered again.", flush=True)
    return skymetrology.simulate(plan.campaign, folder, seed=seed)


def evaluated(folder, truth, name):
    """Return a variable's RMS error, its RMS stated uncertainty, and its measured share."""
    result = skymetrology.process(skymetrology.load_campaign(folder))
    figures = summary_of(skymetrology.compare(result, truth))["figures"][name]
    if not figures["count"]:
        raise skymetrology.JobError("nothing was measured")
    possible = summary_of(skymetrology.compare(truth, truth))["figures"][name]["count"]
    return figures["rms"], figures["stated_uncertainty"], figures["count"] / possible


def line(label, error, stated, share, predicted):
    """Print one row of the table."""
    figures = (
        f"{error:9.3f} {stated:9.3f} {error / stated:13.2f} {predicted:10.3f}"
        f" {error / predicted:16.2f}"
    )
    print(f"{label:>5} {figures} {share:9.0%}", flush=True)


def study(method, folder, options):
    """Render and process each seed of a method, and print its table."""
    changes, name = STUDIES[method]
    folder = folder / f"{method}-{options.factor:g}x"
    with tempfile.TemporaryDirectory() as scratch:
        plan = skymetrology.plan(
            varied(method, scratch, changes | {"simulation.fault_factor": options.factor})
        )
        flights = {seed: folder / f"seed-{seed:02}" for seed in range(options.seeds)}
        truths = {seed: flight(plan, path, seed) for seed, path in flights.items()}
    if options.render_only:
        return
    predicted = rms(plan.prediction[f"{name}_uncertainty"].values)
    rows = []
    print(f"\n{method}: {name} in mrad, {len(plan.photos)} photos, faults × {options.factor:g}")
    print(" seed     error    stated  error/stated  predicted  error/predicted  measured")
    for seed, path in flights.items():
        try:
            rows.append(evaluated(path, truths[seed], name))
        except skymetrology.JobError as error:
            print(f"{seed:5} no result: {error}", flush=True)
        else:
            line(seed, *rows[-1], predicted)
    if rows:
        errors, stated, shares = np.transpose(rows)
        line("all", rms(errors), rms(stated), shares.sum() / options.seeds, predicted)
        print(
            f"Each seed's error/stated: RMS {rms(errors / stated):.2f}, largest"
            f" {max(errors / stated):.2f}."
        )
    print(f"{len(rows)} of {options.seeds} seeds gave a result.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=STUDIES, help="only this one")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument(
        "--factor",
        type=float,
        default=1.0,
        help="the faults over the campaign's stated uncertainties",
    )
    parser.add_argument(
        "--flights", type=Path, help="keep the rendered flights here, and use those already there"
    )
    parser.add_argument(
        "--render-only", action="store_true", help="fill --flights, and process nothing"
    )
    options = parser.parse_args()
    if options.render_only and not options.flights:
        parser.error("--render-only needs --flights, or the flights are lost")
    with tempfile.TemporaryDirectory() as temporary:
        for method in [options.method] if options.method else STUDIES:
            study(method, options.flights or Path(temporary), options)
