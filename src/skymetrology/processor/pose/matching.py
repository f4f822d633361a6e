"""Which edge in the photo each sample of an outline belongs to."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skymetrology.numeric import Array, dot
from skymetrology.processor.pose.edges import edge_candidates, measure_edges
from skymetrology.processor.pose.lines import Lines
from skymetrology.processor.pose.outline import Projected

FIT_PX = 1.0  # a sample within this of its line confirms the pose
SHARP_PX = 0.3  # a sample this uncertain, or this far off, gives half its support

Match = Callable[
    [Array, Projected, int], Lines
]  # from the photo, the expected samples, and a reach in pixels


def support(residuals: Array, sigmas: Array) -> Array:
    """From 0 to 1: how sharp and how near each sample's edge is."""
    return np.asarray(1 / (1 + (residuals**2 + sigmas**2) / SHARP_PX**2))


def by_sample(image: Array, seen: Projected, reach: int) -> Lines:
    """Each takes the strongest edge."""
    return _moved(
        seen.lines, *measure_edges(image, seen.lines.pixels, seen.lines.normals, seen.gap_px, reach)
    )


def by_line(image: Array, seen: Projected, reach: int) -> Lines:
    """Each line goes where most of its samples find an edge. A cloud's may be stronger, but it is not straight."""
    return _by_vote(image, seen, reach, seen.lines.line, 0)


def by_mirror(image: Array, seen: Projected, reach: int) -> Lines:
    """A mirror's lines of one direction move together. Shadows, the absorber and its image are straight too, but only
    the true place has an edge for every line at once."""
    return _by_vote(image, seen, reach, seen.lines.line % 2, 1)


def _by_vote(image: Array, seen: Projected, reach: int, parts: Array, play: int) -> Lines:
    """One move for each part of each object. A sample may then stray from it by ``play`` pixels."""
    lines, samples = seen.lines, np.arange(len(seen.lines))
    _, first, group = np.unique(lines.objects * (parts.max(initial=0) + 1) + parts, True, True)
    offsets, sigmas = edge_candidates(image, lines.pixels, lines.normals, seen.gap_px, reach)
    # Opposite edges have opposite normals, so count each sample's places in its group's direction.
    ways = np.where(dot(lines.normals, lines.normals[first][group]) < 0, -1, 1)[:, None]
    moves = np.arange(play - reach, reach - play + 1)
    places = reach + (ways * moves)[..., None] + np.arange(-play, play + 1)  # (sample, move, stray)
    scores = ((np.abs(offsets) < FIT_PX) * support(np.zeros(1), sigmas))[
        samples[:, None, None], places
    ]
    votes = np.zeros((len(first), len(moves)))
    np.add.at(votes, group, scores.max(2))
    move = (votes / (1 + (moves / (reach + 1)) ** 2 / 2)).argmax(1)[group]
    place = places[samples, move, scores[samples, move].argmax(1)]
    return _moved(lines, offsets[samples, place] + place - reach, sigmas[samples, place])


def _moved(lines: Lines, offsets: Array, sigmas: Array) -> Lines:
    return replace(lines, pixels=lines.pixels + offsets[:, None] * lines.normals, sigmas=sigmas)
