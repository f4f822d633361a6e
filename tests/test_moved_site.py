"""A whole result does not depend on where the plant stands, or on which way it faces."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.testing import assert_allclose

import skymetrology
from sim.rehearsal import IDEAL, change_campaign, varied
from sim.studies.trough_scenes import ONE_MODULE, SMALL
from skymetrology.files.points.formats import markers_text, read_points
from skymetrology.numeric import rms
from skymetrology.plant.frames import UP, rotation
from skymetrology.plant.site import Site

TURN_DEG, SHIFT = 137.0, np.array([420.0, -310.0, 25.0])
CLOCKWISE = rotation(-np.radians(TURN_DEG) * UP)
ELSEWHERE = {"latitude_deg": -31.2, "longitude_deg": 136.8, "height_m": 160.0}
PLACE, ENU = ["latitude_deg", "longitude_deg", "height_m"], ["east_m", "north_m", "up_m"]
LOG = ["file", *PLACE, "position_uncertainty_m", "yaw_deg", "pitch_deg", "roll_deg"]
STILL = {
    "simulation.hover_error_m": 0.0
}  # a photo log cannot turn the velocities that the photos carry
FLIGHTS = {
    "heliostat": {
        "heliostat.layout": None,
        "heliostat.field": {
            "rows": 2,
            "columns": 2,
            "row_spacing_m": 8,
            "column_spacing_m": 6,
            "centre_m": [0, 70, 2],
        },
        "heliostat.faults.stuck": None,
        "heliostat.pattern.step_m": 0.8,
        "camera": {
            "width_px": 640,
            "height_px": 560,
            "fx_px": 2400,
            "fy_px": 2400,
            "cx_px": 322,
            "cy_px": 277,
        },
    },
    "trough-shape": (
        ONE_MODULE
        | {f"trough.{key}": value for key, value in SMALL.items()}
        | {
            "trough.panels_along": 2,
            "trough.supports_y_m": [-1.6, 1.6],
            "trough.evaluation.map_cell_m": 0.05,
        }
        | {"trough.passes": {"photos": 20, "oblique_photos": 5}}
        | {
            "camera": {
                "width_px": 900,
                "height_px": 500,
                "fx_px": 1800,
                "fy_px": 1800,
                "cx_px": 452,
                "cy_px": 248,
            }
        }
    ),
}


def results_at_both_sites(method, folder):
    """The same photos as taken, and with their log and layout turned and moved overseas."""
    skymetrology.simulate(
        varied(method, folder, FLIGHTS[method] | IDEAL | STILL), flight := folder / "flight", seed=3
    )
    log = pd.DataFrame(skymetrology.inspect(flight / "photos"))[LOG]
    # The sun cannot turn with the plant, and what it shades is masked. So the logs say that it is
    # midnight.
    log.assign(time="2027-03-15T00:00:00Z").to_csv(flight / "log.csv", index=False)
    campaign = change_campaign(flight / "campaign.toml", {"photos.log": "log.csv"})
    here = skymetrology.process(campaign)

    positions = campaign.site.build().from_geodetic(log[PLACE].to_numpy())
    log[PLACE] = Site(*ELSEWHERE.values()).to_geodetic(positions @ CLOCKWISE.T + SHIFT)
    log["yaw_deg"] = (log["yaw_deg"] + TURN_DEG) % 360
    log.assign(time="2027-03-15T15:00:00Z").to_csv(flight / "log.csv", index=False)
    layout = pd.read_csv(path := (campaign.trough or campaign.heliostat).layout)
    layout[ENU] = layout[ENU].to_numpy() @ CLOCKWISE.T + SHIFT
    (azimuth,) = layout.filter(like="azimuth")
    layout[azimuth] = (layout[azimuth] + TURN_DEG) % 360
    layout.to_csv(path, index=False)
    return here, skymetrology.process(
        change_campaign(campaign.path, {f"site.{k}": v for k, v in ELSEWHERE.items()})
    )


def assert_same(here, there, names):
    """The adjustment stops within a twentieth of a standard deviation, so runs differ by that."""
    for name in names:
        ours, theirs, sigma = (
            here[name].values,
            there[name].values,
            here[f"{name}_uncertainty"].values,
        )
        assert (
            np.isfinite(ours).mean() > 0.6 and (np.isnan(ours) != np.isnan(theirs)).mean() < 0.01
        ), name
        assert rms(theirs - ours) < 0.05 * rms(sigma), name
        assert rms(there[f"{name}_uncertainty"].values - sigma) < 0.05 * rms(sigma), name


def test_heliostats_turn_and_move_with_their_site(tmp_path):
    here, there = results_at_both_sites("heliostat", tmp_path)
    assert_allclose(there["position"], here["position"].values @ CLOCKWISE.T + SHIFT, atol=1e-3)
    turned_back = there["normal"].values @ CLOCKWISE
    assert 1e3 * rms(turned_back - here["normal"].values) < 0.05 * rms(
        here["normal_uncertainty"].values
    )
    assert_same(here, there, ["azimuth_offset", "elevation_offset", "canting", "focal_length"])
    assert rms((there["slope_x"] - here["slope_x"]).values) < 0.05 * rms(
        here["slope_uncertainty"].values
    )


def test_a_trough_keeps_its_shape_at_another_site(tmp_path):
    here, there = results_at_both_sites("trough-shape", tmp_path)
    assert_allclose(
        there["footprint"], here["footprint"].values @ CLOCKWISE[:2, :2].T + SHIFT[:2], atol=1e-3
    )
    assert_same(here, there, ["sdx", "tracking_deviation", "absorber_dx", "absorber_dz"])
    assert_allclose(there["intercept"], here["intercept"], atol=1e-4)


def test_markers_give_the_same_result_in_another_frame(tmp_path):
    short = {
        "trough.panels_along": 2,
        "trough.supports_y_m": [-1.75, 1.75],
        "trough.evaluation.map_cell_m": 0.05,
    }
    skymetrology.simulate(
        varied("point-cloud", tmp_path, short | {"points.simulation.per_panel": 100}),
        tmp_path / "flight",
        seed=3,
    )
    campaign = skymetrology.load_campaign(tmp_path / "flight")
    here, markers = skymetrology.process(campaign), read_points(campaign.points.file, "mm")
    moved = markers.xyz @ rotation(np.array([1.0, -2.0, 0.5])) + SHIFT
    campaign.points.file.write_text(markers_text("", markers.ids, moved))
    there = skymetrology.process(campaign)
    assert np.isfinite(here["sdx"]).mean() > 0.9
    xr.testing.assert_allclose(
        there, here, rtol=0, atol=0.01
    )  # in mm and mrad; the file rounds to 0.1 µm
