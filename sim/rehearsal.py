"""Variations of the example campaigns, rehearsed from plan to comparison. The studies and the tests share this."""

import argparse
import copy
import tempfile
import tomllib
from itertools import product
from pathlib import Path

import tomli_w

import skymetrology
from skymetrology.examples import write_example
from skymetrology.files.results import summary_of

IDEAL = {
    "simulation.fault_factor": 0.0,
    "simulation.clutter": False,
    "simulation.missing_facets": 0,
}
SURVEYED = {"site.origin_uncertainty_m": 0.003, "heliostat.layout_uncertainty_m": 0.005}


def change_campaign(path, changes):
    """Rewrite a campaign file. ``changes`` maps dotted keys to new values, or to None to remove them."""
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
    """The method's example campaign in ``folder``, with changes. For heliostats, stops are the studies' baseline."""
    write_example(method, Path(folder))
    baseline = {"flight.capture": "stops"} if method == "heliostat" else {}
    return change_campaign(Path(folder) / "campaign.toml", baseline | (changes or {}))


def rehearse(method, folder, changes=None, seed=0, evaluation=None):
    """Returns the result, the truth, and the figures of their comparison.

    ``evaluation`` changes the simulated campaign before it is processed, as a user's mistake would.
    """
    folder = Path(folder)
    truth = skymetrology.simulate(varied(method, folder, changes), folder / "flight", seed=seed)
    result = skymetrology.process(
        change_campaign(folder / "flight" / "campaign.toml", evaluation or {})
    )
    return result, truth, summary_of(skymetrology.compare(result, truth))["figures"]


def chosen_runs(description, scenes):
    """The command line of a scenes script: each scene and seed to run."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "scenes", nargs="*", default=list(scenes), help=f"any of: {', '.join(scenes)}"
    )
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    return product(options.scenes, range(options.seeds))


def run_scenes(description, method, scenes, names, mistakes=None):
    """Print each figure's RMS error and stated uncertainty, for every chosen run."""
    for scene, seed in chosen_runs(description, scenes):
        with tempfile.TemporaryDirectory() as folder:
            figures = rehearse(method, folder, scenes[scene], seed, (mistakes or {}).get(scene))[2]
        parts = [
            f"{name} {one['rms']:.3g} (stated {one['stated_uncertainty'] or float('nan'):.2g})"
            for name in names
            if (one := figures[name])["count"]
        ]
        print(f"{scene}, seed {seed}: {'; '.join(parts)}", flush=True)
