"""What a reader meets in the first ten seconds of a result's report, and the layers for a GIS."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import shapely
from matplotlib import colormaps
from pytest import approx

from sim.stand_ins.made_results import made_result
from skymetrology.checks import Check
from skymetrology.plant.site import Site
from skymetrology.reports.page import Action, Report
from skymetrology.reports.pictures import Groups, Scale, field_map, ink_on
from skymetrology.reports.results.gis import gis_files
from skymetrology.reports.results.trough_actions import actions
from skymetrology.reports.results.trough_shape import report
from skymetrology.reports.results.trough_tables import tables


@pytest.fixture(scope="module")
def result():
    """Four collectors of two modules: with an offset, with a module askew, sound, and unseen."""
    deviations = [[11.0, 11.0], [8.0, -8.0], [0.0, 0.0], [np.nan, np.nan]]
    made = made_result(
        deviations, tube=lambda module: (20.0, 0.0) if module == 4 else (np.nan, np.nan)
    )
    made["panel_missing"][5, 0] = 1
    return made


def test_the_actions_are_ranked_by_what_they_bring_the_field(result):
    found = actions(result)
    assert [action.what for action in found] == [
        "Correct the offset of 1 collector",
        "Replace or uncover 1 missing panel",
        "Align 2 modules",
        "Centre 1 tube",
    ]
    corrected = made_result([[0.0]])["intercept"].item() - result["intercept"].values[0]
    assert float(found[0].worth.split()[0]) == approx(100 * corrected * 2 / 6, abs=0.05)
    assert "1A: turn it 0.63° toward the east, by adding -0.63°" in found[0].detail
    assert {action.table for action in found} <= tables(result).keys()


def test_the_page_reads_from_the_verdict_over_three_actions_and_the_map_to_the_detail(result):
    defect = Check("repairs", "defect", "A defect.")
    page = replace(report(result), checks=[defect]).html()
    landmarks = [
        "Is the measurement sound",
        "Correct the offset",
        "Align 2",
        "by collector",
        "A defect.",
        "Modules<",
    ]
    places = [page.index(text) for text in landmarks]
    assert places == sorted(places)
    assert "Centre 1 tube" not in page and "absorber was not measured" not in page
    assert set(re.findall(r'<a href="(.*?)"', page)) <= tables(result).keys()


def test_a_doubtful_result_defers_its_actions_and_a_failed_one_has_none():
    def page(outcome):
        work = Action("Wash <b>", "+1 %", "the crew", table="a#b.csv")
        return Report(
            "Title", "", [], [], checks=[Check("code", outcome, "Why.")], actions=[work]
        ).html()

    assert "once the doubts are settled" in page("doubt") and "Wash" not in page("failure")
    assert "Wash &lt;b&gt;" in page("passed") and 'href="a%23b.csv"' in page("passed")


def test_a_group_takes_its_mirrors_mean_and_their_joint_outline(result):
    values = np.array([1, 3, 0, np.nan, 0, 0, np.nan, np.nan])
    scale = Scale(0, 4, "loss", "YlOrRd")
    groups = Groups("collector", result["module_collector"].values)
    drawn = field_map(
        result["module"].values, result["footprint"].values, values, [""] * 8, scale, groups=groups
    )
    collectors, modules = drawn.layers
    assert [mark.text for mark in collectors.marks] == [
        "loss 2",
        "loss 0",
        "loss 0",
        "not measured",
    ]
    corners = np.array([pair.split(",") for pair in collectors.marks[0].outline.split()], float)
    assert np.ptp(corners, axis=0) == approx([5.774, 12.4 + 12.02], abs=0.02)
    assert drawn.marks is modules.marks


@pytest.mark.parametrize("colours", ["YlOrRd", "YlOrBr_r", "RdBu"])
def test_a_label_has_the_contrast_that_wcag_asks_for_on_every_colour(colours):
    for rgba in colormaps[colours](np.linspace(0, 1, 64), bytes=True):
        shares = rgba[:3] / 255
        linear = np.where(shares <= 0.04045, shares / 12.92, ((shares + 0.055) / 1.055) ** 2.4)
        ground = linear @ (0.2126, 0.7152, 0.0722) + 0.05
        assert (ground / 0.05 if ink_on(rgba) == "#000" else 1.05 / ground) > 4.4


def test_the_points_stay_and_the_outlines_surround_them(result):
    files = gis_files(result, Site(37.0, -3.0, 1000.0))
    points, modules, collectors = (json.loads(text)["features"] for text in files.values())
    assert list(files) == ["field.geojson", "field-outlines.geojson", "collectors.geojson"]
    assert [one["properties"]["id"] for one in collectors] == ["1A", "1B", "1C", "1D"]
    assert collectors[0]["properties"]["collector_offset_mrad"] == 11.0
    for number, (point, module) in enumerate(zip(points, modules, strict=True)):
        assert point["geometry"]["type"] == "Point" and point["properties"] == module["properties"]
        for feature in (module, collectors[number // 2]):
            outline = shapely.geometry.shape(feature["geometry"])
            assert outline.exterior.is_ccw and outline.contains(
                shapely.geometry.shape(point["geometry"])
            )
