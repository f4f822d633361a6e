"""Accuracy and honesty of the flux method on rendered scenes that differ from the example."""

from rehearsal import run_scenes

SCENES = {
    "example": {},
    "11 tubes and 2 px of drift": {
        "receiver.tubes": 11,
        "receiver.tube_diameter_m": 0.053,
        "flux.rows": 40,
        "flux.faults.drift_px": [1.7, -1.1],
    },
}

if __name__ == "__main__":
    run_scenes(__doc__, "flux", SCENES, ("flux", "gap_width"))
