"""Rehearse variations of the example campaigns, from plan to comparison.

The studies and the tests import this.
"""

import argparse
import copy
import os
import tempfile
import tomllib
from itertools import product
from pathlib import Path

import tomli_w

import skymetrology
from skymetrology.examples import write_example
from skymetrology.files.results import summary_of

# The folder of the reference data, and its real measurements.
_BESIDE_CHECKOUT = Path(__file__).parents[2] / "shared"
REFERENCE = Path(os.environ.get("SKYMETROLOGY_REFERENCE_DATA", _BESIDE_CHECKOUT)).resolve()
REAL = REFERENCE / "real"
# A simulation without the faults of camera and navigation, clutter or missing facets.
IDEAL = {
    "simulation.fault_factor": 0.0,
    "simulation.clutter": False,
    "simulation.missing_facets": 0,
}
# A heliostat layout that is surveyed, and tied to the GNSS frame, to a few millimetres.
SURVEYED = {"site.origin_uncertainty_m": 0.003, "heliostat.layout_uncertainty_m": 0.005}


def change_campaign(path, changes):
    """Rewrite a campaign file, and return it loaded.

    ``changes`` maps dotted keys to new values, or to None to remove them.
    """
    content = tomllib.loads(path.read_text())
    for dotted, value in changes.items():
        *sections, key = dotted.split(".")
        table = content
        for section in sections:
            table = table.setdefault(section, {})
        table.pop(key, None)
        if value is not None:
            table[key] = copy.deepcopy(value)
    path.write_text(tomli_w.dumps(content))
    return skymetrology.load_campaign(path)


def varied(method, folder, changes=None):
    """Write a method's example into the folder with these changes, and return its campaign.

    Heliostats are flown with stops, which is the studies' baseline, unless the changes say
    otherwise.
    """
    write_example(method, Path(folder))
    baseline = {"flight.capture": "stops"} if method == "heliostat" else {}
    return change_campaign(Path(folder) / "campaign.toml", baseline | (changes or {}))


def rehearse(method, folder, changes=None, seed=0, evaluation=None):
    """Simulate and process a changed example, and return the result, the truth and their errors.

    ``evaluation`` changes the simulated campaign before it is processed, as a user's mistake would.
    """
    folder = Path(folder)
    truth = skymetrology.simulate(varied(method, folder, changes), folder / "flight", seed=seed)
    result = skymetrology.process(
        change_campaign(folder / "flight" / "campaign.toml", evaluation or {})
    )
    return result, truth, summary_of(skymetrology.compare(result, truth))["figures"]


def chosen_runs(description, scenes):
    """Read the command line of a study of scenes, and return each scene and seed to run."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "scenes", nargs="*", default=list(scenes), help=f"any of: {', '.join(scenes)}"
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    return product(options.scenes, range(options.first_seed, options.first_seed + options.seeds))


def run_scenes(description, method, scenes, names, mistakes=None):
    """Print the RMS error and the stated uncertainty of the named variables, for each chosen run.

    ``scenes`` holds each scene's changes to the example, and ``mistakes`` those that some scenes
    get only when they are processed.
    """
    for scene, seed in chosen_runs(description, scenes):
        mistake = (mistakes or {}).get(scene)
        with tempfile.TemporaryDirectory() as folder:
            _, _, figures = rehearse(method, folder, scenes[scene], seed, mistake)
        parts = []
        for name in names:
            if figures[name]["count"]:
                stated = figures[name]["stated_uncertainty"] or float("nan")
                parts.append(f"{name} {figures[name]['rms']:.3g} (stated {stated:.2g})")
        print(f"{scene}, seed {seed}: {'; '.join(parts)}", flush=True)
