"""The maps stage of the heliostat method: from placed blocks to the result's variables.

A block holds the photos of one group of heliostats. Each block is one task.

A reflex is the image in a mirror of one of the LEDs beside the camera. A heliostat's outline is its
facets' borders as the photos show them. A facet's canting is its tilt against the heliostat as a
whole. Sway is a heliostat's turn in the wind from one photo to the next.
"""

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

    cell: float  # the side of a map's cell, in metres
    samples_per_cell: int  # so many fill a cell of the 5 × 5 grid that judges the coverage

    def grid(self, field: Field) -> Grid:
        """Return the maps' cells, which cover the largest design in this field."""
        return field.mirror.grid(self.cell, map_bounds(field))


@dataclass(frozen=True)
class GroupResult:
    """The outcome of one block's task."""

    variables: dict[str, xr.Variable]  # of the heliostats in `evidence.heliostats`
    residual_px: float  # of the outlines
    sway: list[Scatter]  # empty without reflexes
    evidence: GroupEvidence


@dataclass(frozen=True)
class FieldResult:
    """The outcomes of all blocks, joined for the whole field."""

    variables: dict[str, xr.Variable]  # each has `heliostat` as its first dimension
    lost: dict[int, str]  # the heliostats that were photographed but not measured, and why
    residuals_px: list[float]  # of each block's outlines
    sways: list[Scatter]
    evidence: Evidence

    @property
    def is_measured(self) -> Array:
        """Whether each heliostat has any true reflex."""
        return np.asarray(self.variables["reflexes"].values > 0)


def evaluate_groups(
    blocks: Sequence[BlockTask[Observation]], observer: Observer, settings: MapSettings
) -> FieldResult:
    """Run the maps stage, and gather the whole field's variables.

    ``blocks`` come from the poses stage. ``observer`` gives the commanded field and the LEDs. In
    the result, normals (heliostat, enu) are in the site frame. Canting (heliostat, facet, xy) and
    slope maps (heliostat, y, x) are in mrad in each heliostat's frame, and NaN where not measured.
    """
    field = observer.survey.field
    work = partial(_group_task, observer, settings, map_bounds(field))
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
        outline_tilts = group.variables["outline_tilt"].values
        for number in np.flatnonzero(group.variables["reflexes"].values == 0):
            lost[heliostats[number]] = _why_not_measured(outline_tilts[number])
    gathered = Evidence.gathered(evidence, len(field), len(observer.leds))
    return FieldResult(stack.variables(), lost, residuals, sways, gathered)


def _why_not_measured(outline_tilt_mrad: float) -> str:
    """Return the reason to give for a heliostat without reflexes. NaN means no outline either."""
    if np.isnan(outline_tilt_mrad):
        return "no reflex and no outline; it may be hidden, stowed or stuck"
    return (
        "no reflex; its outline suggests a tilt of roughly"
        f" {outline_tilt_mrad:.0f} mrad off the command"
    )


def _blank_variables(field: Field, settings: MapSettings) -> dict[str, xr.Variable]:
    """Return the variables of one heliostat that was not measured."""
    first = field.select(np.array([0]))
    grid = settings.grid(field)
    variables = _variables(
        commanded=first,
        adjusted=first,
        found=[None],
        outline_tilts=np.full(1, np.nan),
        missing=np.zeros((1, len(first.mirror)), bool),
        grid=replace(grid, facet=-np.ones_like(grid.facet)),  # no cell lies on a facet
        settings=settings,
    )
    return with_most_facets(variables, first)


def _group_task(
    observer: Observer, settings: MapSettings, bounds: Array, task: BlockTask[Observation]
) -> Outcome[GroupResult]:
    """Adjust one block, and return the variables of the heliostats that it answers for."""
    block = evaluate_block(task.open(), task.shared, observer, settings.cell, bounds)
    # The block may hold further heliostats. This task reports only those that it was given.
    heliostats = np.intersect1d(task.objects, block.objects)
    in_block = np.searchsorted(block.objects, heliostats)
    commanded = observer.survey.field.select(heliostats)
    adjusted = block.field.select(in_block)
    shapes = [block.shapes.get(number) for number in in_block]
    is_outlined = block.outlined[in_block]
    has_only_outline = is_outlined & [shape is None for shape in shapes]
    tilts_mrad = 1e3 * angle_between(adjusted.normals, commanded.normals)
    variables = _variables(
        commanded=commanded,
        adjusted=adjusted,
        found=shapes,
        outline_tilts=np.where(has_only_outline, tilts_mrad, np.nan),
        missing=block.missing[in_block],
        grid=block.grid,
        settings=settings,
    )
    evidence = GroupEvidence(
        heliostats=heliostats,
        pairs=block.pairs,
        sightings=block.sightings[in_block],
        kinks=block.kinks,
        pivot_moves=np.where(is_outlined[:, None], adjusted.pivots - commanded.pivots, np.nan),
        distance=block.distance,
    )
    group = GroupResult(
        variables=with_most_facets(variables, commanded),
        residual_px=block.outline_residual_px,
        sway=block.sway,
        evidence=evidence,
    )
    return Outcome(group)


