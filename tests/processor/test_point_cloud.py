import builtins
import json
import shutil

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.transform import Rotation

import skymetrology
from sim.rehearsal import change_campaign, rehearse, varied
from skymetrology import InputError, JobError
from skymetrology.files.points.formats import markers_text, ply, read_points
from skymetrology.files.results import checks_of, summary_of

FOCAL = 1.71
SHORT = {
    "trough.panels_along": 2,
    "trough.supports_y_m": [-1.75, 1.75],
    "trough.evaluation.map_cell_m": 0.04,
}
COARSE = {"trough.evaluation.map_cell_m": 0.1}
NAMED = {
    "front": (0, -6.2, 0),
    "rear": (0, 6.2, 0),
    "bar1a": (-3, -2, -0.5),
    "bar1b": (-3, 2, -0.5),
    "tube1a": (0.0625 + 0.002, 1, FOCAL - 0.003),
    "tube1b": (0.002, 1, FOCAL - 0.003 + 0.0625),
    "tube1c": (-0.0625 + 0.002, 1, FOCAL - 0.003),
    "tube1d": (0.002, 1, FOCAL - 0.003 - 0.0625),
}


def mounts(error=lambda x, y: 0.0):
    """Four markers on each panel of a EuroTrough, with this height error, and the named ones."""
    places = [
        (x, 1.72 * row + y)
        for row in range(-3, 4)
        for y in (-0.5, 0.5)
        for x in (0.3, 1.3, 1.9, 2.6)
    ]
    places += [(-x, y) for x, y in places]
    return {
        f"m{n}": (x, y, x**2 / (4 * FOCAL) + error(x, y)) for n, (x, y) in enumerate(places)
    } | NAMED


def write(path, markers, scale=1.0, turn=(0.4, -2.0, 1.0)):
    xyz = (
        Rotation.from_rotvec(turn).apply(np.array(list(markers.values()), float)) * scale
        + np.array(turn) * 7
    )
    path.write_text(markers_text("", list(markers), xyz))


@pytest.fixture
def measure(tmp_path):
    def run(markers, changes=None, output=None, **placing):
        write(tmp_path / "points.txt", markers, **placing)
        campaign = varied(
            "point-cloud", tmp_path, COARSE | {"trough.axis_to_vertex_m": 0.0} | (changes or {})
        )
        (tmp_path / "campaign.toml").unlink()
        return skymetrology.process(campaign, output)

    return run


def checks(result):
    return summary_of(result)["checks"]


def codes(result, outcome):
    return [check.code for check in checks_of(result) if check.outcome == outcome]


