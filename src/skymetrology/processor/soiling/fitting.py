"""Adjust a day's calibration to the views of single mirrors in the measurement flight.

A mirror is divided into cells, and a view, or reading, is the brightness of one cell in one photo.
"Depth" is the dust's optical depth, and a block is a small square of cells. A strip is glass that
the crew has cleaned, and a spot is a place that the crew has measured with a reflectometer. Both
anchor the fit, since their depth is known. The "published" model of the scattering is that of DLR's
method, and the "refined" one is this project's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from skymetrology.numeric import Array
from skymetrology.processor.soiling.adjustment import Adjusted, adjust
from skymetrology.processor.soiling.model import SKY_ORDERS, Calibration, Model, counted_by
from skymetrology.processor.soiling.readings import ObservedPhotos, Readings
from skymetrology.processor.soiling.screening import is_foreign, is_shaded
from skymetrology.processor.soiling.unknowns import Unknowns
from skymetrology.processor.soiling.views import KIND_SIGMA, Anchor, Strips, Views, sky_covariance

# A freshly calibrated sky's brightness is uncertain by this share.
SKY_SIGMA = 0.01
# However old the calibration is, that uncertainty grows no further than this.
LARGEST_SKY_SIGMA = 0.2
# The first fit and the second take this many blocks of cells. A trough module has 800.
FITTED_BLOCKS = (200, 900)
# A mirror's shares `kept` and `rescattered` may differ this much from the calibration's. That is a
# third of what the calibration itself allows, since it has measured them on like dust. With more, a
# mirror of few views trades them against its depth.
KEPT_SIGMA = 0.05
RESCATTERED_SIGMA = 0.04
# The published model is too rough to learn from cells of unknown depth, so they count this little.
PUBLISHED_FREE_WEIGHT = 1e-6


@dataclass(frozen=True)
class DayModel:
    """The calibration of one day's photos, and what those photos show to have changed since."""

    calibration: Calibration
    # The sky's brightness over the calibration's, if a cleaned strip shows it.
    sky_scale: float | None
    # When that brightness was last seen: in the strip, or else by the calibration.
    sky_time: datetime
    # The photos' brightness over what their exposures say, where those are wrong beyond doubt.
    gain: float = 1.0
    # The spots that were read on this day, and that its calibration has borne out.
    spots: Sequence[Anchor] = ()
    # How the sky's shape had changed by `sky_time`, in the terms of `sky_basis`.
    sky_change: Array = field(default_factory=lambda: np.zeros(len(SKY_ORDERS)))
    sky_change_covariance: Array = field(default_factory=lambda: sky_covariance(SKY_SIGMA))


@dataclass(frozen=True)
class FittedViews:
    """The sunlit views of some mirrors, with the light and the kind of dust adjusted to them."""

    views: Views
    unknowns: Unknowns  # the sky's come first
    adjusted: Adjusted
    shaded: Array  # the cells that are seen only in a shadow
    foreign: Array  # the cells that no dust explains

    @property
    def model(self) -> Model:
        """The views' model, as it was adjusted."""
        return self.unknowns.applied(self.views.model, self.adjusted.values)


def fit_views(
    photos: ObservedPhotos, objects: Sequence[int], day: DayModel, strips: Strips, sky_prior: Array
) -> FittedViews | None:
    """Adjust a day's model to the views of these mirrors. Return None if no view counts.

    ``sky_prior`` is the covariance of the sky about the day's, in the terms of `sky_basis`.
    """
    calibration = day.calibration
    readings = photos.readings(objects)
    is_clean = np.isin(readings.cells, strips.clean)
    dusty = counted_by(readings[~is_clean], calibration.model)
    readings = Readings.joined(readings[is_clean], dusty)
    if not len(readings):
        return None
    model = Model.of(calibration, readings).scaled(sky=day.sky_scale or 1.0, sun=day.gain)
    views = Views(photos, readings, model)
    anchors = [*day.spots, Anchor.cleaned(strips.clean)]
    level_sigma = float(np.hypot(KIND_SIGMA, calibration.scale_uncertainty))
    unknowns = Unknowns.joined(
        [
            views.sky_unknowns(day.sky_change, sky_prior),
            views.kind_unknowns(dict.fromkeys(objects, level_sigma)),
            views.layer_unknowns(KEPT_SIGMA, RESCATTERED_SIGMA),
            views.gain_unknowns(),
        ]
    )
    free_weight = 1.0 if calibration.model == "refined" else PUBLISHED_FREE_WEIGHT

    # The first screening for shadows has only the priors to go by.
    adjusted = Adjusted(
        values=unknowns.mean,
        covariance=unknowns.covariance,
        depth=np.zeros(0),
        depth_sigma=np.zeros(0),
        noise=calibration.noise,
        patch_sigma=0.0,
    )
    # Shadows spoil the fit, and a poor fit hides shadows. So each is done twice.
    for blocks in FITTED_BLOCKS:
        corrected = unknowns.applied(model, adjusted.values)
        sky_level_variance = adjusted.covariance[0, 0]  # the first unknown is the sky's level
        sky_sigma = float(np.sqrt(SKY_SIGMA**2 + sky_level_variance))
        is_sunlit = ~is_shaded(views, corrected, adjusted.noise, sky_sigma, strips)
        is_used = is_sunlit & ~is_foreign(views, corrected, adjusted.noise)
        if not is_used.any():
            break
        chosen = np.flatnonzero(is_used)[views[is_used].is_fitted(anchors, blocks)]
        sample = views[chosen]
        adjusted = adjust(
            sample.model,
            unknowns[chosen],
            sample.sites(anchors, corrected[chosen], adjusted.noise),
            sample.patches,
            start=adjusted.values,
            free_weight=free_weight,
        )
    return FittedViews(
        views=views[is_used],
        unknowns=unknowns[is_used],
        adjusted=adjusted,
        shaded=np.setdiff1d(readings.cells, readings.cells[is_sunlit]),
        foreign=np.setdiff1d(readings.cells[is_sunlit], readings.cells[is_used]),
    )


def with_sky_of_strips(
    day: DayModel, photos: ObservedPhotos, objects: Sequence[int], strips: Strips
) -> DayModel:
    """Return the day with the sky that its photos show in the mirrors that have a cleaned strip."""
    fitted = fit_views(photos, objects, day, strips, sky_covariance(LARGEST_SKY_SIGMA))
    if fitted is None:
        return day
    of_sky = slice(len(SKY_ORDERS))
    return replace(
        day,
        sky_change=fitted.adjusted.values[of_sky],
        sky_change_covariance=fitted.adjusted.covariance[of_sky, of_sky],
    )
