"""Print the flux method's errors and uncertainties on scenes that differ from the example.

python -m sim.studies.flux_scenes [SCENE...] [--seeds N]
"""

import tempfile

import numpy as np

from sim.rehearsal import chosen_runs, rehearse
from skymetrology.numeric import rms

# The error that radiometers share passes into the flux one to one, and would hide all others.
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
    """Return the flux's errors as shares of the mean flux, and the gaps' errors in mm."""
    flux_errors = result["flux"].values - truth["flux"].values
    is_measured = np.isfinite(flux_errors)
    mean_flux = truth["flux"].values[is_measured].mean()
    gap_errors = np.abs(result["gap_width"].values - truth["gap_width"].values)
    gap_errors = gap_errors[np.isfinite(gap_errors)]
    return {
        "measured": is_measured.mean(),
        "rms": rms(flux_errors) / mean_flux,
        "stated": np.sqrt(np.mean(result["flux_uncertainty"].values[is_measured] ** 2)) / mean_flux,
        "power": flux_errors[is_measured].mean() / mean_flux,
        "gaps seen": len(gap_errors),
        "gap rms": rms(gap_errors),
        "largest gap error": gap_errors.max() if len(gap_errors) else np.nan,
    }


if __name__ == "__main__":
    for scene, seed in chosen_runs(__doc__, SCENES):
        with tempfile.TemporaryDirectory() as folder:
            figures = errors(*rehearse("flux", folder, SCENES[scene], seed)[:2])
        parts = (f"{name} {value:.3g}" for name, value in figures.items())
        print(f"{scene}, seed {seed}: {'; '.join(parts)}", flush=True)
