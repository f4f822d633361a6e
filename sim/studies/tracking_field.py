"""Take a field of mixed heliostats from planned flights to corrections, and check those by beams.

python -m sim.studies.tracking_field [--seeds N...] [--flights N] [--keep DIR]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import skymetrology
from sim.rehearsal import change_campaign, varied
from skymetrology.files.results import summary_of
from skymetrology.optics.reflection import angle_between
from skymetrology.plant.frames import direction
from skymetrology.plant.mount import true_normals, working_angles
from skymetrology.simulator.heliostat import mount_faults

AIM = [0.0, 0.0, 40.0]
LARGE = {
    "facet_columns": 3,
    "facet_rows": 2,
    "facet_width_m": 1.2,
    "facet_height_m": 1.4,
    "facet_gap_m": 0.03,
}
MIXED = {
    "heliostat.aim_m": AIM,
    "heliostat.focal_length_m": "slant_range",
    "heliostat.designs": {"large": LARGE | {"focal_length_m": 110.0, "pivot_to_mirror_m": 0.3}},
}
MOUNTS = {
    "heliostat.faults": {"mount_mrad": 2.0, "tracking_mrad": 0.05},
    "heliostat.pattern.tracking_error_mrad": 9.0,
}


def mixed(method, folder, changes):
    """Return a method's example campaign on the heliostat example's field, with mixed designs.

    The back row is of a larger design, and one heliostat in it has another focal length.
    """
    layout = pd.read_csv(varied("heliostat", folder / "example").heliostat.layout)
    layout["design"] = np.where(layout["id"].str.startswith("C"), "large", "")
    layout["focal_length_m"] = np.where(layout["id"] == "C03", 80.0, np.nan)
    varied(method, folder)
    layout.to_csv(folder / "heliostats.csv", index=False)
    return change_campaign(folder / "campaign.toml", MIXED | changes)


def yearly_errors(campaign, sources, folder):
    """Fit the tracking model, and return it with two RMS pointing errors over a year, in mrad.

    They are those of the true mounts without the model's corrections, and with them.
    """
    layout = pd.read_csv(campaign.heliostat.layout)
    rows = []
    for name, *pivot in layout[["id", "east_m", "north_m", "up_m"]].values:
        angles = np.degrees(working_angles(campaign.site.build(), np.array(pivot), np.array(AIM)))
        rows += [(name, azimuth, elevation) for azimuth, elevation in angles.T]
    pd.DataFrame(rows, columns=["id", "normal_azimuth_deg", "normal_elevation_deg"]).to_csv(
        folder / "year.csv", index=False
    )
    model = skymetrology.fit_tracking(
        sources, folder / "model", at=folder / "year.csv", campaign=campaign
    )
    table = pd.read_csv(folder / "model/predicted.csv")
    errors = []
    faults = mount_faults(campaign.heliostat.faults, table["id"].tolist())
    wanted = direction(*np.radians(table[["normal_azimuth_deg", "normal_elevation_deg"]].values.T))
    for prefix in ("normal", "corrected"):
        normals = true_normals(
            faults,
            *np.radians(table[[f"{prefix}_azimuth_deg", f"{prefix}_elevation_deg"]].values.T),
        )
        errors.append(1e3 * np.sqrt(np.mean(angle_between(normals, wanted) ** 2)))
    return model, *errors


def rehearsed(campaign, folder, seed):
    """Simulate and process a campaign within the folder, and return the result."""
    skymetrology.simulate(campaign, folder / "rehearsal", seed=seed)
    return skymetrology.process(skymetrology.load_campaign(folder / "rehearsal"), folder / "result")


def run(folder, seed, flights):
    """Fly one seed's field this many times, fit its model, and print how well that corrects it."""
    faults = MOUNTS | {"heliostat.faults.mount_seed": seed}
    campaign = mixed(
        "heliostat",
        folder / "field",
        faults | {"flight.capture": "moving", "heliostat.pattern.flights": flights},
    )
    series = skymetrology.plan(campaign, folder / "plan").summary["flights"]
    parts = [folder / "plan" / flight["folder"] for flight in series]
    results = [
        rehearsed(skymetrology.load_campaign(part), part, 100 * seed + n)
        for n, part in enumerate(parts)
    ]
    model, before, after = yearly_errors(campaign, results, folder)
    beams = rehearsed(mixed("beam", folder / "beam", faults), folder / "beam", seed)
    check = summary_of(skymetrology.compare(beams, model))["figures"]["normal"]
    stated = summary_of(model)["error_after_mrad"]
    planned = series[-1]["model_uncertainty_mrad"]
    print(
        f"seed {seed}: {before:.2f} mrad over the year, {after:.2f} with the corrections (stated"
        f" {stated:.2f}, planned {planned:.2f}); {check['count']} beams differ by"
        f" {check['rms']:.2f} (stated {check['stated_uncertainty']:.2f})",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--flights", type=int, default=6)
    parser.add_argument("--keep", type=Path, help="A folder for the files.")
    options = parser.parse_args()
    for number in options.seeds:
        with tempfile.TemporaryDirectory() as scratch:
            run((options.keep or Path(scratch)) / str(number), number, options.flights)
