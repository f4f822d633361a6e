"""Hold what the steps of one run of the flux method share: a panel's inputs, and its checks.

A *frame* is a picture from the fixed camera, and its *role* says what it shows, such as "scan" or
"defocus". The package's docstring explains the roles, and cites the published method.
"""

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

# Logs are averaged over this many seconds before and after a frame, as in the published method.
LOG_WINDOW = 10.0
# With less direct normal irradiance (DNI) than this, in W/m², the sun is behind a cloud.
LEAST_DNI = 100.0


@dataclass
class PanelContext:
    """The inputs from which one panel is processed, and what the steps have found wrong so far.

    Every step is handed this object, and adds to its last three fields.
    """

    campaign: FluxCampaign
    receiver: Receiver  # replaced if the frames show another number of tubes than is listed
    table: Path  # the frames table, which messages name
    frames: list[Frame]  # in time order
    reader: FrameReader  # gives a frame's light in counts per second, and +inf where saturated
    workers: int | None  # threads, or None for the default
    checks: list[Check] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)  # why a frame was left out, by its name
    overexposed: dict[str, float] = field(default_factory=dict)  # share of each group's scan

    def has_doubt(self, *codes: str) -> bool:
        """Return whether a check with one of these codes has found a fault.

        A later check that rests on the faulty input is then skipped, lest it blame a sound one.
        """
        return any(check.code in codes and not check.passed for check in self.checks)

    def required_frames(self, role: str) -> list[Frame]:
        """Return the frames of this role, and refuse a campaign that has none."""
        frames = with_role(self.frames, role)
        if not frames:
            raise InputError(
                f"{self.table}: there is no {role} frame. Add it, or name an earlier [flux]"
                " calibration."
            )
        return frames

    @cached_property
    def weather(self) -> Log:
        """The DNI log. It is read when first needed, since operation frames need none."""
        path = required(self.campaign, self.campaign.weather, "[weather]").file
        return read_weather(path, self.campaign.site.timezone, ["dni_w_m2"])

    def dni(self, frames: list[Frame]) -> Array:
        """Return the DNI (frame,) in W/m² at these frames, and refuse frames without sun."""
        dni = self.weather.at("dni_w_m2", [frame.time for frame in frames], LOG_WINDOW)
        if dni.min() < LEAST_DNI:
            raise InputError(
                f"{self.weather.path}: DNI is {dni.min():.0f} W/m² at"
                f" {frames[dni.argmin()].path.name}. Check the times, the two clocks and the unit."
            )
        return dni
