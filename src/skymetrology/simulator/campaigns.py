"""Making a folder of simulated files a campaign like a real one."""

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

PICTURE_FOLDERS = ("photos", "calibration", "measurement", "frames")


def require_no_other_pictures(holdings: Holdings) -> None:
    """Refuse a folder in which simulated pictures would join others, since `process` would take them for one flight."""
    found = (path for name in PICTURE_FOLDERS for path in holdings.folder.glob(f"{name}/[!.]*"))
    pictures = (path for path in found if path.suffix.lower() in SUFFIXES | VIDEO_SUFFIXES)
    names = (path.relative_to(holdings.folder).as_posix() for path in pictures)
    if others := sorted(name for name in names if not holdings.is_own(name)):
        raise InputError(
            f"{holdings.folder} holds pictures that were not simulated, or were changed since:"
            f" {listing(others)}. Choose another folder."
        )


def write_simulated(
    campaign: Campaign, output: Output, changes: Mapping[str, Any], hidden: Sequence[str] = ()
) -> None:
    """Write the campaign that evaluates the rehearsal, with no word of the faults."""
    changes = dict.fromkeys(("simulation", *hidden)) | dict(changes)
    write_campaign(campaign, output, changes, SIMULATED_HEADING)
