"""Hold the cleaned strips against the calibration photos.

A strip is a part of a mirror that the crew has cleaned, and whose place the campaign lists. It is
compared with the dust around it, and with bands, which are narrow stretches across or along a
mirror. The darkest band shows where the glass is really cleanest.

Near the sun dust shines, so clean glass is the darkest. Brightness is a natural logarithm here.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from skymetrology.checks import Check
from skymetrology.files.readings.soiling import Spot, within_strip
from skymetrology.files.sections.soiling import CleanedSection
from skymetrology.numeric import Array
from skymetrology.plant.mirror import Grid

# Glass counts as clean from this many metres inside a strip's border, which is placed by eye.
CLEANED_MARGIN = 0.1
# The cleanest glass is sought in bands of this many metres, the narrowest strip that is allowed.
BAND_WIDTH = 0.5
# A band counts if the photos show this share of it.
LEAST_SEEN = 0.5
# The brightness of a strip or band is this quantile of its cells', so that a stain or a mast's
# image does not count.
CLEAN_QUANTILE = 0.75
# Such a quantile needs this many cells.
LEAST_CELLS = 10
# Dust plainly differs from clean glass at this contrast. That is a loss of about 0.05, and twice
# what the fit of the brightness leaves.
PLAIN_CONTRAST = 0.08
# A whole strip that is this much darker than the dust around it is no accident.
WASHED_CONTRAST = 0.12
# If the reflectometer finds less cleanliness than this, the dust must outshine a cleaned strip.
DIRTY_SPOTS = 0.9


@dataclass(frozen=True)
class Band:
    """A stretch across or along a mirror."""

    module: str
    key: str  # the coordinate that places it: "x_m" or "y_m"
    middle: float  # in that coordinate
    brightness: float


@dataclass(frozen=True)
class BrightnessMaps:
    """How brightly each cell of some mirrors shines in the calibration photos."""

    brightness: Mapping[str, Array]  # by the mirror's id: (y, x), and NaN where it is not seen
    grid: Grid
    spots_cleanliness: float  # the median of the dusty places that the reflectometer measured

    @classmethod
    def of(
        cls, cells: Array, terms: Array, grid: Grid, ids: Sequence[str], spots: Sequence[Spot]
    ) -> Self:
        """Lay the brightness ``terms`` of some cells, numbered through the field, on their maps."""
        mirror, place = np.divmod(cells, grid.facet.size)
        brightness = {}
        for index in np.unique(mirror):
            laid_out = np.full(grid.facet.shape, np.nan)
            laid_out.flat[place[mirror == index]] = terms[mirror == index]
            brightness[ids[index]] = laid_out
        return cls(brightness, grid, float(np.median([spot.cleanliness for spot in spots])))

    def examine(self, strip: CleanedSection, flight: str) -> tuple[Check, CleanedSection | None]:
        """Check a listed strip. Also return the one that was meant, if the photos show it."""
        excess, limit = self._excess(strip)
        check = partial(Check, "cleaned-strip", subjects=(strip.module,), value=excess, limit=limit)
        listed = f"[soiling] cleaned lists {_in_words(strip)}"
        if self._may_be_clean(strip):
            return check("passed", f"{listed}, and {flight} shows it clean."), None
        if np.isnan(excess):
            listed += f", which {flight} does not show"
        else:
            listed += f", but {flight} shows dust there"

        meant = [other for other in self._slips_of(strip) if self._is_plainly_clean(other)]
        if len(meant) == 1:
            message = (
                f"{listed}. It shows {_in_words(meant[0])} clean, so that was used. Correct the"
                " campaign."
            )
            return check("doubt", message), meant[0]
        message = (
            f"{listed}. Check its module, x_m and y_m, and that it was cleaned just before the"
            " flight."
        )
        band = self._cleanest_band
        if band:
            message += (
                f" The cleanest glass in view is on {band.module}, around {band.key} ="
                f" {band.middle:.1f}."
            )
        return check("doubt", message), None

    def _parts(self, strip: CleanedSection) -> tuple[float, float]:
        """Return the brightness of a strip, and that of the dust around it."""
        xy = self.grid.points[..., :2]
        is_inside = within_strip(strip, xy, CLEANED_MARGIN)
        of_mirror = self.brightness.get(strip.module, np.full(is_inside.shape, np.nan))
        around = _quantile(of_mirror[~within_strip(strip, xy, 0.0)], 0.5)
        if np.isnan(around):  # the whole mirror is listed as cleaned
            others = [cells for name, cells in self.brightness.items() if name != strip.module]
            around = _quantile(np.array(others), 0.5)
        return _quantile(of_mirror[is_inside], CLEAN_QUANTILE), around

    def _excess(self, strip: CleanedSection) -> tuple[float, float]:
        """Return how much brighter a strip is than the cleanest band, and the limit for that.

        The limit lies half way from that band to the dust around the strip.
        """
        inside, around = self._parts(strip)
        cleanest = self._cleanest_band.brightness if self._cleanest_band else inside
        return inside - cleanest, float(np.fmax(PLAIN_CONTRAST, (around - cleanest) / 2))

    def _is_plainly_clean(self, strip: CleanedSection) -> bool:
        """Return whether nothing is much cleaner than a strip, and the dust around it shines."""
        inside, around = self._parts(strip)
        excess, limit = self._excess(strip)
        return excess <= limit and around - inside > PLAIN_CONTRAST

    def _may_be_clean(self, strip: CleanedSection) -> bool:
        """Return whether the photos do not contradict that a strip was cleaned."""
        inside, around = self._parts(strip)
        excess, limit = self._excess(strip)
        if around - inside > WASHED_CONTRAST:  # anything darker still is a shadow
            return True
        is_like_the_dust = self.spots_cleanliness < DIRTY_SPOTS and inside >= around
        return excess <= limit and not is_like_the_dust

    def _slips_of(self, strip: CleanedSection) -> Iterator[CleanedSection]:
        """Yield the strips that an ordinary mistake would have turned into this one."""
        for name in self.brightness:
            yield strip.model_copy(update={"module": name})
        yield strip.model_copy(update={"x_m": (-strip.x_m[1], -strip.x_m[0])})
        yield strip.model_copy(update={"y_m": (-strip.y_m[1], -strip.y_m[0])})
        yield strip.model_copy(update={"x_m": strip.y_m, "y_m": strip.x_m})

    @cached_property
    def _cleanest_band(self) -> Band | None:
        """The darkest band across or along any of the mirrors."""
        bands: list[Band] = []
        for name, cells in self.brightness.items():
            bands += _bands(name, "y_m", self.grid.y, cells)
            bands += _bands(name, "x_m", self.grid.x, cells.T)
        known = [band for band in bands if np.isfinite(band.brightness)]
        return min(known, key=lambda band: band.brightness, default=None)


def _bands(module: str, key: str, places: Array, lines: Array) -> Iterator[Band]:
    """Yield overlapping bands of a map, whose ``lines`` lie at these ``places`` in metres."""
    for middle in np.arange(places[0], places[-1], BAND_WIDTH / 2):
        cells = lines[np.abs(places - middle) <= BAND_WIDTH / 2]
        if cells.size and np.isfinite(cells).mean() > LEAST_SEEN:
            yield Band(module, key, float(middle), _quantile(cells, CLEAN_QUANTILE))


def _quantile(values: Array, share: float) -> float:
    """Return a quantile of the finite values, or NaN if they are too few."""
    known = values[np.isfinite(values)]
    return float(np.quantile(known, share)) if len(known) >= LEAST_CELLS else np.nan


def _in_words(strip: CleanedSection) -> str:
    """Return how a message names a strip."""
    whole = CleanedSection(module=strip.module)
    spans = {"x_m": (strip.x_m, whole.x_m), "y_m": (strip.y_m, whole.y_m)}
    limits = [
        f"{key} {span[0]:g} to {span[1]:g}"
        for key, (span, default) in spans.items()
        if span != default
    ]
    return f"{strip.module} at {' and '.join(limits)}" if limits else f"all of {strip.module}"
