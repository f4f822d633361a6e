"""The section that describes a rehearsal of troughs in operation."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from skymetrology.files.sections.base import AngleError, CampaignPath, Count, Id, Section, Share


class OperatingSection(Section):
    """The drives and the light of a [rehearsed plant in operation](rehearsal.md#troughs-in-operation).

    It needs [trough] tracking.
    """

    offset_mrad: AngleError = 3.0
    """Standard deviation of the error of each drive's zero."""
    twist_mrad: AngleError = 1.0
    """Standard deviation of the twist from the drive to a collector's ends, at the zenith."""
    unbalance_mrad: AngleError = 2.0
    """Standard deviation of the further twist that grows as the cosine of the elevation."""
    drive_step_deg: Annotated[float, Field(ge=0, le=1)] = 0.1
    """The mean step in which the drives follow the sun. With 0 they turn smoothly."""
    log_interval_s: Annotated[float, Field(ge=0.5, le=600)] = 2.0
    """Between the rows of the drive log."""
    log_resolution_deg: Annotated[float, Field(ge=1e-6, le=1)] = 0.01
    """To which the drive log rounds."""
    tube_brightness: Annotated[float, Field(ge=0, le=100)] = 3.0
    """Of a focused tube's brightest side, in multiples of white paint, with the sun square to both.
    The default is an assumption."""
    bloom: Share = 0.1
    """The share of the light above the sensor's white that spreads into the pixels around."""
    cloud_photos: tuple[Count, Count] | None = None
    """The numbers, from 1, of the first and the last photo or frame in a passing cloud's shade."""
    defocused: tuple[Id, ...] = ()
    """Collectors that trail the sun by 5°."""
    stowed: tuple[Id, ...] = ()
    """Collectors that rest at an elevation of −20°."""
    corrections: CampaignPath | None = None
    """The collectors.csv of an earlier result. Its recommended corrections are applied to the
    drives' zeros."""
    plant_seed: Annotated[int, Field(ge=0, le=2**63 - 1)] | None = None
    """Fly over the plant that this seed builds. `--seed` then draws only the flight."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.cloud_photos and self.cloud_photos[0] > self.cloud_photos[1]:
            raise ValueError("cloud_photos ends before it starts. Give the first number first")
        if both := sorted(set(self.defocused) & set(self.stowed)):
            raise ValueError(f"{both[0]} is both defocused and stowed. Remove it from one list")
        return self
