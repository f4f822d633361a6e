"""Pairing a camera's times with a log's, whatever the camera's clock is off by.

The clock's offset is found by trying those that put some photo onto some entry, and scoring how
well all photos then meet entries. A wrong pairing gives a photo its neighbour's position, which
looks plausible. So where two pairings fit equally, none is made.
"""

import math

import numpy as np

from skymetrology.numeric import Array

# A photo and an entry this many seconds apart may belong together. Many cameras keep whole seconds.
SAME_MOMENT = 0.8
# They must also be nearer than this share of the log's interval, so that only one entry can fit.
MOST_OF_INTERVAL = 0.45
# The seconds by which the shutter's lag behind its trigger may vary.
LATENCY_JITTER = 0.1
# Every time zone is a multiple of this many seconds.
ZONE_STEP = 900.0
# Two offsets fit equally if their scores differ by less than this. One photo scores up to 1.
ALIKE = 0.3
# An offset may score this much lower and still be right, since a series' ends may be missing.
STRAYS = 2.5
# An offset is clearly the best if the residuals of all others scatter this many times as much.
SHARPER = 4.0
# A scatter means something only from this many pairs.
LEAST_RHYTHM = 6
# A scatter of fewer seconds than this is only rounding, and tells no offset from another.
FINEST_SCATTER = 0.002
# For whole-second times, offsets are tried this many seconds about the rough one, in these steps.
SEARCH_REACH = 3
SEARCH_STEP = 0.005


def match_times(photos: Array, log: Array, lenses: Array | None = None) -> Array | None:
    """Return the index of each photo's entry in the log, or −1 for a photo that has none.

    ``photos`` and ``log`` are times in seconds, and those of the log must be in rising order.
    ``lenses`` numbers the lens that took each photo, since one trigger may fire several. Photos may
    share an entry only if their lenses differ. The result is None if no offset between the two
    clocks fits, or if several do.
    """
    if not len(photos):
        return None
    lenses = np.zeros(len(photos), int) if lenses is None else lenses
    interval = float(np.median(np.diff(log))) if np.ptp(log) else np.inf
    tolerance = min(SAME_MOMENT, MOST_OF_INTERVAL * interval)
    fits = _scored_offsets(photos, log, tolerance)

    partners = np.full(len(photos), -1)
    has_whole_seconds = not (photos % 1).any()
    if has_whole_seconds and interval < 2 * SAME_MOMENT:
        _, best_offset = fits[0]
        for lens in np.unique(lenses):
            partners[lenses == lens] = _match_in_order(photos[lenses == lens], log, best_offset)
    else:
        offset = _clear_offset(fits, photos, log, tolerance)
        if offset is not None:
            nearest, residuals = _nearest_entries(photos + offset, log)
            partners = np.where(np.abs(residuals) < tolerance, nearest, -1)
            partners[_shares_entry(partners, lenses, len(log))] = -1
    is_half_matched = (partners >= 0).sum() >= min(len(photos), len(log)) / 2
    return partners if is_half_matched else None


def _shares_entry(partners: Array, lenses: Array, entry_count: int) -> Array:
    """Return for each photo whether another one of the same lens has the same partner."""
    lens_and_partner = lenses * (entry_count + 1) + partners + 1  # one number for each pair
    _, pair, counts = np.unique(lens_and_partner, return_inverse=True, return_counts=True)
    return np.asarray(counts[pair] > 1)


def _nearest_entries(times: Array, log: Array) -> tuple[Array, Array]:
    """Return the index of the entry nearest to each time, and the residual: entry minus time."""
    midpoints = (log[1:] + log[:-1]) / 2
    nearest = np.searchsorted(midpoints, times)
    return nearest, log[nearest] - times


