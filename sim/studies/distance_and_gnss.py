"""Plot a heliostat's orientation error against the distance and the quality of GNSS.

    python -m sim.studies.distance_and_gnss [-o DIR]

Each point has the planner's prediction, and one rendered flight.
"""

import tempfile

import skymetrology
from sim.rehearsal import rehearse, varied
from sim.studies.study import output_folder, save
from skymetrology.reports.pictures import new_figure

DISTANCES = (65.0, 85.0, 110.0)
# Each quality is the GNSS error, and that of the survey's tie to its frame, in metres.
QUALITIES = {
    "RTK, survey tied to 3 mm": (0.01, 0.003),
    "RTK, tied to 30 mm": (0.01, 0.03),
    "plain GNSS": (0.5, 0.5),
}

if __name__ == "__main__":
    folder = output_folder(__doc__)
    figure = new_figure(4.5, 7)
    axes = figure.subplots()
    for colour, (name, (gnss, tie)) in enumerate(QUALITIES.items()):
        predicted, errors = [], []
        for seed, distance in enumerate(DISTANCES):
            changes = {"heliostat.pattern.distance_m": distance, "site.origin_uncertainty_m": tie}
            changes |= {
                "simulation.gnss_error_m": gnss,
                "flight.position_uncertainty_m": 1.5 * gnss,
            }
            with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
                plan = skymetrology.plan(varied("heliostat", first, changes))
                predicted.append(plan.summary["normal_uncertainty_mrad"])
                normal = rehearse("heliostat", second, changes, seed)[2]["normal"]
            errors.append(normal["rms"])
            print(
                f"{name}, {distance:g} m: predicted {predicted[-1]:.2f}, stated "
                f"{normal['stated_uncertainty']:.2f}, error {errors[-1]:.2f} mrad"
            )
        axes.semilogy(DISTANCES, predicted, color=f"C{colour}", label=name)
        axes.semilogy(DISTANCES, errors, "o", color=f"C{colour}")
    axes.set(
        xlabel="distance [m]",
        ylabel="orientation error, RMS [mrad]",
        title="Lines: predicted. Dots: rendered flights.",
    )
    axes.legend()
    save(figure, folder / "distance-and-gnss.png")
