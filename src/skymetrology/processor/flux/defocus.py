"""Split the light by day into its groups, and check the defocus frames that it is read from.

The first defocus frame has all groups on, and one group goes off after each frame. A group's light
is what the panel loses then. The checks use the *shading* across the round tubes, which shows where
light comes from: a group's light by day must be shaded like its scan by night.

A *group* is a set of heliostats whose light comes from about one direction. Its *scan* shows the
panel lit by a lamp from that place. A ``mask`` marks the samples that are fit to measure, and a
*drift* is a move of the panel in the picture. DNI is the sun's direct normal irradiance.

The *panel* is the row of absorber tubes, on a solar tower's receiver, whose flux is measured.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skymetrology.checks import Check
from skymetrology.errors import listing
from skymetrology.files.readings.flux_frames import Frame, usual_exposure
from skymetrology.numeric import Array, finite_mean, rms
from skymetrology.processor.flux.limits import LEAST_MISFIT, explains
from skymetrology.processor.flux.rectify import Panel
from skymetrology.processor.flux.run import PanelContext
from skymetrology.processor.flux.scans import Scan, profiles_at_common_drifts, read_scans
from skymetrology.processor.flux.shading import profiles, shading_misfit

# A group must give this share of all the light. Less is noise, and even one heliostat in 500 gives
# as much.
LEAST_STEP = 0.002
# A frame whose exposure differs from the others' is suspect already, so this small misfit is enough
# to examine it. Doubling the first frame's light changes a frontal group's shading by only 3 %.
ODD_EXPOSURE_MISFIT = 0.01
# One frame's exposure is tried from 1/WIDEST_FACTOR to WIDEST_FACTOR times the listed one, with
# TRIED_FACTORS values. That makes steps of 12 %.
WIDEST_FACTOR = 16
TRIED_FACTORS = 49


@dataclass(frozen=True)
class DefocusSeries:
    """The defocus frames in time order, with their light in counts per second.

    The light is held as samples (row, sample up, tube, sample across), or after `as_profiles` as
    profiles (row, tube, sample across).
    """

    frames: list[Frame]
    light: list[Array]  # of each frame
    background: Array  # the mean light with no group on
    dni: Array  # (frame,) W/m²

    def light_by_group(self) -> dict[str, Array]:
        """Return the light that each group adds, scaled to the first frame's DNI."""
        before = []
        for light, dni in zip(self.light, self.dni, strict=True):
            before.append((light - self.background) * float(self.dni[0] / dni))
        after = [*before[1:], np.zeros_like(self.background)]
        return {
            frame.group: with_group - without_group
            for frame, with_group, without_group in zip(self.frames, before, after, strict=True)
        }

    def with_exposure(self, number: int, exposure: float) -> Self:
        """Return the series as it would be if frame ``number`` had this exposure, in seconds."""
        frames = list(self.frames)
        light = list(self.light)
        light[number] = light[number] * (frames[number].exposure / exposure)
        frames[number] = replace(frames[number], exposure=exposure)
        return replace(self, frames=frames, light=light)

    def as_profiles(self, mask: Array) -> Self:
        """Return the series with its samples averaged along each cell, as `misfit` needs it."""
        light = [profiles(samples, mask) for samples in self.light]
        return replace(self, light=light, background=profiles(self.background, mask))

    def misfit(self, scans_by_drift: list[dict[str, Array]], groups: slice = slice(None)) -> float:
        """Return the relative RMS by which these groups' shading differs from their scans'.

        ``scans_by_drift`` holds the scans' profiles for each of several drifts of the camera. The
        drift that suits all groups best is used.
        """
        day_light = self.light_by_group()
        misfits_by_drift = []
        for scans in scans_by_drift:
            misfits = [shading_misfit(light, scans[name]) for name, light in day_light.items()]
            # The cap keeps one group, whose misfit may be infinite, from ruling the RMS.
            misfits_by_drift.append(np.minimum(misfits, 1))
        best_misfits = min(misfits_by_drift, key=rms)
        return rms(best_misfits[groups])


