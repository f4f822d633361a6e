"""Checks of [[leds]] against the reflexes, and the search for a slip that explains a mismatch.

A slip is an ordinary mistake in writing the LEDs down, such as a wrong unit or sign. The reflexes
show only how the LEDs lie against each other. A slip that explains them also gives the offsets
from the lens, so the result can be put right.

[[leds]] is the section of the campaign file that gives each LED's colour and its offset from the
lens. A reflex is an LED's image in a mirror. The pattern is the offsets less their mean, as
measured from the reflexes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import permutations, product

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import listing
from skymetrology.files.sections.heliostat import LedSection
from skymetrology.numeric import Array, length
from skymetrology.processor.heliostat.led_pattern import LedPattern

# So many standard deviations contradict an offset. On any axis of six LEDs, chance reaches that
# once in a thousand flights.
CONTRADICTED = 4.0
# The bias of a reflex's centre, from colour subsampling and from the dark drone beside it. It
# never averages out.
CENTRE_BIAS_PX = 0.25
# A boom bends, and an LED's luminous face is uneven, by so many metres.
LEAST_BIAS = 0.005
# Factors on the bias: right, down and forward. A forward offset shows only off the optical axis,
# typically by a quarter of its size.
BIAS_BY_AXIS = (1.0, 1.0, 4.0)
# A colour with less than this share of the commonest colour's reflexes counts as absent. White
# cloud hides some of a colour's reflexes, but not so many.
LEAST_SHARE = 0.1
# It takes so many reflexes of the commonest colour for that share to mean anything.
LEAST_REFLEXES = 50
# Two explanations agree if they put each LED within so many metres.
SAME_PLACE = 0.005

_AXES = ("right", "down", "forward")
# The factor that puts a slip right, and the slip: of all offsets, and of a single coordinate.
_SCALES = {
    0.001: "the offsets are in millimetres",
    0.01: "the offsets are in centimetres",
    0.0254: "the offsets are in inches",
    0.3048: "the offsets are in feet",
    0.1: "the offsets are ten times too large",
    10.0: "the offsets are ten times too small",
    0.5: "the offsets are twice too large",
    2.0: "the offsets are half as large as they should be",
}
_TYPOS = {-1.0: "the wrong sign", 0.1: "a misplaced point", 10.0: "a misplaced point"}


@dataclass(frozen=True)
class LedVerdict:
    """The offsets with which to evaluate the flight, and what the user is told of them."""

    offsets: Array  # (led, 3): metres from the lens, in the camera's frame
    check: Check
    is_settled: bool  # false if the LEDs' common shift, and so every orientation, stays in doubt


@dataclass(frozen=True)
class _Slip:
    """One way in which the LEDs may have been written down wrongly."""

    cause: str
    offsets: Array  # (led, 3): the true ones, if this slip was made
    mistakes: int = 1  # 2 marks a slip that is assumed only if none with 1 fits


def examine_offsets(
    leds: Sequence[LedSection],
    pattern: LedPattern | None,
    pixel_size: float,
    is_kinked: bool = False,
) -> LedVerdict:
    """Compare the typed offsets with the pattern that the reflexes show, and correct them.

    ``pixel_size`` is the width in metres that a pixel covers on the mirrors. ``is_kinked`` says
    that the facets have gaps which the design lacks. Those distort the pattern by centimetres, so
    only a plain slip is believed then.
    """
    typed = np.array([led.offset_m for led in leds])
    colours = tuple(led.colour for led in leds)
    if pattern is None:
        return _unchecked(typed, colours, "which takes reflexes of two LEDs on the same facets")

    bias = max(CENTRE_BIAS_PX * pixel_size, LEAST_BIAS) * np.array(BIAS_BY_AXIS)
    limits = CONTRADICTED * np.hypot(pattern.sigmas, bias)

    def fits(offsets: Array) -> bool:
        return bool((np.abs(_misses(offsets, pattern)) <= limits).all())

    misses = np.abs(_misses(typed, pattern))
    worst = np.argmax(misses / limits)
    miss_mm = 1e3 * float(misses.flat[worst])
    limit_mm = 1e3 * float(limits.flat[worst])
    answer = partial(Check, "led-offsets", value=miss_mm, limit=limit_mm, unit="mm")
    if fits(typed):
        message = (
            "The reflexes show the LEDs in the order, and at the distances from each other, that"
            " [[leds]] gives."
        )
        return LedVerdict(typed, answer("passed", message, colours), is_settled=True)

    slip = _only_explanation([slip for slip in _slips(typed, colours) if fits(slip.offsets)])
    if is_kinked and not slip:
        return _unchecked(typed, colours, "since the facets are not those of the design")
    offsets = slip.offsets if slip else _anchored(typed, pattern, limits)
    changed = np.flatnonzero(length(offsets - typed) > SAME_PLACE)
    rounded = offsets.round(3) + 0.0  # adding zero turns −0.0 into 0.0
    places = "; ".join(f"{colours[led]} at {rounded[led].tolist()}" for led in changed)
    if slip:
        message = (
            f"The LEDs' reflexes contradict [[leds]]: {slip.cause}. This result uses"
            f" {places}. Correct offset_m, which counts metres right, down and forward of the lens,"
            " as seen from behind the camera."
        )
    else:
        message = (
            f"The LEDs' reflexes contradict [[leds]] offset_m by {miss_mm:.0f} mm. This result uses"
            f" {places}. The photos show only how the LEDs lie against each other, so all"
            " orientations may be off alike. Measure each LED again, in metres right, down and"
            " forward of the lens, as seen from behind the camera. If they are right, the reflexes"
            " may be overexposed."
        )
    check = answer("doubt", message, tuple(colours[led] for led in changed))
    return LedVerdict(offsets, check, is_settled=slip is not None)


def colour_checks(leds: Sequence[LedSection], sightings: Array) -> Iterator[Check]:
    """Doubt an LED's colour if the photos hardly show it.

    Every LED passes over the same glass, so all colours show about equally often. ``sightings``
    (led,) counts their reflexes.
    """
    if len(leds) < 2 or sightings.max() < LEAST_REFLEXES:
        return
    shares = sightings / sightings.max()
    answer = partial(Check, "led-colours", value=float(shares.min()), limit=LEAST_SHARE)
    absent = tuple(leds[led].colour for led in np.flatnonzero(shares < LEAST_SHARE).tolist())
    if not absent:
        yield answer("passed", "The photos show reflexes in every colour of [[leds]].")
        return
    message = (
        f"The photos show hardly any reflex in {listing(absent)}. Either that LED was off, or"
        " [[leds]] colour is not the colour that the camera sees. Look at a photo, and correct"
        " or remove that entry."
    )
    yield answer("doubt", message, absent)


def _unchecked(typed: Array, colours: tuple[str, ...], reason: str) -> LedVerdict:
    """Return the verdict that keeps the typed offsets, with a note that says why."""
    message = f"[[leds]] offset_m could not be checked, {reason}."
    return LedVerdict(typed, Check("led-offsets", "note", message, colours), is_settled=True)


def _misses(offsets: Array, pattern: LedPattern) -> Array:
    """Return how far (shown, 3) these offsets, less their mean, lie from the measured pattern."""
    shown = offsets[pattern.leds]
    return np.asarray(shown - shown.mean(0) - pattern.offsets)


def _slips(typed: Array, colours: Sequence[str]) -> Iterator[_Slip]:
    """Yield the ordinary mistakes in writing down the LEDs."""
    # The LEDs' places may be right, but given to the wrong colours.
    for order in permutations(range(len(typed))):
        moved = [colours[led] for led, source in enumerate(order) if led != source]
        if moved:
            yield _Slip(f"the colours {listing(moved)} are exchanged", typed[list(order)])
    yield from _axis_slips(typed)
    for factor, cause in _SCALES.items():
        yield _Slip(cause, factor * typed)
    for led, axis in np.argwhere(typed):
        for factor, typo in _TYPOS.items():
            offsets = typed.copy()
            offsets[led, axis] *= factor
            yield _Slip(f"the {colours[led]} LED's '{_AXES[axis]}' has {typo}", offsets)


def _axis_slips(typed: Array) -> Iterator[_Slip]:
    """Yield every way of exchanging and reversing the camera's axes, for all LEDs alike.

    For example, an offset that was typed as (right, up, forward) has the sign of 'down' reversed.
    """
    for axes, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        exchanged = [name for axis, name in enumerate(_AXES) if axes[axis] != axis]
        reversed_axes = [name for name, sign in zip(_AXES, signs, strict=True) if sign < 0]
        causes = [f"the sign of '{name}' is reversed" for name in reversed_axes]
        if exchanged:
            causes.insert(0, f"the axes {listing(exchanged)} are exchanged")
        if causes:
            # A reversed forward offset of all LEDs does not show in the reflexes, so it is assumed
            # only where nothing else fits.
            mistakes = 2 if "forward" in reversed_axes else 1
            yield _Slip(" and ".join(causes), typed[:, axes] * signs, mistakes)


def _only_explanation(fitting: Sequence[_Slip]) -> _Slip | None:
    """Return the simplest slip, unless another that is as simple would put the LEDs elsewhere."""
    if not fitting:
        return None
    fewest = min(slip.mistakes for slip in fitting)
    simplest, *rivals = [slip for slip in fitting if slip.mistakes == fewest]
    for rival in rivals:
        if length(rival.offsets - simplest.offsets).max() > SAME_PLACE:
            return None
    return simplest


def _anchored(typed: Array, pattern: LedPattern, limits: Array) -> Array:
    """Return the measured pattern, shifted so that it agrees with most of the typed offsets.

    A typed coordinate that lies within half its limit of the measured one is kept.
    """
    shown = typed[pattern.leds]
    measured = pattern.offsets + np.median(shown - pattern.offsets, axis=0)
    offsets = typed.copy()
    offsets[pattern.leds] = np.where(np.abs(measured - shown) > limits / 2, measured, shown)
    return offsets
