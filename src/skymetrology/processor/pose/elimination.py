"""The compiled loops of `LineErrors.add`, which add outline samples to the normal equations.

`line_errors` gives each *side* of a facet two unknown offsets, upward and across, and each *line*
of sides a further one across. They are eliminated here at once, so they never become unknowns of
the adjustment. The loops take one object at a time, since its equations touch few unknowns.

A *span* is a stretch of consecutive samples of one object in one photo. The residual is treated as
one more column after the Jacobian's, so that a single product gives both JᵀWJ and JᵀWr.

An *object* is a heliostat or a trough module, and a *sample* is one point of a facet's side,
measured in one photo. A sample's row has six columns for its photo's pose, six for its object's,
those of the unknowns that all photos share, and the residual. An offset's *coupling* c is its
column in the normal equations. Eliminating an offset with the variance v takes v·c·cᵀ from them, so
√v·c is called the vector that it *absorbs*.
"""

from typing import NamedTuple

import numpy as np

from skymetrology.numeric import Array, compiled, compiled_inner

# A symmetric product is formed in strips of this many rows, each from the diagonal onward. That
# saves nearly half of its work.
STRIP = 96


class WeightedSamples(NamedTuple):
    """The linearised outline samples, and how their sides' offsets move them."""

    rows: Array  # (sample, column): from `Lines.linearised`
    weights: Array  # (sample,): per square pixel
    gain: Array  # (sample,): pixels per metre of offset across
    rise: Array  # (sample,): pixels per metre of offset upward
    side: Array  # (sample,): the side's number; those of one object are consecutive


class OffsetFactors(NamedTuple):
    """What the elimination needs of each side. `LineErrors._offset_factors` derives them."""

    line: Array  # (side,): the number of its line; those of one object are consecutive
    upward_sigma: Array  # (side,): metres, of the upward offset given all else
    upward_per_across: Array  # (side,): how much of an offset across the upward one can imitate
    across_sigma: Array  # (side,): metres, of the offset across once the upward one is eliminated
    line_factor: Array  # (side,): from its coupling across to its part in its line's vector


@compiled
def add_by_object(
    samples: WeightedSamples,
    spans: Array,
    factors: OffsetFactors,
    first_object_column: int,
    matrix: Array,
    gradient: Array,
) -> None:
    """Add the samples to the normal equations, less what the offsets of sides and lines absorb.

    ``spans`` (span, 4) hold object, photo, first sample and end, sorted by object and then photo.
    ``first_object_column`` is where the objects' unknowns begin in ``matrix`` and ``gradient``.
    """
    # Beyond its photo's six, a row has its object's six columns, the shared ones and the residual.
    common_count = samples.rows.shape[1] - 6
    first = 0
    for end in range(1, len(spans) + 1):
        number = spans[first, 0]
        if end < len(spans) and spans[end, 0] == number:
            continue
        of_object = spans[first:end]
        object_column = first_object_column + 6 * number
        columns = _object_columns(of_object, object_column, common_count, len(gradient))
        absorbed = _add_object(samples, of_object, factors, columns, (matrix, gradient))
        for start in range(0, len(columns), STRIP):
            strip = absorbed[start : start + STRIP] @ absorbed[start:].T
            _accumulate(strip, columns[start:], -1.0, matrix, gradient)
        first = end


@compiled
def _object_columns(
    spans: Array, object_column: int, common_count: int, unknown_count: int
) -> Array:
    """Return the adjustment's columns that one object's samples touch.

    They are six for the photo of each span, six for the object, the shared ones, and last the
    residual's, which is one past the unknowns.
    """
    photo_count = 6 * len(spans)  # the number of the photos' columns
    columns = np.empty(photo_count + common_count, np.int64)
    for k in range(6):
        for span in range(len(spans)):
            columns[6 * span + k] = 6 * spans[span, 1] + k
        columns[photo_count + k] = object_column + k
    for k in range(6, common_count):
        columns[photo_count + k] = unknown_count + 1 - common_count + k
    return columns


