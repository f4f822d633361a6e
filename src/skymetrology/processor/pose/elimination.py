"""The inner loops of `LineErrors.add`. They work on one object at a time, whose equations touch few unknowns."""

import numpy as np

from skymetrology.numeric import Array, compiled, compiled_inner

STRIP = 96  # unknowns; a symmetric product in strips saves nearly half its work


@compiled
def add_by_object(
    samples: tuple[Array, Array, Array, Array, Array],
    spans: Array,
    line: Array,
    factors: tuple[Array, Array, Array, Array],
    first_object: int,
    matrix: Array,
    gradient: Array,
) -> None:
    """Add the samples to the normal equations, and take out what the offsets of their sides and lines absorb.

    An object's own columns are six for each of its spans, and then those that all its rows share. ``line`` and the
    ``factors`` are by side.
    """
    rows, side = samples[0], samples[4]
    common, first = rows.shape[1] - 6, 0
    for last in range(len(spans)):
        if last + 1 < len(spans) and spans[last + 1, 0] == spans[first, 0]:
            continue
        count, low, high = last + 1 - first, len(line), 0
        columns = np.empty(6 * count + common, np.int64)
        for a in range(common):  # the last is the residual's, one past the unknowns
            columns[6 * count + a] = (
                first_object + 6 * spans[first, 0] + a if a < 6 else len(gradient) + 1 - common + a
            )
        for run in range(first, last + 1):
            for n in range(spans[run, 2], spans[run, 3]):
                low, high = min(low, side[n]), max(high, side[n] + 1)
        couplings = np.zeros((len(columns), 2 * (high - low) + line[high - 1] + 1 - line[low]))
        own = columns[-rows.shape[1] :].copy()
        for run in range(count):
            _, photo, start, end = spans[first + run]
            for a in range(6):
                own[a] = columns[6 * run + a] = 6 * photo + a
            weighted, sums = (
                np.empty((end - start, len(own))),
                np.zeros((2 * (high - low), len(own))),
            )
            _weigh(samples, start, low, weighted, sums)
            _scatter(weighted.T @ rows[start:end], own, own, 1.0, matrix, gradient)
            for a in range(len(own)):
                for k in range(len(sums)):
                    couplings[a + 6 * (run if a < 6 else count - 1), k] += sums[k, a]
        _scale(couplings, line, factors, low, high)
        for a in range(0, len(columns), STRIP):
            product = couplings[a : a + STRIP] @ couplings[a:].T
            _scatter(product, columns[a : a + STRIP], columns[a:], -1.0, matrix, gradient)
        first = last + 1


@compiled_inner
def _weigh(samples: tuple[Array, ...], start: int, low: int, weighted: Array, sums: Array) -> None:
    """One run's weighted rows, and each side's sums of them: upward, and across."""
    rows, weights, gain, rise, side = samples
    for n in range(start, start + len(weighted)):
        row, out = rows[n], weighted[n - start]
        upward, across = sums[2 * (side[n] - low)], sums[2 * (side[n] - low) + 1]
        weight, by_rise, by_gain = weights[n], rise[n], gain[n]
        for a in range(len(row)):
            out[a] = value = weight * row[a]
            upward[a] += by_rise * value
            across[a] += by_gain * value


@compiled_inner
def _scale(couplings: Array, line: Array, factors: tuple[Array, ...], low: int, high: int) -> None:
    """From the sides' sums to the vectors whose squares are absorbed: two for each side, and then one for each line."""
    up, following, across, to_line = factors
    for row in couplings:
        for side in range(low, high):
            k = 2 * (side - low)
            rest = row[k + 1] - following[side] * row[k]
            row[k], row[k + 1] = up[side] * row[k], across[side] * rest
            row[2 * (high - low) + line[side] - line[low]] += to_line[side] * rest


@compiled_inner
def _scatter(
    strip: Array, rows: Array, columns: Array, sign: float, matrix: Array, gradient: Array
) -> None:
    """Add the leading rows of a symmetric matrix, and their mirror image. Its last column is the gradient's."""
    for a in range(min(len(rows), len(columns) - 1)):
        gradient[rows[a]] += sign * strip[a, -1]
        for b in range(len(columns) - 1):
            matrix[rows[a], columns[b]] += sign * strip[a, b]
    for b in range(len(rows), len(columns) - 1):
        for a in range(len(rows)):
            matrix[columns[b], rows[a]] += sign * strip[a, b]
