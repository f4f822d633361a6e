"""What is being worked on: the draft, its mirrors, the running job and what the last ones gave. Pages show it."""

import fnmatch
import io
import zipfile
from collections.abc import Callable, Iterable
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from skymetrology import api
from skymetrology.app import steps
from skymetrology.app.draft import Draft
from skymetrology.app.jobs import Job, Refusal
from skymetrology.errors import InputError
from skymetrology.files.campaign import FlightCampaign, input_files
from skymetrology.files.layouts.airspace import read_terrain
from skymetrology.files.layouts.fence import MOST_FENCE_CORNERS, Area, Fence, fence_of
from skymetrology.files.layouts.heliostats import read_parked
from skymetrology.files.layouts.selection import selected
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.files.output import Output, to_json
from skymetrology.files.ownership.holdings import Holdings
from skymetrology.files.text import read_bytes
from skymetrology.numeric import Array

REPORTS = ("plan", "result", "rehearsal-result")  # folders of the output
MISSION_COMMANDS = {"plan": "plan", "retake": "inspect"}  # by the folder that they write


class Desk:
    def __init__(self, path: Path, output: Path | None) -> None:
        self.job: Job | None = None
        self.version = 0  # rises whenever pages have something new to show
        self._open(path)
        self.output = output or self.draft.path.parent
        Output(self.output).check()

    def _open(self, path: Path) -> None:
        draft = Draft(path)
        campaign, flight, site = draft.campaign, draft.campaign.flight, draft.campaign.site.build()
        with api.reading(campaign):
            field = read_troughs(campaign).field if campaign.trough else read_parked(campaign)[0]
            chosen = np.isin(np.arange(len(field.ids)), selected(campaign, field.ids))
            terrain = read_terrain(flight.terrain) if flight and flight.terrain else None
            fence = fence_of(campaign)
        self.draft, self.site, self.chosen, self._terrain = draft, site, chosen, terrain
        self.fence = fence
        self.ids, self.outlines, self._stamps = np.array(field.ids), field.footprints, _stamps(campaign)
        self.processed: steps.Processed | None = None
        self._edited()

    @property
    def campaign(self) -> FlightCampaign:
        return self.draft.campaign

    def reload(self) -> None:
        self._open(self.draft.path)

    def _edited(self) -> None:
        """Missions hold only for the campaign that they were made from."""
        self.planned: steps.Planned | None = None
        self.reviewed: steps.Reviewed | None = None
        self.refusal: Refusal | None = None
        self.warnings: list[str] = []
        self.cancel()

    def set(self, changes: dict[str, Any]) -> None:
        self.draft.set(changes)
        self._edited()

    def lasso(self, corners: Array, how: str) -> None:
        inside = shapely.contains_xy(shapely.make_valid(shapely.Polygon(corners)), *self.outlines.mean(1).T)
        self.choose({"only": inside, "add": self.chosen | inside, "remove": self.chosen & ~inside}[how])

    def choose(self, chosen: Array) -> None:
        if not chosen.any():
            raise InputError("That would leave no mirror to measure. Draw round their middles.")
        changes: dict[str, Any] = dict.fromkeys(("flight.measure", "flight.measure_table", "flight.skip"))
        key, listed = ("flight.measure", chosen) if chosen.mean() <= 0.5 else ("flight.skip", ~chosen)
        self.set(changes | {key: self.ids[listed].tolist() or None})
        self.chosen = chosen

    def set_fence(self, corners: Array | None) -> None:
        """Replace the fence's boundary and keep its no-fly zones, or remove the whole fence."""
        if corners is None:
            self.draft.set({"flight.fence": None})
            self.fence = None
        elif not (3 <= len(corners) <= MOST_FENCE_CORNERS and shapely.Polygon(corners).is_valid):
            raise InputError("A fence needs at least three corners, and sides that do not cross. Draw it again.")
        else:
            boundary = Area("boundary", is_kept_in=True, outline=shapely.Polygon(corners))
            self.fence = Fence((boundary, *(self.fence.no_fly_zones if self.fence else ())))
            content = {"type": "FeatureCollection", "features": self.fence.features(self.site)}
            self.draft.attach("flight.fence", "fence.geojson", f"{to_json(content, compact=True)}\n".encode())
        self._edited()

    def ground(self, place: Array, otherwise: float) -> float:
        return float(self._terrain.height(place[None])[0]) if self._terrain else otherwise

    def set_home(self, index: int, place: Array | None) -> None:
        """Move a home, add one after the last, or remove one."""
        homes = [list(home) for home in self.campaign.required_flight.homes]
        level = homes[index if index < len(homes) else 0][2]
        moved = [] if place is None else [[*place.round(1).tolist(), round(self.ground(place, level), 2)]]
        homes[index : index + 1] = moved
        self.set({"flight.home_m": homes[0], "flight.more_homes_m": homes[1:] or None})

    def add_obstacle(self, name: str, centre: Array, radius: float, height: float) -> None:
        """``height`` is above the ground."""
        top = round(height + self.ground(centre, self.campaign.required_flight.home_m[2]), 2)
        self.draft.add_obstacle(
            {"name": name, "centre_m": centre.round(1).tolist(), "radius_m": radius, "height_m": top}
        )
        self._edited()

    def remove_obstacle(self, index: int) -> None:
        self.draft.remove_obstacle(index)
        self._edited()

    def keep_orientations(self) -> None:
        """The plan's commands become the layout's angles, as processing needs them."""
        self.draft.attach("heliostat.layout", "flown.csv", read_bytes(self.output / "plan" / "orientations.csv"))
        self._edited()

    def save(self) -> None:
        self._require_unchanged()
        self.draft.save(self.output / "backups")
        self._stamps = _stamps(self.campaign)
        self.version += 1

    def _require_unchanged(self) -> None:
        if changed := [path for path, stamp in self._stamps.items() if _stamp(path) != stamp]:
            raise InputError(f"{changed[0]} was changed elsewhere, so the map is out of date. Press Reload.")

    def plan(self) -> None:
        self._start("Planning", partial(steps.plan, self.draft.path, self.output / "plan"))
        self.planned = self.reviewed = self.processed = None

    def rehearse(self) -> None:
        folders = self.output / "rehearsal", self.output / "rehearsal-result"
        self._start("Rehearsing", partial(steps.rehearse, self.draft.path, *folders))
        self.reviewed = self.processed = None

    def review(self, start: datetime | None = None) -> None:
        """With a ``start``, also write the missions that take the poor photos again."""
        folder = self.output / "retake" if start else None
        self._start("Checking", partial(steps.review, self.draft.path, folder, start))

    def process(self) -> None:
        self._start("Processing", partial(steps.process, self.draft.path, self.output / "result"))
        self.processed = None

    def _start(self, title: str, work: Callable[[], Any]) -> None:
        self.save()
        self.cancel()
        self.job, self.refusal, self.warnings = Job(title, work), None, []

    def cancel(self) -> None:
        if self.job:
            self.job.cancel()
        self.job = None
        self.version += 1

    def poll(self) -> None:
        if not (job := self.job):
            return
        job.poll()
        if job.is_over:
            has_verdict = isinstance(job.outcome, steps.Planned | steps.Processed)  # which holds the warnings too
            self.job, self.refusal, self.warnings = None, job.error, [] if has_verdict else job.warnings
            self.version += 1
            match job.outcome:
                case steps.Planned():
                    self.planned = job.outcome
                case steps.Reviewed():
                    self.reviewed = job.outcome
                case steps.Processed():
                    self.processed = job.outcome

    def mission_names(self, folder: str, patterns: Iterable[str]) -> list[str]:
        """Return the matching files of the last plan or retake. The user's own and changed files are not among them."""
        holdings = Holdings(self.output / folder, MISSION_COMMANDS[folder])
        matching = {name for pattern in patterns for name in fnmatch.filter(holdings.written, pattern)}
        return sorted(name for name in matching if holdings.is_own(name))

    def missions(self, folder: str, patterns: Iterable[str]) -> bytes:
        """A ZIP file. Missions of a campaign that has changed since are not handed out."""
        self._require_unchanged()
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
            for name in self.mission_names(folder, patterns):
                archive.write(self.output / folder / name, name)
        return content.getvalue()


def _stamps(campaign: FlightCampaign) -> dict[Path, int | None]:
    return {path: _stamp(path) for path in input_files(campaign) if path.is_file()}


def _stamp(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.is_file() else None
