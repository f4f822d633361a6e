"""Check how well a rehearsal recovers the canting and slopes of a real heliostat's surface.

python -m sim.studies.measured_surface
"""

import tempfile

import numpy as np

from sim.rehearsal import REAL, rehearse

JUELICH = {
    "heliostat.facet_width_m": 1.605,
    "heliostat.facet_height_m": 1.275,
    "heliostat.facet_gap_m": 0.01,
    "heliostat.focal_length_m": 100.0,
    "heliostat.facet_focal_length_m": 100.0,
    "heliostat.pattern.step_m": 0.25,
    "heliostat.faults.stuck": None,
    "heliostat.faults.slope_map": str(REAL / "juelich-surface/stral_points_normals.h5"),
}

if __name__ == "__main__":
    for seed in range(3):
        with tempfile.TemporaryDirectory() as folder:
            result, truth, figures = rehearse("heliostat", folder, JUELICH, seed)
        parts = [
            f"{name} {figures[name]['rms']:.2f} (stated {figures[name]['stated_uncertainty']:.2f}) "
            f"of {np.sqrt((truth[name] ** 2).mean().item()):.2f}"
            for name in ("canting", "slope_x", "slope_y")
        ]
        share = result["slope_x"].count().item() / truth["slope_x"].count().item()
        print(f"seed {seed}, mrad: {'; '.join(parts)}; {share:.0%} of the map", flush=True)