def _unmeasured_shape(facets: int, grid: Grid) -> Shape:
    """Return a shape without samples, in which every figure is NaN."""
    return Shape(
        facet_slopes=np.full((facets, 2), np.nan),
        slope_map=np.full((*grid.facet.shape, 2), np.nan),
        tilt_sigma=np.full(2, np.nan),
        canting_sigma=np.full((facets, 2), np.nan),
        map_sigma=np.full(grid.facet.shape, np.nan),
        power_sigma=np.nan,
        sample_places=np.zeros((0, 2)),
    )


def _variables(
    commanded: Field,
    adjusted: Field,
    found: Sequence[Shape | None],
    outline_tilts: Array,
    missing: Array,
    grid: Grid,
    settings: MapSettings,
) -> dict[str, xr.Variable]:
    """Return the result's variables for some heliostats of one design.

    ``found`` is None for a heliostat that was not measured. ``outline_tilts`` (heliostat,) are in
    mrad, and ``missing`` (heliostat, facet) marks the facets that are not there.
    """
    unmeasured = _unmeasured_shape(len(commanded.mirror), grid)
    shapes = [shape or unmeasured for shape in found]

    def stacked(name: str) -> Array:
        return np.array([getattr(shape, name) for shape in shapes])

    variables = shape_variables(
        commanded, adjusted, stacked("facet_slopes"), stacked("slope_map"), grid
    )
    tilt_sigma = 1e3 * stacked("tilt_sigma")
    # A turn in azimuth moves the normal by only the cosine of its elevation times as much.
    elevation_cosine = length(commanded.normals[:, :2])
    azimuth_sigma = tilt_sigma[:, 0] / elevation_cosine
    offsets = 1e3 * angle_between(variables["normal"].values, commanded.normals)

    # `power_sigma` is that of p = 1/(2f), so |df| = 2f²·|dp|.
    focal_sigma = 2 * variables["focal_length"].values ** 2 * stacked("power_sigma")
    design_focal, canting_focal, facet_focal = _focal_lengths(adjusted, shapes, grid).T
    squared_slopes = variables["slope_x"].values ** 2 + variables["slope_y"].values ** 2
    slope_rms = np.sqrt(finite_mean(squared_slopes, (1, 2)) / 2)

    places = [shape.sample_places for shape in shapes]
    coverages = [coverage(adjusted.mirror, xy, settings.samples_per_cell) for xy in places]
    shares, grades = zip(*coverages, strict=True)
    per_heliostat = {
        "normal_uncertainty": (length(tilt_sigma), "mrad", "root sum of squares of both axes"),
        "tracking_offset": (offsets, "mrad", "off the command"),
        "azimuth_offset_uncertainty": (azimuth_sigma, "mrad", "of azimuth_offset"),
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
            outline_tilts,
            "mrad",
            "rough angle off the command, for heliostats without a reflex",
        ),
        "reflexes": (np.array([len(xy) for xy in places]), "1", "samples used"),
        "coverage": (np.array(shares), "1", "share of the 5 x 5 cells that are full"),
        "coverage_grade": (np.array(grades), "", "good, acceptable or insufficient"),
    }
    for name, (values, units, meaning) in per_heliostat.items():
        variables[name] = variable("heliostat", values, units, meaning)
    variables["canting_uncertainty"] = variable(
        "heliostat facet xy", 1e3 * stacked("canting_sigma"), "mrad", "of canting"
    )
    variables["facet_missing"] = variable(
        "heliostat facet", missing.astype("i1"), "1", "1 where no outline shows a facet"
    )
    variables["slope_uncertainty"] = variable(
        "heliostat y x", 1e3 * stacked("map_sigma").astype("f4"), "mrad", "per axis"
    )
    return variables


def _focal_lengths(field: Field, shapes: Sequence[Shape], grid: Grid) -> Array:
    """Return three focal lengths (heliostat, 3) in metres, infinite for a flat surface.

    They are the best fit to the faultless design, that to which the facets are canted, and that of
    the facets' curvature.
    """
    lengths = []
    for index, shape in enumerate(shapes):
        mirror = field.mirror_of(index)
        of_canting = canting_power(mirror, shape.facet_slopes)
        of_facets = facet_power(mirror, grid, shape.slope_map)
        with np.errstate(divide="ignore"):
            by_design = best_focal_length(mirror, grid, np.zeros_like(shape.slope_map))
            lengths.append([by_design, np.divide(1, of_canting), np.divide(1, of_facets)])
    return np.array(lengths)
