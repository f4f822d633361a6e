"""Make up trough results from given faults, without photos.

Tests import this, and it serves to try reports of any size.
"""

import numpy as np
import xarray as xr

from skymetrology.files.results import footprints, result_dataset, stacked, variable
from skymetrology.files.sections.trough import TroughEvaluationSection
from skymetrology.findings.collectors import collector_coordinates
from skymetrology.findings.remedies import with_collectors
from skymetrology.findings.result import PhotoUse, Trust
from skymetrology.findings.trough_figures import ShapeFigures
from skymetrology.findings.trough_shape import TroughResult
from skymetrology.numeric import finite_mean, rms
from skymetrology.plant.collectors import Collectors
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import Trough, module_to_site

EUROTROUGH = Trough(
    focal_length=1.71,
    spans=((0.04, 1.62), (1.64, 2.887)),
    panel_length=1.7,
    panel_gap=0.02,
    panels_along=7,
    axis_to_vertex=0.0,
    tube_radius=0.035,
    glass_radius=0.0625,
    supports=(-6.1, -2.03, 2.03, 6.1),
    support_width=0.06,
)
MODULE_PITCH_M, ROW_PITCH_M, ROAD_M = 12.4, 17.2, 12.0
ROWS_OF_A_BLOCK = 78  # as in a quarter of a 50 MW plant


def figures_for(cell_m=0.2, **evaluation):
    """Return what derives a EuroTrough's figures, with these keys of [trough.evaluation]."""
    return ShapeFigures(
        EUROTROUGH, EUROTROUGH.mirror.grid(cell_m), TroughEvaluationSection(**evaluation)
    )


def made_layout(collectors, modules, azimuth_deg=0.0):
    """Return a field of this many collectors with this many modules each, and those collectors.

    They stand two in a row and four in a loop, and are named 1A to 1D, 2A and so on.
    """
    collector, module = np.indices((collectors, modules)).reshape(2, -1)
    block, row = np.divmod(collector // 2, ROWS_OF_A_BLOCK)
    collector_pitch = modules * MODULE_PITCH_M + ROAD_M
    along = (2 * block + collector % 2) * collector_pitch + module * MODULE_PITCH_M
    to_site = module_to_site(np.radians(azimuth_deg), np.full(len(module), np.pi / 2))
    pivots = np.column_stack([row * ROW_PITCH_M, along]) @ to_site[0, :, :2].T

    loops = [str(number // 4 + 1) for number in collector]
    names = [loop + "ABCD"[number % 4] for loop, number in zip(loops, collector, strict=True)]
    ids = tuple(f"{name}-{number + 1}" for name, number in zip(names, module, strict=True))
    field = Field(ids, EUROTROUGH.mirror, pivots, to_site)
    return field, Collectors.named(field, names, loops)


def made_result(
    tracking,
    *,
    sdx=lambda module, grid: 0.0,
    tube=lambda module: (0.0, 0.0),
    sigmas=(0.2, 0.2, 0.2),
    figures=None,
    azimuth_deg=0.0,
    time="2027-03-01T11:00:00+01:00",
    checks=(),
    more=None,
):
    """Return a result with these tracking deviations (collector, module) in mrad, or NaN if none.

    ``sdx`` gives a module's map in mrad, and ``tube`` its tube's dx and dz in mm. ``sigmas`` are
    the uncertainties of all drives, of one collector and of one module. ``more`` are further
    variables.
    """
    figures = figures or figures_for()
    grid = figures.grid
    field, collectors = made_layout(*np.shape(tracking), azimuth_deg)
    deviations = np.ravel(tracking).astype(float)
    if_measured = np.where(np.isfinite(deviations), 1.0, np.nan)

    modules = []
    for module, deviation in enumerate(deviations):
        slopes = np.where(grid.facet >= 0, sdx(module, grid), np.nan) * if_measured[module]
        tubes = np.tile(tube(module), (len(grid.y), 1)) * if_measured[module]
        modules.append(figures.of_module(slopes / 1e3, tubes / 1e3, deviation / 1e3))
    common, shared, _ = sigmas
    tube_sigmas = np.full((len(field), len(grid.y)), 0.5)
    no_panels = np.zeros((len(field), len(EUROTROUGH.mirror)), "i1")
    variables = {
        "tracking_deviation_uncertainty": variable(
            "module", np.linalg.norm(sigmas) * if_measured, "mrad", ""
        ),
        "tracking_common_uncertainty": variable("module", common * if_measured, "mrad", ""),
        "tracking_collector_uncertainty": variable("module", shared * if_measured, "mrad", ""),
        "sdx_variance": variable("module cause", 0.3**2 * if_measured[:, None], "mrad2", ""),
        "absorber_dx_uncertainty": variable("module y", tube_sigmas, "mm", ""),
        "absorber_dz_uncertainty": variable("module y", tube_sigmas, "mm", ""),
        "panel_missing": variable("module panel", no_panels, "1", ""),
        "panel_reversed": variable("module panel", no_panels.copy(), "1", ""),
        "footprint": footprints(field),
        **(more or {}),
    }
    variables = stacked(modules, "module") | variables
    coordinates = figures.coordinates(field.ids) | collector_coordinates(collectors)
    summary = _findings(xr.Dataset(variables, coordinates), figures, time).summary()
    return with_collectors(result_dataset("trough-shape", variables, coordinates, summary, checks))


def _findings(result, figures, time):
    """Return the summary that `process` would give a result with these variables."""
    is_measured = result["intercept"].notnull().values
    return TroughResult(
        modules=len(is_measured),
        measured=int(is_measured.sum()),
        not_measured=dict.fromkeys(
            result["module"].values[~is_measured].tolist(), "it was not flown over"
        ),
        combined_deviation=[],
        sdx_rms_mrad=rms(result["sdx_rms"].values),
        sdx_uncertainty_mrad=0.3,
        uncertainty_budget_mrad={"made up": 0.3},
        intercept=float(finite_mean(result["intercept"].values)),
        derived_with=figures.model,
        focal_length_px=None,
        outline_residual_px=np.nan,
        photo_use=PhotoUse(
            photos_used=1,
            frames_not_needed=0,
            first_photo_time=time,
            skipped_photos={},
            down_weighted_photos={},
            photo_warnings=[],
        ),
        trust=Trust(shared_unknowns=[], residuals=[]),
    )
