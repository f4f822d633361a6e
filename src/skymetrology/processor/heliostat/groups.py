"""The maps stage of the heliostat method: each placed block gives its heliostats' shapes and figures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from skymetrology.files.results import variable
from skymetrology.files.results.stack import Stack
from skymetrology.findings.heliostat import map_bounds, shape_variables, with_most_facets
from skymetrology.numeric import Array, finite_mean, length
from skymetrology.optics.reflection import angle_between
from skymetrology.plant.heliostat import best_focal_length, canting_power, coverage, facet_power
from skymetrology.plant.mirror import Field, Grid
from skymetrology.processor.heliostat.block import evaluate_block
from skymetrology.processor.heliostat.evidence import Evidence, GroupEvidence
from skymetrology.processor.heliostat.observe import Observation, Observer
from skymetrology.processor.heliostat.shape import Shape
from skymetrology.processor.pose.priors import Scatter
from skymetrology.processor.pose_tasks import BlockTask
from skymetrology.processor.stages import Failure, Outcome, current_job, run_stage


@dataclass(frozen=True)
class MapSettings:
    """The campaign's keys that this stage depends on."""

    cell: float
    samples_per_cell: int

    def grid(self, field: Field) -> Grid:
        return field.mirror.grid(self.cell, map_bounds(field))


@dataclass(frozen=True)
class GroupResult:
    """What one block gives."""

    variables: dict[str, xr.Variable]  # of the heliostats that its evidence lists
    residual_px: float
    sway: list[Scatter]
    evidence: GroupEvidence


@dataclass(frozen=True)
class FieldResult:
    """What all blocks give."""

    variables: dict[str, xr.Variable]
    lost: dict[int, str]  # the heliostats that were photographed but not measured, and why
    residuals_px: list[float]
    sways: list[Scatter]
    evidence: Evidence

    @property
    def is_measured(self) -> Array:
        return np.asarray(self.variables["reflexes"].values > 0)


def evaluate_groups(
    blocks: Sequence[BlockTask[Observation]], observer: Observer, settings: MapSettings
) -> FieldResult:
    """Run the maps stage on these blocks, and gather the whole field's variables."""
    field = observer.survey.field
    work = partial(_evaluate, observer, settings, map_bounds(field))
    outcomes = run_stage("maps", work, [(block,) for block in blocks], "Fitting the reflexes")
    stack = Stack(_blank_variables(field, settings), len(field), current_job().scratch)
    lost: dict[int, str] = {}
    residuals, sways, evidence = [], [], []
    for block, saved in zip(blocks, outcomes, strict=True):
        group = saved.summary
        if isinstance(group, Failure):
            lost |= dict.fromkeys(block.objects.tolist(), group.reason)
            continue
        heliostats = group.evidence.heliostats.tolist()
        stack.put(heliostats, group.variables)
        residuals.append(group.residual_px)
        sways += group.sway
        evidence.append(group.evidence)
        reflexes, tilts = group.variables["reflexes"].values, group.variables["outline_tilt"].values
        lost |= {
            heliostats[number]: _why_not(tilts[number]) for number in np.flatnonzero(reflexes == 0)
        }
    gathered = Evidence.gathered(evidence, len(field), len(observer.leds))
    return FieldResult(stack.variables(), lost, residuals, sways, gathered)


def _why_not(outline_tilt: float) -> str:
    if np.isnan(outline_tilt):
        return "no reflex and no outline; it may be hidden, stowed or stuck"
    return (
        f"no reflex; its outline suggests a tilt of roughly {outline_tilt:.0f} mrad off the command"
    )


def _blank_variables(field: Field, settings: MapSettings) -> dict[str, xr.Variable]:
    """Return the variables of one heliostat that was not measured."""
    first, grid = field.select(np.array([0])), settings.grid(field)
    no_cells = replace(grid, facet=-np.ones_like(grid.facet))
    none_missing = np.zeros((1, len(first.mirror)), bool)
    variables = _variables(
        first, first, [None], np.full(1, np.nan), none_missing, no_cells, settings
    )
    return with_most_facets(variables, first)