def test_the_laboratorys_ls3_panels_pass_their_score(reference, score, cli, tmp_path):
    campaign = reference / "real" / "ls3-panels"
    assert cli("process", campaign / "campaign.toml", "-o", tmp_path)[0] == 0
    score(campaign, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert len(summary["panels_without_points"]) == 2 and summary["quality"]["verdict"] == "good"


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_mounting_points_in_any_frame_and_scale_give_angles_and_the_absorber(tmp_path, seed):
    result, _, figures = rehearse(
        "point-cloud", tmp_path, COARSE | {"points.simulation.per_panel": 4}, seed
    )
    assert figures["panel_angle"]["count"] == 56 and figures["panel_angle"]["rms"] < 0.2
    assert figures["absorber_dx"]["rms"] < 0.3 and figures["absorber_dz"]["rms"] < 0.3
    assert (
        result["sdx"].isnull().all()
        and "point-density" in codes(result, "note")
        and not codes(result, "doubt")
    )


@pytest.fixture(scope="module")
def dense(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dense")
    truth = skymetrology.simulate(varied("point-cloud", folder, SHORT), folder / "flight")
    return (
        folder,
        skymetrology.process(
            skymetrology.load_campaign(folder / "flight/campaign.toml"), folder / "out"
        ),
        truth,
    )


def test_dense_markers_meet_the_bounds_everywhere_and_map_the_slopes_honestly(dense):
    figures = summary_of(skymetrology.compare(*dense[1:]))["figures"]
    assert figures["panel_angle"]["largest"] < 0.2
    assert figures["absorber_dx"]["largest"] < 0.3 and figures["absorber_dz"]["largest"] < 0.3
    assert (
        figures["sdx"]["rms"] < 0.4
        and 0.6 < figures["sdx"]["rms"] / figures["sdx"]["stated_uncertainty"] < 1.5
    )
    assert figures["intercept"]["largest"] < 0.002


def test_the_exported_mirror_is_red_where_it_is_too_flat(dense):
    header, body = (dense[0] / "out/maps/A-1.ply").read_bytes().split(b"end_header\n")
    rows, sdx = (
        np.frombuffer(body, [("xyz", "<f4", 3), ("rgb", "u1", 3)]),
        dense[1]["sdx"].values[0],
    )
    sdx, redness = sdx[np.isfinite(sdx)], rows["rgb"].astype(int) @ (1, 0, -1)
    assert f"element vertex {len(sdx)}\n".encode() in header
    assert rows["xyz"][:, 2] == approx(rows["xyz"][:, 0] ** 2 / (4 * FOCAL), abs=0.005)
    assert (redness[sdx > 1] > 0).all() and (redness[sdx < -1] < 0).all()


def test_a_measurement_becomes_the_simulators_mirror(dense, tmp_path):
    changes = SHORT | {"trough.faults.slope_map": str(dense[0] / "out/result.nc")}
    truth = skymetrology.simulate(
        varied("point-cloud", tmp_path, changes), tmp_path / "flight", seed=5
    )
    assert summary_of(skymetrology.compare(truth, dense[1]))["figures"]["sdx"]["rms"] < 0.15


def test_slopes_have_the_closed_forms_size_and_sign(measure):
    x, y = (
        axis.ravel() for axis in np.meshgrid(np.arange(-2.85, 2.9, 0.1), np.arange(-1.65, 1.7, 0.1))
    )
    markers = {
        str(n): point
        for n, point in enumerate(zip(x, y, x**2 / (4 * 1.72) + 0.001 * y, strict=True))
    }
    given = {"points": {"file": "points.txt", "alignment": "none"}}
    result = measure(markers, SHORT | given, turn=(0, 0, 0)).isel(module=0)
    slope = abs(result["x"]) / 2
    too_flat = 1e3 * (np.arctan(slope / FOCAL) - np.arctan(slope / 1.72))
    assert (
        float(abs(result["sdx"] - too_flat).max()) < 0.05 and float(result["measured_share"]) > 0.98
    )
    assert float(abs(result["sdy"] - 1 / np.hypot(1, slope / FOCAL)).max()) < 0.05
    assert float(abs(result["fdx"] - 2 * too_flat * (FOCAL + slope**2 / FOCAL)).max()) < 0.3


def test_one_turned_panel_the_sag_and_the_absorber_are_found_and_judged(measure):
    def error(x, y):
        return 0.004 * (x - 2.25) * (x > 1.7 and abs(y) < 0.8) + 0.003 * (y / 6.01) ** 2 - 0.003

    result = measure(
        mounts(error), {"points.tolerances": {"panel_angle_mrad": 2.0, "sag_m": 0.004}}, scale=1.02
    )
    steep = -4 / (1 + (2.25 / (2 * FOCAL)) ** 2)
    turned = result["panel_name"].values == "4 +x2"
    assert result["panel_angle"].values[0, turned] == approx(steep * 27 / 28, abs=0.01)
    assert abs(result["panel_angle"].values[0, ~turned]) == approx(-steep / 28, abs=0.01)
    assert checks(result)["sag_m"]["value"] == approx(0.003, abs=2e-5)
    assert summary_of(result)["dz_rms_without_sag_mm"] < 0.2 * summary_of(result)["dz_rms_mm"]
    verdicts = [
        checks(result)[name]["verdict"]
        for name in ("panel_angle_mrad", "sag_m", "absorber_m", "twist_mrad")
    ]
    assert verdicts == ["fail", "pass", "pass", "not measured"]
    assert codes(result, "defect") == ["panel-angle"] and not codes(result, "doubt")


def test_a_ring_gives_the_steel_tube_near_it_and_nowhere_else(measure):
    ring = {"ids": ["tube1a", "tube1b", "tube1c"], "eccentricity_m": [0.0, -0.004]}
    result = measure(mounts(), {"points.absorber": [ring]}).isel(module=0)
    assert result["ring_offset"].values[0] == approx([2, 1000, -7], abs=0.01)
    assert (result["absorber_dz"].notnull() == (abs(result["y"] - 1) < 0.5)).all()
    assert checks(result)["absorber_m"]["verdict"] == "fail"


def test_markers_on_the_front_of_the_glass_are_allowed_for(measure):
    markers = mounts(lambda x, y: 0.004 * np.hypot(1, x / (2 * FOCAL)))
    assert checks(measure(markers))["panel_angle_mrad"]["value"] > 0.4
    assert (
        checks(measure(markers, {"points.marker_height_m": 0.004}))["panel_angle_mrad"]["value"]
        < 0.005
    )


def test_a_fit_needs_no_axis_and_says_what_it_hides(measure):
    result = measure(
        mounts(), {"points.alignment": "fit", "points.axis_ids": None}, turn=(0.3, 2.5, -0.2)
    )
    assert result["marker_position"].values == approx(np.array(list(mounts().values())), abs=1e-4)
    assert "aligned-by-fit" in codes(result, "note")


def test_the_aligned_points_read_back_without_alignment(measure, tmp_path):
    first = measure(mounts(lambda x, y: 0.001 * x * np.sin(y)), output=tmp_path / "out")
    again = varied(
        "point-cloud",
        tmp_path / "again",
        COARSE | {"points.file": "../out/aligned-points.txt", "points.alignment": "none"},
    )
    assert skymetrology.process(again)["panel_angle"].values == approx(
        first["panel_angle"].values, abs=0.001
    )
    assert float(abs(first["panel_angle"]).max()) > 0.8


def test_deformation_and_twist_between_two_positions(measure, tmp_path):
    first = mounts()
    second = {
        n: Rotation.from_rotvec((0, 2e-4 * p[1], 0)).apply(p) if n[0] == "m" else p
        for n, p in first.items()
    }
    write(tmp_path / "second.txt", second, scale=0.99, turn=(2.0, 0.1, 0.3))
    changes = {"points.second_file": "second.txt", "points.stable_ids": ["front", "rear", "bar1a"]}
    result = measure(first, changes | {"points.tolerances.twist_mrad": 2.0}, tmp_path / "out")
    moves = 1e3 * (np.array(list(second.values())) - np.array(list(first.values())))
    assert result["marker_deformation"].values == approx(moves, abs=0.005)
    assert result["twist"].values == approx(0.2 * 1.72 * np.arange(-3, 4), abs=0.005)
    assert checks(result)["twist_mrad"] == {
        "value": approx(0.2 * 12.02, abs=0.01),
        "tolerance": 2,
        "verdict": "fail",
    }
    assert np.loadtxt(tmp_path / "out/deformation.txt", usecols=(7, 8, 9)) == approx(
        moves, abs=0.005
    )
    with pytest.raises(InputError, match="stable_ids lie in a line"):
        measure(first, changes | {"points.stable_ids": ["m0", "m4", "m8"]})


def test_missing_and_stray_markers_are_named_and_nothing_is_filled_in(measure):
    markers = {name: point for name, point in mounts().items() if name[0] != "m" or point[1] < -4}
    result = measure(markers | {"m0": np.add(markers["m0"], (0, 0, 0.2))})
    assert summary_of(result)["markers_off_the_mirror"] == ["m0"]
    assert summary_of(result)["panels_with_too_few_points"] == ["1 +x1"]
    assert (
        int(result["panel_angle"].notnull().sum()) == 7
        and checks(result)["sag_m"]["verdict"] == "not measured"
    )


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"trough.focal_length_m": 1.73}, "design-focal-length"),
        ({"points.bars": [{"ids": ["bar1a", "bar1b"], "length_m": 4.04}]}, "design-focal-length"),
        ({"trough.axis_to_vertex_m": 0.01}, "vertex-height"),
        ({"points.axis_ids": ["front", "beside"]}, "axis-direction"),
        ({"points.front_to_middle_m": 5.7}, "design-outline"),
        ({"points.absorber": [{"ids": ["tube1a", "tube1b", "post"]}]}, "absorber-markers"),
        (
            {
                "points.second_file": "second.txt",
                "points.stable_ids": ["front", "rear", "m0", "m1"],
            },
            "stable-markers",
        ),
    ],
)
def test_an_input_that_the_points_contradict_is_doubted(measure, tmp_path, changes, code):
    write(tmp_path / "second.txt", mounts() | {"m1": np.add(mounts()["m1"], (0, 0, 0.02))})
    assert code in codes(
        measure(mounts() | {"beside": (0, 6.2, 0.015), "post": (0, 1, 1.4)}, changes), "doubt"
    )


