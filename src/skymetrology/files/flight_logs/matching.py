"""Pairing a camera's times with a log's, whatever its clock is off by."""

import math

import numpy as np

from skymetrology.numeric import Array

SAME_MOMENT = 0.8  # seconds; many cameras keep whole seconds only
LATENCY_JITTER = 0.1  # seconds by which a shutter follows its trigger unevenly
ZONE_STEP = 900.0  # seconds; every time zone is a multiple
ALIKE = 0.3  # of one photo's score, within which two offsets fit equally
STRAYS = 2.5  # photos by which an offset may score lower and still be right, since the ends of a series may be missing
SHARPER = 4.0  # ratio of two offsets' scatters that tells them apart
LEAST_RHYTHM = 6  # pairs, for a scatter to mean something
FINEST_SCATTER = 0.002  # seconds


def match_times(photos: Array, log: Array, lenses: Array | None = None) -> Array | None:
    """Each photo's log entry, or −1. None if no offset, or more than one, fits.

    Photos may share an entry only if their numbers in ``lenses`` differ.
    """
    if not len(photos):
        return None
    lenses = np.zeros(len(photos), int) if lenses is None else lenses
    interval = float(np.median(np.diff(log))) if np.ptp(log) else np.inf
    tolerance = min(SAME_MOMENT, 0.45 * interval)
    fits = _offsets(photos, log, tolerance)
    partners = np.full(len(photos), -1)
    if interval < 2 * SAME_MOMENT and not (photos % 1).any():
        for lens in np.unique(lenses):
            partners[lenses == lens] = _in_order(photos[lenses == lens], log, fits[0][1])
    elif (offset := _clear_offset(fits, photos, log, tolerance)) is not None:
        nearest, misses = _paired(photos + offset, log)
        partners = np.where(np.abs(misses) < tolerance, nearest, -1)
        _, pair, count = np.unique(
            lenses * (len(log) + 1) + partners + 1, return_inverse=True, return_counts=True
        )
        partners[count[pair] > 1] = -1
    return partners if (partners >= 0).sum() >= min(len(photos), len(log)) / 2 else None


def _paired(times: Array, log: Array) -> tuple[Array, Array]:
    """The nearest entry to each, and how far it is."""
    nearest = np.searchsorted((log[1:] + log[:-1]) / 2, times)
    return nearest, log[nearest] - times


def _offsets(photos: Array, log: Array, tolerance: float) -> list[tuple[float, float]]:
    """Scores and offsets, the best first. A photo that meets its entry exactly scores 1."""
    fits = []
    for offset in np.unique(np.round(log - np.sort(photos)[:: len(photos) // 3 + 1, None], 1)):
        for reach in (
            2 * tolerance,
            tolerance,
        ):  # the second time without the photos beyond the log's ends
            misses = _paired(photos + offset, log)[1]
            offset += misses[np.abs(misses) < reach].mean() if (np.abs(misses) < reach).any() else 0
        misses = _paired(photos + offset, log)[1]
        fits.append(
            (float(np.maximum(1 - (misses / (2 * tolerance)) ** 2, 0).sum()), float(offset))
        )
    return sorted(fits, reverse=True)


def _clear_offset(
    fits: list[tuple[float, float]], photos: Array, log: Array, tolerance: float
) -> float | None:
    """Evenly spaced photos fit almost as well one step on. The unevenness that fractions of a second show settles
    that, or else a clock that is right but for its zone."""

    def scatter(offset: float) -> float:
        misses = _paired(photos + offset, log)[1]
        misses = misses[np.abs(misses) < tolerance]
        return max(float(misses.std()), FINEST_SCATTER) if len(misses) >= LEAST_RHYTHM else np.inf

    def rivals(offset: float, margin: float) -> list[float]:
        least = fits[0][0] - margin * max(1, round(len(photos) / len(log)))  # each lens scores
        return [
            other for score, other in fits if score > least and abs(other - offset) > 2 * tolerance
        ]

    best = fits[0][1]
    if (photos % 1).any():
        sharpest = min([best, *rivals(best, STRAYS)], key=scatter)
        others = [scatter(other) for other in rivals(sharpest, STRAYS)]
        if others and np.isfinite(others).all() and min(others) > SHARPER * scatter(sharpest):
            return sharpest
    if not (tied := rivals(best, ALIKE)):
        return best
    return next(
        (one for one in (best, *tied) if abs(math.remainder(one, ZONE_STEP)) < tolerance), None
    )


def _in_order(seconds: Array, log: Array, rough: float) -> Array:
    """For whole seconds at an interval of about one, where the nearest entry is often the wrong one.

    Photos keep their order, and each has an entry within its second. Of the offsets that serve the most photos, take
    the earliest and the latest pairing: a photo is matched only if all of them agree.
    """
    order, offsets = np.argsort(seconds, kind="stable"), rough + np.arange(-3, 3, 0.005)
    starts = seconds[order, None] + offsets
    exact, loose = (
        _earliest(starts - jitter, 1 + 2 * jitter, log) for jitter in (0.0, LATENCY_JITTER)
    )
    jitter, early = (
        (0.0, exact)
        if (exact >= 0).sum(0).max() >= (loose >= 0).sum(0).max()
        else (LATENCY_JITTER, loose)
    )
    best = (early >= 0).sum(0) == (early >= 0).sum(0).max()
    backward = _earliest(-(starts[::-1, best] + 1 + jitter), 1 + 2 * jitter, -log[::-1])[::-1]
    pairings = np.hstack([early[:, best], np.where(backward >= 0, len(log) - 1 - backward, -1)])
    return np.where(np.ptp(pairings, axis=1) == 0, pairings[:, 0], -1)[np.argsort(order)]


def _earliest(starts: Array, width: float, log: Array) -> Array:
    """For windows (photo, offset) in rising order, the first entry in each that no earlier one has taken, or −1."""
    partners, taken, padded = (
        np.full(starts.shape, -1),
        np.full(starts.shape[1], -1),
        np.append(log, np.inf),
    )
    for photo, start in enumerate(starts):
        entry = np.maximum(taken + 1, np.searchsorted(log, start))
        partners[photo] = np.where(padded[entry] < start + width, entry, -1)
        taken = np.maximum(taken, partners[photo])
    return partners
