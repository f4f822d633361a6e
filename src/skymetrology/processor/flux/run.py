"""What the steps of the flux method share: the campaign's frames, and the checks on them."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from skymetrology.checks import Check
from skymetrology.errors import InputError
from skymetrology.files.campaign import FluxCampaign, required
from skymetrology.files.readings.flux_frames import Frame, FrameReader, with_role
from skymetrology.files.readings.weather import Log, read_weather
from skymetrology.numeric import Array
from skymetrology.plant.receiver import Receiver

LOG_WINDOW = 10.0  # seconds each way
LEAST_DNI = 100.0  # W/m²; with less, the sun is behind a cloud


@dataclass
class Run:
    """One run of the method. Its steps add to ``checks``, and give in ``skipped`` why a frame was left out."""

    campaign: FluxCampaign
    receiver: Receiver
    table: Path
    frames: list[Frame]
    reader: FrameReader
    workers: int | None
    checks: list[Check] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    overexposed: dict[str, float] = field(default_factory=dict)

    def doubts(self, *codes: str) -> bool:
        """Return whether one of these checks found a fault. A check that rests on it would then blame a sound input."""
        return any(check.code in codes and not check.passed for check in self.checks)

    def with_role(self, role: str) -> list[Frame]:
        if not (frames := with_role(self.frames, role)):
            raise InputError(
                f"{self.table}: there is no {role} frame. Add it, or name an earlier [flux]"
                " calibration."
            )
        return frames

    @cached_property
    def weather(self) -> Log:
        path = required(self.campaign, self.campaign.weather, "[weather]").file
        return read_weather(path, self.campaign.site.timezone, ["dni_w_m2"])

    def dni(self, frames: list[Frame]) -> Array:
        dni = self.weather.at("dni_w_m2", [frame.time for frame in frames], LOG_WINDOW)
        if dni.min() < LEAST_DNI:
            raise InputError(
                f"{self.weather.path}: DNI is {dni.min():.0f} W/m² at"
                f" {frames[dni.argmin()].path.name}. Check the times, the two clocks and the unit."
            )
        return dni
