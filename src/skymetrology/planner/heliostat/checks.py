"""Checks of whether a heliostat plan measures all that was asked, as well and as soon as asked.

A group is a set of heliostats that face one point in the air, and its pattern is the photos round
that point. Its tie legs picture it from far apart, to find the layout's shift against GNSS from the
mirrors' outlines. A layout is "tied to GNSS" if a survey has made that shift small. On video, a
large field is flown in strips, which are rows of wide groups.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import compress, pairwise

import numpy as np
import xarray as xr

from skymetrology.checks import Check, Outcome
from skymetrology.errors import counted, listing
from skymetrology.files.campaign import FlightCampaign
from skymetrology.numeric import Array
from skymetrology.planner.coverage import LEAST_SHARE, outcome_of_share
from skymetrology.planner.heliostat.groups import WAIT, Group
from skymetrology.planner.heliostat.meeting import Sight
from skymetrology.planner.heliostat.ties import TIED_ENOUGH, TIED_FOR_NIGHT
from skymetrology.planner.sorties.schedule import Schedule
from skymetrology.planner.sorties.shifts import MINUTE

# A normal that is less certain than this cannot tell a good drive from a poor one.
TYPICAL_TRACKING_ERROR_MRAD = 1.0
# A factor on the distance that the planner would choose, which has about this much to spare.
TOO_FAR = 1.5

# The two causes for which sorties wait, each with its remedy.
_SHUT_OUT = (
    "The light of the other heliostats leaves no safe way at some hours",
    "Stowing those face down, as [heliostat] stow_deg then says, avoids that.",
)
_LOW_SUN = (
    "The strips' wide groups are safe only with their backs to a low sun",
    (
        "With a survey tied to GNSS they are flown by night too. [heliostat.pattern] strips = false"
        " flies smaller groups at any hour, for much longer in the air."
    ),
)


def coverage_check(prediction: xr.Dataset) -> Check:
    """Ask whether the reflexes, the LEDs' images, will cover enough of the heliostats."""
    is_poor = prediction["coverage_grade"].values == "insufficient"
    poor = tuple(prediction["heliostat"].values[is_poor].tolist())
    share = float(1 - is_poor.mean())
    if not poor:
        message = "The reflexes will cover every heliostat."
        return Check("planned-coverage", "passed", message, value=share, limit=LEAST_SHARE)
    message = (
        f"{counted(len(poor), 'heliostat')} of {len(is_poor)} will be covered insufficiently:"
        f" {listing(poor)}. Use a meander, with a smaller [heliostat.pattern] step_m."
    )
    outcome = outcome_of_share(share, some_are_poor=True)
    if outcome == "failure" and prediction["reflexes"].values.any():
        outcome = "doubt"  # a few reflexes still give a heliostat's normal
    return Check("planned-coverage", outcome, message, poor, value=share, limit=LEAST_SHARE)


def accuracy_check(
    campaign: FlightCampaign, groups: Sequence[Group], expected_mrad: float
) -> Check:
    """Ask whether the expected uncertainty meets [heliostat.pattern] target_mrad.

    A miss is only noted if the campaign set no target itself, and the result is still of use.
    """
    pattern = campaign.required_heliostat.pattern
    target = pattern.target_mrad
    outcome: Outcome
    if expected_mrad <= target:
        outcome = "passed"
        message = f"Expect {expected_mrad:.2f} mrad, within the target of {target:g}."
    else:
        was_asked_for = "target_mrad" in pattern.model_fields_set
        is_useful = expected_mrad < TYPICAL_TRACKING_ERROR_MRAD
        outcome = "note" if is_useful and not was_asked_for else "doubt"
        message = (
            f"Expect {expected_mrad:.2f} mrad, not the target of {target:g}."
            f" {_accuracy_limit(campaign, groups)}"
        )
    return Check(
        "planned-accuracy", outcome, message, value=expected_mrad, limit=target, unit="mrad"
    )


