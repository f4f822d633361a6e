"""Check that the corrections in collectors.csv help, and by as much as they promise.

    python -m sim.studies.closed_loop [SEED...] [--flights DIR] [--once]

An operating plant with offsets of 4 mrad is measured, and its recommended corrections are applied.
The truth then tells what is left between the collectors, and what intercept was gained. The plant
is also flown again on the next day, half an hour later, and `compare` is asked.
The first flights are those of operating_plant.py, and are shared with it through --flights.
"""

import argparse
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd

import skymetrology
from sim.studies.operating_plant import ELEVATIONS_DEG, flown, start_at
from skymetrology.files.results import summary_of
from skymetrology.findings.remedies import intercept_levels

SEEDS = 10  # of operating_plant.py, which sets each one's elevation
LATER = timedelta(days=1, minutes=30)
SECOND_FLIGHT = 1000  # added to the seed, for another lens, GNSS frame and noise


def measured(flight, folder):
    """Return a flight's result, which is also written to ``folder``."""
    campaign = skymetrology.load_campaign(flight)
    return skymetrology.process(campaign, folder, workers=1, maps=False)


def spread(offsets):
    """Return the standard deviation of the collectors' offsets."""
    return float(np.std(offsets, ddof=1))


def print_promise(truth, table, evaluation):
    """Print what the recommended corrections truly do at the hour of the first flight."""
    applied = np.radians(table["correction_deg"].where(table["recommended"], 0.0)) * 1e3
    offsets = truth["collector_offset"].values
    left = offsets + applied[truth["collector"].values].values
    corrected = (
        truth["tracking_deviation"].values + applied[truth["module_collector"].values].values
    )
    gains = (
        intercept_levels(truth, evaluation, corrected)[:, 0]
        - intercept_levels(truth, evaluation)[:, 0]
    )
    promised = 100 * table["gain"].where(table["recommended"], 0.0).mean()
    gained = 100 * gains.mean()
    print(f"  {table['recommended'].sum()} of {len(table)} corrections are recommended.")
    print(
        f"  True spread of the offsets: {spread(offsets):.2f} mrad before, {spread(left):.2f}"
        " after."
    )
    print(
        f"  Gain: {promised:.2f} % promised, {gained:.2f} % true, ratio"
        f" {promised / (gained or np.nan):.2f}."
    )


def print_comparison(after, before, truth_after):
    """Print the true spread after the corrections, and what `compare` makes of the two flights."""
    print(
        f"  True spread at the second flight: {spread(truth_after['collector_offset'].values):.2f}"
        " mrad."
    )
    for change in summary_of(skymetrology.compare(after, before))["changes"]["overall"]:
        print(
            f"  compare, {change['figure']}: {change['before']:.2f} to {change['after']:.2f}"
            f" {change['unit']}."
        )


def close_the_loop(seed, options):
    """Measure one seed's plant, apply its corrections, and measure it again."""
    elevation = np.linspace(*ELEVATIONS_DEG, SEEDS)[seed]
    name = f"seed-{seed:02}"
    start = start_at(elevation)
    truth = flown(options.flights / name, {"flight.start": start}, seed)
    before = measured(options.flights / name, options.output / f"{name}-before")
    corrections = (options.output / f"{name}-before" / "collectors.csv").resolve()
    evaluation = skymetrology.load_campaign(options.flights / name).trough.evaluation
    print(f"Seed {seed} at {elevation:.0f}°, {summary_of(before)['quality']['verdict']}")
    print_promise(truth, pd.read_csv(corrections, index_col="collector"), evaluation)
    if options.once:
        return

    again = {
        "flight.start": start + LATER,
        "trough.simulation.plant_seed": seed,
        "trough.simulation.corrections": str(corrections),
    }
    second = options.output / f"{name}-second-flight"
    truth_after = flown(second, again, seed + SECOND_FLIGHT)
    print_comparison(measured(second, options.output / f"{name}-after"), before, truth_after)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "seeds", nargs="*", type=int, default=[2, 5, 7], help=f"from 0 to {SEEDS - 1}"
    )
    parser.add_argument(
        "--flights", type=Path, default=Path("out/operating"), help="where first flights are kept"
    )
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("out/closed-loop"), help="for all else"
    )
    parser.add_argument(
        "--once", action="store_true", help="ask only the truth, and do not fly again"
    )
    options = parser.parse_args()
    for seed in options.seeds:
        close_the_loop(seed, options)
