"""The state behind the map: the edited campaign, its mirrors, its flights and the running job.

All open pages share one workspace. They call its methods, and redraw when its `version` changes. A
method that refuses raises `InputError`, with a message for the page. Places are east and north in
metres in the site frame.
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
from skymetrology.app.archive import (
    COMPARISON,
    ENERGY,
    REHEARSAL,
    REHEARSAL_RESULT,
    Archive,
    matching,
    zipped,
)
from skymetrology.app.draft import Draft
from skymetrology.app.jobs import Job, Refusal
from skymetrology.errors import InputError
from skymetrology.files.campaign import FlightCampaign, input_files
from skymetrology.files.flights.logbook import Flight
from skymetrology.files.flights.records import PlanRecord
from skymetrology.files.layouts.fence import MOST_FENCE_CORNERS, Area, Fence, fence_of
from skymetrology.files.layouts.heliostats import read_parked
from skymetrology.files.layouts.selection import selected
from skymetrology.files.layouts.terrain import read_terrain
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.files.output import Output, to_json
from skymetrology.files.sections.common import ObstacleSection
from skymetrology.numeric import Array

# The title of the planning job.
PLANNING = "Planning"


class Workspace:
    """One campaign as it is being worked on.

    An edit never stops a job, since each job has the campaign as it was when the job started.
    """

    def __init__(self, path: Path, output: Path | None) -> None:
        self.job: Job | None = None
        self.version = 0  # rises whenever pages have something new to show
        self.edition = 0  # rises when the files are read again, and pages must start afresh
        self.is_planning = True  # or else evaluating; a page that is loaded again keeps its tab
        self.refusal: Refusal | None = None  # why the last job was not done
        self.warnings: list[str] = []
        self.reviews: dict[str, steps.Reviewed] = {}  # by the plan's id
        self.derived: list[steps.Derived] = []  # comparisons and energy reports, the latest first
        self._open(path)
        self.output = output or self.draft.path.parent
        Output(self.output).check()
        self.archive = Archive(self.output, self.campaign)

    def _open(self, path: Path) -> None:
        """Read the campaign and its mirrors, terrain and fence.

        Everything is read before anything is changed, so that a file with an error does no harm.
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
        self.outlines = field.footprints  # (mirror, corner, 2)
        self.chosen = chosen  # (mirror,) whether each is to be measured
        self.fence = fence
        self._terrain = terrain
        self._modification_times = _modification_times(campaign)

    @property
    def campaign(self) -> FlightCampaign:
        """The campaign with all edits, whether they are saved or not."""
        return self.draft.campaign

    @property
    def has_collectors(self) -> bool:
        """Whether the field has several collectors, and some of them several modules."""
        return self.collectors is not None and 1 < len(self.collectors) < len(self.ids)

    def reload(self) -> None:
        """Read all files again, and drop the edits that were not saved."""
        self._open(self.draft.path)
        self.archive.read(self.campaign)
        self.edition += 1
        self._edited()

    def _edited(self) -> None:
        """Clear the last job's messages, which an edit makes stale, and have the pages redraw."""
        self.refusal, self.warnings = None, []
        self.archive.find_current_plan(self.campaign)
        self.version += 1

    def set(self, changes: dict[str, Any]) -> None:
        """Change the campaign's dotted keys. The value None removes a key."""
        self.draft.set(changes)
        self._edited()

    def lasso(self, corners: Array, how: str, whole_collectors: bool = False) -> None:
        """Change the selection by the mirrors whose middles lie in a loop (corner, 2).

        ``how`` is "only", "add" or "remove". With ``whole_collectors``, one module in the loop
        stands for all of its collector.
        """
        loop = shapely.make_valid(shapely.Polygon(corners))
        inside = shapely.contains_xy(loop, *self.outlines.mean(1).T)
        if whole_collectors and self.collectors:
            inside = np.isin(self.collectors.of_module, self.collectors.of_module[inside])
        choices = {"only": inside, "add": self.chosen | inside, "remove": self.chosen & ~inside}
        self.choose(choices[how])

    def choose(self, chosen: Array) -> None:
        """Measure the mirrors that the mask ``chosen`` marks, and no others."""
        if not chosen.any():
            raise InputError("That would leave no mirror to measure. Draw round their middles.")
        changes: dict[str, Any] = dict.fromkeys(
            ("flight.measure", "flight.measure_table", "flight.skip")
        )
        # The shorter of the two lists is written.
        if 2 * chosen.sum() <= len(chosen):
            changes["flight.measure"] = self.ids[chosen].tolist()
        else:
            changes["flight.skip"] = self.ids[~chosen].tolist() or None
        self.set(changes)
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
        """Return the ground's height in the site frame at a place.

        Without a terrain it is ``otherwise``, or else the first home's.
        """
        if self._terrain:
            return float(self._terrain.height(place[None])[0])
        return self.campaign.required_flight.home_m[2] if otherwise is None else otherwise

    def set_home(self, index: int, place: Array | None, up: float | None = None) -> None:
        """Move the home with this index, or add it after the last. A ``place`` of None removes it.

        ``up`` is its height in the site frame. Without that, it stands on the ground.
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
        """Remove an obstacle from the campaign."""
        self.draft.remove_obstacle(self._index_of(obstacle))
        self._edited()

    def _index_of(self, obstacle: ObstacleSection) -> int:
        if obstacle not in self.campaign.obstacles:
            raise InputError(f"{obstacle.name} has been changed or removed on another page.")
        return self.campaign.obstacles.index(obstacle)

    def save(self) -> None:
        """Write the edits to the campaign's file, and keep a backup of the file as it was."""
        self._require_unchanged()
        self.draft.save(self.output / "backups")
        self._modification_times = _modification_times(self.campaign)
        self.archive.find_current_plan(self.campaign)
        self.version += 1

    def _require_unchanged(self) -> None:
        """Raise `InputError` if another program has changed one of the campaign's files."""
        known = self._modification_times
        changed = [path for path, time in known.items() if _modification_time(path) != time]
        if changed:
            raise InputError(
                f"{changed[0]} was changed elsewhere, so the map is out of date. Press Reload."
            )

    def plan(self) -> None:
        """Save the campaign and start planning it, in place of any planning still going on."""
        if self.job and self.job.title == PLANNING:
            self.cancel()
        self._start(PLANNING, partial(steps.plan, self._work()))

    def rehearse(self) -> None:
        """Save the campaign, and start simulating its flight and processing that."""
        folders = self.output / REHEARSAL, self.output / REHEARSAL_RESULT
        self._start("Rehearsing", partial(steps.rehearse, self._work(), *folders))

    def review(self, start: datetime | None = None) -> None:
        """Start checking the photos against the plan.

        With a ``start``, the job also writes missions that take the poor ones again at that time.
        """
        title = "Planning the retake" if start else "Checking"
        self._start(title, partial(steps.review, self._work(), self._flight_name(), start))

    def process(self) -> None:
        """Save the campaign, and start processing the selected flight's photos."""
        self._start("Processing", partial(steps.process, self._work(), self._flight_name()))

    def compare(self, other: Flight) -> None:
        """Start comparing the shown result with another flight's, the later minus the earlier."""
        flight, result = self.archive.selected, self.archive.result
        assert flight and result
        sides = [(flight, result.folder), (other, other.results[0].folder)]
        sides.sort(key=lambda side: self.archive.flights.index(side[0]))
        (earlier, earlier_folder), (later, later_folder) = sides
        title = f"{later.name} against {earlier.name}"
        folder = (later.folder or self.output) / COMPARISON
        work = partial(
            steps.compare,
            source=result.folder,
            later=later_folder,
            earlier=earlier_folder,
            title=title,
            folder=folder,
        )
        self._start("Comparing", work)

    def energy(self, weather: Path | None, sam_case: Path | None) -> None:
        """Start working out what the shown result's faults cost over a year of this weather."""
        result = self.archive.result
        assert result
        if self.campaign.trough and not weather:
            raise InputError(
                "Choose a typical year. Copy its TMY3, EPW or NSRDB file into the campaign's"
                " folder."
            )
        work = partial(
            steps.energy, result.folder, weather, sam_case, self.archive.folder_for(ENERGY)
        )
        self._start("Working out the energy", work)

    def _flight_name(self) -> str | None:
        """Return the selected flight's name, or None if it has no plan."""
        flight = self.archive.selected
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
        self.job = Job(title, work)
        self.refusal = None
        self.warnings = []
        self.version += 1

    def cancel(self) -> None:
        """Stop the running job, if there is one."""
        if self.job:
            self.job.cancel()
        self.job = None
        self.version += 1

    def poll(self) -> None:
        """Take in the running job's progress. Once it is over, read and select what it wrote."""
        job = self.job
        if not job:
            return
        job.poll()
        if not job.is_over:
            return
        self.job, self.refusal = None, job.error
        self.version += 1
        self.archive.read(self.campaign)
        # A job that failed has no report, so its warnings are shown by themselves.
        self.warnings = list(dict.fromkeys(job.warnings)) if job.error else []
        match job.outcome:
            case steps.Planned(plan_id):
                self.archive.select_plan(plan_id)
            case steps.Reviewed(plan_id):
                self.reviews[plan_id] = job.outcome
                self.archive.select_plan(plan_id)
                retake = self.archive.retake
                in_verdict = [check.message for check in retake.checks] if retake else []
                distinct_warnings = dict.fromkeys(job.warnings)
                self.warnings = [text for text in distinct_warnings if text not in in_verdict]
            case steps.Processed(folder):
                self.archive.select_result(folder)
                self.derived, self.reviews = [], {}
            case steps.Derived():
                others = [derived for derived in self.derived if derived.page != job.outcome.page]
                self.derived = [job.outcome, *others]

    @property
    def reviewed(self) -> steps.Reviewed | None:
        """What the last check of the selected flight's photos found."""
        flight = self.archive.selected
        return self.reviews.get(flight.plan.id) if flight and flight.plan else None

    def missions(self, plan: PlanRecord, folder: Path, patterns: Iterable[str]) -> bytes:
        """Return a ZIP file of those of a plan's files that match the ``patterns``.

        It is refused if they, or the site and limits that they were checked against, have changed.
        """
        self._require_unchanged()
        if not self.archive.is_safe(plan):
            raise InputError(
                "The site or its limits have changed since these missions were checked. Plan again."
            )
        names = matching(plan.files, patterns)
        changed = sorted(set(names) - set(plan.intact_files(folder)))
        if changed:
            raise InputError(
                f"{folder / changed[0]} was changed or removed after it was checked. "
                "Move that folder away, and plan again."
            )
        return zipped(folder, names)


def _modification_times(campaign: FlightCampaign) -> dict[Path, int | None]:
    return {path: _modification_time(path) for path in input_files(campaign) if path.is_file()}


def _modification_time(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.is_file() else None
