"""The example campaigns, for `init` and `demo`."""

from pathlib import Path
from typing import TYPE_CHECKING

from skymetrology import api
from skymetrology.errors import InputError
from skymetrology.files.ownership import claimed
from skymetrology.files.ownership.holdings import Holdings
from skymetrology.files.ownership.released import COMPARISON_FILES, rehearsal_names, result_names
from skymetrology.methods import EXAMPLES, METHODS

if TYPE_CHECKING:
    import xarray as xr


def example_files(method: str) -> list[Path]:
    """Return the files of the example with this name."""
    if method not in EXAMPLES:
        raise InputError(f"There is no example '{method}'. Choose one of {', '.join(EXAMPLES)}.")
    package = Path(__file__).parent
    # A wheel carries `missions` inside the package. A checkout has it beside `src`.
    missions = package / "missions"
    if not missions.is_dir():
        missions = package.parents[1] / "missions"
    return sorted((missions / method).iterdir())


def write_example(method: str, folder: Path) -> list[Path]:
    """Copy an example into a folder, and return the paths of the copies.

    The copies belong to the user from then on. If a file of the same name is already there and
    differs from the example's, the copy is refused.
    """
    files = example_files(method)
    with claimed(folder, "init", is_recorded=False) as output:
        for file in files:
            output.write(file.name, file.read_bytes())
    return [folder / file.name for file in files]


def run_demo(method: str, folder: Path) -> "xr.Dataset":
    """Plan, simulate and process the example, and compare the result with the truth."""
    campaign = api.load_campaign(example_files(method)[0].parent)
    plan, flight, result = folder / "plan", folder / "flight", folder / "result"
    # Refuse now if a user's file is in the way of a later step, and not after minutes of work.
    Holdings(flight, "simulate").require_free(rehearsal_names(campaign.method))
    Holdings(result, "process").require_free(result_names(campaign.method))
    Holdings(result, "compare").require_free(COMPARISON_FILES)
    if METHODS[campaign.method].steps().briefing:
        api.plan(campaign, plan)
    else:
        with claimed(plan, "plan"):
            pass  # writing nothing removes the plan of another method's demo
    truth = api.simulate(campaign, flight)
    measured = api.process(api.load_campaign(flight), result)
    return api.compare(measured, truth, result)
