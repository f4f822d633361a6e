"""The changes to a campaign when its camera or its aircraft is replaced.

The examples have a toy camera with few pixels, so that they render fast. Distances that were chosen
for it must not outlast it.
"""

from typing import Any

from skymetrology.app.draft import Draft
from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.sections.aircraft import nominal_camera
from skymetrology.planner.inputs.equipment import LEAST_PHOTO_PIXELS, LEAST_VIDEO_PIXELS

# The examples set these to make up for their few pixels, or to render fast.
TUNED_TO_CAMERA = (
    "trough.passes.height_m",
    "trough.passes.photos",
    "heliostat.pattern.distance_m",
    "heliostat.pattern.step_m",
    "soiling.route.step_m",
)


def is_toy(campaign: FlightCampaign) -> bool:
    """Return whether the camera has fewer pixels than any drone's."""
    is_video = campaign.flight is not None and campaign.flight.is_video
    least = LEAST_VIDEO_PIXELS if is_video else LEAST_PHOTO_PIXELS
    return campaign.camera.width_px * campaign.camera.height_px < least


def changes_for_camera(
    draft: Draft, aircraft: str, camera: dict[str, Any] | None
) -> dict[str, Any]:
    """Return the changes of keys that put this [camera] on this aircraft.

    A ``camera`` of None stands for the one that is built into the aircraft.
    """
    leftovers = dict.fromkeys(TUNED_TO_CAMERA) if is_toy(draft.campaign) else {}
    return {"flight.aircraft": aircraft, "camera": camera, **leftovers}


def changes_for_aircraft(draft: Draft, aircraft: str) -> dict[str, Any] | None:
    """Return the changes for another aircraft, or None if the user must first describe its camera.

    A real camera that the file describes stays, since it may have been calibrated.
    """
    if draft.given("camera") and not is_toy(draft.campaign):
        return {"flight.aircraft": aircraft}
    if nominal_camera(aircraft, draft.campaign.required_flight.capture):
        return changes_for_camera(draft, aircraft, None)
    return None
