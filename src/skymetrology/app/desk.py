"""What is being worked on: the draft, its mirrors, the flights and the running job.

Pages show it.
"""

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
from skymetrology.app.shelf import (
    COMPARISON,
    ENERGY,
    REHEARSAL,
    REHEARSAL_RESULT,
    Shelf,
    matching,
    zipped,
)
from skymetrology.errors import InputError
from skymetrology.files.campaign import FlightCampaign, input_files
from skymetrology.files.flights.logbook import Flight
from skymetrology.files.flights.records import PlanRecord
from skymetrology.files.layouts.airspace import read_terrain
from skymetrology.files.layouts.fence import MOST_FENCE_CORNERS, Area, Fence, fence_of
from skymetrology.files.layouts.heliostats import read_parked
from skymetrology.files.layouts.selection import selected
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.files.output import Output, to_json
from skymetrology.files.sections.common import ObstacleSection
from skymetrology.numeric import Array

PLANNING = "Planning"


class Desk:
    """An edit never stops a job, since each job has the campaign as it was when it started."""

    def __init__(self, path: Path, output: Path | None) -> None:
        self.job: Job | None = None
        self.version = 0  # rises whenever pages have something new to show
        self.edition = 0  # rises when the files are read again, and pages must start afresh
        self.is_planning = True  # or else evaluating; a page that is loaded again keeps its tab
        self.refusal: Refusal | None = None
        self.warnings: list[str] = []
        self.reviews: dict[str, steps.Reviewed] = {}  # by the plan's id
        self.derived: list[steps.Derived] = []
        self._open(path)
        self.output = output or self.draft.path.parent
        Output(self.output).check()
        self.shelf = Shelf(self.output, self.campaign)

    def _open(self, path: Path) -> None:
        """Read everything before changing anything, so that a file with an error leaves the desk as
        it was.
        """
        draft = Draft(path)
        campaign, flight = draft.campaign, draft.campaign.flight
        with api.reading(campaign):
            troughs = read_troughs(campaign) if campaign.trough else None
            field = troughs.field if troughs else read_parked(campaign)[0]
            chosen = np.isin(np.arange(len(field)), selected(campaign, field.ids))
            terrain = read_terrain(flight.terrain) if flight and flight.terrain else None
            fence = fence_of(campaign)
        self.draft = draft
        self.site = campaign.site.build()
        self.field = field
        self.collectors = troughs.collectors if troughs else None
        self.ids = np.array(field.ids)
        self.outlines = field.footprints
        self.chosen = chosen
        self.fence = fence
        self._terrain = terrain
        self._stamps = _stamps(campaign)

    @property
    def campaign(self) -> FlightCampaign:
        return self.draft.campaign

    @property
    def has_collectors(self) -> bool:
        """Whether the field has several collectors, and some of them several modules."""
        return self.collectors is not None and 1 < len(self.collectors) < len(self.ids)

    def reload(self) -> None:
        self._open(self.draft.path)
        self.shelf.read(self.campaign)
        self.edition += 1
        self._edited()

    def _edited(self) -> None:
        self.refusal, self.warnings = None, []
        self.shelf.hold_against(self.campaign)
        self.version += 1

    def set(self, changes: dict[str, Any]) -> None:
        self.draft.set(changes)
        self._edited()

    def lasso(self, corners: Array, how: str, whole_collectors: bool = False) -> None:
        """Measure ``only`` the mirrors whose middles lie in a loop, or ``add`` or ``remove`` them."""
        loop = shapely.make_valid(shapely.Polygon(corners))
        inside = shapely.contains_xy(loop, *self.outlines.mean(1).T)
        if whole_collectors and self.collectors:
            inside = np.isin(self.collectors.of_module, self.collectors.of_module[inside])
        choices = {"only": inside, "add": self.chosen | inside, "remove": self.chosen & ~inside}
        self.choose(choices[how])

    def choose(self, chosen: Array) -> None:
        if not chosen.any():
            raise InputError("That would leave no mirror to measure. Draw round their middles.")
        changes: dict[str, Any] = dict.fromkeys(
            ("flight.measure", "flight.measure_table", "flight.skip")
        )
        key, listed = (
            ("flight.measure", chosen) if chosen.mean() <= 0.5 else ("flight.skip", ~chosen)
        )
        self.set(changes | {key: self.ids[listed].tolist() or None})
        self.chosen = chosen

    def set_fence(self, corners: Array | None) -> None:
        """Replace the fence's boundary and keep its no-fly zones, or remove the whole fence."""
        if corners is None:
            self.draft.set({"flight.fence": None})
            self.fence = None
        elif not (3 <= len(corners) <= MOST_FENCE_CORNERS and shapely.Polygon(corners).is_valid):
            raise InputError(
                "A fence needs at least three corners, and sides that do not cross. Draw it again."
            )
        else:
            boundary = Area("boundary", is_kept_in=True, outline=shapely.Polygon(corners))
            self.fence = Fence((boundary, *(self.fence.no_fly_zones if self.fence else ())))
            content = {"type": "FeatureCollection", "features": self.fence.features(self.site)}
            self.draft.attach(
                "flight.fence", "fence.geojson", f"{to_json(content, compact=True)}\n".encode()
            )
        self._edited()

    def ground(self, place: Array, otherwise: float | None = None) -> float:
        """Return the terrain's height at a place.

        Without a terrain it is ``otherwise``, or the first home's.
        """
        if self._terrain:
            return float(self._terrain.height(place[None])[0])
        return self.campaign.required_flight.home_m[2] if otherwise is None else otherwise

    def set_home(self, index: int, place: Array | None, up: float | None = None) -> None:
        """Move a home, add one after the last, or remove one.

        Without ``up`` it stands on the ground.
        """
        homes = [list(home) for home in self.campaign.required_flight.homes]
        if place is None:
            del homes[index]
        else:
            earlier_up = homes[index][2] if index < len(homes) else None
            up = self.ground(place, earlier_up) if up is None else up
            homes[index : index + 1] = [[*place.round(1).tolist(), round(up, 2)]]
        self.set({"flight.home_m": homes[0], "flight.more_homes_m": homes[1:] or None})

    def set_obstacle(
        self,
        name: str,
        centre: Array,
        radius: float,
        height: float,
        replaced: ObstacleSection | None = None,
    ) -> None:
        """Add an obstacle, or change the ``replaced`` one. ``height`` is above the ground."""
        top = round(height + self.ground(centre), 2)
        keys = {
            "name": name,
            "centre_m": centre.round(2).tolist(),
            "radius_m": radius,
            "height_m": top,
        }
        self.draft.set_obstacle(keys, self._index_of(replaced) if replaced else None)
        self._edited()

    def remove_obstacle(self, obstacle: ObstacleSection) -> None:
        self.draft.remove_obstacle(self._index_of(obstacle))
        self._edited()

    def _index_of(self, obstacle: ObstacleSection) -> int:
        if obstacle not in self.campaign.obstacles:
            raise InputError(f"{obstacle.name} has been changed or removed on another page.")
        return self.campaign.obstacles.index(obstacle)

    def save(self) -> None:
        self._require_unchanged()
        self.draft.save(self.output / "backups")
        self._stamps = _stamps(self.campaign)
        self.shelf.hold_against(self.campaign)
        self.version += 1

    def _require_unchanged(self) -> None:
        if changed := [path for path, stamp in self._stamps.items() if _stamp(path) != stamp]:
            raise InputError(
                f"{changed[0]} was changed elsewhere, so the map is out of date. Press Reload."
            )

    def plan(self) -> None:
        if self.job and self.job.title == PLANNING:
            self.cancel()
        self._start(PLANNING, partial(steps.plan, self._work()))

    def rehearse(self) -> None:
        folders = self.output / REHEARSAL, self.output / REHEARSAL_RESULT
        self._start("Rehearsing", partial(steps.rehearse, self._work(), *folders))

    def review(self, start: datetime | None = None) -> None:
        """Check the photos.

        With a ``start``, also write the missions that take the poor ones again.
        """
        title = "Planning the retake" if start else "Checking"
        self._start(title, partial(steps.review, self._work(), self._flight_name(), start))

    def process(self) -> None:
        self._start("Processing", partial(steps.process, self._work(), self._flight_name()))

    def compare(self, other: Flight) -> None:
        """Compare the shown result with another flight's latest: the later one minus the earlier."""
        flight, result = self.shelf.selected, self.shelf.result
        assert flight and result
        sides = [(flight, result.folder), (other, other.results[0].folder)]
        sides.sort(key=lambda side: self.shelf.flights.index(side[0]))
        (earlier, earlier_folder), (later, later_folder) = sides
        title = f"{later.name} against {earlier.name}"
        folder = (later.folder or self.output) / COMPARISON
        self._start(
            "Comparing",
            partial(steps.compare, result.folder, later_folder, earlier_folder, title, folder),
        )

    def energy(self, weather: Path | None, sam_case: Path | None) -> None:
        """Work out what the shown result's faults cost over a typical year of this weather."""
        result = self.shelf.result
        assert result
        if self.campaign.trough and not weather:
            raise InputError(
                "Choose a typical year. Copy its TMY3, EPW or NSRDB file into the campaign's"
                " folder."
            )
        work = partial(
            steps.energy, result.folder, weather, sam_case, self.shelf.folder_for(ENERGY)
        )
        self._start("Working out the energy", work)

    def _flight_name(self) -> str | None:
        flight = self.shelf.selected
        return flight.name if flight and flight.plan else None

    def _work(self) -> steps.Work:
        """Save the campaign, and return it for a job."""
        self._require_idle()
        self.save()
        return steps.Work(self.draft.path, self.draft.text, self.output)

    def _require_idle(self) -> None:
        if self.job:
            raise InputError(f"{self.job.title} is still going on. Wait for it, or press Cancel.")

    def _start(self, title: str, work: Callable[[], Any]) -> None:
        self._require_idle()
        self.job, self.refusal, self.warnings = Job(title, work), None, []
        self.version += 1

    def cancel(self) -> None:
        if self.job:
            self.job.cancel()
        self.job = None
        self.version += 1

    def poll(self) -> None:
        """Take in the job's news, and read what it wrote once it is over."""
        job = self.job
        if not job:
            return
        job.poll()
        if not job.is_over:
            return
        self.job, self.refusal = None, job.error
        self.version += 1
        self.shelf.read(self.campaign)
        self.warnings = list(dict.fromkeys(job.warnings)) if job.error else []
        match job.outcome:
            case steps.Planned(plan_id):
                self.shelf.select_plan(plan_id)
            case steps.Reviewed(plan_id):
                self.reviews[plan_id] = job.outcome
                self.shelf.select_plan(plan_id)
                in_verdict = (
                    [check.message for check in self.shelf.retake.checks]
                    if self.shelf.retake
                    else []
                )
                self.warnings = [
                    text for text in dict.fromkeys(job.warnings) if text not in in_verdict
                ]
            case steps.Processed(folder):
                self.shelf.select_result(folder)
                self.derived, self.reviews = [], {}
            case steps.Derived():
                others = [one for one in self.derived if one.page != job.outcome.page]
                self.derived = [job.outcome, *others]

    @property
    def reviewed(self) -> steps.Reviewed | None:
        """What the last check of the selected flight's photos found."""
        flight = self.shelf.selected
        return self.reviews.get(flight.plan.id) if flight and flight.plan else None

    def missions(self, plan: PlanRecord, folder: Path, patterns: Iterable[str]) -> bytes:
        """Return a ZIP file of a plan's matching files, unless they or their surroundings have
        changed.
        """
        self._require_unchanged()
        if not self.shelf.is_safe(plan):
            raise InputError(
                "The site or its limits have changed since these missions were checked. Plan again."
            )
        names = matching(plan.files, patterns)
        if changed := sorted(set(names) - set(plan.intact_files(folder))):
            raise InputError(
                f"{folder / changed[0]} was changed or removed after it was checked. "
                "Move that folder away, and plan again."
            )
        return zipped(folder, names)


def _stamps(campaign: FlightCampaign) -> dict[Path, int | None]:
    return {path: _stamp(path) for path in input_files(campaign) if path.is_file()}


def _stamp(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.is_file() else None
