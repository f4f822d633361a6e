"""The checks of a trough shape result, on made-up results and on the study's slips."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import skymetrology
from sim.studies.slips import objections, try_slip
from sim.studies.slips.trough_shape import SCENES, SLIPS
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.findings.trough_figures import ShapeFigures
from skymetrology.optics.trough import normal_angle
from skymetrology.plant.camera import View
from skymetrology.plant.collectors import Collectors
from skymetrology.plant.frames import camera_to_site
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import module_angles, module_to_site
from skymetrology.processor.pose.fixes import Fix
from skymetrology.processor.pose.priors import Priors
from skymetrology.processor.pose.shared import SharedEstimate, StatedUncertainties
from skymetrology.processor.trough_shape import dimensions
from skymetrology.processor.trough_shape.elevations import DriveDeviations, elevation_checks, raised
from skymetrology.processor.trough_shape.standing import absent_panels

CAMPAIGN = skymetrology.load_campaign(Path(__file__).parents[2] / "missions/trough-shape")
TROUGH = read_troughs(CAMPAIGN).trough
GRID = TROUGH.mirror.grid(0.1)


def field_of(rows, per_row=4, elevation_deg=90.0):
    row, place = np.divmod(np.arange(rows * per_row), per_row)
    pivots = np.column_stack([17.0 * row, 12.4 * place, 0 * row])
    axes = module_to_site(np.zeros(len(row)), np.radians(elevation_deg))
    return Field(
        tuple(f"{r}-{p}" for r, p in zip(row, place, strict=True)), TROUGH.mirror, pivots, axes
    )


def judged_rows(deviations_deg, elevation_deg=90.0):
    """Return the checks of the common offset and of the single rows."""
    field = field_of(len(deviations_deg), elevation_deg=elevation_deg)
    tracking = 1e3 * np.radians(np.repeat(deviations_deg, 4))
    sigma = np.ones(len(field))
    result = xr.Dataset(
        {
            "tracking_deviation": ("module", tracking),
            "tracking_deviation_uncertainty": ("module", sigma),
        }
    )
    rows = [name.partition("-")[0] for name in field.ids]
    drives = DriveDeviations.of(result, Collectors.named(field, rows, rows))
    return elevation_checks(drives, field, "modules.csv", drives.share_an_offset)


@pytest.mark.parametrize(
    ("deviations_deg", "outcomes"),
    [
        ([0.35], ["passed", "passed"]),
        ([0.35, -0.35, 0.35, np.nan], ["passed", "passed"]),
        ([1.0], ["doubt", "passed"]),
        ([1.5, 1.2, 1.8], ["doubt", "passed"]),
        ([0.5] * 100, ["doubt", "passed"]),
        ([0.1, 3.0, -0.2], ["passed", "defect"]),
        ([0.1, 3.0], ["passed", "doubt"]),
        ([2.0, -1.5, 0.0, 1.2, -3.0], ["passed", "doubt"]),
    ],
)
def test_what_rows_share_is_the_layouts_fault_and_what_one_has_is_its_drives(
    deviations_deg, outcomes
):
    assert [check.outcome for check in judged_rows(deviations_deg)] == outcomes


@pytest.mark.parametrize("rows", [1, 2, 3, 12])
def test_sound_drives_are_seldom_doubted(rows):
    random = np.random.default_rng(rows)
    fields = [judged_rows(random.normal(0, 0.25, rows) + random.normal(0, 0.1)) for _ in range(100)]
    assert sum(any(check.outcome == "doubt" for check in checks) for checks in fields) < 5


def test_rows_that_lean_the_other_way_name_the_sense():
    assert "wrong sense" in judged_rows([6.0, 6.1], elevation_deg=87.0)[0].message
    assert "another zero" in judged_rows([1.5, 1.6], elevation_deg=87.0)[0].message


def test_a_raised_field_has_higher_elevations():
    assert module_angles(raised(field_of(1), 0.02).object_to_site)[1] == pytest.approx(
        [np.pi / 2 + 0.02] * 4
    )


@pytest.mark.parametrize("rows", [1, 20])
def test_a_common_turn_costs_no_more_for_many_modules_than_for_few(rows):
    field, stated_uncertainties = (
        field_of(rows),
        StatedUncertainties(turn=(0.005, 0.02, 0.005), common_turn=0.05),
    )
    fix = Fix(
        View(CAMPAIGN.camera.build(), np.array([0, 0, 60.0]), camera_to_site(0.0, -np.pi / 2)),
        np.ones(3),
    )
    priors = Priors.of(
        [fix, fix], field, stated_uncertainties, SharedEstimate.prior(stated_uncertainties)
    )
    turned = replace(priors.poses, objects=raised(field, 0.05))
    matrix, gradient = np.zeros((turned.size, turned.size)), np.zeros(turned.size)
    priors.add(turned, matrix, gradient)
    step = turned.minus(priors.poses)
    chi_square = 0.05**2 / (0.05**2 + 0.02**2 / len(field))
    assert (step @ matrix @ step, step @ gradient) == pytest.approx((chi_square, chi_square))


def result_of(focus=(0.0, 0.0), tube_dz=np.nan, edge_difference=0.0):
    """Return one module whose mirror focuses this far from the typed focal line.

    NaN is a tube that was not located.
    """
    section = GRID.points[0, :, ::2]
    towards_focus = normal_angle(
        section, section + np.array([0, 100]), np.add(focus, (0, TROUGH.focal_length)), 0, 0
    )
    deviation = towards_focus - np.arctan(GRID.x / (2 * TROUGH.focal_length))
    sdx = np.where(GRID.facet >= 0, -np.sign(GRID.x) * deviation, np.nan)
    figures = ShapeFigures(TROUGH, GRID, CAMPAIGN.trough.evaluation)
    module = xr.Dataset(figures.of_module(sdx, np.tile([0, tube_dz], (len(GRID.y), 1)), 0.0))
    module["absorber_dz_uncertainty"] = xr.ones_like(module["absorber_dz"])
    return module.assign(
        combined=int(np.isnan(tube_dz)), edge_difference=edge_difference, band_lit_share=0.0
    ).expand_dims(module=["A-1"])


def test_the_panels_means_give_the_focus():
    offsets = dimensions.focus_offsets(result_of(focus=(0.01, -0.02)), TROUGH)
    assert offsets[0] == pytest.approx([0.01, -0.02], abs=0.002)


@pytest.mark.parametrize(
    ("mirror", "tube", "outcome"),
    [(0.012, 0.01, "doubt"), (0.0, -0.02, "passed"), (0.012, 0.0, "passed"), (0.05, 0.0, "doubt")],
)
def test_a_tube_in_the_mirrors_focus_contradicts_the_typed_focal_length(mirror, tube, outcome):
    (check,) = dimensions.focal_length_checks(result_of((0.0, mirror), tube), TROUGH)
    assert check.outcome == outcome


@pytest.mark.parametrize(
    ("given", "focus", "tube", "outcome"),
    [
        ((0.0, -0.02), (0.0, -0.02), np.nan, "doubt"),
        ((0.02, 0.0), (0.02, 0.0), np.nan, "doubt"),
        ((0.0, -0.02), (0.0, 0.0), np.nan, "passed"),
        ((0.0, -0.002), (0.0, -0.015), np.nan, "passed"),
        ((0.0, -0.02), (0.0, 0.0), 0.0, "note"),
    ],
)
def test_an_offset_that_the_tube_does_not_have_echoes_in_the_mirror(given, focus, tube, outcome):
    (check,) = dimensions.given_offset_checks(result_of(focus, tube), TROUGH, given)
    assert check.outcome == outcome


def test_the_bands_width_gives_the_diameter():
    (check,) = dimensions.band_width_checks(result_of(edge_difference=2.4), TROUGH, 2400.0)
    assert check.outcome == "doubt" and "tube of 80 mm" in check.message
    healthy = dimensions.band_width_checks(result_of(edge_difference=-0.1), TROUGH, 2400.0)
    assert [check.outcome for check in healthy] == ["passed", "passed"]


def test_supports_must_be_counted_from_the_middle():
    assert dimensions.supports_check(TROUGH).passed
    assert not dimensions.supports_check(replace(TROUGH, supports=(0.0, 4.07, 8.13, 12.2))).passed


def test_a_panel_that_was_merely_not_seen_is_not_missing():
    missing, out_of_view, in_glare, without_band = 9, 13, 17, 21
    never_swept = np.arange(3, 28, 4)
    samples = np.tile([1000, 850], (28, 1))
    samples[[missing, in_glare, *never_swept], 1] = 300
    samples[out_of_view] = 20, 0
    sdx = np.where(
        np.isin(GRID.facet, [-1, missing, out_of_view, without_band, *never_swept]), np.nan, 0.0
    )
    assert np.flatnonzero(absent_panels(samples, sdx, GRID)).tolist() == [missing]


@pytest.fixture(scope="module")
def flight(tmp_path_factory):
    return SCENES["detail"].rehearse(tmp_path_factory.mktemp("detail"), 0)


@pytest.mark.slow
def test_a_clean_rehearsal_is_not_doubted(flight):
    assert not objections(flight)


@pytest.mark.slow
@pytest.mark.parametrize(
    "title",
    ["absorber 10 mm too thick", "focal length rounded up by 2 cm", "aperture 2 % too wide"],
)
def test_a_slip_is_named(title, flight, tmp_path):
    caught, messages = try_slip(SLIPS[title], flight, tmp_path / "spoiled")
    assert caught, messages


@pytest.mark.slow
def test_stale_elevations_do_not_vanish_into_the_lens(reference, tmp_path):
    source = reference / "flights/trough-video"
    (tmp_path / "modules.csv").write_text(
        (source / "modules.csv").read_text().replace(",90.00", ",88.50")
    )
    video = json.dumps(str(source / "video"))
    (tmp_path / "campaign.toml").write_text(
        (source / "campaign.toml").read_text().replace('"video"', video)
    )
    with pytest.warns(UserWarning, match="RTK fix"):
        result = skymetrology.process(skymetrology.load_campaign(tmp_path))
    truth = np.load(source / "truth.npz")
    measured = result.sel(module=truth["module"])
    errors = (
        measured["tracking_deviation"].values - truth["tracking_deviation"] - 1e3 * np.radians(1.5)
    )
    sigma = float(measured["tracking_deviation_uncertainty"].mean())
    assert abs(errors.mean()) < 1.5 * sigma and sigma < 2.5
    checks = json.loads(result.attrs["summary"])["quality"]["checks"]
    assert [check["code"] for check in checks if not check["passed"]] == ["layout-elevations"]