def _accuracy_limit(campaign: FlightCampaign, groups: Sequence[Group]) -> str:
    """Return what keeps the plan from its target, and the remedy."""
    shift = campaign.site.origin_uncertainty_m
    if shift <= TIED_ENOUGH or any(all(group.ties) for group in groups):
        return (
            "The drift of GNSS and the errors of the layout do not average out over the photos."
            " They count for less from a longer distance, in larger groups, and in groups with tie"
            ' legs of their own ([heliostat.pattern] tie_legs = "always").'
        )
    return (
        f"No group has both tie legs, so the layout's shift against GNSS, of about {shift:g} m, is"
        " poorly known. The legs need daylight, room within the fence, and [heliostat.pattern]"
        " tie_legs switched on."
    )


def resolution_check(sight: Sight, groups: Sequence[Group]) -> Check:
    """Ask whether the pictures resolve facets and reflexes. From a set distance they may not."""
    distances = np.array([group.distances.mean() for group in groups])
    resolved = np.array(
        [replace(sight, mirror=group.field.mirror).resolved_from for group in groups]
    )
    is_too_far = distances > TOO_FAR * resolved
    too_far = tuple(group.name for group in compress(groups, is_too_far))
    worst = int((distances / resolved).argmax())
    distance = float(distances[worst])
    limit = float(TOO_FAR * resolved[worst])
    if not too_far:
        message = "The pictures resolve the facets and the reflexes."
        return Check("resolution", "passed", message, value=distance, limit=limit, unit="m")
    message = (
        f"From {distance:.0f} m, the facets or the LEDs' reflexes are too small in the pictures of"
        f" {listing(too_far)}, and may not be found. Lower [heliostat.pattern] distance_m to"
        f" {resolved[worst]:.0f}, or check [camera] fx_px and [[leds]] radius_m."
    )
    return Check("resolution", "doubt", message, too_far, value=distance, limit=limit, unit="m")


def daylight_check(campaign: FlightCampaign, first_suns: Array) -> Check:
    """Ask whether the first group has daylight, which it needs unless the layout is tied to GNSS.

    ``first_suns`` (moment, 3) are the directions to the sun during its pattern.
    """
    elevation = float(np.degrees(np.arcsin(first_suns[:, 2].mean())))
    if campaign.site.origin_uncertainty_m <= TIED_FOR_NIGHT:
        return Check(
            "daylight", "passed", "The layout is tied to GNSS, so the flight needs no daylight."
        )
    if elevation >= 0:
        message = (
            "The flight begins by daylight, in which outlines find the layout's shift against GNSS."
        )
        return Check("daylight", "passed", message, value=elevation, limit=0.0, unit="°")
    message = (
        "The flight begins in the dark, where no outline can find the layout's shift against GNSS,"
        " so its photos may be useless. Choose a [flight] start by daylight, or tie the survey to"
        " GNSS and say so in [site] origin_uncertainty_m."
    )
    return Check(
        "daylight", "doubt", message, ("flight.start",), value=elevation, limit=0.0, unit="°"
    )


def waiting_checks(schedule: Schedule, in_strips: bool) -> Iterator[Check]:
    """Say how long the sorties wait for a better sun, if they do."""
    # A take-off is rounded up to a whole minute.
    usual_pause = schedule.airspace.flight.pause() + MINUTE
    first = schedule.sorties[0].take_off
    delays = [first - schedule.first]
    for earlier, later in pairwise(schedule.sorties):
        delays.append(later.take_off - schedule.shifts.earliest(earlier.landing + usual_pause))
    waits = [delay for delay in delays if delay >= WAIT - MINUTE]
    if not waits:
        return
    cause, remedy = _LOW_SUN if in_strips else _SHUT_OUT
    hours = sum(waits, timedelta()) / timedelta(hours=1)
    message = f"{cause}, so the sorties wait for {hours:.1f} h in all."
    if first > schedule.first:
        message += f" The first takes off on {first:%d %B at %H:%M}, not at [flight] start."
    yield Check("waits-for-sun", "note", f"{message} {remedy}", value=hours, unit="h")
