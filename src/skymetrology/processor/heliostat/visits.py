"""Which heliostats a photo is meant to show.

The planner commands a group of heliostats so that their axes meet at a point in the air, and the
drone flies a small pattern there. A visit is the run of photos in one such pattern. Only the group
that is being visited stands as the layout says. The others may point anywhere.

A reflex is the image in a mirror of one of the LEDs beside the camera. The layout is the user's
table of the heliostats, with their places and commanded angles. A tie photo is one that is taken on
the way between two visits. A `Search` says where to look for the mirrors in one picture.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from skymetrology.numeric import Array, dot, length
from skymetrology.optics.reflection import reflex_magnification
from skymetrology.plant.camera import View
from skymetrology.plant.mirror import Field
from skymetrology.processor.measuring import Pace
from skymetrology.processor.pose.fixes import Search
from skymetrology.processor.pose.survey import Survey

# A heliostat is searched for reflexes up to this tracking error, in radians.
FACING = 0.03
# A reflex is likely if the camera lies within this share of the distance from a heliostat's axis
# that `facing` usually allows.
LIKELY_REFLEX = 0.5
# A heliostat that seems to lie so many radians outside the picture may be in it, since the
# gimbal's angles are off by as much.
BEYOND_BORDER = 0.05
# Two photos in a row are of one visit if this share of the heliostats facing either faces both.
SAME_GROUP = 0.5
# The metres between those frames of a video that are used. The first figure holds within a pattern,
# and the second is the most on the way between two patterns.
PATTERN_STEP = 0.25
TIE_STEP = 4.0
# The seconds between the frames that are used on the way. After that time, the error of the
# recorded path is mostly independent of the one before.
TIE_TIME = 0.3
# A run of fewer photos is no visit, but lies on the way elsewhere.
LEAST_PHOTOS = 3
# The sine of the least depression that is assumed of the camera, so that distances stay finite.
LEAST_DEPRESSION = 0.1


def facing(field: Field, position: Array, sigma: float, share: float = 1.0) -> Array:
    """Return for each heliostat whether it may mirror the LEDs of a camera at this position.

    ``position`` (enu) is known to ``sigma``, both in metres. The camera must lie near the
    heliostat's axis: within the mirror's diameter plus what a tracking error adds, times ``share``.
    """
    offsets = position - field.origins
    along_axis = dot(offsets, field.normals)
    beside_axis = length(offsets - along_axis[:, None] * field.normals)
    room = share * (2 * field.mirror.radius + FACING * along_axis) + 3 * sigma
    return np.asarray((along_axis > 0) & (beside_axis < room))


def in_view(survey: Survey, search: Search) -> Array:
    """Return the indices of the heliostats that are in a photo and face its camera."""
    near = survey.near(search.view)
    field = survey.field.select(near)
    is_facing = facing(field, search.view.position, search.sigma.max())
    return np.asarray(near[is_facing & _is_in_picture(field, search.view)])


def of_one_design(field: Field, objects: Array, search: Search) -> Array:
    """Return those of a photo's heliostats that have the one design to which it will be fitted.

    Where several designs are likely to show reflexes, each needs its share of the photos. A photo
    is measured without knowledge of the others, so a hash of its recorded position picks the
    design. That spreads the photos about evenly, and picks the same design in every run.
    """
    if not field.makes:  # all its heliostats are of one design
        return objects
    designs = [objects[members] for members in field.select(objects).by_design]
    if len(designs) < 2:
        return objects

    def mostly_shows_reflexes(heliostats: Array) -> bool:
        is_facing = facing(field.select(heliostats), search.view.position, 0.0, LIKELY_REFLEX)
        return bool(2 * is_facing.sum() > len(heliostats))

    candidates = [heliostats for heliostats in designs if mostly_shows_reflexes(heliostats)]
    if not candidates:
        is_tie_photo = search.objects is not None
        candidates = designs if is_tie_photo else [max(designs, key=len)]
    position_hash = int(1e3 * search.fix.view.position.sum())  # east + north + up, in millimetres
    return np.asarray(candidates[position_hash % len(candidates)])


@dataclass(frozen=True)
class _Visit:
    """A run of photos that one group of heliostats faces."""

    start: int  # its first photo
    end: int  # the photo after its last
    group: Array  # indices into the whole field


def with_tie_photos(survey: Survey, searches: Sequence[Search]) -> list[Search]:
    """Return the searches of a flight, with the heliostats to look for filled in for tie photos.

    A tie photo is taken on the way between two visits, to tie the layout to the GNSS frame. No
    heliostat faces it. It shows the group before it or after it, whichever the camera aims at.
    """
    visits = list(_visits([_visited_heliostats(survey, search) for search in searches]))
    aimed = list(searches)
    for before, after in zip([None, *visits], [*visits, None], strict=True):
        groups = [visit.group for visit in (before, after) if visit]
        if not groups:
            continue
        start = before.end if before else 0
        end = after.start if after else len(searches)
        for photo in range(start, end):
            view = searches[photo].view
            cosines = [_cosine_to_middle(survey.field.select(group), view) for group in groups]
            group = groups[int(np.argmax(cosines))]
            shown = group[_is_in_picture(survey.field.select(group), view)]
            if len(shown):
                aimed[photo] = replace(searches[photo], objects=shown)
    return aimed


def frame_pace(facet_focal_length: float, height: float, search: Search) -> Pace:
    """Return how far the drone must move on before the next frame of a video is used.

    Frames lie close while reflexes move over the facets, and far apart on the way there.
    ``height`` is the mirrors' in the site frame. All lengths are in metres.
    """
    view = search.view
    is_tie_photo = search.objects is not None
    if is_tie_photo:
        return Pace(float(np.clip(TIE_TIME * length(view.velocity), PATTERN_STEP, TIE_STEP)))
    # The element [2, 2] is the upward component of the optical axis.
    depression_sine = max(-view.camera_to_site[2, 2], LEAST_DEPRESSION)
    distance = (view.position[2] - height) / depression_sine
    # On curved facets a reflex moves faster than the drone, so up to twice the frames are used.
    magnification = abs(reflex_magnification(distance, facet_focal_length))
    return Pace(PATTERN_STEP / float(np.clip(magnification, 1, 2)))


def _visited_heliostats(survey: Survey, search: Search) -> set[int]:
    """Return the heliostats that face a picture, or none if it is a frame on the way to them.

    Many frames of a video lead up to a pattern, so a frame counts only once a reflex is likely.
    """
    heliostats = in_view(survey, search)
    if search.fix.is_frame:
        field = survey.field.select(heliostats)
        if not facing(field, search.view.position, search.sigma.max(), LIKELY_REFLEX).any():
            return set()
    return set(heliostats.tolist())


def _visits(heliostats_by_photo: Sequence[set[int]]) -> Iterator[_Visit]:
    """Split the flight where the heliostats that face the camera change, and yield the visits."""
    start = 0
    for end in range(1, len(heliostats_by_photo) + 1):
        if end < len(heliostats_by_photo):
            previous, following = heliostats_by_photo[end - 1], heliostats_by_photo[end]
            if len(previous & following) > SAME_GROUP * len(previous | following):
                continue
        if end - start >= LEAST_PHOTOS:
            group = set().union(*heliostats_by_photo[start:end])
            yield _Visit(start, end, np.array(sorted(group)))
        start = end


def _is_in_picture(field: Field, view: View) -> Array:
    """Return whether each heliostat's middle lies in the picture, or within `BEYOND_BORDER`."""
    return view.camera.contains(view.project(field.origins), margin=-BEYOND_BORDER * view.camera.fx)


def _cosine_to_middle(field: Field, view: View) -> float:
    """Return the cosine between the optical axis and the direction to these heliostats' middle."""
    to_middle = field.origins.mean(0) - view.position
    return float(to_middle @ view.camera_to_site[:, 2] / length(to_middle))
