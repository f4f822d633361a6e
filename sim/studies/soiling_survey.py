"""Rehearse a part of the 50 MW plant's survey by sampling, and hold each loop against its truth.

Run it as `python -m sim.studies.soiling_survey [LOOP...] [--seed N]`.
"""

import argparse
import tempfile

import numpy as np

from sim.rehearsal import rehearse
from sim.studies.soiling_scenes import errors_of, in_words

# The example's field of view with a third of its pixels, so that it renders in minutes.
CAMERA = {
    "width_px": 3000,
    "height_px": 2248,
    "fx_px": 2120.0,
    "fy_px": 2120.0,
    "cx_px": 1500.0,
    "cy_px": 1124.0,
}


def rehearse_loops(folder, loops, seed):
    """Return the result and the truth of the survey of some loops."""
    changes = {
        "flight.measure": [f"{loop}-*" for loop in loops],
        "camera": CAMERA,
        "soiling.map_cell_m": 0.2,
    }
    return rehearse("soiling-plant", folder, changes, seed)[:2]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("loops", nargs="*", default=["L062", "L063", "L064"])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        result, truth = rehearse_loops(folder, options.loops, options.seed)
    print(f"Cells: {in_words([errors_of(result, truth)])}")
    print(f"Modules: {in_words([errors_of(result, truth, 'cleanliness_mean')])}")
    for name in options.loops:
        loop = result.sel(loop=name)
        true_mean = np.mean(truth["cleanliness_mean"].values[truth["module_loop"].values == name])
        print(
            f"{name}: {loop['loop_cleanliness']:.3f} ± {loop['loop_cleanliness_uncertainty']:.3f}"
            f" (sampling {loop['loop_sampling_error']:.3f}) from {loop['loop_modules_measured']:d}"
            f" modules; truly {true_mean:.3f}"
        )


if __name__ == "__main__":
    main()