def _scored_offsets(photos: Array, log: Array, tolerance: float) -> list[tuple[float, float]]:
    """Return the score and the seconds of each candidate for the clock's offset, the best first.

    A photo that meets an entry exactly scores 1, and one that misses by twice the tolerance 0.
    """
    # Each candidate puts one of up to three photos onto an entry. One alone might have no entry.
    anchors = np.sort(photos)[:: len(photos) // 3 + 1]
    candidates = np.unique(np.round(log - anchors[:, None], 1))
    fits = []
    for offset in candidates:
        # Refine it by the mean residual, the second time without photos beyond the log's ends.
        for reach in (2 * tolerance, tolerance):
            _, residuals = _nearest_entries(photos + offset, log)
            is_near = np.abs(residuals) < reach
            if is_near.any():
                offset += residuals[is_near].mean()
        _, residuals = _nearest_entries(photos + offset, log)
        scores = np.maximum(1 - (residuals / (2 * tolerance)) ** 2, 0)
        fits.append((float(scores.sum()), float(offset)))
    return sorted(fits, reverse=True)


def _clear_offset(
    fits: list[tuple[float, float]], photos: Array, log: Array, tolerance: float
) -> float | None:
    """Return the one offset among the ``fits`` that is clearly right, or None if none is.

    Evenly spaced photos fit almost as well when shifted by one entry. If the times have fractions
    of a second, their slight unevenness settles it. Otherwise a tie goes to an offset that is a
    time zone's, which means that the clock is right.
    """
    best_score, best = fits[0]
    lens_count = max(1, round(len(photos) / len(log)))  # each lens's photos add to the score

    def scatter(offset: float) -> float:
        """Return the standard deviation of the residuals of the photos that meet an entry."""
        _, residuals = _nearest_entries(photos + offset, log)
        residuals = residuals[np.abs(residuals) < tolerance]
        if len(residuals) < LEAST_RHYTHM:
            return np.inf
        return max(float(residuals.std()), FINEST_SCATTER)

    def rivals(offset: float, margin: float) -> list[float]:
        """Return the offsets that pair differently, and score within ``margin`` of the best."""
        least_score = best_score - margin * lens_count
        good_offsets = [other for score, other in fits if score > least_score]
        return [other for other in good_offsets if abs(other - offset) > 2 * tolerance]

    has_fractions = (photos % 1).any()
    if has_fractions:
        sharpest = min([best, *rivals(best, STRAYS)], key=scatter)
        others = [scatter(other) for other in rivals(sharpest, STRAYS)]
        if others and np.isfinite(others).all() and min(others) > SHARPER * scatter(sharpest):
            return sharpest
    tied = rivals(best, ALIKE)
    if not tied:
        return best
    for offset in (best, *tied):
        if abs(math.remainder(offset, ZONE_STEP)) < tolerance:
            return offset
    return None


def _match_in_order(seconds: Array, log: Array, rough_offset: float) -> Array:
    """Return each photo's entry or −1, for whole-second times and about one photo a second.

    The nearest entry is then often the wrong one. But photos keep their order, and each has its
    entry within the window of its second. For each offset that serves the most photos, the earliest
    and the latest possible pairing are made. A photo is matched only if all of those agree.
    """
    order = np.argsort(seconds, kind="stable")
    offsets = rough_offset + np.arange(-SEARCH_REACH, SEARCH_REACH, SEARCH_STEP)
    starts = seconds[order, None] + offsets  # (photo, offset)

    # The windows are widened by the shutter's jitter only if that serves more photos.
    jitter = 0.0
    earliest = _earliest_entries(starts, 1.0, log)
    widened = _earliest_entries(starts - LATENCY_JITTER, 1 + 2 * LATENCY_JITTER, log)
    if _matched_counts(widened).max() > _matched_counts(earliest).max():
        jitter = LATENCY_JITTER
        earliest = widened
    counts = _matched_counts(earliest)
    is_best = counts == counts.max()

    # The latest pairing is the earliest one with time running backward.
    ends = starts[:, is_best] + 1 + jitter
    from_last = _earliest_entries(-ends[::-1], 1 + 2 * jitter, -log[::-1])[::-1]
    latest = np.where(from_last >= 0, len(log) - 1 - from_last, -1)

    pairings = np.hstack([earliest[:, is_best], latest])
    all_agree = np.ptp(pairings, axis=1) == 0
    return np.where(all_agree, pairings[:, 0], -1)[np.argsort(order)]


def _matched_counts(partners: Array) -> Array:
    """Return for each offset how many photos have an entry in ``partners`` (photo, offset)."""
    return np.asarray((partners >= 0).sum(0))


def _earliest_entries(starts: Array, width: float, log: Array) -> Array:
    """Give each photo in turn the first entry in its window that is still free, or else −1.

    The windows begin at ``starts`` (photo, offset), which rise from photo to photo, and last
    ``width`` seconds. The result has the same shape.
    """
    partners = np.full(starts.shape, -1)
    last_taken = np.full(starts.shape[1], -1)
    padded_log = np.append(log, np.inf)  # so that the index after the last entry fits no window
    for photo, start in enumerate(starts):
        entry = np.maximum(last_taken + 1, np.searchsorted(log, start))
        partners[photo] = np.where(padded_log[entry] < start + width, entry, -1)
        last_taken = np.maximum(last_taken, partners[photo])
    return partners
