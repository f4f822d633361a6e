"""Accuracy and honesty of the heliostat method on rendered scenes that differ from the example.

python sim/heliostat_scenes.py [--seeds 3] [SCENE ...]
"""

import argparse
import tempfile
from datetime import datetime

import numpy as np
from rehearsal import rehearse

SCENES = {
    "example": {},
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
    "night": {"flight.start": datetime(2027, 3, 15, 22, 0), "heliostat.pattern.step_m": 0.35},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenes", nargs="*", default=list(SCENES))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    print("scene: orientation RMS per seed | stated | canting RMS | stated [mrad]; measured")
    for name in options.scenes:
        runs = []
        for seed in range(options.seeds):
            with tempfile.TemporaryDirectory() as folder:
                runs.append(rehearse("heliostat", folder, SCENES[name], seed)[2])
        columns = [
            [run[of][key] for run in runs] for of in ("normal", "canting") for key in ("rms", "stated_uncertainty")
        ]
        counts = [run["normal"]["count"] for run in runs]
        print(f"{name}:", " | ".join(str(np.round(column, 3)) for column in columns), counts, flush=True)
