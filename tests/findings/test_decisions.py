"""Offsets, twists, gains and the lists that follow from them, on results with known faults."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

from sim.stand_ins.made_results import EUROTROUGH, figures_for, made_layout, made_result
from skymetrology.checks import Check
from skymetrology.errors import InputError
from skymetrology.findings.corrections import Advice, Corrections, is_twisted
from skymetrology.findings.places import Whereabouts, ordinal
from skymetrology.findings.remedies import intercept_levels, with_collectors
from skymetrology.optics.intercept import acceptance, accepted_share, intercept, miss_angles
from skymetrology.plant.trough import module_to_site
from skymetrology.reports.results.trough_tables import tables

FROM_DRIVE = 12.4 * (np.arange(8) - 3.5)
TOWARD_END = np.abs(FROM_DRIVE) / (3.5 * 12.4 + 6.0)


def table(result, name):
    return pd.DataFrame(tables(result)[name])


def angles_only(deviations, sigmas):
    """Return the collector figures of deviations (collector, 8). Without mirrors, that is fast."""
    _, collectors = made_layout(*deviations.shape)
    common, shared, _ = sigmas
    each = np.ones(deviations.size)
    variables = {
        "tracking_deviation": ("module", deviations.ravel()),
        "tracking_deviation_uncertainty": ("module", np.linalg.norm(sigmas) * each),
        "tracking_common_uncertainty": ("module", common * each),
        "tracking_collector_uncertainty": ("module", shared * each),
    }
    coordinates = {
        "module": np.arange(deviations.size),
        "module_collector": ("module", collectors.of_module.astype(str)),
        "from_drive": ("module", collectors.from_drive),
        "y": [-4.0, 0.0, 4.0],
    }
    return with_collectors(xr.Dataset(variables, coordinates, {"summary": "{}"}))


def measured(random, truth, sigmas):
    common, shared, own = sigmas
    errors = (
        random.normal(0, common)
        + random.normal(0, shared, (len(truth), 1))
        + random.normal(0, own, truth.shape)
    )
    return angles_only(truth + errors, sigmas)


def test_the_acceptance_gives_the_published_intercept_of_a_point_sun():
    x = np.linspace(-2.5, 2.5, 20001)
    edges = np.linspace(-0.07, 0.07, 241)
    accepted = acceptance(miss_angles(0 * x, x, 1.49, 0.035, (0, 0), 0.0), edges)
    tracking = np.array([0, 17.333e-3, np.radians(2.5)])
    assert accepted_share(accepted, edges, tracking, "point") == approx([1, 0.7105, 0], abs=5e-4)


@pytest.mark.parametrize("sunshape", ["buie", "gaussian", "pillbox"])
@pytest.mark.parametrize("incidence_deg", [0.0, 55.0])
def test_the_stored_acceptance_gives_the_intercept_of_the_maps_for_another_sun(
    sunshape, incidence_deg
):
    grid = figures_for().grid
    sdx = np.random.default_rng(0).normal(0.5, 3, grid.facet.shape)
    result = made_result([[6.0, -2.0]], sdx=lambda *_: sdx, tube=lambda _: (7.0, -9.0))
    sun = figures_for(sunshape=sunshape, incidence_deg=incidence_deg).options

    def from_map(slopes, tube, tracking):
        slopes = np.where(grid.facet >= 0, slopes, np.nan)
        angles = miss_angles(slopes, grid.x, 1.71, 0.035, tube, tracking)
        return np.nanmean(
            intercept(angles, sunshape, np.radians(incidence_deg))[:, np.abs(grid.x) > 0.035]
        )

    off_focus = (0.007, -0.009)
    expected = [from_map(sdx / 1e3, off_focus, tracking) for tracking in (6e-3, 4e-3, 0)]
    expected += [from_map(sdx / 1e3, (0, 0), 0), from_map(0, (0, 0), 0)]
    assert intercept_levels(result, sun)[0] == approx(expected, abs=2e-4)


def test_offset_and_twist_are_those_that_were_built_in():
    result = made_result(
        [3.0 + 5.0 * TOWARD_END, np.full(8, -2.0), np.full(8, np.nan)], sigmas=(1.2, 0.3, 0.8)
    )
    listed = table(result, "collectors.csv")
    assert list(listed)[:5] == [
        "collector",
        "correction_deg",
        "correction_uncertainty_deg",
        "recommended",
        "twist_mrad",
    ]
    offsets = np.array([3.0 + 5.0 * TOWARD_END.mean(), -2.0, np.nan])
    assert listed.correction_deg.values == approx(-np.degrees(offsets / 1e3), abs=1e-4, nan_ok=True)
    assert listed.twist_mrad.values == approx([5.0, 0.0, np.nan], abs=0.03, nan_ok=True)
    assert listed.recommended.tolist() == [True, True, False]

    relative = np.sqrt(0.3**2 + 0.8**2 / 8)
    assert result["collector_offset_relative_uncertainty"][0] == approx(relative)
    assert result["collector_offset_common_uncertainty"][0] == approx(1.2)
    assert result["collector_offset_uncertainty"][0] == approx(np.hypot(1.2, relative))
    assert is_twisted(result).tolist() == [True, False, False]


def test_the_stated_uncertainties_hold_also_for_half_measured_collectors():
    random = np.random.default_rng(1)
    truth = random.normal(0, 4, (600, 1)) + random.normal(0, 1.5, (600, 8))
    true = angles_only(truth, (0, 0, 0))
    whole = measured(random, truth, (0.0, 0.3, 0.7))
    half = measured(random, np.where(np.arange(8) < 3, truth, np.nan), (0.0, 0.3, 0.7))
    for result, name in ((whole, "offset"), (whole, "twist"), (half, "offset")):
        errors = result[f"collector_{name}"] - true[f"collector_{name}"]
        assert float((errors / result[f"collector_{name}_uncertainty"]).std()) == approx(1, abs=0.1)
    assert is_twisted(whole).sum() <= 6  # misaligned modules are not taken for a twist


def test_a_result_without_collectors_or_shares_gets_its_angles_and_claims_no_more():
    newer = made_result([[1.0, 3.0]], sigmas=(0.6, 0, 0.8))
    unsplit = with_collectors(
        newer.drop_vars(["tracking_common_uncertainty", "tracking_collector_uncertainty"])
    )
    assert unsplit["collector_offset_uncertainty"].values == approx([1.0])
    assert unsplit["collector_offset_common_uncertainty"].isnull().all()

    older = newer.drop_vars(["module_collector", "module_loop", "from_drive", "acceptance"])
    assert with_collectors(older)["collector_offset"].to_series().to_dict() == approx(
        {"1A-1": 1.0, "1A-2": 3.0}
    )
    with pytest.raises(InputError, match="Process its campaign again"):
        intercept_levels(older)


def test_twist_against_elevation_tells_an_unbalance_from_modules_mounted_askew():
    elevations = np.array([46.0, 91.0, 134.0, np.nan])
    askew = np.random.default_rng(2).normal(0, 2, 8)
    visits = askew[:, None] + TOWARD_END[:, None] * (1.0 + 4.0 * np.cos(np.radians(elevations)))
    on_visits = ("module", "visit")
    more = {
        "visit_tracking_deviation": (on_visits, visits),
        "visit_tracking_deviation_uncertainty": (on_visits, 0.5 + 0 * visits),
        "visit_elevation": (on_visits, elevations + 0 * visits),
    }
    result = made_result([np.nanmean(visits, 1)], more=more)
    assert result["collector_unbalance"].item() == approx(4.0, abs=0.03)
    listed = table(result, "twist.csv")
    assert listed.elevation_deg.tolist() == [46, 91, 134]
    assert np.diff(listed.twist_mrad) == approx(
        4.0 * np.diff(np.cos(np.radians(elevations[:3]))), abs=0.04
    )


@pytest.mark.parametrize(
    ("azimuth_deg", "word"), [(0, "west"), (180, "east"), (90, "north"), (-40, "south-west")]
)
def test_the_sense_in_words_is_where_the_correction_turns_the_optical_axis(azimuth_deg, word):
    listed = table(made_result([[-5.0]], azimuth_deg=azimuth_deg), "collectors.csv")
    assert listed.sense.item() == f"toward the {word}"
    elevations = np.radians([90, 90 + listed.correction_deg.item()])
    before, after = module_to_site(np.radians(azimuth_deg), elevations)[:, :, 2]
    east, north, _ = (after - before) / np.linalg.norm(after - before)
    assert ("west" in word, "east" in word) == (east < -0.5, east > 0.5)
    assert ("south" in word, "north" in word) == (north < -0.5, north > 0.5)


def test_a_sound_field_is_left_alone_though_the_common_error_exceeds_its_uncertainty():
    errors = 3.0 + np.random.default_rng(3).normal(0, 0.2, (40, 1)) + np.zeros(8)
    advice = Corrections.of(angles_only(errors, (2.0, 0.2, 0.1))).advice
    assert set(advice) == {Advice.MAYBE_COMMON}


@pytest.mark.parametrize("sigmas", [(0.1, 0.3, 0.5), (1.0, 0.2, 0.3)])
def test_the_recommended_corrections_bring_the_collectors_in_line(sigmas):
    random, left = np.random.default_rng(4), []
    for _ in range(10):
        offsets = random.normal(0, 4, (60, 1)).clip(-11, 11)
        result = measured(random, offsets + np.zeros(8), sigmas)
        corrections = Corrections.of(result)
        is_within = np.abs(corrections.correction) <= result["collector_offset_uncertainty"].values
        assert not (corrections.recommended & is_within).any()
        left.append(np.std(offsets[:, 0] + corrections.correction * corrections.recommended))
    assert max(left) < 0.7


def test_no_correction_is_recommended_twice_or_for_a_defocused_collector_or_in_doubt():
    deviations = np.array([[5.0], [5.0], [9.0], [40.0]])
    pointing = {"pointing_error": ("module", [5.3, 0.2, 4.0, 40.0])}
    result = made_result(deviations, more=pointing)
    listed = table(result, "collectors.csv")
    assert listed.recommended.tolist() == [True, False, False, False]
    assert listed.pointing_correction_deg[2] == approx(-np.degrees(4e-3), abs=1e-4)
    advice = Corrections.of(result).advice
    assert advice == [Advice.APPLY, Advice.POINTS_RIGHT, Advice.BY_THE_SUN, Advice.INSPECT]
    in_doubt = made_result(deviations, checks=[Check("layout-elevations", "doubt", "Stale.")])
    assert set(Corrections.of(in_doubt).advice) == {Advice.DOUBTFUL}


@pytest.mark.parametrize(
    ("subjects", "recommended"),
    [
        (("1B-2",), [True, False, True, True]),
        (("1A", "1D-1"), [False, True, True, False]),
        (("1A-1", "1B-1", "1C-1"), [False] * 4),
        (("1B-2", "drives.csv"), [False] * 4),
    ],
)
def test_a_doubt_about_a_few_modules_holds_up_only_their_collectors(subjects, recommended):
    result = made_result(
        np.full((4, 2), 5.0), checks=[Check("band-edges", "doubt", "Glare.", subjects)]
    )
    assert Corrections.of(result).recommended.tolist() == recommended


def test_gains_add_up_to_what_a_perfect_module_would_gain_and_the_list_to_no_more_than_its_loss():
    random = np.random.default_rng(5)
    tilts = random.normal(0, 3, (48, 28))
    tubes = random.normal(0, 8, (48, 2))
    deviations = random.normal(0, 4, (6, 1)) + random.normal(0, 4, (6, 8))
    result = made_result(
        deviations, sdx=lambda module, grid: tilts[module, grid.facet], tube=tubes.__getitem__
    )

    gains = (
        result["offset_gain"]
        + result["alignment_gain"]
        + result["absorber_gain"]
        + result["panel_gain"].sum("panel")
    )
    perfect = made_result([[0.0]])["intercept"].item()
    assert (result["intercept"] + gains).values == approx(perfect, abs=1e-9)
    assert (
        result["offset_gain"] < -0.01
    ).any()  # the case in which leaving rows out could overstate the rest

    listed = table(result, "repairs.csv")
    promised = listed.groupby("id").gain.sum()
    assert (promised <= 1 - result["intercept"].to_series()[promised.index]).all()
    assert listed.gain.min() >= 0.001 and listed.gain.is_monotonic_decreasing
    assert {"tracking", "absorber", "panel 3 +x2"} <= set(listed.part)


def test_a_sound_panel_is_not_blamed_for_what_its_drive_loses():
    result = made_result([[9.0, 9.0]], sdx=lambda _, grid: np.where(grid.facet == 3, -1.0, 0.0))
    assert result["offset_gain"].min() > 0.01 and result["panel_gain"].max() < 1e-4
    assert table(result, "repairs.csv").empty


def test_each_repair_says_where_it_is_and_which_way_to_go():
    panel = EUROTROUGH.panel_names.index("2 +x2")
    deviations = np.zeros((1, 8))
    deviations[0, 0] = 8.0
    result = made_result(
        deviations,
        sdx=lambda module, grid: np.where((module == 6) & (grid.facet == panel), 7.0, 0.0),
        tube=lambda module: (20.0, -6.0) if module == 3 else (0.0, 0.0),
    )
    listed = table(result, "repairs.csv").set_index("id")
    assert listed.place.to_dict() == {
        "1A-1": "loop 1, collector 1A, fourth module south of the drive",
        "1A-4": "loop 1, collector 1A, first module south of the drive",
        "1A-7": (
            "loop 1, collector 1A, third module north of the drive; "
            "east side, outer row, second panel from the south end"
        ),
    }
    assert (
        "by 7.0 ± 0.2 mrad toward the east, which lifts its west rim by 20 mm"
        in listed.task["1A-1"]
    )
    assert "20 mm toward the west side and 6 mm away from the mirror" in listed.task["1A-4"]
    assert "outer edge up: it lies 7.0 mrad too flat" in listed.task["1A-7"]


def test_places_of_odd_collectors_and_of_a_module_in_a_workshop():
    result = made_result(np.zeros((1, 3)), azimuth_deg=90)
    where = Whereabouts.of(result)
    assert where.module(0).endswith("first module west of the drive")
    assert where.module(1).endswith("the module at the drive")
    unplaced = Whereabouts.of(result.drop_vars("footprint"))
    assert unplaced.panel(0, 1) == "−x side, inner row, first panel from the −y end"
    assert [ordinal(number) for number in (3, 11, 22)] == ["third", "11th", "22nd"]
