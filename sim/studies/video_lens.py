"""Rehearse a Mavic 3E's video survey with a [camera] that is not the lens that it has.

    python -m sim.studies.video_lens [--shrink N] [--seeds N]

The video is either dewarped, as that of the Mavic 3's other models, or has the photos' distortion.
Each is evaluated with the aircraft's nominal [camera], with the true lens, and with the other one.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import skymetrology
from sim.rehearsal import change_campaign, varied
from skymetrology.files.results import summary_of
from skymetrology.files.sections.aircraft import MAVIC_3E_LENS, MAVIC_3E_VIDEO

CALIBRATED = {
    "focal_uncertainty_percent": 0.3,
    "centre_uncertainty_px": 5.0,
    "distortion_uncertainty": 0.005,
}
LENSES = {  # the two extremes
    "dewarped": {"fx_px": 2862.0, "fy_px": 2862.0, "distortion": [0.024, 0.0, 0.0, 0.0, 0.0]},
    "distorted": {"fx_px": 2700.6, "fy_px": 2700.6, "distortion": MAVIC_3E_LENS["distortion"]},
}
HEIGHT_M = 120.0


def shrunk(camera, factor):
    """Return the [camera] of the same view with fewer pixels each way."""
    sizes = {key: camera[key] // factor for key in ("width_px", "height_px")}
    lengths = {key: camera[key] / factor for key in ("fx_px", "fy_px", "centre_uncertainty_px")}
    centre = {key: (camera[key] + 0.5) / factor - 0.5 for key in ("cx_px", "cy_px")}
    return camera | sizes | lengths | centre


def cameras(lens, factor=1):
    """Return the true [camera], the nominal one, and a calibration of the other lens."""
    (other,) = LENSES.keys() - {lens}
    whole = {
        "true": MAVIC_3E_VIDEO | LENSES[lens] | CALIBRATED,
        "nominal": MAVIC_3E_VIDEO,
        "other": MAVIC_3E_VIDEO | LENSES[other] | CALIBRATED,
    }
    return {name: shrunk(camera, factor) for name, camera in whole.items()}


def simulated(folder, lens, factor, seed):
    """Fly low enough for the pixels to be as large as in 4K from 120 m, and return the truth."""
    changes = {
        "camera": cameras(lens, factor)["true"],
        "trough.field.modules_per_row": 6 // factor,
        "trough.passes.height_m": HEIGHT_M / factor,
    }
    return skymetrology.simulate(
        varied("trough-survey", folder, changes), folder / "flight", seed=seed
    )


def evaluated(folder, camera, truth):
    """Return the codes of the doubts, and the figures of the comparison with the truth."""
    result = skymetrology.process(
        change_campaign(folder / "flight/campaign.toml", {"camera": camera}), workers=1
    )
    doubts = [
        check["code"] for check in summary_of(result)["quality"]["checks"] if not check["passed"]
    ]
    return doubts, summary_of(skymetrology.compare(result, truth))["figures"]


def main():
    """Print the errors and doubts for each lens, with each of the three [camera] tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--shrink", type=int, choices=(1, 2, 3), default=1, help="2 for 1080p from 60 m"
    )
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for seed in range(options.seeds):
        for lens in LENSES:
            with tempfile.TemporaryDirectory() as folder:
                truth = simulated(Path(folder), lens, options.shrink, seed)
                for name, camera in cameras(lens, options.shrink).items():
                    try:
                        doubts, figures = evaluated(Path(folder), camera, truth)
                    except skymetrology.JobError as error:
                        print(f"{lens}, seed {seed}, {name} [camera]: {error}", flush=True)
                        continue
                    errors = [
                        f"{key} {figures[key]['rms']:.2f} (stated"
                        f" {figures[key]['stated_uncertainty']:.2f}) mrad"
                        for key in ("sdx", "tracking_deviation")
                        if figures[key]["count"]
                    ]
                    print(
                        f"{lens}, seed {seed}, {name} [camera]: {'; '.join(errors)}; doubts:"
                        f" {doubts}",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