@compiled
def _add_object(
    samples: WeightedSamples,
    spans: Array,
    factors: OffsetFactors,
    columns: Array,
    equations: tuple[Array, Array],
) -> Array:
    """Add one object's samples to the matrix and the gradient, as if they had no offsets.

    Return vectors A (column, offset) such that the offsets absorb A·Aᵀ of what was added.
    """
    matrix, gradient = equations
    first_side, end_side = _side_range(samples.side, spans)
    side_offset_count = 2 * (end_side - first_side)
    line_count = factors.line[end_side - 1] + 1 - factors.line[first_side]
    couplings = np.zeros((len(columns), side_offset_count + line_count))

    row_length = samples.rows.shape[1]
    span_columns = columns[-row_length:].copy()
    for span in range(len(spans)):
        _, photo, start, end = spans[span]
        for k in range(6):
            span_columns[k] = 6 * photo + k
        weighted_rows = np.empty((end - start, row_length))
        span_couplings = np.zeros((side_offset_count, row_length))
        _weigh_span(samples, start, first_side, weighted_rows, span_couplings)
        _accumulate(weighted_rows.T @ samples.rows[start:end], span_columns, 1.0, matrix, gradient)
        for k in range(row_length):
            # The photo's columns are this span's alone. All spans share the others.
            place = 6 * span + k if k < 6 else len(columns) - row_length + k
            for offset in range(side_offset_count):
                couplings[place, offset] += span_couplings[offset, k]
    _couplings_to_absorbed(couplings, factors, first_side, end_side)
    return couplings


@compiled_inner
def _side_range(side: Array, spans: Array) -> tuple[int, int]:
    """Return the lowest side among these spans' samples, and one more than the highest."""
    lowest = side[spans[0, 2]]
    highest = lowest
    for span in range(len(spans)):
        for sample in range(spans[span, 2], spans[span, 3]):
            lowest = min(lowest, side[sample])
            highest = max(highest, side[sample])
    return lowest, highest + 1


@compiled_inner
def _weigh_span(
    samples: WeightedSamples, start: int, first_side: int, weighted_rows: Array, couplings: Array
) -> None:
    """Fill in one span's weighted rows, and sum them into its sides' ``couplings``.

    Each side has two rows there: Σ weight·rise·row for its upward offset, and then
    Σ weight·gain·row for its offset across.
    """
    for sample in range(start, start + len(weighted_rows)):
        row, weighted_row = samples.rows[sample], weighted_rows[sample - start]
        place = 2 * (samples.side[sample] - first_side)
        upward, across = couplings[place], couplings[place + 1]
        weight, rise, gain = samples.weights[sample], samples.rise[sample], samples.gain[sample]
        for k in range(len(row)):
            weighted = weight * row[k]
            weighted_row[k] = weighted
            upward[k] += rise * weighted
            across[k] += gain * weighted


@compiled_inner
def _couplings_to_absorbed(
    couplings: Array, factors: OffsetFactors, first_side: int, end_side: int
) -> None:
    """Turn the sides' couplings (column, offset) into the vectors that they absorb, in place.

    There are two vectors for each side, and after those one for each line.
    """
    # Adding a line's number to this gives the place of that line's vector.
    first_line_place = 2 * (end_side - first_side) - factors.line[first_side]
    for row in couplings:
        for side in range(first_side, end_side):
            place = 2 * (side - first_side)
            upward = row[place]
            across = row[place + 1] - factors.upward_per_across[side] * upward
            row[place] = factors.upward_sigma[side] * upward
            row[place + 1] = factors.across_sigma[side] * across
            row[first_line_place + factors.line[side]] += factors.line_factor[side] * across


@compiled_inner
def _accumulate(strip: Array, columns: Array, sign: float, matrix: Array, gradient: Array) -> None:
    """Add the leading rows of a symmetric matrix, and their mirror image, to the normal equations.

    ``columns`` says where each column of the ``strip`` belongs, and so each row too. The last
    column is the residual's, and goes to the gradient.
    """
    unknown_count = len(columns) - 1
    for i in range(min(len(strip), unknown_count)):
        gradient[columns[i]] += sign * strip[i, -1]
        for j in range(unknown_count):
            matrix[columns[i], columns[j]] += sign * strip[i, j]
    for j in range(len(strip), unknown_count):
        for i in range(len(strip)):
            matrix[columns[j], columns[i]] += sign * strip[i, j]
