"""Compare two routes for the soiling calibration: the planned sphere and a spiral.

    python -m sim.studies.sphere_or_spiral [-o DIR]

Each position is judged by how much of the calibration mirror it sees above a Mie ratio of 8. The
example campaign is the published case: 15 December 2023, 12:00 UTC, at 37.09° N, 2.36° W.
"""

import tempfile

import numpy as np

import skymetrology
from sim.rehearsal import varied
from sim.studies.study import output_folder, save
from skymetrology.reports.pictures import new_figure

# A position is usable if it sees this share of the mirror.
USABLE = 0.2

if __name__ == "__main__":
    folder = output_folder(__doc__)
    figure = new_figure(4, 7)
    axes = figure.subplots()
    for route in ("sphere", "spiral"):
        with tempfile.TemporaryDirectory() as scratch:
            changes = {"soiling.route.calibration": route, "soiling.route.calibration_photos": 32}
            shares = np.sort(
                skymetrology.plan(varied("soiling", scratch, changes)).summary["calibration_shares"]
            )
        print(
            f"{route}: {(shares >= USABLE).sum()} of {len(shares)} positions usable; the worst sees"
            f" {shares[0]:.0%}"
        )
        axes.plot(np.arange(len(shares)) + 1, 100 * shares[::-1], "o-", label=route)
    axes.axhline(100 * USABLE, color="grey", ls=":", label="usable above this")
    axes.set(xlabel="positions, best first", ylabel="share of the mirror [%]")
    axes.legend()
    save(figure, folder / "sphere-or-spiral.png")
