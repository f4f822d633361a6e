"""Accuracy and honesty of the flux method on rendered scenes that differ from the example."""

import tempfile

import numpy as np

from sim.rehearsal import chosen_runs, rehearse

# The error that radiometers share passes into the flux one to one, and would hide the method's own.
TRUE_SCALE = {"flux.radiometer_uncertainty": 0.0}
# A steady lamp and camera and a Lambertian shield, which leave the errors of the image processing.
STEADY = TRUE_SCALE | {
    f"flux.faults.{key}": 0.0
    for key in ("lamp_drift", "camera_drift", "shield_error", "cosine_error")
}
STEADY |= {"flux.lamp_uncertainty": 0.004}
# Six tubes and two groups, for tests that process one campaign many times.
SMALL = STEADY | {
    "camera.width_px": 130,
    "camera.height_px": 200,
    "receiver": {
        "width_m": 0.3,
        "height_m": 0.5,
        "tubes": 6,
        "tube_diameter_m": 0.048,
        "shield_distance_m": 0.06,
    },
    "flux.rows": 20,
    "flux.spotlight_width_m": 0.34,
    "flux.shield_patch_m": {"x": [-0.05, 0.05], "z": [-0.37, -0.32]},
    "flux.radiometers": [
        {"name": f"R{n}", "x_m": 0.2, "z_m": z} for n, z in enumerate((0.12, 0.0, -0.12), 1)
    ],
    "flux.groups": [{"name": "middle", "azimuth_deg": 2.0}, {"name": "west", "azimuth_deg": -40.0}],
    "flux.candidates": None,
}
SCENES = {
    "example": {},
    "11 tubes and 2 px of drift": {
        "receiver.tubes": 11,
        "receiver.tube_diameter_m": 0.053,
        "flux.rows": 40,
        "flux.faults.drift_px": [1.7, -1.1],
    },
    "8 bits": {"camera.white_level": 255, "camera.black_level": 4},
    "camera 25° to the side": {"camera.position_m": [16.0, 35.0, -12.0]},
    "tubes bent by 3 mm": {"flux.faults.bend_m": 0.003},
    "small": SMALL,
}
SCENES = {name: STEADY | changes for name, changes in SCENES.items()} | {
    "ordinary night and radiometers": {}
}


def errors(result, truth):
    """Flux errors as shares of the mean flux, and gap errors in mm."""
    flux, gaps = (result[name].values - truth[name].values for name in ("flux", "gap_width"))
    known, seen = np.isfinite(flux), np.abs(gaps[np.isfinite(gaps)])
    mean = truth["flux"].values[known].mean()
    return {
        "measured": known.mean(),
        "rms": np.sqrt(np.mean(flux[known] ** 2)) / mean,
        "stated": np.sqrt(np.mean(result["flux_uncertainty"].values[known] ** 2)) / mean,
        "power": flux[known].mean() / mean,
        "gaps seen": len(seen),
        "gap rms": np.sqrt(np.mean(seen**2)) if len(seen) else np.nan,
        "largest gap error": seen.max() if len(seen) else np.nan,
    }


if __name__ == "__main__":
    for scene, seed in chosen_runs(__doc__, SCENES):
        with tempfile.TemporaryDirectory() as folder:
            figures = errors(*rehearse("flux", folder, SCENES[scene], seed)[:2])
        parts = (f"{name} {value:.3g}" for name, value in figures.items())
        print(f"{scene}, seed {seed}: {'; '.join(parts)}", flush=True)
