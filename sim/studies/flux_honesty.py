"""Check that the flux's stated uncertainty is honest after a realistic night.

    python -m sim.studies.flux_honesty [CASE...] [--seeds N] [--flights DIR]

The lamp and the camera drift, and the shield departs from a Lambertian one by up to 34 %. Most of
a campaign's error is common to its cells, so only the root mean square over many seeds tells. With
20 seeds its ratio is itself uncertain by up to 16 %.
"""

import argparse
import csv
import shutil
import tempfile
from pathlib import Path

import numpy as np

import skymetrology
from sim.rehearsal import change_campaign, varied
from sim.studies.flux_scenes import TRUE_SCALE, errors
from skymetrology.files.results import read_result, summary_of
from skymetrology.numeric import rms

# The example's tubes and groups, on a panel that is short enough to render fast.
PANEL = TRUE_SCALE | {
    "camera.width_px": 240,
    "camera.height_px": 320,
    "receiver.height_m": 0.9,
    "flux.rows": 24,
    "flux.shield_patch_m": {"x": [-0.1, 0.1], "z": [-0.64, -0.56]},
    "flux.radiometers": [
        {"name": f"R{n}", "x_m": 0.4, "z_m": z} for n, z in enumerate((0.27, 0.09, -0.09, -0.27), 1)
    ],
    "flux.candidates": None,
    "flux.faults.drift_px": [0.8, -0.5],
}
GRADIENT = 0.2  # the standard deviation of the scans' gradient, where they have one
RADIOMETER_ERROR = 0.03


def table_rows(path):
    """Return a CSV file's rows as dictionaries."""
    return list(csv.DictReader(path.read_text().splitlines()))


def write_rows(path, rows):
    """Write dictionaries as the rows of a CSV file."""
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def end_log_after_the_shifts(flight):
    """Cut the radiometers' log, so that the levels rest on the night alone."""
    frames = table_rows(flight / "frames.csv")
    end = next(row["time"] for row in frames if row["role"] == "defocus_background")
    log = flight / "radiometers.csv"
    write_rows(log, [row for row in table_rows(log) if row["time"] < end])


def miscalibrate_radiometers(flight, seed):
    """Give each radiometer a separate error, and all a common one, as their certificates allow."""
    rows = table_rows(flight / "radiometers.csv")
    random = np.random.default_rng([seed, 9])
    common = random.normal(1, RADIOMETER_ERROR)
    gains = {
        name: common * random.normal(1, RADIOMETER_ERROR) for name in rows[0] if name != "time"
    }
    scaled = [row | {name: gain * float(row[name]) for name, gain in gains.items()} for row in rows]
    write_rows(flight / "radiometers.csv", scaled)
    change_campaign(flight / "campaign.toml", {"flux.radiometer_uncertainty": RADIOMETER_ERROR})


def uneven_scans(seed):
    """Return the change that gives a seed's scans a random gradient with height."""
    return {
        "flux.faults.scan_gradient": float(np.random.default_rng([seed, 8]).normal(0, GRADIENT))
    }


# Each case names its rendering, and what is then done to a copy of it.
RENDERINGS = {"night": lambda seed: {}, "gradient": uneven_scans}
CASES = {
    "exact radiometers": ("night", lambda flight, seed: None),
    "ordinary radiometers": ("night", miscalibrate_radiometers),
    "no levels by day": ("night", lambda flight, seed: end_log_after_the_shifts(flight)),
    "gradient": ("gradient", miscalibrate_radiometers),
}


def rendered(folder, rendering, seed):
    """Return the folder of a campaign, which is rendered unless it is there."""
    flight = folder / f"{rendering}-{seed:02}"
    if not (flight / "truth.nc").exists():
        with tempfile.TemporaryDirectory() as scratch:
            campaign = varied("flux", scratch, PANEL | RENDERINGS[rendering](seed))
            skymetrology.simulate(campaign, flight, seed=seed)
    return flight


def evaluated(folder, case, seed):
    """Return a case's figures, and the codes of its notes and doubts; a doubt ends in "!".

    The figures are the error and the stated uncertainty of the cells, and then of the power.
    """
    rendering, spoil = CASES[case]
    with tempfile.TemporaryDirectory() as scratch:
        flight = shutil.copytree(rendered(folder, rendering, seed), Path(scratch) / "flight")
        spoil(flight, seed)
        result = skymetrology.process(skymetrology.load_campaign(flight), workers=1)
        figures = errors(result, read_result(flight))
        summary = summary_of(result)
    stated_power = (1 + figures["power"]) * summary["power_uncertainty_w"] / summary["power_w"]
    checks = summary["quality"]["checks"]
    remarks = [
        check["code"] if check["passed"] else f"{check['code']}!"
        for check in checks
        if check["outcome"] != "passed"
    ]
    return (figures["rms"], figures["stated"], figures["power"], stated_power), remarks


def print_line(label, figures, remarks=()):
    """Print the four figures in per cent, each pair with its ratio."""
    cells, stated_cells, power, stated_power = 100 * np.array(figures)
    of_cells = f"{cells:6.2f} {stated_cells:6.2f} {cells / stated_cells:5.2f}"
    of_power = f"{power:6.2f} {stated_power:6.2f} {abs(power) / stated_power:5.2f}"
    print(f"{label:>4} {of_cells}   {of_power}  {' '.join(remarks)}", flush=True)


def study(folder, case, seeds):
    """Print a line for each seed of a case, and their root mean square."""
    print(
        f"\n{case}: error, stated uncertainty and their ratio, in % for the cells and for the power"
    )
    of_seeds = []
    for seed in seeds:
        figures, remarks = evaluated(folder, case, seed)
        print_line(seed, figures, remarks)
        of_seeds.append(figures)
    print_line("all", [rms(column) for column in np.transpose(of_seeds)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"any of: {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument(
        "--flights", type=Path, help="keep the rendered frames here, and use those already there"
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        for case in options.cases:
            study(options.flights or Path(temporary), case, range(options.seeds))
