"""Rehearse the published trials of the spots: two to eight, and clean ones on a dirty mirror.

Run it as `python -m sim.studies.soiling_spots [--seeds N]`.
"""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path

import skymetrology
from sim.rehearsal import varied
from sim.studies.soiling_scenes import errors_of, in_words

# The spots' cleanliness, and the numbers of spots that are tried. None leaves them as they are.
TRIALS = {None: (2, 4, 6, 8), 0.72: (4,), 0.98: (4,)}


def trials(folder, spot_cleanliness, counts, seed):
    """Yield each number of spots with its result and the truth. One flight serves them all."""
    campaign = varied("soiling", folder, {"soiling.faults.spot_cleanliness": spot_cleanliness})
    truth = skymetrology.simulate(campaign, folder / "flight", seed=seed)
    table = folder / "flight" / "spots.csv"
    heading, *spots = table.read_text().splitlines()
    for count in counts:
        table.write_text("\n".join([heading, *spots[:count]]) + "\n")
        campaign = skymetrology.load_campaign(folder / "flight")
        yield count, skymetrology.process(campaign, folder / "result"), truth


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    found = defaultdict(list)
    for seed in range(parser.parse_args().seeds):
        for spot_cleanliness, counts in TRIALS.items():
            with tempfile.TemporaryDirectory() as folder:
                for count, result, truth in trials(Path(folder), spot_cleanliness, counts, seed):
                    trial = f"{count} spots at {spot_cleanliness or 'any cleanliness'}"
                    found[trial].append(errors_of(result, truth))
                    print(f"{trial}, seed {seed}: {in_words(found[trial][-1:])}", flush=True)
    for trial, runs in found.items():
        print(f"{trial}, all seeds: {in_words(runs)}")


if __name__ == "__main__":
    main()