def examine_exposures(
    context: PanelContext, panel: Panel, series: DefocusSeries, scans: dict[str, Scan], mask: Array
) -> tuple[DefocusSeries, dict[str, Scan], Check]:
    """Check each defocus frame's exposure and DNI, and return the series, the scans and the check.

    A frame on the wrong scale leaves some of the other groups' light in the differences, and with
    it their shading. A frame with another exposure than most is tried with theirs. If that fits far
    better, the series is corrected, and the scans are aligned with it anew.
    """
    scans_by_drift = profiles_at_common_drifts(panel, scans, mask)
    listed = series.as_profiles(mask)
    usual = usual_exposure([*series.frames, *context.required_frames("defocus_background")])
    unconfirmed = []
    for number, frame in enumerate(series.frames):
        if usual is None or frame.exposure == usual:
            continue
        # The frame enters the light of the groups that go off just before and just after it.
        affected = slice(max(number - 1, 0), number + 1)
        affected_groups = list(scans)[affected]
        corrected = series.with_exposure(number, usual)
        corrected_light = corrected.light_by_group()
        realigned = scans | read_scans(context, panel, affected_groups, corrected_light, mask)
        realigned_by_drift = profiles_at_common_drifts(panel, realigned, mask)

        listed_misfit = listed.misfit(scans_by_drift, affected)
        corrected_misfit = corrected.as_profiles(mask).misfit(realigned_by_drift, affected)
        if explains(listed_misfit, corrected_misfit, ODD_EXPOSURE_MISFIT):
            message = (
                f"{context.table.name}: the defocus frame {frame.name} fits the scans only with the"
                f" exposure of the rest of its series, {usual:g} s, and not with"
                f" {frame.exposure:g} s. The former was used. Correct exposure_s."
            )
            check = Check(
                "defocus-levels",
                "doubt",
                message,
                (frame.name,),
                value=listed_misfit,
                limit=ODD_EXPOSURE_MISFIT,
            )
            return corrected, realigned, check
        if corrected_misfit < listed_misfit:
            unconfirmed.append(frame.name)
    return series, scans, _scale_check(context, listed, scans_by_drift, unconfirmed)


def _scale_check(
    context: PanelContext,
    listed: DefocusSeries,
    scans_by_drift: list[dict[str, Array]],
    unconfirmed: list[str],
) -> Check:
    """Check whether a steady DNI, or another exposure of one frame, fits the scans far better.

    ``unconfirmed`` names the frames whose odd exposure fits worse than the usual one, but not by
    enough to replace it.
    """
    code = "defocus-levels"
    table = context.table.name
    misfit = listed.misfit(scans_by_drift)

    under_steady_sun = replace(listed, dni=np.ones(len(listed.dni)))
    if explains(misfit, under_steady_sun.misfit(scans_by_drift)):
        weather = context.weather.path.name
        message = (
            f"{weather}: the DNI ranges from {listed.dni.min():.0f} to {listed.dni.max():.0f} W/m²"
            " over the defocus frames, but they show steady light. Check the weather's clock and"
            " time zone against the camera's."
        )
        return Check(code, "doubt", message, (weather,), value=misfit, limit=LEAST_MISFIT)

    if misfit > LEAST_MISFIT:
        frame, exposure, best_misfit = _best_exposure(listed, scans_by_drift)
        if explains(misfit, best_misfit):
            message = (
                f"{table}: the defocus frame {frame.name} fits the scans with an exposure of about"
                f" {exposure:.2g} s, and not with {frame.exposure:g} s. Check its exposure_s, and"
                " the DNI at its time."
            )
            return Check(code, "doubt", message, (frame.name,), value=misfit, limit=LEAST_MISFIT)
    if unconfirmed:
        message = (
            f"{table}: the defocus frame {listing(unconfirmed)} has another exposure_s than the"
            " rest of its series, which the scans do not confirm. Make sure of it, since the flux"
            " scales with it."
        )
        return Check(code, "note", message, tuple(unconfirmed), value=misfit, limit=LEAST_MISFIT)
    message = "No other exposure or DNI makes the defocus frames fit the scans clearly better."
    return Check(code, "passed", message, value=misfit)


def _best_exposure(
    series: DefocusSeries, scans_by_drift: list[dict[str, Array]]
) -> tuple[Frame, float, float]:
    """Return the frame whose changed exposure fits best, that exposure, and its misfit."""
    factors = np.geomspace(1 / WIDEST_FACTOR, WIDEST_FACTOR, TRIED_FACTORS)
    trials = []
    for number, frame in enumerate(series.frames):
        for exposure in frame.exposure * factors:
            misfit = series.with_exposure(number, exposure).misfit(scans_by_drift)
            trials.append((frame, exposure, misfit))
    return min(trials, key=lambda trial: trial[-1])


def order_check(context: PanelContext, series: DefocusSeries, mask: Array) -> Check:
    """Check that the panel grows darker with each group that goes off."""
    code = "defocus-order"
    losses = np.array([finite_mean(light[mask]) for light in series.light_by_group().values()])
    shares = losses / np.abs(losses).sum()
    weakest = int(np.nan_to_num(shares).argmin())
    if not shares[weakest] < LEAST_STEP:
        message = "The panel grows darker with each defocus frame."
        return Check(code, "passed", message, value=shares[weakest], limit=LEAST_STEP)

    last_background = context.required_frames("defocus_background")[-1]
    frame = series.frames[weakest]
    following = [*series.frames, last_background][weakest + 1]
    message = (
        f"{context.table.name}: the panel is no darker in {following.name} than in {frame.name},"
        f" although group {frame.group} went off between them. Check the time, role and exposure_s"
        " of both, and the DNI at those times."
    )
    subjects = (frame.name, following.name)
    return Check(code, "doubt", message, subjects, value=shares[weakest], limit=LEAST_STEP)
