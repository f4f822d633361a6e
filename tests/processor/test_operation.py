"""Troughs that are measured while they track: moving poses, the lit band, and the drives' steps."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import skymetrology
from sim.rehearsal import varied
from skymetrology.files.layouts.troughs import read_troughs
from skymetrology.files.results import summary_of
from skymetrology.plant.camera import View
from skymetrology.plant.drives import DRIVE_STEP
from skymetrology.plant.frames import about_y, camera_to_site
from skymetrology.processor.pose.poses import Poses, Sights
from skymetrology.processor.pose.shared import COUNT
from skymetrology.processor.trough_shape.cell_slopes import SweptEdges, swept_cells, swept_edges
from skymetrology.processor.trough_shape.dips import WHITE, cells_of, find_dips, slopes_shown
from skymetrology.processor.trough_shape.drive_steps import MOMENTS, BandExcess, DriveStep
from skymetrology.processor.trough_shape.glow import from_vertex
from skymetrology.processor.trough_shape.sweeps import TICKS, Sweep

FLIGHTS = (
    Path(os.environ.get("SKYMETROLOGY_REFERENCE_DATA", Path(__file__).parents[3] / "shared"))
    / "flights"
)
CAMPAIGN = skymetrology.load_campaign(Path(__file__).parents[2] / "missions/trough-shape")
LAYOUT = read_troughs(CAMPAIGN)
TROUGH = LAYOUT.trough
GRID = cells_of(TROUGH)
LENSES = np.column_stack([np.arange(-8, 8, 0.15), np.zeros(107), np.full(107, 60.0)])
TIMES = LENSES[:, 0] / 8  # seconds
ERROR = 1.3e-3  # of every cell's slope


def filmed(glow, lit_to_deg=110.0, moved_deg=0.0, bloom=0.0, rises=0.0):
    """Return the brightness (frame, x, y) of a tube that is lit so far round from the vertex.

    ``bloom`` widens the lit part by so much slope at each end. ``rises`` (frame,) turn the module.
    """
    shown, half = slopes_shown(LENSES, TROUGH)
    step = np.gradient(shown, axis=1)
    seen = shown + ERROR + np.asarray(rises) / 2  # from the tube's centre; its side +1 comes first

    def covered(start, end):
        return np.clip((end[:, None] - seen) / step + 0.5, 0, 1) - np.clip(
            (start[:, None] - seen) / step + 0.5, 0, 1
        )

    angles = from_vertex(GRID.x, TROUGH.focal_length) - np.radians(moved_deg)
    reach = np.radians(lit_to_deg)
    start = -half * np.sin(np.minimum(reach - angles, np.pi / 2)) - bloom
    end = half * np.sin(np.minimum(reach + angles, np.pi / 2)) + bloom
    lit = covered(start, end) * (glow > 0)
    dark = np.maximum(covered(-half, half) - lit, 0)
    levels = WHITE * (0.2 * (1 - lit - dark) + 0.02 * dark + glow * lit)
    return np.repeat(levels.T[..., None], len(GRID.y), 2).astype(np.uint16)


def edges_of(series, placed_by="first") -> SweptEdges:
    dips, is_lit = find_dips(series, LENSES, TROUGH, 0.03)
    module = replace(
        LAYOUT.field.select([0]), pivots=np.zeros((1, 3)), object_to_site=np.eye(3)[None]
    )
    view = View(CAMPAIGN.camera.build(), LENSES[0], camera_to_site(0.0, -np.pi / 2))
    sweep = Sweep(
        ticks=np.nan_to_num(dips * TICKS).round().astype(np.uint16),
        is_lit=is_lit,
        times=TIMES,
        placed_by=np.broadcast_to(placed_by, len(LENSES)).tolist(),
        positions=LENSES,
        skews=0 * LENSES,
        travelled=LENSES[:, 0],
        keyframes=["first"],
        keyframes_travelled=LENSES[:1, 0],
        keyframes_positions=LENSES[:1],
    )
    poses = Poses.of([view], module, np.zeros(COUNT))
    return swept_edges(
        sweep, TROUGH, poses, module, {"first": 0}, np.full((1, 3), np.nan), np.zeros((7, 2))
    )


def slope_errors(edges, bloom=0.0):
    deviations = swept_cells(edges, bloom).deviations
    assert np.isfinite(deviations).mean() > 0.55
    return deviations[np.isfinite(deviations)] - ERROR


@pytest.mark.parametrize(
    ("light", "is_lit"),
    [({"glow": 0.0}, False), ({"glow": 0.9}, True), ({"glow": 0.9, "moved_deg": 25.0}, True)],
    ids=["dark", "lit", "lit on one side"],
)
def test_the_pixels_decide_which_edges_are_the_tubes(light, is_lit):
    edges = edges_of(filmed(**light))
    assert edges.is_lit.any() == is_lit
    assert np.abs(slope_errors(edges)).max() < 0.15e-3


def test_a_band_that_is_lit_along_half_the_module_is_measured_all_along():
    series = np.where(GRID.y > 0, filmed(0.9), filmed(0.0))
    edges = edges_of(series)
    assert edges.is_lit[GRID.y > 1].any() and not edges.is_lit[GRID.y < -1].any()
    assert np.abs(slope_errors(edges)).max() < 0.15e-3


def test_the_bands_width_gives_the_bloom_which_is_taken_off_the_lit_edge():
    edges = edges_of(filmed(0.9, bloom=0.6e-3))
    bloom = np.median(edges.excesses[edges.has_two_edges])
    assert bloom == pytest.approx(1.2e-3, abs=0.1e-3)
    assert np.abs(slope_errors(edges)).max() > 0.5e-3
    assert np.abs(slope_errors(edges, bloom)).max() < 0.15e-3


def test_frames_whose_keyframe_has_slipped_give_no_slopes():
    edges = edges_of(filmed(0.9), np.where(LENSES[:, 0] < -1.5, "slipped", "first"))
    assert np.isfinite(edges.middles[:, GRID.x > 0.5]).mean() > 0.55
    assert np.isnan(edges.middles[:, GRID.x < -1]).all()


def unknown_step():
    """Return a step as the sun alone would have it: one in twenty seconds."""
    moments = np.linspace(-0.5, 0.5, MOMENTS)
    return DriveStep(moments, np.full(MOMENTS, 0.05 / MOMENTS), DRIVE_STEP)


@pytest.mark.parametrize("glow", [0.0, 0.9])
@pytest.mark.parametrize("moment", [-0.12, 0.0, 0.1])
def test_a_step_during_a_sweep_is_found_without_a_log_and_taken_out(glow, moment):
    edges = edges_of(filmed(glow, rises=DRIVE_STEP * (moment < TIMES)))
    step = unknown_step().given([edges], BandExcess(0.0, 0.15e-3))
    assert step.probabilities.sum() > 0.9
    assert slope_errors(edges).std() > 0.25e-3
    assert slope_errors(edges.turned(step.rises(edges.times))).std() < 0.12e-3


def test_no_step_is_made_up_for_a_tube_of_another_size():
    edges = edges_of(filmed(0.0))
    too_wide = replace(edges, excesses=edges.excesses + 0.15 * edges.widths)
    step = unknown_step().given([too_wide], BandExcess.of([np.nanmedian(too_wide.excesses)]))
    assert step.probabilities.sum() < 0.2


def test_a_step_somewhere_in_a_sweep_leaves_a_twelfth_of_its_square():
    certain = DriveStep(np.arange(MOMENTS), np.full(MOMENTS, 1 / MOMENTS), 2.0)
    assert certain.slope_variance() == pytest.approx(1 / 6 - 1 / 12, rel=0.01)


def test_a_rays_derivatives_hold_for_a_module_that_its_drive_has_turned():
    field = replace(LAYOUT.field.select([0]), mirror=replace(TROUGH.mirror, pivot_offset=0.3))
    view = View(
        CAMPAIGN.camera.build(), field.pivots[0] + (8, 1, 30), camera_to_site(-np.pi / 2, -1.3)
    )
    poses = replace(Poses.of([view], field, np.zeros(COUNT)), drive_turns=np.array([[0.3]]))
    sights = Sights(np.zeros(1, int), np.zeros(1, int), np.array([[900.0, 700.0]]))

    turned = replace(field, object_to_site=field.object_to_site @ about_y(0.3))
    assert sights.rays(poses)[0][0] == pytest.approx(turned.to_object(0, view.position))

    def quantity(origins, directions):
        return origins @ (1.0, 0.4, -0.2) + 30 * directions @ (0.5, -1.0, 0.1)

    nudges = 1e-6 * np.eye(poses.size)[:12]
    nudged = [
        quantity(*sights.rays(poses.moved(nudge))) - quantity(*sights.rays(poses))
        for nudge in nudges
    ]
    assert sights.jacobian(poses, quantity)[0, :12] == pytest.approx(
        np.ravel(nudged) / 1e-6, abs=1e-3
    )


def outcomes(result):
    summary = summary_of(result)
    return {check["code"]: check for check in [*summary["quality"]["checks"], *summary["defects"]]}


@pytest.mark.slow
@pytest.mark.parametrize("has_log", [True, False])
def test_the_reference_flight_passes_its_score_with_and_without_its_log(tmp_path, has_log):
    if not (FLIGHTS / "trough-tracking").exists():
        pytest.skip("the reference data are absent")
    flight = tmp_path / "trough-tracking"
    shutil.copytree(FLIGHTS / "trough-tracking", flight, copy_function=shutil.copyfile)
    campaign = flight / "campaign.toml"
    if not has_log:
        campaign.write_text(campaign.read_text().replace('drive_log = "drives.csv"', ""))
    result = skymetrology.process(campaign, tmp_path / "out", workers=1, maps=False)
    scored = subprocess.run(
        [sys.executable, FLIGHTS / "score.py", flight, tmp_path / "out"], capture_output=True
    )
    assert scored.returncode == 0, scored.stdout.decode()
    assert summary_of(result)["quality"]["verdict"] == "good"
    assert outcomes(result)["drive-log-coverage"]["outcome"] == ("passed" if has_log else "note")


@pytest.mark.slow
def test_defocused_and_stowed_collectors_are_named_and_spoil_no_other_map(tmp_path):
    changes = {
        "trough.field.rows": 4,
        "trough.simulation.defocused": ["B"],
        "trough.simulation.stowed": ["D"],
        "trough.simulation.cloud_photos": [130, 400],
    }
    truth = skymetrology.simulate(
        varied("trough-operating", tmp_path, changes), tmp_path / "flight", seed=0
    )
    campaign = tmp_path / "flight/campaign.toml"
    for code in ("collectors-defocused", "collectors-not-tracking"):
        result = skymetrology.process(campaign, workers=1)
        assert outcomes(result)[code]["subjects"] == ["B", "D"]
        assert (result["sdx_rms"].notnull() == result["module_collector"].isin(["A", "C"])).all()
        # Quantiles, since a strip along one rim, 0.3 % of the cells, is wrong where only one sweep
        # is left.
        errors = np.abs(skymetrology.compare(result, truth)["sdx"] / result["sdx_uncertainty"])
        usual, rare = np.nanquantile(errors, [0.68, 0.99])
        assert usual < 1.3 and rare < 4.5 and result["sdx_uncertainty"].mean() < 0.8
        misses = (result["pointing_error"] - truth["pointing_error"]) / result[
            "pointing_error_uncertainty"
        ]
        assert np.abs(misses).max() < 3
        campaign.write_text(campaign.read_text().replace('drive_log = "drives.csv"', ""))