def test_the_points_tell_their_own_focal_length(measure):
    result = measure(mounts(), {"trough.focal_length_m": 1.73})
    (doubt,) = (check for check in checks_of(result) if check.outcome == "doubt")
    assert "a focal length of 1.710 m" in doubt.message


def only(keep):
    return {name: point for name, point in mounts().items() if name[0] != "m" or keep(*point[:2])}


IN_A_LINE = {
    f"m{n}": (1.0, y, 1 / (4 * FOCAL)) for n, y in enumerate(np.linspace(-5.9, 5.9, 60))
} | NAMED
FIT = {"points.alignment": "fit"}


@pytest.mark.parametrize(
    ("markers", "changes", "message"),
    [
        (mounts(), {"points.unit": "m", "points.bars": None}, r"Check \[points\] unit"),
        (mounts(), {"points.unit": "cm", "points.bars": None}, r"Check \[points\] unit"),
        (
            mounts(),
            {"points.bars": [{"ids": ["bar1a", "bar1b"], "length_m": 40.0}]},
            "unit and bars",
        ),
        (
            mounts(),
            {"points.bars": [{"ids": ["bar1a", "bar1b"], "length_m": n} for n in (4, 4.05)]},
            "bars disagree",
        ),
        (mounts(), {"points.axis_ids": ["front", "back"]}, "no marker back, which .* axis_ids"),
        (mounts(), {"points.axis_ids": None}, r"needs \[points\] axis_ids"),
        (mounts(), {"points.alignment": "none"}, "lie on the design's mirror"),
        (mounts(), {"points.absorber": [{"ids": ["m0", "m4", "m1"]}]}, "m0, m4, m1 lie in a line"),
        (IN_A_LINE, {}, "lie in a line"),
        (IN_A_LINE, FIT, "lie in a line"),
        (only(lambda x, y: y < 2), FIT, "Crop them to one whole module"),
        (only(lambda x, y: (y + 0.86) % 1.72 < 0.86), {}, "no panel has more than 2 points"),
    ],
)
def test_bad_input_is_named(measure, markers, changes, message):
    with pytest.raises(InputError, match=f"points.txt: .*{message}"):
        measure(markers, changes)


