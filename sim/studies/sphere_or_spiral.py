"""How much of the calibration mirror each position sees above a Mie ratio of 8: planned sphere against spiral.

The example campaign is the published case, 15 December 2023, 12:00 UTC, at 37.09° N, 2.36° W.
"""

import tempfile

import numpy as np

import skymetrology
from sim.rehearsal import varied
from sim.studies.study import output_folder, save
from skymetrology.reports.pictures import new_figure

if __name__ == "__main__":
    folder, figure = output_folder(__doc__), new_figure(4, 7)
    axes = figure.subplots()
    for route in ("sphere", "spiral"):
        with tempfile.TemporaryDirectory() as scratch:
            changes = {"soiling.route.calibration": route, "soiling.route.calibration_photos": 32}
            shares = np.sort(
                skymetrology.plan(varied("soiling", scratch, changes)).summary["calibration_shares"]
            )
        print(
            f"{route}: {(shares >= 0.2).sum()} of {len(shares)} positions usable; the worst sees"
            f" {shares[0]:.0%}"
        )
        axes.plot(np.arange(len(shares)) + 1, 100 * shares[::-1], "o-", label=route)
    axes.axhline(20, color="grey", ls=":", label="usable above this")
    axes.set(xlabel="positions, best first", ylabel="share of the mirror [%]")
    axes.legend()
    save(figure, folder / "sphere-or-spiral.png")
