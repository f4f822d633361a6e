"""Print the heliostat method's errors and uncertainties on scenes that differ from the example.

python -m sim.studies.heliostat_scenes [SCENE...] [--seeds N]
"""

from datetime import datetime

from sim.rehearsal import SURVEYED, run_scenes

SCENES = {
    "example": {},
    "video": {"flight.capture": "video"},
    "3x2 facets on sand": {
        "heliostat.facet_columns": 3,
        "heliostat.facet_width_m": 1.0,
        "simulation.ground": "sand",
    },
    "curved facets": {
        "heliostat.facet_focal_length_m": 90.0,
        "heliostat.focal_length_m": 90.0,
        "heliostat.pattern.step_m": 0.35,
    },
    "white cloud": {"simulation.cloud_cover": 0.6, "simulation.ground": "concrete"},
    "night": (
        SURVEYED | {"flight.start": datetime(2027, 3, 15, 22, 0), "heliostat.pattern.step_m": 0.35}
    ),
}

if __name__ == "__main__":
    run_scenes(__doc__, "heliostat", SCENES, ("normal", "canting"))
