"""Measure the soiling method's error, and its stated uncertainty, on several rendered scenes.

Run it as `python -m sim.studies.soiling_scenes [SCENE...] [--seeds N]`.
"""

import tempfile
from datetime import UTC, datetime, time
from pathlib import Path

import numpy as np

from sim.rehearsal import chosen_runs, rehearse
from skymetrology.files.results import checks_of
from skymetrology.files.sections.common import SimulationSection
from skymetrology.numeric import rms

DESIGN = {
    "facet_columns": 2,
    "facet_rows": 2,
    "facet_width_m": 1.6,
    "facet_height_m": 1.3,
    "facet_gap_m": 0.03,
    "focal_length_m": 150.0,
}
SMALL = {
    "small": {
        **DESIGN,
        "facet_columns": 3,
        "facet_rows": 1,
        "facet_width_m": 0.9,
        "facet_height_m": 2.0,
    }
}
ROW = {
    "rows": 1,
    "columns": 3,
    "row_spacing_m": 8.0,
    "column_spacing_m": 6.0,
    "centre_m": [0.0, 0.0, 2.5],
}
HELIOSTATS = {**DESIGN, "field": ROW}
SCENES = {
    "example": {},
    "finer dust than assumed, in summer": {
        "soiling.faults.dust": {"mean_um": 3.5, "deviation_um": 2.0},
        "flight.start": datetime(2024, 6, 20, 10, 0, tzinfo=UTC),
    },
    "tracking troughs": {
        "soiling.tracking": True,
        "flight.start": datetime(2024, 3, 20, 10, 30, tzinfo=UTC),
    },
    "two days": {
        "flight.working_hours": [time(13), time(13, 15)],
        "flight.battery_minutes": 6.5,
        "soiling.route.step_m": 5.0,
    },
    "heliostats": {
        "trough": None,
        "heliostat": HELIOSTATS,
        "operation": {"aim_m": [0.0, -120.0, 50.0]},
        "soiling.tracking": True,
        "soiling.cleaned": [{"module": "A02", "y_m": [-1.4, -0.6]}],
    },
    "heliostats of two designs": {
        "trough": None,
        "heliostat": {
            **DESIGN,
            "layout": str(Path(__file__).with_name("soiling_heliostats.csv")),
            "designs": SMALL,
        },
        "operation": {"aim_m": [0.0, -120.0, 50.0]},
        "soiling.tracking": True,
        "soiling.cleaned": [{"module": "A02", "y_m": [-1.4, -0.6]}],
    },
}

# The example through a worse camera. With half the light, the relative noise is √2 times as large.
USUAL = SimulationSection()
WORSE_CAMERAS = {
    "twice the blur": {"simulation.blur_px": 2 * USUAL.blur_px},
    "a stop less light": {"simulation.noise": 2**0.5 * USUAL.noise},
}


def errors_of(result, truth, name="cleanliness"):
    """Return a variable's errors and stated uncertainties, wherever result and truth have it."""
    found = result.sel(module=truth["module"].values)
    errors = found[name].values - truth[name].values
    is_known = np.isfinite(errors)
    return errors[is_known], found[f"{name}_uncertainty"].values[is_known]


def in_words(pairs):
    """Return the RMS error and stated uncertainty of several runs together."""
    errors, stated = (rms(np.concatenate(part)) for part in zip(*pairs, strict=True))
    return f"{errors:.4f} (stated {stated:.4f}, ratio {errors / stated:.2f})"


def main():
    cells, means = [], []
    scenes = SCENES | WORSE_CAMERAS
    for scene, seed in chosen_runs(__doc__, scenes):
        with tempfile.TemporaryDirectory() as folder:
            result, truth, _ = rehearse("soiling", folder, scenes[scene], seed)
        cells.append(errors_of(result, truth))
        means.append(errors_of(result, truth, "cleanliness_mean"))
        cell_errors, _ = cells[-1]
        share = len(cell_errors) / int(truth["cleanliness"].count())
        doubts = [check.code for check in checks_of(result) if check.outcome == "doubt"]
        print(
            f"{scene}, seed {seed}: cells {in_words(cells[-1:])} on {share:.0%}; means"
            f" {in_words(means[-1:])}; doubts {doubts}",
            flush=True,
        )
    print(f"All runs: cells {in_words(cells)}; means {in_words(means)}")


if __name__ == "__main__":
    main()
