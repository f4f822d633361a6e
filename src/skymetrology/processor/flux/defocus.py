"""The defocus series by day: each group's light is what the panel loses when that group goes off."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import listing
from skymetrology.files.readings.flux_frames import Frame, usual_exposure
from skymetrology.numeric import Array, finite_mean, rms
from skymetrology.processor.flux.limits import LEAST_MISFIT, explains
from skymetrology.processor.flux.rectify import Panel
from skymetrology.processor.flux.run import Run
from skymetrology.processor.flux.scans import Scan, read_scans, shadings_at_common_drifts
from skymetrology.processor.flux.shading import profiles, shading_misfit

LEAST_STEP = (
    0.002  # of the first frame's light; less is noise, and even one heliostat in 500 gives as much
)
ODD_EXPOSURE_MISFIT = (
    0.01  # the first frame's doubled light changes the shading of a frontal group by only 3 %
)
TRIED_FACTORS = 49  # for one frame's exposure, from a sixteenth to sixteen times in steps of 12 %


@dataclass(frozen=True)
class Series:
    """The frames in time order, with their resampled light and the DNI at each."""

    frames: list[Frame]
    steps: list[Array]
    background: Array
    dni: Array

    def greys(self) -> dict[str, Array]:
        """Return each group's light at the first frame's DNI."""
        concentrated = [
            (step - self.background) * float(self.dni[0] / dni)
            for step, dni in zip(self.steps, self.dni, strict=True)
        ]
        remaining = [*concentrated[1:], np.zeros_like(self.background)]
        return {
            frame.group: on - off
            for frame, on, off in zip(self.frames, concentrated, remaining, strict=True)
        }

    def with_exposure(self, number: int, exposure: float) -> Self:
        """Return the series as it is if one frame had this exposure."""
        frames, steps = list(self.frames), list(self.steps)
        steps[number] = steps[number] * (frames[number].exposure / exposure)
        frames[number] = replace(frames[number], exposure=exposure)
        return replace(self, frames=frames, steps=steps)

    def as_profiles(self, mask: Array) -> Self:
        steps = [profiles(step, mask) for step in self.steps]
        return replace(self, steps=steps, background=profiles(self.background, mask))

    def misfit(self, scans: list[dict[str, Array]], groups: slice = slice(None)) -> float:
        """Return how far some groups' shading by day is from that of their scans.

        The scans are taken at the drift that suits all groups best.
        """
        greys = self.greys()
        misfits = [
            [shading_misfit(grey, at_drift[name]) for name, grey in greys.items()]
            for at_drift in scans
        ]
        return rms(min(np.minimum(misfits, 1), key=rms)[groups])


def examine_exposures(
    run: Run, panel: Panel, series: Series, scans: dict[str, Scan], mask: Array
) -> tuple[Series, dict[str, Scan], Check]:
    """Check each frame's exposure and DNI. Return the series and its scans, mended where that is beyond doubt.

    A frame on the wrong scale leaves some of the other groups' light in the differences, and with it their shading.
    A frame with another exposure than most is tried with theirs.
    """
    table, shadings = run.table.name, shadings_at_common_drifts(panel, scans, mask)
    listed = series.as_profiles(mask)
    usual = usual_exposure([*series.frames, *run.with_role("defocus_background")])
    unconfirmed = []
    for number, frame in enumerate(series.frames):
        if usual is None or frame.exposure == usual:
            continue
        affected = slice(
            max(number - 1, 0), number + 1
        )  # the groups that go off before and after this frame
        mended = series.with_exposure(number, usual)
        realigned = scans | read_scans(run, panel, list(scans)[affected], mended.greys(), mask)
        as_listed = listed.misfit(shadings, affected)
        as_usual = mended.as_profiles(mask).misfit(
            shadings_at_common_drifts(panel, realigned, mask), affected
        )
        if explains(as_listed, as_usual, ODD_EXPOSURE_MISFIT):
            message = (
                f"{table}: the defocus frame {frame.name} fits the scans only with the exposure of"
                f" the rest of its series, {usual:g} s, and not with {frame.exposure:g} s. The"
                " former was used. Correct exposure_s."
            )
            check = Check(
                "defocus-levels", "doubt", message, (frame.name,), as_listed, ODD_EXPOSURE_MISFIT
            )
            return mended, realigned, check
        if as_usual < as_listed:
            unconfirmed.append(frame.name)
    return series, scans, _level_check(run, listed, shadings, unconfirmed)


def _level_check(
    run: Run, listed: Series, scans: list[dict[str, Array]], unconfirmed: list[str]
) -> Check:
    """Look for a steady DNI, or any exposure of one frame, with which the series' profiles fit the scans far better."""
    code, table, misfit = "defocus-levels", run.table.name, listed.misfit(scans)
    if explains(misfit, replace(listed, dni=np.ones(len(listed.dni))).misfit(scans)):
        weather = run.weather.path.name
        message = (
            f"{weather}: the DNI ranges from {listed.dni.min():.0f} to {listed.dni.max():.0f} W/m²"
            " over the defocus frames, but they show steady light. Check the weather's clock and"
            " time zone against the camera's."
        )
        return Check(code, "doubt", message, (weather,), misfit, LEAST_MISFIT)

    if misfit > LEAST_MISFIT:
        trials = {
            (number, exposure): listed.with_exposure(number, exposure).misfit(scans)
            for number, frame in enumerate(listed.frames)
            for exposure in frame.exposure * np.geomspace(1 / 16, 16, TRIED_FACTORS)
        }
        number, exposure = min(trials, key=trials.__getitem__)
        if explains(misfit, trials[number, exposure]):
            frame = listed.frames[number]
            message = (
                f"{table}: the defocus frame {frame.name} fits the scans with an exposure of about"
                f" {exposure:.2g} s, and not with {frame.exposure:g} s. Check its exposure_s, and"
                " the DNI at its time."
            )
            return Check(code, "doubt", message, (frame.name,), misfit, LEAST_MISFIT)
    if unconfirmed:
        message = (
            f"{table}: the defocus frame {listing(unconfirmed)} has another exposure_s than the"
            " rest of its series, which the scans do not confirm. Make sure of it, since the flux"
            " scales with it."
        )
        return Check(code, "note", message, tuple(unconfirmed), misfit, LEAST_MISFIT)
    message = "No other exposure or DNI makes the defocus frames fit the scans clearly better."
    return Check(code, "passed", message, value=misfit)


def order_check(run: Run, series: Series, mask: Array) -> Check:
    """Check that the panel grows darker with each group that goes off."""
    levels = np.array([finite_mean(grey[mask]) for grey in series.greys().values()])
    shares = levels / np.abs(levels).sum()
    weakest = int(np.nan_to_num(shares).argmin())
    if not shares[weakest] < LEAST_STEP:
        message = "The panel grows darker with each defocus frame."
        return Check("defocus-order", "passed", message, (), shares[weakest], LEAST_STEP)
    frame = series.frames[weakest]
    following = [*series.frames, run.with_role("defocus_background")[-1]][weakest + 1]
    message = (
        f"{run.table.name}: the panel is no darker in {following.name} than in {frame.name},"
        f" although group {frame.group} went off between them. Check the time, role and exposure_s"
        " of both, and the DNI at those times."
    )
    return Check(
        "defocus-order", "doubt", message, (frame.name, following.name), shares[weakest], LEAST_STEP
    )
