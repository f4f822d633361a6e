"""Compare the centroids of real beams with the two that the PAINT database publishes.

python -m sim.studies.real_beams
"""

import numpy as np
import pandas as pd

import skymetrology
from sim.rehearsal import REAL
from skymetrology.files.results import summary_of


def distances(result, folder):
    """Return the millimetres from each frame's centroid to each published method's."""
    published = pd.read_csv(folder / "expected.csv", dtype={"frame": str}).set_index("frame")
    ours = result["centroid"].sel(frame=published.index.values).values[:, ::2]
    apart = {
        name: ours - published[[f"{name}_east_m", f"{name}_up_m"]].values
        for name in ("utis", "helios")
    }
    return pd.DataFrame(
        {name: 1e3 * np.hypot(*offsets.T) for name, offsets in apart.items()}, published.index
    )


if __name__ == "__main__":
    found = skymetrology.process(skymetrology.load_campaign(REAL / "beams"))
    figures = found[
        ["centroid_uncertainty", "second_beam", "edge_level", "saturated_share", "camera_drift"]
    ]
    figures = figures.reset_coords(drop=True).to_pandas().round(3)
    print(distances(found, REAL / "beams").round().join(figures).to_string())
    print(*summary_of(found)["warnings"], sep="\n")
