"""Input that would exhaust the memory or never finish is refused, with the place and the remedy."""

import io
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile

from sim.rehearsal import varied
from sim.studies.flux_scenes import SMALL
from skymetrology import InputError, plan
from skymetrology.errors import UnusablePhotoError
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.files.output import Output
from skymetrology.files.photos.linear import Levels, read_linear
from skymetrology.files.points.formats import read_points
from skymetrology.files.readings.flux_frames import FrameReader
from skymetrology.files.results.calibrations import MOST_CALIBRATION_BYTES, read_calibration
from skymetrology.files.sections.flux import FluxCameraSection
from skymetrology.processor.soiling.model import Calibration
from skymetrology.simulator.camera.raw import dng
from skymetrology.simulator.world.trough_plant import faulty_troughs


@pytest.mark.parametrize(
    ("method", "changes", "message"),
    [
        ("heliostat", {"heliostat.facet_columns": 10**6}, r"\[heliostat\].*1,000 facets"),
        ("heliostat", {"heliostat.facet_rows": 10**400}, "facet_rows must be at most"),
        (
            "heliostat",
            {"heliostat.facet_gap_m": 5, "heliostat.facet_columns": 60},
            "300 m. Give its sizes and gaps in metres",
        ),
        (
            "heliostat",
            {
                "heliostat.facet_width_m": 30,
                "heliostat.facet_height_m": 30,
                "heliostat.evaluation.map_cell_m": 0.01,
            },
            "Raise map_cell_m",
        ),
        ("heliostat", {"simulation.blur_px": 1e6}, "blur_px"),
        ("trough-shape", {"trough.panels_along": 10**5}, r"\[trough\].*1,000 facets or panels"),
        (
            "trough-shape",
            {"trough.panels_along": 70, "trough.evaluation.map_cell_m": 0.005},
            "10,000,000 map cells",
        ),
        ("trough-shape", {"trough.ground": {"camera_m": [32, 0, 6], "step_deg": 1e-9}}, "step_deg"),
        ("soiling", {"soiling.route.step_m": 1e-3}, r"\[soiling.route\] step_m"),
        (
            "soiling",
            {
                "trough.panels_along": 170,
                "trough.panel_spans_m": [[0, 8]],
                "soiling.map_cell_m": 0.02,
            },
            "map cells",
        ),
        ("flux", {"flux.spotlight_width_m": 0.01}, "20,000 frames. Raise .* spotlight_width_m"),
        ("flux", {"camera.width_px": 10**5, "camera.height_px": 10**5}, "160 megapixels"),
        (
            "point-cloud",
            {"points.simulation.per_panel": 10**6},
            "2,000,000 points. Reduce per_panel",
        ),
    ],
)
def test_absurd_sizes_in_a_campaign_are_refused(tmp_path, method, changes, message):
    with pytest.raises(InputError, match=f"campaign.toml: .*{message}"):
        varied(method, tmp_path, changes)


@pytest.mark.parametrize(
    ("method", "changes"),
    [
        (
            "heliostat",
            {
                "heliostat.facet_columns": 10,
                "heliostat.facet_rows": 12,
                "heliostat.evaluation.map_cell_m": 0.01,
            },
        ),
        (
            "trough-shape",
            {
                "trough.panel_spans_m": [[0, 3.75]],
                "trough.panels_along": 14,
                "trough.evaluation.map_cell_m": 0.005,
            },
        ),
        ("trough-shape", {"trough.panels_along": 87}),
        (
            "flux",
            {
                "receiver": SMALL["receiver"] | {"width_m": 5, "height_m": 20, "tubes": 100},
                "flux.spotlight_width_m": 0.2,
            },
        ),
    ],
)
def test_the_largest_real_designs_load(tmp_path, method, changes):
    assert varied(method, tmp_path, changes).method == method


def test_a_table_of_too_many_facets_is_refused(tmp_path):
    changes = {
        "heliostat.facets": "facets.csv",
        "heliostat.facet_columns": None,
        "heliostat.facet_rows": None,
    }
    campaign = varied("heliostat", tmp_path, changes)
    (tmp_path / "facets.csv").write_text("x_m,y_m\n" + "0,0\n" * 50_000)
    with pytest.raises(InputError, match=r"facets.csv: .*1,000 facets"):
        plan(campaign)


def test_a_plant_too_large_for_the_memory_or_the_disk_loads_but_is_not_simulated(
    tmp_path, monkeypatch
):
    campaign = varied(
        "trough-shape",
        tmp_path,
        {"trough.layout": None, "trough.field": {"loops": 156, "modules_per_row": 24}},
    )
    with pytest.raises(InputError, match=r"7,488 mirrors are too many.*Rehearse a part"):
        faulty_troughs(
            campaign.trough, campaign.path, read_troughs(campaign).field, np.random.default_rng(0)
        )
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10e9))
    with pytest.raises(InputError, match=r"limit is 3,0\d\d by the free space in"):
        faulty_troughs(
            campaign.trough,
            campaign.path,
            read_troughs(campaign).field,
            np.random.default_rng(0),
            1,
            Output(tmp_path / "new"),
        )


def claiming(path, content, side):
    """A small TIFF or DNG whose header claims a square of this side."""
    path.write_bytes(content)
    with tifffile.TiffFile(path, mode="r+") as file:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages.first.tags[name].overwrite(side)
    return path


def test_a_raw_file_with_too_many_pixels_is_not_unpacked(tmp_path):
    path = claiming(tmp_path / "a.dng", dng(np.full((64, 64, 3), 0.5)), 13_000)
    with pytest.raises(UnusablePhotoError, match="160 megapixels"):
        read_linear(path, Levels())


def test_a_frame_with_too_many_pixels_is_not_unpacked(tmp_path):
    tifffile.imwrite(content := io.BytesIO(), np.zeros((64, 64), np.uint16))
    path = claiming(tmp_path / "flat.tif", content.getvalue(), 13_000)
    with pytest.raises(InputError, match=r"flat\.tif: .*160 megapixels"):
        FrameReader(FluxCameraSection(width_px=64, height_px=64, flat_field=path))


@pytest.mark.parametrize(
    ("name", "head"),
    [
        (
            "a.ply",
            "ply\nformat ascii 1.0\nelement vertex 2000000000\nproperty float x\nend_header\n",
        ),
        ("a.pcd", "FIELDS x y z\nWIDTH 40000\nHEIGHT 40000\nDATA ascii\n"),
    ],
)
def test_a_scan_that_announces_too_many_points_is_not_read(tmp_path, name, head):
    (tmp_path / name).write_text(head)
    with pytest.raises(InputError, match=r"100,000,000 points\. Crop it"):
        read_points(tmp_path / name, "m")


def test_an_oversized_calibration_is_not_parsed(tmp_path):
    with (tmp_path / "calibration.json").open("wb") as file:
        file.truncate(MOST_CALIBRATION_BYTES + 1)
    with pytest.raises(InputError, match=r"calibration\.json: larger than the limit of 100 MB"):
        read_calibration(tmp_path / "calibration.json", "soiling", Calibration)
