"""Hold the inputs that all steps of the soiling method share.

Each mirror is divided into a grid of cells. A strip is a part of a mirror that the crew has
cleaned, so that it shows the sky without dust.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Self

import numpy as np

from skymetrology.files.campaign import FlightCampaign
from skymetrology.files.readings.soiling import cleaned_cells
from skymetrology.files.readings.weather import Log
from skymetrology.files.sections.soiling import CleanedSection, SoilingSection
from skymetrology.numeric import Array
from skymetrology.optics.mie import Dust
from skymetrology.plant.grids import Grids
from skymetrology.plant.sightlines import Mirrors
from skymetrology.plant.site import Site
from skymetrology.processor.soiling.checks.strips import CLEANED_MARGIN
from skymetrology.processor.soiling.placed import PlacedFlight
from skymetrology.processor.soiling.readings import ObservedPhotos
from skymetrology.processor.soiling.views import Strips


@dataclass(frozen=True)
class Inputs:
    """A soiling campaign with its mirrors, their grids of cells, and its weather log."""

    campaign: FlightCampaign
    mirrors: Mirrors
    grids: Grids
    weather: Log

    @property
    def options(self) -> SoilingSection:
        """The campaign's [soiling] section."""
        return self.campaign.required_soiling

    @cached_property
    def site(self) -> Site:
        """The site's frame, which also gives the sun and the solar day."""
        return self.campaign.site.build()

    @property
    def photo_source(self) -> str:
        """What messages call the place that the photos' times and exposures come from."""
        log = self.campaign.photos.log if self.campaign.photos else None
        return log.name if log else "the photos' headers"

    @cached_property
    def strips(self) -> dict[int, Array]:
        """For the index of each mirror that has a cleaned strip, which cells (y, x) are clean."""
        return self._within_strips(CLEANED_MARGIN)

    @cached_property
    def cleaned(self) -> Strips:
        """The strips' cells, numbered through the whole field.

        A strip's border is only roughly known. So the cells that are surely clean lie a margin
        inside it, and those that the cloth may have touched reach a margin beyond it.
        """
        return Strips(
            clean=self._numbered(self.strips),
            touched=self._numbered(self._within_strips(-CLEANED_MARGIN)),
        )

    def _within_strips(self, margin: float) -> dict[int, Array]:
        """Return the cells that lie more than ``margin`` metres inside a strip, by mirror."""
        xy = self.grids.common.points[..., :2]
        return cleaned_cells(self.campaign, self.mirrors.parked, xy, margin)

    def _numbered(self, masks: dict[int, Array]) -> Array:
        """Return the numbers in the whole field of the cells that each mirror's mask marks."""
        cells = [index * self.grids.size + np.flatnonzero(mask) for index, mask in masks.items()]
        return np.concatenate([np.zeros(0, int), *cells])

    def with_strips(self, strips: Iterable[CleanedSection]) -> Self:
        """Return the inputs with these strips in place of those that the campaign lists."""
        options = self.options.model_copy(update={"cleaned": tuple(strips)})
        return replace(self, campaign=self.campaign.model_copy(update={"soiling": options}))

    def by_day(
        self, flight: PlacedFlight, dust: Dust, photos: Iterable[int]
    ) -> dict[date, ObservedPhotos]:
        """Load what was sampled from the photos with these numbers, and divide it into days."""
        chosen = list(photos)
        observations = list(flight.batch.observations(chosen))
        skies = [flight.skies[photo] for photo in chosen]
        return ObservedPhotos(observations, skies, self.mirrors, self.grids, dust).by_day(self.site)