def _evaluate(
    observer: Observer, settings: MapSettings, bounds: Array, task: BlockTask[Observation]
) -> Outcome[GroupResult]:
    block = evaluate_block(task.open(), task.shared, observer, settings.cell, bounds)
    heliostats = np.intersect1d(task.objects, block.objects)
    numbers = np.searchsorted(block.objects, heliostats)
    commanded, actual = observer.survey.field.select(heliostats), block.field.select(numbers)
    shapes = [block.shapes.get(number) for number in numbers]
    has_only_outline = block.outlined[numbers] & [shape is None for shape in shapes]
    hints = np.where(
        has_only_outline, 1e3 * angle_between(actual.normals, commanded.normals), np.nan
    )
    variables = _variables(
        commanded, actual, shapes, hints, block.missing[numbers], block.grid, settings
    )
    evidence = GroupEvidence(
        heliostats=heliostats,
        pairs=block.pairs,
        sightings=block.sightings[numbers],
        kinks=block.kinks,
        pivot_moves=np.where(
            block.outlined[numbers, None], actual.pivots - commanded.pivots, np.nan
        ),
        distance=block.distance,
    )
    return Outcome(
        GroupResult(
            with_most_facets(variables, commanded), block.outline_residual_px, block.sway, evidence
        )
    )


def _variables(
    commanded: Field,
    actual: Field,
    found: Sequence[Shape | None],
    hints: Array,
    missing: Array,
    grid: Grid,
    settings: MapSettings,
) -> dict[str, xr.Variable]:
    facets, cells = (
        np.full((len(commanded.mirror), 2), np.nan),
        np.full((*grid.facet.shape, 2), np.nan),
    )
    unmeasured = Shape(facets, cells, facets[0], facets, cells[..., 0], np.nan, np.zeros((0, 2)))
    shapes = [shape or unmeasured for shape in found]

    def stacked(name: str) -> Array:
        return np.array([getattr(shape, name) for shape in shapes])

    variables = shape_variables(
        commanded, actual, stacked("facet_slopes"), stacked("slope_map"), grid
    )
    tilt_sigma, level = 1e3 * stacked("tilt_sigma"), length(commanded.normals[:, :2])
    covered = [
        coverage(actual.mirror, shape.sample_places, settings.samples_per_cell) for shape in shapes
    ]
    shares, grades = zip(*covered, strict=True)
    slope_rms = np.sqrt(
        finite_mean(variables["slope_x"].values ** 2 + variables["slope_y"].values ** 2, (1, 2)) / 2
    )
    offsets = 1e3 * angle_between(variables["normal"].values, commanded.normals)
    focal_sigma = 2 * variables["focal_length"].values ** 2 * stacked("power_sigma")
    design_focal, canting_focal, facet_focal = _focal_lengths(actual, shapes, grid).T
    per_heliostat = {
        "normal_uncertainty": (length(tilt_sigma), "mrad", "root sum of squares of both axes"),
        "tracking_offset": (offsets, "mrad", "off the command"),
        "azimuth_offset_uncertainty": (tilt_sigma[:, 0] / level, "mrad", "of azimuth_offset"),
        "elevation_offset_uncertainty": (tilt_sigma[:, 1], "mrad", "of elevation_offset"),
        "focal_length_uncertainty": (focal_sigma, "m", "of focal_length"),
        "design_focal_length": (
            design_focal,
            "m",
            "what focal_length is for a faultless heliostat of this design",
        ),
        "canting_focal_length": (
            canting_focal,
            "m",
            "of the paraboloid to which the facets are canted",
        ),
        "facet_focal_length": (facet_focal, "m", "of the facets' own mean curvature"),
        "slope_rms": (slope_rms, "mrad", "RMS slope error per axis, canting included"),
        "outline_tilt": (
            hints,
            "mrad",
            "rough angle off the command, for heliostats without a reflex",
        ),
        "reflexes": (np.array([len(shape.sample_places) for shape in shapes]), "1", "samples used"),
        "coverage": (np.array(shares), "1", "share of the 5 x 5 cells that are full"),
        "coverage_grade": (np.array(grades), "", "good, acceptable or insufficient"),
    }
    variables |= {name: variable("heliostat", *entry) for name, entry in per_heliostat.items()}
    return variables | {
        "canting_uncertainty": variable(
            "heliostat facet xy", 1e3 * stacked("canting_sigma"), "mrad", "of canting"
        ),
        "facet_missing": variable(
            "heliostat facet", missing.astype("i1"), "1", "1 where no outline shows a facet"
        ),
        "slope_uncertainty": variable(
            "heliostat y x", 1e3 * stacked("map_sigma").astype("f4"), "mrad", "per axis"
        ),
    }


def _focal_lengths(field: Field, shapes: Sequence[Shape], grid: Grid) -> Array:
    """Return each heliostat's (heliostat, 3) best-fit focal length by design, and its canting's and facets' own."""
    lengths = []
    for index, shape in enumerate(shapes):
        mirror = field.own_mirror(index)
        powers = np.array(
            [canting_power(mirror, shape.facet_slopes), facet_power(mirror, grid, shape.slope_map)]
        )
        with np.errstate(divide="ignore"):
            lengths.append(
                [best_focal_length(mirror, grid, np.zeros_like(shape.slope_map)), *(1 / powers)]
            )
    return np.array(lengths)
