"""Holding [[leds]] against the reflexes, and finding the slip that explains a contradiction."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import listing
from skymetrology.files.sections.heliostat import LedSection
from skymetrology.numeric import Array, length
from skymetrology.processor.heliostat.led_pattern import LedPattern

CONTRADICTED = 4.0  # standard deviations; chance reaches that on any of six LEDs' axes once in a thousand flights
CENTRE_BIAS_PX = 0.25  # of a reflex's centre, from colour subsampling and the dark drone beside it; it never averages
LEAST_BIAS = 0.005  # metres; a boom bends, and a luminous face is uneven, by so much
BIAS_BY_AXIS = (
    1.0,
    1.0,
    4.0,
)  # a forward offset shows only off the optical axis, typically by a quarter of its size
LEAST_SHARE = 0.1  # of the commonest colour's reflexes; white cloud hides some of a colour's, but not this many
LEAST_REFLEXES = 50  # of the commonest colour, for that share to mean anything
SAME_PLACE = 0.005  # metres within which two explanations put the LEDs alike
_AXES = ("right", "down", "forward")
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


@dataclass(frozen=True)
class LedVerdict:
    offsets: Array  # (led, 3): those to evaluate with
    check: Check
    is_settled: (
        bool  # False if the LEDs' common shift, and with it every orientation, stays in doubt
    )


def examine_offsets(
    leds: Sequence[LedSection],
    pattern: LedPattern | None,
    pixel_size: float,
    is_kinked: bool = False,
) -> LedVerdict:
    """Compare the typed offsets with the pattern that the reflexes show.

    ``pixel_size`` is the width in metres that a pixel covers on the mirrors. ``is_kinked`` says that the facets
    have gaps which the design lacks. Those distort the pattern by centimetres, so only a plain slip is believed then.
    """
    typed = np.array([led.offset_m for led in leds])
    colours = tuple(led.colour for led in leds)
    if pattern is None:
        message = (
            "[[leds]] offset_m could not be checked, which takes reflexes of two LEDs on the same"
            " facets."
        )
        return LedVerdict(typed, Check("led-offsets", "note", message, colours), is_settled=True)

    bias = max(CENTRE_BIAS_PX * pixel_size, LEAST_BIAS) * np.array(BIAS_BY_AXIS)
    limits = CONTRADICTED * np.hypot(pattern.sigmas, bias)

    def fits(offsets: Array) -> bool:
        return bool((np.abs(_misses(offsets, pattern)) <= limits).all())

    misses = np.abs(_misses(typed, pattern))
    worst = np.argmax(misses / limits)
    value = 1e3 * float(misses.flat[worst])
    limit = 1e3 * float(limits.flat[worst])
    if fits(typed):
        message = (
            "The reflexes show the LEDs in the order, and at the distances from each other, that"
            " [[leds]] gives."
        )
        return LedVerdict(
            typed,
            Check("led-offsets", "passed", message, colours, value, limit, "mm"),
            is_settled=True,
        )

    explanation = _only_explanation([slip for slip in _slips(typed, colours) if fits(slip.offsets)])
    if is_kinked and not explanation:
        message = (
            "[[leds]] offset_m could not be checked, since the facets are not those of the design."
        )
        return LedVerdict(typed, Check("led-offsets", "note", message, colours), is_settled=True)
    offsets = explanation.offsets if explanation else _anchored(typed, pattern, limits)
    changed = np.flatnonzero(length(offsets - typed) > SAME_PLACE)
    places = "; ".join(
        f"{colours[led]} at {(offsets[led].round(3) + 0.0).tolist()}" for led in changed
    )
    if explanation:
        message = (
            f"The LEDs' reflexes contradict [[leds]]: {explanation.cause}. This result uses"
            f" {places}. Correct offset_m, which counts metres right, down and forward of the lens,"
            " as seen from behind the camera."
        )
    else:
        message = (
            f"The LEDs' reflexes contradict [[leds]] offset_m by {value:.0f} mm. This result uses"
            f" {places}. The photos show only how the LEDs lie against each other, so all"
            " orientations may be off alike. Measure each LED again, in metres right, down and"
            " forward of the lens, as seen from behind the camera."
        )
    check = Check(
        "led-offsets", "doubt", message, tuple(colours[led] for led in changed), value, limit, "mm"
    )
    return LedVerdict(offsets, check, is_settled=explanation is not None)


def colour_checks(leds: Sequence[LedSection], sightings: Array) -> Iterator[Check]:
    """Every LED passes over the same glass, so all colours show about equally often. ``sightings`` counts them."""
    if len(leds) < 2 or sightings.max() < LEAST_REFLEXES:
        return
    shares = sightings / sightings.max()
    absent = tuple(
        led.colour for led, share in zip(leds, shares, strict=True) if share < LEAST_SHARE
    )
    figures = float(shares.min()), LEAST_SHARE
    if absent:
        message = (
            f"The photos show hardly any reflex in {listing(absent)}. Either that LED was off, or"
            " [[leds]] colour is not the colour that the camera sees. Look at a photo, and correct"
            " or remove that entry."
        )
        yield Check("led-colours", "doubt", message, absent, *figures)
    else:
        yield Check(
            "led-colours",
            "passed",
            "The photos show reflexes in every colour of [[leds]].",
            (),
            *figures,
        )


@dataclass(frozen=True)
class _Slip:
    cause: str
    offsets: Array  # (led, 3): the true ones, if this slip was made
    mistakes: int = 1  # how many separate ones it takes


def _misses(offsets: Array, pattern: LedPattern) -> Array:
    shown = offsets[pattern.leds]
    return np.asarray(shown - shown.mean(0) - pattern.offsets)


def _slips(typed: Array, colours: Sequence[str]) -> Iterator[_Slip]:
    """Yield the ordinary mistakes in writing down the LEDs."""
    for order in permutations(range(len(typed))):
        if moved := [colours[led] for led, source in enumerate(order) if led != source]:
            yield _Slip(f"the colours {listing(moved)} are exchanged", typed[list(order)])
    for axes, signs in product(permutations(range(3)), product((1, -1), repeat=3)):
        exchanged = [name for axis, name in enumerate(_AXES) if axes[axis] != axis]
        reversed_axes = [name for name, sign in zip(_AXES, signs, strict=True) if sign < 0]
        causes = [f"the sign of '{name}' is reversed" for name in reversed_axes]
        if exchanged:
            causes.insert(0, f"the axes {listing(exchanged)} are exchanged")
        if causes:
            # A reversed forward offset of all LEDs does not show, so it is assumed only where nothing else fits.
            mistakes = 2 if "forward" in reversed_axes else 1
            yield _Slip(" and ".join(causes), typed[:, axes] * signs, mistakes)
    for factor, cause in _SCALES.items():
        yield _Slip(cause, factor * typed)
    for led, axis in np.argwhere(typed):
        for factor, fault in (
            (-1.0, "the wrong sign"),
            (0.1, "a misplaced point"),
            (10.0, "a misplaced point"),
        ):
            offsets = typed.copy()
            offsets[led, axis] *= factor
            yield _Slip(f"the {colours[led]} LED's '{_AXES[axis]}' has {fault}", offsets)


def _only_explanation(fitting: Sequence[_Slip]) -> _Slip | None:
    """Return the simplest slip, unless another that is as simple would put the LEDs elsewhere."""
    fewest = min((slip.mistakes for slip in fitting), default=0)
    simplest = [slip for slip in fitting if slip.mistakes == fewest]
    if not simplest or any(
        length(slip.offsets - simplest[0].offsets).max() > SAME_PLACE for slip in simplest
    ):
        return None
    return simplest[0]


def _anchored(typed: Array, pattern: LedPattern, limits: Array) -> Array:
    """Place the measured pattern on the typed one where most LEDs agree, and keep the coordinates that fit there."""
    shown = typed[pattern.leds]
    measured = pattern.offsets + np.median(shown - pattern.offsets, axis=0)
    offsets = typed.copy()
    offsets[pattern.leds] = np.where(np.abs(measured - shown) > limits / 2, measured, shown)
    return offsets