def test_the_protocols_text_may_have_a_header_and_more_columns(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text(
        "Module 7, measured at noon\nID X Y Z\n\n1\t1.5\t-2\t3e2\nB2 4 5 6 .1 .1"
        " .1\n3;7;8;9;0;0;0;1;1;1\n"
    )
    points = read_points(path, "cm")
    assert points.ids == ["1", "B2", "3"]
    assert points.xyz == approx(np.array([(1.5, -2, 300), (4, 5, 6), (7, 8, 9)]) / 100)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 1,5 2,5 3,5", "line 1.*dot"),
        ("1 1 2 3\n1 4 5 6", "line 2.*twice"),
        ("1 1 2 3\n2 4 5", "line 2"),
        ("x", "no line"),
    ],
)
def test_bad_text_is_named(tmp_path, text, message):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_points(tmp_path / "a.txt", "mm")


@pytest.fixture(scope="module")
def open3d():
    return pytest.importorskip("open3d", exc_type=ImportError)


def test_a_noisy_scan_with_stray_points_gives_the_slopes_and_the_tube(open3d, tmp_path):
    scan = {
        "points.simulation": {"kind": "scan", "per_panel": 6400, "noise_m": 0.0005, "sag_m": 0.0}
    }
    # A fit takes sag and tilted panels for a shift of the mirror. Only without them is its frame
    # the truth's.
    ripples = {"panel_tilt_mrad": 0.0, "panel_curvature_mrad_m": 0.0, "waviness_length_m": 0.2}
    result, _, figures = rehearse(
        "point-cloud", tmp_path, SHORT | scan | {"trough.faults": ripples}
    )
    assert float(result["measured_share"][0]) > 0.98 and summary_of(result)["alignment"] == "fit"
    assert figures["sdx"]["rms"] < 0.5 and figures["panel_angle"]["rms"] < 0.2
    assert (
        figures["absorber_dx"]["count"] > 50
        and max(figures[f"absorber_d{axis}"]["rms"] for axis in "xz") < 1
    )
    shutil.copy(tmp_path / "flight/campaign.toml", tmp_path / "flight/wrong.toml")
    with pytest.raises(InputError, match=r"m across. Check \[points\] unit"):
        skymetrology.process(change_campaign(tmp_path / "flight/wrong.toml", {"points.unit": "m"}))


