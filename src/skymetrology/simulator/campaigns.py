"""The campaign file that makes a folder of simulated files look like a real measurement."""

from collections.abc import Mapping, Sequence
from typing import Any

from skymetrology.errors import InputError, listing
from skymetrology.files.campaign import Campaign
from skymetrology.files.derived import write_campaign
from skymetrology.files.output import Output
from skymetrology.files.ownership.holdings import Holdings
from skymetrology.files.ownership.released import SIMULATED_HEADING
from skymetrology.files.photos.log import SUFFIXES
from skymetrology.files.videos.container import VIDEO_SUFFIXES

# The subfolders into which any method's simulator writes pictures.
PICTURE_FOLDERS = ("photos", "calibration", "measurement", "frames")


def require_no_other_pictures(holdings: Holdings) -> None:
    """Refuse a folder that holds pictures which the simulator did not write.

    `process` would take them and the simulated ones for one flight. ``holdings`` knows which files
    of the output folder this program wrote.
    """
    found = (path for name in PICTURE_FOLDERS for path in holdings.folder.glob(f"{name}/[!.]*"))
    pictures = (path for path in found if path.suffix.lower() in SUFFIXES | VIDEO_SUFFIXES)
    names = (path.relative_to(holdings.folder).as_posix() for path in pictures)
    others = sorted(name for name in names if not holdings.is_unchanged_output(name))
    if others:
        raise InputError(
            f"{holdings.folder} holds pictures that were not simulated, or were changed since:"
            f" {listing(others)}. Choose another folder."
        )


def write_simulated(
    campaign: Campaign, output: Output, changes: Mapping[str, Any], hidden: Sequence[str] = ()
) -> None:
    """Write the campaign that evaluates the rehearsal, with no word of the faults.

    ``changes`` gives new values by dotted key, such as "photos.folder", and None removes a key. The
    section ``[simulation]`` and the ``hidden`` keys are removed too.
    """
    removed = dict.fromkeys(("simulation", *hidden))
    write_campaign(campaign, output, removed | dict(changes), SIMULATED_HEADING)
