"""Make ordinary slips in a campaign's inputs, and see whether the product catches them.

Each module of this package covers one method. It lists its `SCENES`, and its `SLIPS` in those
scenes. A *spoiler* is a function that makes a slip in a campaign's folder. The tests share them
with the study, which is run as `python -m sim.studies.slips`.
"""

import csv
import re
import shutil
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import skymetrology
from sim.rehearsal import change_campaign, varied
from skymetrology.files.results import summary_of


@dataclass(frozen=True)
class Scene:
    """An example campaign with some keys changed, which is rehearsed once for each seed."""

    example: str
    changes: dict = field(default_factory=dict)

    def rehearse(self, folder, seed):
        """Simulate the scene within the folder, and return the folder of the rehearsed campaign."""
        flight = Path(folder) / "flight"
        skymetrology.simulate(varied(self.example, folder, self.changes), flight, seed=seed)
        return flight


@dataclass(frozen=True)
class Slip:
    """One mistake. It is caught if a refusal or a doubt names its cause."""

    scene: str
    spoil: Callable[[Path], None]  # changes a copy of the rehearsed campaign's folder
    cause: str  # a pattern that the message must hold


def keys(changes):
    """Return a spoiler that sets dotted keys of the campaign."""
    return lambda folder: change_campaign(folder / "campaign.toml", changes)


def rows(name, change):
    """Return a spoiler that passes a table, as a list of dictionaries, through ``change``."""

    def spoil(folder):
        path = folder / name
        changed = change(list(csv.DictReader(path.read_text().splitlines())))
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(changed[0]))
            writer.writeheader()
            writer.writerows(changed)

    return spoil


def column(name, heading, change):
    """Return a spoiler that passes each text in one column of a table through ``change``."""
    return rows(name, lambda table: [row | {heading: change(row[heading])} for row in table])


def objections(flight):
    """Process a campaign, and return the messages with which it was refused or doubted."""
    try:
        with warnings.catch_warnings(action="ignore"):
            result = skymetrology.process(skymetrology.load_campaign(flight), workers=1)
    except (skymetrology.InputError, skymetrology.JobError) as error:
        return [str(error)]
    return [
        check["message"] for check in summary_of(result)["quality"]["checks"] if not check["passed"]
    ]


def try_slip(slip, flight, scratch):
    """Spoil a copy of a flight in a new folder; return whether that is caught, and the messages."""
    shutil.copytree(flight, scratch)
    try:
        slip.spoil(scratch)
        messages = objections(scratch)
    except skymetrology.InputError as error:  # the changed key lies beyond its bounds
        messages = [str(error)]
    return any(re.search(slip.cause, message) for message in messages), messages
