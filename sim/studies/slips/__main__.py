"""Spoil each input in turn, and count the slips caught and the clean rehearsals doubted.

python -m sim.studies.slips [METHOD...] [--seeds N] [--first-seed N]
"""

import argparse
import importlib
import pkgutil
import tempfile
from collections import Counter
from pathlib import Path

from sim.studies import slips


def study_scene(module, name, seed, with_slips, counts):
    """Process one rehearsal as it is and, if asked, once for each of its slips."""
    with tempfile.TemporaryDirectory() as folder:
        flight = module.SCENES[name].rehearse(folder, seed)
        alarms = slips.objections(flight)
        counts.update(clean=1, false_alarms=int(bool(alarms)))
        print(
            f"{'ALARM ' if alarms else 'quiet '} {name}, seed {seed} {' '.join(alarms)[:160]}",
            flush=True,
        )
        for number, (title, slip) in enumerate(module.SLIPS.items()):
            if with_slips and slip.scene == name:
                caught, messages = slips.try_slip(slip, flight, Path(folder) / f"slip-{number}")
                counts.update(slips=1, caught=int(caught))
                print(
                    f"{'caught' if caught else 'MISSED'} {title}: {' '.join(messages)[:160]}",
                    flush=True,
                )


def main():
    """Print what each slip and each clean rehearsal gives, and each method's counts."""
    methods = [
        module.name
        for module in pkgutil.iter_modules(slips.__path__)
        if not module.name.startswith("_")
    ]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=methods, help=f"any of: {', '.join(methods)}")
    parser.add_argument("--seeds", type=int, default=5, help="clean rehearsals of each scene")
    parser.add_argument("--spoiled", type=int, default=1, help="how many of those are also spoiled")
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    for method in options.methods:
        module = importlib.import_module(f"sim.studies.slips.{method}")
        counts = Counter()
        for name in module.SCENES:
            for number in range(options.seeds):
                study_scene(
                    module, name, options.first_seed + number, number < options.spoiled, counts
                )
        print(
            f"{method}: {counts['caught']} of {counts['slips']} slips caught; "
            f"{counts['false_alarms']} of {counts['clean']} clean rehearsals doubted"
        )


if __name__ == "__main__":
    main()
