"""Plot the example field's predicted coverage by a meander and a spiral, against their photos.

python -m sim.studies.meander_or_spiral [-o DIR]
"""

import tempfile

import numpy as np

import skymetrology
from sim.rehearsal import varied
from sim.studies.study import output_folder, save
from skymetrology.reports.pictures import new_figure


def planned(changes):
    """Return the plan of the heliostat example with these changes."""
    with tempfile.TemporaryDirectory() as folder:
        return skymetrology.plan(varied("heliostat", folder, changes))


if __name__ == "__main__":
    folder = output_folder(__doc__)
    meanders = [
        planned({"heliostat.pattern.step_m": step}) for step in (1.2, 0.9, 0.7, 0.6, 0.5, 0.4, 0.33)
    ]
    counts = [plan.summary["photos"] for plan in meanders]
    spirals = [
        planned({"heliostat.pattern.kind": "spiral", "heliostat.pattern.count": count})
        for count in counts
    ]
    figure = new_figure(4, 7)
    axes = figure.subplots()
    for name, plans in (("meander", meanders), ("spiral", spirals)):
        shares = np.array([float(plan.prediction["coverage"].mean()) for plan in plans])
        print(name, dict(zip(counts, shares.round(2).tolist(), strict=True)))
        axes.plot(counts, 100 * shares, "o-", label=name)
    axes.axhline(90, color="grey", ls=":", label="good above this")
    axes.set(xlabel="photos", ylabel="full cells, mean over the heliostats [%]")
    axes.legend()
    save(figure, folder / "meander-or-spiral.png")
