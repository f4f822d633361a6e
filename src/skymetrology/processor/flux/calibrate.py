"""The scan method, from a campaign's frames to reflectances, K and each group's flux."""

from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import cv2
import numpy as np
from pydantic import BaseModel

from skymetrology.errors import InputError, JobError, listing
from skymetrology.files.campaign import FluxCampaign, needed
from skymetrology.files.frames import Frame, FrameReader, Window, with_role
from skymetrology.files.tables import Column
from skymetrology.files.weather import Log, read_log, read_weather
from skymetrology.numeric import Array, finite_mean
from skymetrology.plant.ortho import ortho_image
from skymetrology.plant.receiver import Receiver
from skymetrology.processor.flux.artefacts import TUBE, cell_means, find_artefacts
from skymetrology.processor.flux.radiometers import Factor, calibration_factor, pairs_of
from skymetrology.processor.flux.rectify import Panel, following_tubes, gap_openings, outline_corners, rough_corners
from skymetrology.progress import in_parallel, track

LOG_WINDOW = 10.0  # seconds each way
UNLIT = 0.6  # of what the other scans lead one to expect
DARKEST_PAINT = 0.7  # of a panel's brighter cells
LEAST_ANSWER = 100.0  # W/m² over a radiometer's idle reading; a single heliostat gives more
GAP_VIEW = np.radians(8)  # from further aside, a tube that bends 3 mm in depth fakes over 0.4 mm of gap
Map = list[list[float | None]]


class Calibration(BaseModel, frozen=True):
    """Maps are (row, tube), from the bottom left. Null is not measured."""

    time: datetime
    evaluation: Literal["exact", "local"]
    size_px: tuple[int, int]
    corners_px: list[tuple[float, float]]
    borders_m: list[list[float]]
    artefacts: list[str]  # a digit for each sample; a string for each line of samples
    shading: dict[str, list[Map]]  # by group: (row, tube, sample across), over the cell's mean
    reflectance: dict[str, Map]  # by group
    flux: dict[str, Map]  # by group, W/m²; its shares serve later frames
    ambient: Map  # counts per second
    gaps_m: Map
    k: float  # W/m² per corrected count per second
    k_uncertainty: float  # relative
    k_by_radiometer: dict[str, float]


def stored(values: Array) -> list[Any]:
    return list(np.where(np.isfinite(values), values.astype(float).round(6), np.array(None)).tolist())


def _shading(grey: Array, mask: Array) -> Array:
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray((finite_mean(grey, 1) / cell_means(grey, mask)[..., None]).round(3))


def _readings(log: Log, name: str, frames: list[Frame]) -> Array:
    """The focus moves between frames, so a radiometer's log cannot be interpolated across a gap as the weather can."""
    values, seconds = log.at(name, [frame.time for frame in frames], LOG_WINDOW), log.seconds
    known = seconds[np.isfinite(log.columns[name])]
    if missed := [frame.path.name for frame in frames if np.abs(known - frame.time.timestamp()).min() > LOG_WINDOW]:
        raise InputError(
            f"{log.path}: no {name} within {LOG_WINDOW:g} s of {listing(missed)}. Log every few seconds, or take "
            "those frames out."
        )
    return values