@pytest.mark.parametrize("suffix", ["ply", "pcd", "xyz"])
def test_every_scan_format_loses_its_outliers_and_gains_normals(open3d, tmp_path, suffix):
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.arange(0, 600, 20.0)] * 2))
    xyz, path = (
        np.vstack([np.column_stack([x, y, 0.75 * x]), (300, 300, 900)]),
        tmp_path / f"scan.{suffix}",
    )
    open3d.io.write_point_cloud(
        str(path), open3d.geometry.PointCloud(open3d.utility.Vector3dVector(xyz))
    )
    points = read_points(path, "mm")
    assert len(points.xyz) == 900 and points.xyz[:, 2] == approx(0.75 * points.xyz[:, 0], abs=1e-6)
    assert abs(points.normals @ (-0.6, 0, 0.8)) == approx(1, abs=1e-4)


def test_a_scan_that_is_cut_off_is_refused(open3d, tmp_path):
    whole = ply(np.random.default_rng(0).uniform(1, 2, (2000, 3)))
    (tmp_path / "scan.ply").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match="Export the scan again"):
        read_points(tmp_path / "scan.ply", "m")


@pytest.mark.parametrize(
    ("failure", "advice"),
    [
        (ModuleNotFoundError("open3d"), r'pip install "\.\[scan\]"'),
        (ImportError("libusb"), "apt-get install libusb-1.0-0"),
    ],
)
def test_without_open3d_the_message_says_what_to_install(monkeypatch, tmp_path, failure, advice):
    def importing(name, *arguments, real=builtins.__import__, **keywords):
        if name == "open3d":
            raise failure
        return real(name, *arguments, **keywords)

    (tmp_path / "scan.ply").write_bytes(ply(np.zeros((200, 3))))
    monkeypatch.setattr(builtins, "__import__", importing)
    with pytest.raises(JobError, match=advice):
        read_points(tmp_path / "scan.ply", "m")
