"""What all steps of the soiling method share."""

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
from skymetrology.processor.soiling.flown import Flown
from skymetrology.processor.soiling.readings import Flight
from skymetrology.processor.soiling.views import Strips


@dataclass(frozen=True)
class Job:
    campaign: FlightCampaign
    mirrors: Mirrors
    grids: Grids
    weather: Log

    @property
    def options(self) -> SoilingSection:
        return self.campaign.required_soiling

    @cached_property
    def site(self) -> Site:
        return self.campaign.site.build()

    @property
    def photo_source(self) -> str:
        """What messages call the place that the photos' times and exposures come from."""
        log = self.campaign.photos.log if self.campaign.photos else None
        return log.name if log else "the photos' headers"

    @cached_property
    def strips(self) -> dict[int, Array]:
        """For each mirror with a cleaned part, which of its cells are clean."""
        return cleaned_cells(
            self.campaign, self.mirrors.parked, self.grids.common.points[..., :2], CLEANED_MARGIN
        )

    @cached_property
    def cleaned(self) -> Strips:
        """The strips' cells, numbered through the whole field."""

        def cells_within(margin: float) -> Array:
            by_mirror = cleaned_cells(
                self.campaign, self.mirrors.parked, self.grids.common.points[..., :2], margin
            )
            cells = [
                index * self.grids.size + np.flatnonzero(is_inside)
                for index, is_inside in by_mirror.items()
            ]
            return np.concatenate([np.zeros(0, int), *cells])

        return Strips(clean=cells_within(CLEANED_MARGIN), touched=cells_within(-CLEANED_MARGIN))

    def with_strips(self, strips: Iterable[CleanedSection]) -> Self:
        options = self.options.model_copy(update={"cleaned": tuple(strips)})
        return replace(self, campaign=self.campaign.model_copy(update={"soiling": options}))

    def by_day(self, flown: Flown, dust: Dust, photos: Iterable[int]) -> dict[date, Flight]:
        """Load these photos' observations, and divide them into days."""
        chosen = list(photos)
        observations = list(flown.batch.observations(chosen))
        skies = [flown.skies[photo] for photo in chosen]
        return Flight(observations, skies, self.mirrors, self.grids, dust).by_day(self.site)
