"""Joining photos that were placed singly into blocks, each small enough for one adjustment."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from skymetrology.numeric import Array, length
from skymetrology.processor.pose.adjustment import FRAME_SHIFT, Poses, Priors
from skymetrology.processor.pose.lines import NO_LINES, Lines, joined
from skymetrology.processor.pose.priors import Survey
from skymetrology.processor.pose.registration import Registration

BLOCK_PHOTOS = 100  # up to which a block takes in its neighbours; the time to solve it grows with the cube
SHARED_PHOTOS = 0.8  # an object that shares so many of its photos with a block's first joins it in any case
SLIPPED = 0.55  # of the usual `weaker` share
MISPLACED = 20.0  # standard deviations


def photos_by_object(objects_by_photo: Iterable[Collection[int]]) -> dict[int, set[int]]:
    photos_of = defaultdict(set)
    for photo, objects in enumerate(objects_by_photo):
        for index in objects:
            photos_of[index].add(photo)
    return dict(sorted(photos_of.items()))


def partition(
    objects_by_photo: Sequence[Collection[int]], wanted: Collection[int] | None = None
) -> Iterator[tuple[list[int], list[int]]]:
    """Photos to adjust together, and the objects to evaluate from them. Each object comes once, with all its photos.

    A block is about one pass or one group, however the photos chain across the field.
    """
    photos_of = photos_by_object(objects_by_photo)
    waiting = set(photos_of if wanted is None else wanted)
    for seed in sorted(waiting, key=lambda index: (-len(photos_of[index]), index)):
        own: list[int] = []
        photos: set[int] = set()
        candidates = [seed]
        for index in candidates:  # the list grows with each photo that joins
            if index not in waiting:
                continue
            shared = len(photos_of[index] & photos_of[seed]) >= SHARED_PHOTOS * len(photos_of[index])
            if shared or len(photos | photos_of[index]) <= max(BLOCK_PHOTOS, len(photos)):
                candidates += sorted({n for photo in photos_of[index] - photos for n in objects_by_photo[photo]})
                photos |= photos_of[index]
                waiting.remove(index)
                own.append(index)
        if own:
            yield sorted(photos), sorted(own)


@dataclass(frozen=True)
class Block:
    """Photos that are adjusted together, and the objects that they show."""

    objects: Array  # indices into the whole field
    priors: Priors
    start: Poses
    lines: Lines


def block_of(registrations: Sequence[Registration], survey: Survey) -> Block:
    objects = np.unique(np.concatenate([one.objects for one in registrations]))
    priors = survey.priors([one.fix for one in registrations], objects)
    parts = [one.lines.renumbered(n, np.searchsorted(objects, one.objects)) for n, one in enumerate(registrations)]
    return Block(objects, priors, priors.start([one.view for one in registrations]), joined([NO_LINES, *parts]))


def slipped(registrations: Sequence[Registration]) -> dict[int, str]:
    """The photos whose outlines fit much worse than the others' in one direction, and why they are not trusted."""
    shares = np.array([one.weaker for one in registrations])
    poor = np.flatnonzero(shares < SLIPPED * np.median(shares)).tolist()
    return dict.fromkeys(poor, "its outlines fit too poorly to place it")


def misplaced(block: Block, poses: Poses) -> dict[int, str]:
    """The photos whose outlines and GNSS position disagree so much that one of them is plainly wrong, and why."""
    miss = poses.positions + poses.shared[FRAME_SHIFT] - block.priors.poses.positions
    sigma = block.priors.sigma[poses.photo_columns(np.arange(len(miss)))[:, :3]]
    return {
        int(photo): f"the outlines put it {length(miss[photo]):.2f} m from its recorded position"
        for photo in np.flatnonzero(length(miss / sigma) > MISPLACED)
    }