@dataclass
class Scan:
    """One run of the method. Its steps note what went wrong in ``warnings`` and ``skipped``."""

    campaign: FluxCampaign
    receiver: Receiver
    table: Path
    frames: list[Frame]
    reader: FrameReader
    workers: int | None
    warnings: list[str] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    overexposed: dict[str, float] = field(default_factory=dict)

    def calibrate(self) -> Calibration:
        defocus, backgrounds = self._frames("defocus"), self._frames("defocus_background")
        groups = [frame.group for frame in defocus]
        self._check_groups(groups)
        weather = read_weather(needed(self.campaign, self.campaign.weather, "[weather]").file, self._zone, ["dni_w_m2"])
        dni = self._dni(weather, defocus)

        panel = self._find_panel(self.reader.read(backgrounds[0]))
        window = panel.window
        unlit = [self.reader.read(frame, window) for frame in backgrounds]
        panel = following_tubes(panel, unlit[0], self.reader.read(defocus[-1], window), window)
        gaps = self._true_gaps(gap_openings(panel, unlit[0], window))
        # Sunlight shifts the outline by its shadows, so the drift is taken between the ambient frames before and after.
        drifts = np.array([panel.drift_of(light, window) for light in unlit])

        def resampled(light: Array, frame: Frame) -> Array:
            x, y = (
                np.interp(frame.time.timestamp(), [one.time.timestamp() for one in backgrounds], axis)
                for axis in drifts.T
            )
            return panel.moved((x, y)).resample(light, window)

        background = np.mean(list(map(resampled, unlit, backgrounds)), axis=0)
        del unlit
        steps = [resampled(self.reader.read(frame, window), frame) for frame in defocus]
        scaled = [(step - background) * float(dni[0] / now) for step, now in zip(steps, dni, strict=True)]
        greys = dict(zip(groups, -np.diff([*scaled, np.zeros_like(background)], axis=0), strict=True))

        rough = find_artefacts(background, steps) == TUBE
        scans = self._scans(groups, panel, window, greys, rough)
        artefacts = find_artefacts(background, [*steps, *(scan for scan, _ in scans.values())])
        mask = artefacts == TUBE
        reflectance = self._reflectances(scans, mask)
        factor = self._factor(
            panel, window, weather, {name: scan for name, (scan, _) in scans.items()}, reflectance, mask
        )
        self.warnings += factor.warnings
        return Calibration(
            time=defocus[0].time,
            evaluation=self.campaign.flux.evaluation,
            size_px=(self.reader.camera.width_px, self.reader.camera.height_px),
            corners_px=panel.corners.tolist(),
            borders_m=panel.borders.round(6).tolist(),
            artefacts=["".join(map(str, line)) for line in artefacts.reshape(-1, artefacts[0, 0].size).tolist()],
            shading={name: stored(_shading(grey, mask)) for name, grey in greys.items()},
            reflectance={name: stored(values) for name, values in reflectance.items()},
            flux={name: stored(factor.value * cell_means(greys[name], mask) / reflectance[name]) for name in groups},
            ambient=stored(cell_means(background, mask)),
            gaps_m=stored(gaps),
            k=factor.value,
            k_uncertainty=factor.uncertainty,
            k_by_radiometer=factor.by_radiometer,
        )

    @property
    def _zone(self) -> str | None:
        return self.campaign.site.timezone

    def _frames(self, role: str) -> list[Frame]:
        if not (frames := with_role(self.frames, role)):
            raise InputError(f"{self.table}: there is no {role} frame. Add it, or name an earlier [flux] calibration.")
        return frames

    def _check_groups(self, groups: list[str]) -> None:
        if twice := {name for name in groups if groups.count(name) > 1}:
            raise InputError(f"{self.table}: group {listing(sorted(twice))} is defocused twice. Keep one series.")
        wanted = dict.fromkeys([*groups, *(frame.group for frame in self._frames("shift"))])
        if missing := [name for name in wanted if not with_role(self.frames, "scan", name)]:
            raise InputError(f"{self.table}: group {listing(missing)} has no scan. Scan it too.")
        if unused := sorted({frame.group for frame in with_role(self.frames, "scan")} - set(wanted)):
            self.warnings.append(
                f"Group {listing(unused)} is scanned but never defocused. If it was on, its light is taken for another "
                "group's; check the names and the defocus frames."
            )
        if idle := [name for name in wanted if name not in groups]:
            raise InputError(
                f"{self.table}: group {listing(idle)} is shifted but never defocused. Shift one of the measured groups."
            )
        if self.campaign.flux.evaluation == "exact" and (
            missing := [n for n in wanted if not with_role(self.frames, "shield", n)]
        ):
            raise InputError(
                f'{self.table}: group {listing(missing)} has no shield frame. Add it, or set evaluation = "local".'
            )

    def _dni(self, weather: Log, frames: list[Frame]) -> Array:
        dni = weather.at("dni_w_m2", [frame.time for frame in frames], LOG_WINDOW)
        if dni.min() < 100:
            raise InputError(
                f"{weather.path}: DNI is {dni.min():.0f} W/m² at {frames[dni.argmin()].path.name}. Check the "
                "times and the unit."
            )
        return dni

    def _find_panel(self, background: Array) -> Panel:
        given = needed(self.campaign, self.campaign.receiver, "[receiver]").corners_px
        corners = np.array(given) if given else rough_corners(background, self.receiver)
        for reach in (1.5, 0.6):
            corners = outline_corners(background, self.receiver, corners, reach)
        panel = Panel.straight(self.receiver, corners, self.campaign.flux.rows)
        if panel.cell_px[0] < 4 or panel.cell_px[1] < 1:
            raise JobError(
                f"A cell is only {panel.cell_px[0]:.1f} × {panel.cell_px[1]:.1f} px. Use a longer lens, or "
                "fewer [flux] rows."
            )
        return panel

    def _scans(
        self, groups: list[str], panel: Panel, window: Window, greys: dict[str, Array], mask: Array
    ) -> dict[str, tuple[Array, float]]:
        """Each group's evenly lit panel, aligned with its light by day, and its lamp's strength."""

        astray: set[str] = set()

        def scan(group: str) -> tuple[Array, float]:
            light = self.reader.brightest(with_role(self.frames, "scan", group), window, self.skipped)
            if light is None:
                raise InputError(f"{self.table}: no scan frame of group {group} can be read. Restore them.")
            stray = with_role(self.frames, "scan_background", group) or with_role(self.frames, "scan_background", "")
            light -= np.mean([self.reader.read(frame, window) for frame in stray], axis=0) if stray else 0
            drifted, agrees = panel.matched(light, window, greys[group], mask)
            if not agrees:
                astray.add(group)
            inside = cv2.fillConvexPoly(
                np.zeros(light.shape, np.uint8),
                (drifted.corners - (window[1].start, window[0].start)).astype(np.int32),
                (1,),
            )
            self.overexposed[group] = float(np.isinf(light[inside > 0]).mean())
            return drifted.resample(light, window), self._lamp(group, drifted)

        # Each thread holds a few whole frames, so there are none unless they are asked for.
        doing = "Streaming the scans"
        scans = list(
            in_parallel(scan, groups, doing, self.workers)
            if self.workers
            else track(map(scan, groups), doing, len(groups))
        )
        if astray:
            self.warnings.append(
                f"The scan of group {listing(sorted(astray))} does not match its light by day, so the flux may be far "
                "off. Check the groups' names, that the scan is whole, and that the camera did not move."
            )
        return dict(zip(groups, scans, strict=True))

    def _lamp(self, group: str, panel: Panel) -> float:
        options = self.campaign.flux
        if options.evaluation == "local":
            return 1.0
        patch, frame = (
            needed(self.campaign, options.shield_patch_m, "[flux] shield_patch_m"),
            with_role(self.frames, "shield", group)[0],
        )
        pixels = panel.pixels(np.linspace(*patch.x, 100), np.linspace(*patch.z, 100)[:, None])
        last = (self.reader.camera.width_px - 1, self.reader.camera.height_px - 1)
        (left, top), (right, bottom) = np.clip([pixels.min((0, 1)), pixels.max((0, 1))], 0, last).astype(int)
        light = self.reader.read(frame, (slice(top, bottom + 3), slice(left, right + 3)))
        values = ortho_image(light, pixels - (left, top))
        if not np.isfinite(values).all() or values.mean() * frame.exposure < 10:
            raise InputError(
                f"{frame.path}: the shield patch is saturated, dark or outside the frame. Check the exposure "
                "and shield_patch_m."
            )
        return float(values.mean()) / next((one.shield_factor for one in options.groups if one.name == group), 1.0)

    def _reflectances(self, scans: dict[str, tuple[Array, float]], mask: Array) -> dict[str, Array]:
        means = np.array([cell_means(scan, mask) / lamp for scan, lamp in scans.values()])
        if not np.isfinite(means).any((1, 2)).all():
            raise JobError(f"{self.table}: the whole panel is saturated in a scan or a defocus frame. Expose shorter.")
        relative = means / np.nanquantile(means, 0.9, axis=(1, 2), keepdims=True)
        expected = np.clip(np.fmax.reduce(relative), DARKEST_PAINT, 1)
        z = self.receiver.z(means.shape[1])
        for name, values, unlit in zip(scans, means, relative < UNLIT * expected, strict=True):
            if unlit.any():
                unlit = cv2.dilate(unlit.astype(np.uint8), np.ones((7, 5), np.uint8)) > 0  # with the spot's soft edge
                rows = np.flatnonzero(unlit.any(1))
                self.warnings.append(
                    f"The scan of group {name} left {unlit.sum()} cells dark, between z = {z[rows[0]]:.2f} "
                    f"and {z[rows[-1]]:.2f} m. "
                    "They are not measured; scan that part again."
                )
                values[unlit] = np.nan
        if len(blind := np.flatnonzero((mask.mean((1, 3)) < 0.08).sum(0) > 2) + 1):
            self.warnings.append(
                f"Tube {listing(blind)} is saturated or covered by artefacts in part, and not measured there. "
                "Expose shorter."
            )
        local = self.campaign.flux.evaluation == "local"
        return dict(zip(scans, means / finite_mean(means, (1, 2) if local else None)[..., None, None], strict=True))

    def _factor(
        self,
        panel: Panel,
        window: Window,
        weather: Log,
        scans: dict[str, Array],
        reflectance: dict[str, Array],
        mask: Array,
    ) -> Factor:
        options, frames, idle = self.campaign.flux, self._frames("shift"), self._frames("shift_background")
        radiometers = needed(self.campaign, options.radiometers, "[flux] radiometers")
        columns = [Column(f"{one.name}_w_m2", required=False) for one in radiometers]
        log = read_log(needed(self.campaign, options.radiometer_log, "[flux] radiometer_log"), columns, self._zone)
        if len({frame.group for frame in frames}) > 1:
            raise InputError(f"{self.table}: the shift frames are of several groups. Keep those of one.")
        group, dni = frames[0].group, self._dni(weather, frames)
        ambient, greys = np.mean([self.reader.read(frame, window) for frame in idle], axis=0), []
        drifted = panel.moved(panel.drift_of(ambient, window))
        for frame, now in zip(frames, dni, strict=True):
            with np.errstate(invalid="ignore"):
                light = self.reader.read(frame, window) - ambient
            aligned, _ = drifted.matched(light, window, scans[group], mask)
            greys.append(cell_means(aligned.resample(light, window), mask) / reflectance[group] / now)
        pairs, left_out, shifts = {}, [], np.array([frame.shift for frame in frames])
        for one, column in zip(radiometers, columns, strict=True):
            if np.isnan(log.columns[column.name]).all():
                left_out.append(f"Radiometer {one.name} was left out: its column is empty.")
                continue
            flux = _readings(log, column.name, frames) - _readings(log, column.name, idle).mean()
            if flux.max() < LEAST_ANSWER:
                left_out.append(
                    f"Radiometer {one.name} was left out: it rises by only {flux.max():z.0f} W/m² in the light. "
                    "Check its wiring and its unit."
                )
                continue
            pairs[one.name] = pairs_of(one, flux / dni, shifts, greys, self.receiver.x, self.receiver.z(options.rows))
        return calibration_factor(pairs, left_out)

    def _true_gaps(self, openings: Array) -> Array:
        """From the side, round tubes hide part of the gap between them."""
        if not (position := self.reader.camera.position_m):
            return openings
        if abs(aside := np.arctan2(position[0], position[1])) > GAP_VIEW:
            self.warnings.append(
                f"Gap widths are not measured: the camera stands {np.degrees(abs(aside)):.0f}° to the side, where a "
                "tube's bend in depth looks like a gap. The flux is not affected."
            )
            return np.asarray(openings * np.nan)
        return np.asarray(openings + 2 * self.receiver.radius * (1 / np.cos(aside) - 1))
