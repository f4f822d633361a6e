"""The cleaned strips, against the calibration photos. Near the sun dust shines, so clean glass is the darkest."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skymetrology.checks import Check
from skymetrology.files.readings.soiling import Spot, within_strip
from skymetrology.files.sections.soiling import CleanedSection
from skymetrology.numeric import Array
from skymetrology.plant.mirror import Grid

CLEANED_MARGIN = 0.1  # metres inside a cleaned strip's border
BAND_WIDTH = 0.5  # metres: the narrowest strip that the manual allows
CLEAN_QUANTILE = 0.75  # a part is as clean as this share of its cells; a stain or a mast's image is not held against it
LEAST_CELLS = 10
PLAIN_CONTRAST = (
    0.08  # of brightness, as a logarithm; a loss of about 0.05, and twice what the fit leaves
)
WASHED_CONTRAST = (
    0.12  # a whole strip that is this much darker than the dust around it is no accident
)
DIRTY_SPOTS = (
    0.9  # dust that leaves less cleanliness than this always shines more than a cleaned strip
)


@dataclass(frozen=True)
class Band:
    """A stretch across or along a mirror."""

    module: str
    key: str  # "x_m" or "y_m"
    middle: float
    brightness: float


@dataclass(frozen=True)
class StripWitness:
    """What the calibration photos show of the mirrors."""

    brightness: Mapping[str, Array]  # by id: (y, x) as a logarithm, NaN where not seen
    grid: Grid
    spots_cleanliness: float  # the reflectometer's median

    def examine(self, strip: CleanedSection, flight: str) -> tuple[Check, CleanedSection | None]:
        """Return the check of one listed strip, and the strip that was meant if the photos leave no doubt of it."""
        excess, limit = self._excess(strip)
        figures = (strip.module,), excess, limit
        listed = f"[soiling] cleaned lists {_in_words(strip)}"
        if self._looks_clean(strip):
            return (
                Check(
                    "cleaned-strip", "passed", f"{listed}, and {flight} shows it clean.", *figures
                ),
                None,
            )
        if np.isnan(excess):
            listed += f", which {flight} does not show"
        else:
            listed += f", but {flight} shows dust there"

        meant = [
            other for other in self._slips_of(strip) if self._looks_clean(other, by=PLAIN_CONTRAST)
        ]
        if len(meant) == 1:
            message = (
                f"{listed}. It shows {_in_words(meant[0])} clean, so that was used. Correct the"
                " campaign."
            )
            return Check("cleaned-strip", "doubt", message, *figures), meant[0]
        message = (
            f"{listed}. Check its module, x_m and y_m, and that it was cleaned just before the"
            " flight."
        )
        if band := self._cleanest_band:
            message += (
                f" The cleanest glass in view is on {band.module}, around {band.key} ="
                f" {band.middle:.1f}."
            )
        return Check("cleaned-strip", "doubt", message, *figures), None

    def _parts(self, strip: CleanedSection) -> tuple[float, float]:
        """Return the brightness of a strip, and that of the dust around it."""
        inside = within_strip(strip, self.grid.points[..., :2], CLEANED_MARGIN)
        own = self.brightness.get(strip.module, np.full(inside.shape, np.nan))
        around = _quantile(own[~within_strip(strip, self.grid.points[..., :2], 0.0)], 0.5)
        if np.isnan(around):  # the whole mirror is listed as cleaned
            others = [cells for name, cells in self.brightness.items() if name != strip.module]
            around = _quantile(np.array(others), 0.5)
        return _quantile(own[inside], CLEAN_QUANTILE), around

    def _excess(self, strip: CleanedSection) -> tuple[float, float]:
        """Return how much brighter a strip is than the cleanest band, and the limit: half way to the dust."""
        inside, around = self._parts(strip)
        cleanest = self._cleanest_band.brightness if self._cleanest_band else inside
        return inside - cleanest, float(np.fmax(PLAIN_CONTRAST, (around - cleanest) / 2))

    def _looks_clean(self, strip: CleanedSection, by: float | None = None) -> bool:
        """Return whether nothing is much cleaner than a strip, and the dust around is brighter, ``by`` that much."""
        inside, around = self._parts(strip)
        excess, limit = self._excess(strip)
        if by is not None:
            return excess <= limit and around - inside > by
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
        bands = []
        for name, cells in self.brightness.items():
            for key, places, lines in (("y_m", self.grid.y, cells), ("x_m", self.grid.x, cells.T)):
                for middle in np.arange(places[0], places[-1], BAND_WIDTH / 2):
                    band = lines[np.abs(places - middle) <= BAND_WIDTH / 2]
                    if band.size and np.isfinite(band).mean() > 0.5:
                        bands.append(
                            Band(name, key, float(middle), _quantile(band, CLEAN_QUANTILE))
                        )
        known = [band for band in bands if np.isfinite(band.brightness)]
        return min(known, key=lambda band: band.brightness, default=None)


def strip_witness(
    cells: Array, terms: Array, grid: Grid, ids: Sequence[str], spots: Sequence[Spot]
) -> StripWitness:
    """Lay the cells' brightness out on their mirrors. ``cells`` are numbered through the whole field."""
    mirror, place = np.divmod(cells, grid.facet.size)
    brightness = {}
    for index in np.unique(mirror):
        laid_out = np.full(grid.facet.shape, np.nan)
        laid_out.flat[place[mirror == index]] = terms[mirror == index]
        brightness[ids[index]] = laid_out
    return StripWitness(brightness, grid, float(np.median([spot.cleanliness for spot in spots])))


def _quantile(values: Array, share: float) -> float:
    known = values[np.isfinite(values)]
    return float(np.quantile(known, share)) if len(known) >= LEAST_CELLS else np.nan


def _in_words(strip: CleanedSection) -> str:
    whole = CleanedSection(module=strip.module)
    spans = {"x_m": (strip.x_m, whole.x_m), "y_m": (strip.y_m, whole.y_m)}
    limits = [
        f"{key} {span[0]:g} to {span[1]:g}"
        for key, (span, default) in spans.items()
        if span != default
    ]
    return f"{strip.module} at {' and '.join(limits)}" if limits else f"all of {strip.module}"
