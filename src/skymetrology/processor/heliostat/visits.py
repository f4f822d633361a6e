"""Which heliostats a photo is meant to show. Only one group stands as the layout says; the others may be anywhere."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from skymetrology.numeric import Array, dot, length
from skymetrology.optics.reflection import reflex_magnification
from skymetrology.plant.camera import View
from skymetrology.plant.mirror import Field
from skymetrology.processor.measuring import Pace
from skymetrology.processor.pose.fixes import Search
from skymetrology.processor.pose.survey import Survey

FACING = 0.03  # radians of tracking error up to which a heliostat is searched for reflexes
BEYOND_BORDER = 0.05  # radians; the gimbal's angles are off by this much
SAME_GROUP = (
    0.5  # of the heliostats that face either of two photos in a row, the share that faces both
)
PATTERN_STEP, TIE_STEP = 0.25, 4.0  # metres
TIE_TIME = 0.3  # seconds between slow frames on the way, in which the error of their path is mostly renewed
LEAST_PHOTOS = 3  # of a visit; fewer are on the way elsewhere


def facing(field: Field, position: Array, sigma: float, share: float = 1.0) -> Array:
    """Whether each may mirror the LEDs of a camera at about this place, with this ``share`` of the usual room."""
    offsets = position - field.origins
    along = dot(offsets, field.normals)
    miss = length(offsets - along[:, None] * field.normals)
    return np.asarray(
        (along > 0) & (miss < share * (2 * field.mirror.radius + FACING * along) + 3 * sigma)
    )


def in_view(survey: Survey, search: Search) -> Array:
    """Those in the photo that face it."""
    near = survey.near(search.view)
    field = survey.field.select(near)
    return np.asarray(
        near[facing(field, search.view.position, search.sigma.max()) & _shown(field, search.view)]
    )


def of_one_design(field: Field, objects: Array, search: Search) -> Array:
    """A photo is fitted to one design. Where several have their reflexes in reach, the photos take turns."""
    if (
        not field.makes
        or len(designs := [objects[own] for own in field.select(objects).by_design]) < 2
    ):
        return objects
    lit = [
        own
        for own in designs
        if facing(field.select(own), search.view.position, 0.0, 0.5).mean() > 0.5
    ]
    choice = lit or (designs if search.objects is not None else [max(designs, key=len)])
    return np.asarray(choice[int(1e3 * search.fix.view.position.sum()) % len(choice)])


def with_tie_photos(survey: Survey, searches: Sequence[Search]) -> list[Search]:
    """A photo on the way between two groups shows the one that its camera aims at."""
    visits, aimed = list(_visits([_visited(survey, search) for search in searches])), list(searches)
    for number in range(len(visits) + 1):
        groups = [group for _, _, group in visits[max(number - 1, 0) : number + 1]]
        first, end = (
            visits[number - 1][1] if number else 0,
            (visits[number][0] if visits[number:] else len(searches)),
        )
        for photo in range(first, end):
            view = searches[photo].view
            group = max(
                groups,
                key=lambda one: _aim(survey.field.select(one), view),
                default=np.zeros(0, int),
            )
            if len(shown := group[_shown(survey.field.select(group), view)]):
                aimed[photo] = replace(searches[photo], objects=shown)
    return aimed


def frame_pace(facet_focal_length: float, height: float, search: Search) -> Pace:
    """Between a video's frames: close while reflexes move over facets at this ``height``, and wide on the way there."""
    if search.objects is not None:
        return Pace(float(np.clip(TIE_TIME * length(search.view.velocity), PATTERN_STEP, TIE_STEP)))
    distance = (search.view.position[2] - height) / max(-search.view.camera_to_site[2, 2], 0.1)
    return Pace(
        PATTERN_STEP / float(np.clip(abs(reflex_magnification(distance, facet_focal_length)), 1, 2))
    )


def _visited(survey: Survey, search: Search) -> set[int]:
    """Those that it shows facing it. Many frames lead up to a pattern, so a frame must be near to a reflex."""
    faced = in_view(survey, search)
    is_there = (
        not search.fix.is_frame
        or facing(survey.field.select(faced), search.view.position, search.sigma.max(), 0.5).any()
    )
    return set(faced.tolist()) if is_there else set()


def _visits(faced: Sequence[set[int]]) -> Iterator[tuple[int, int, Array]]:
    """Each run of photos that one group faces: its first photo, the one after its last, and that group."""
    start = 0
    for end in range(1, len(faced) + 1):
        if end < len(faced) and len(faced[end] & faced[end - 1]) > SAME_GROUP * len(
            faced[end] | faced[end - 1]
        ):
            continue
        if end - start >= LEAST_PHOTOS:
            yield start, end, np.array(sorted(set().union(*faced[start:end])))
        start = end


def _shown(field: Field, view: View) -> Array:
    return view.camera.contains(view.project(field.origins), margin=-BEYOND_BORDER * view.camera.fx)


def _aim(field: Field, view: View) -> float:
    """The cosine between the optical axis and the way to the group's middle."""
    way = field.origins.mean(0) - view.position
    return float(way @ view.camera_to_site[:, 2] / length(way))
