"""Rehearse a part of a whole plant's video plan, and print its errors and its processing time.

    python -m sim.studies.plant_parts PLANT FOLDER [--mirrors N]

The part is the first sortie's mirrors, or some of them, and is flown from that take-off.
"""

import argparse
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

import skymetrology
from sim.benchmarks.plan_speed import copied, woomera
from sim.rehearsal import SURVEYED, change_campaign
from skymetrology.files.results import summary_of

MISSIONS = Path(__file__).parents[2] / "missions"
PARKED = {"trough.tracking": False, "flight.start": "2027-11-02T09:00:00"}
PLANTS = {
    "trough-survey": ("trough-plant", PARKED | {"trough.passes.kind": "survey"}),
    "trough-detail": ("trough-plant", PARKED | {"trough.passes.kind": "detail"}),
    "heliostat-plant": ("heliostat-plant", {}),
    "heliostat-plant-surveyed": ("heliostat-plant", SURVEYED),
    "woomera": (None, {}),
}
FIGURES = (
    "normal",
    "canting",
    "sdx",
    "absorber_dx",
    "absorber_dz",
    "tracking_deviation",
    "intercept",
)


def whole(plant, folder):
    """Write a whole plant's campaign within the folder, and return it."""
    example, changes = PLANTS[plant]
    if not example:
        return skymetrology.load_campaign(
            copied(woomera(folder / "woomera"), folder / "plant", "video")
        )
    shutil.copytree(MISSIONS / example, folder / "plant")
    for script in folder.glob("plant/layout.py"):
        subprocess.run([sys.executable, script], check=True)
    return change_campaign(folder / "plant/campaign.toml", changes)


def first_part(campaign, mirrors):
    """Plan the plant, and return its campaign limited to the first sortie's first mirrors."""
    plan = skymetrology.plan(campaign)
    print(
        f"The plant: {len(plan.sorties)} sorties, {plan.summary['flight_minutes'] / 60:.1f} h",
        flush=True,
    )
    rows = pd.DataFrame(next(iter(plan.tables.values()))).dropna(subset="time")
    rows = rows[rows["time"] == rows["time"].min()]
    rows = rows.sort_values("group", key=lambda names: names.str.zfill(12), kind="stable")
    groups = rows["group"].head(mirrors or len(rows))
    rows["id"][rows["group"].isin(groups)].to_csv(campaign.path.parent / "part.csv", index=False)
    changes = {"flight.measure_table": "part.csv", "flight.start": plan.sorties[0].take_off}
    return change_campaign(campaign.path, changes)


def main():
    """Plan, render and process the part, and print its errors."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plant", choices=PLANTS)
    parser.add_argument(
        "folder", type=Path, help="What is there already is not planned or rendered again."
    )
    parser.add_argument("--mirrors", type=int, help="Rounded up to whole groups or passes.")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    folder, flight = options.folder, options.folder / f"flight-{options.seed}"
    if not (folder / "plant/part.csv").exists():
        first_part(whole(options.plant, folder), options.mirrors)
    if not (flight / "truth.nc").exists():
        skymetrology.simulate(
            skymetrology.load_campaign(folder / "plant"), flight, seed=options.seed
        )
    start = time.process_time()
    result = skymetrology.process(skymetrology.load_campaign(flight), flight / "result", workers=1)
    seconds = time.process_time() - start
    summary = summary_of(result)
    print(
        f"{summary['measured']} mirrors from {summary['photos_used']} frames in {seconds:.0f} s"
        " of CPU"
    )
    for name, figure in summary_of(skymetrology.compare(result, flight))["figures"].items():
        if name in FIGURES and figure["count"]:
            stated = figure["stated_uncertainty"] or 0
            print(f"{name}: {figure['rms']:.3g} RMS, stated {stated:.2g}")


if __name__ == "__main__":
    main()
