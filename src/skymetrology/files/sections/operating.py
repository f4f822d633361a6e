"""The section that describes a rehearsal of troughs in operation."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from skymetrology.files.sections.base import AngleError, CampaignPath, Count, Id, Section, Share


class OperatingSection(Section):
    """The drives and the light of a simulated plant in operation.

    It needs [trough] tracking = true. See [rehearsals](rehearsal.md#troughs-in-operation).
    """

    offset_mrad: AngleError = 3.0
    """The error of each drive's zero position, as a standard deviation."""
    twist_mrad: AngleError = 1.0
    """How far a collector is twisted from its drive to its ends while it faces straight up, as a
    standard deviation."""
    unbalance_mrad: AngleError = 2.0
    """The further twist that unbalance causes, as a standard deviation. It grows with the cosine of
    the elevation."""
    drive_step_deg: Annotated[float, Field(ge=0, le=1)] = 0.1
    """The mean size of the steps in which the drives follow the sun. With 0 they turn smoothly."""
    log_interval_s: Annotated[float, Field(ge=0.5, le=600)] = 2.0
    """The time between the rows of the drive log."""
    log_resolution_deg: Annotated[float, Field(ge=1e-6, le=1)] = 0.01
    """The step to which the drive log rounds its angles."""
    tube_brightness: Annotated[float, Field(ge=0, le=100)] = 3.0
    """The brightness of a focused absorber tube's brightest side, in multiples of white paint, with
    the sun square to both. The default is an assumption."""
    bloom: Share = 0.1
    """The share of an overexposed pixel's excess light that spreads into the pixels around it."""
    cloud_photos: tuple[Count, Count] | None = None
    """The first and the last photo or frame that a passing cloud shades, by their numbers from
    1."""
    defocused: tuple[Id, ...] = ()
    """The names of collectors that are out of focus, trailing the sun by 5°."""
    stowed: tuple[Id, ...] = ()
    """The names of collectors that rest at an elevation of −20°."""
    corrections: CampaignPath | None = None
    """The collectors.csv of an earlier result. Its recommended corrections are applied to the
    drives, so that you can rehearse the flight that checks them."""
    plant_seed: Annotated[int, Field(ge=0, le=2**63 - 1)] | None = None
    """The seed from which the plant's faults are drawn. With it, every simulation flies over the
    same plant, and `--seed` changes only the flight."""

    @model_validator(mode="after")
    def _check_cloud_and_collectors(self) -> Self:
        if self.cloud_photos and self.cloud_photos[0] > self.cloud_photos[1]:
            raise ValueError("cloud_photos ends before it starts. Give the first number first")
        both = sorted(set(self.defocused) & set(self.stowed))
        if both:
            raise ValueError(f"{both[0]} is both defocused and stowed. Remove it from one list")
        return self
