"""Deciding which edge in a photo belongs to each sample of an outline.

There are three ways. The further the outline may be from its expected place, the more samples must
agree on a move: each alone (`by_sample`), each line (`by_line`), or each mirror (`by_mirror`).

An *outline* is the straight borders of a mirror's facets, which run in two *directions*. A *sample*
is one point of it, and can move only along its *normal*, across the border. An *object* is one
heliostat or trough module.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skymetrology.numeric import Array, dot
from skymetrology.processor.pose.edges import EdgeScale, edge_candidates, measure_edges
from skymetrology.processor.pose.lines import Lines
from skymetrology.processor.pose.outline import Projected

# A sample within this many pixels of its line is an inlier of a single photo's fit.
FIT_PX = 1.0
# A sample gives half its support if its sigma, or its residual, is this many pixels.
SHARP_PX = 0.3

# A function (image, its scale, expected samples, reach in pixels) that returns them as measured.
Match = Callable[[Array, EdgeScale, Projected, int], Lines]


def support(residuals: Array, sigmas: Array) -> Array:
    """Return a soft inlier score from 0 to 1 for each sample: high for a sharp edge on its line.

    ``residuals`` and ``sigmas`` are in pixels.
    """
    return np.asarray(1 / (1 + (residuals**2 + sigmas**2) / SHARP_PX**2))


def sharpness(sigmas: Array) -> Array:
    """Return a score from 0 to 1 for how sharp each sample's edge is, wherever it lies."""
    return support(np.zeros(1), sigmas)


def by_sample(image: Array, scale: EdgeScale, expected: Projected, reach: int) -> Lines:
    """Move each sample to the strongest edge within ``reach`` pixels of it."""
    lines = expected.lines
    offsets, sigmas = measure_edges(
        image, scale, lines.pixels, lines.normals, gap_px=expected.gap_px, reach=reach
    )
    return _moved(lines, offsets, sigmas, scale)


def by_line(image: Array, scale: EdgeScale, expected: Projected, reach: int) -> Lines:
    """Move each line to where most of its samples find an edge, within ``reach`` pixels.

    The edge of a cloud may be stronger, but it is not straight.
    """
    return _by_vote(image, scale, expected, reach, parts=expected.lines.line, play=0)


def by_mirror(image: Array, scale: EdgeScale, expected: Projected, reach: int) -> Lines:
    """Move all of a mirror's lines of one direction together, within ``reach`` pixels.

    Shadows, the absorber and its image are straight too, but only the true place has an edge for
    every line at once.
    """
    return _by_vote(image, scale, expected, reach, parts=expected.lines.direction, play=1)


def _by_vote(
    image: Array, scale: EdgeScale, expected: Projected, reach: int, parts: Array, play: int
) -> Lines:
    """Let the samples of each part of each object vote on one move, in whole pixels.

    ``parts`` (sample,) numbers the parts within an object. Each sample then takes its sharpest edge
    within ``play`` pixels of the winning move.
    """
    lines = expected.lines
    samples = np.arange(len(lines))
    labels = lines.objects * (parts.max(initial=0) + 1) + parts
    _, first_of_group, group = np.unique(labels, return_index=True, return_inverse=True)
    offsets, sigmas = edge_candidates(
        image, scale, lines.pixels, lines.normals, gap_px=expected.gap_px, reach=reach
    )
    candidate_scores = np.where(np.abs(offsets) < FIT_PX, sharpness(sigmas), 0.0)

    # Opposite edges have opposite normals, so a move counts along the normal of the group's first.
    is_opposite = dot(lines.normals, lines.normals[first_of_group][group]) < 0
    moves = np.arange(play - reach, reach - play + 1)
    sample_moves = np.where(is_opposite[:, None], -moves, moves)
    # A stray is how far a sample's own edge lies from its group's move. The candidates run from
    # −reach to +reach, so the one at an offset of zero has the index `reach`.
    strays = np.arange(-play, play + 1)
    candidates = reach + sample_moves[..., None] + strays  # (sample, move, stray)
    scores = candidate_scores[samples[:, None, None], candidates]

    votes = np.zeros((len(first_of_group), len(moves)))
    np.add.at(votes, group, scores.max(axis=2))
    # Of two moves with about as many votes, take the shorter.
    votes /= 1 + (moves / (reach + 1)) ** 2 / 2
    move = votes.argmax(axis=1)[group]
    stray = scores[samples, move].argmax(axis=1)
    chosen = candidates[samples, move, stray]
    return _moved(lines, offsets[samples, chosen] + chosen - reach, sigmas[samples, chosen], scale)


def _moved(lines: Lines, offsets: Array, sigmas: Array, scale: EdgeScale) -> Lines:
    """Return the samples moved by ``offsets`` pixels along their normals, with these sigmas."""
    return replace(
        lines,
        pixels=lines.pixels + offsets[:, None] * lines.normals,
        sigmas=sigmas,
        bias_factors=np.full(len(lines), scale.bias_factor),
    )
