import json
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx
from scipy.spatial.transform import Rotation

import skymetrology
from sim.rehearsal import varied
from skymetrology.files.results import checks_of, summary_of
from skymetrology.findings.commands import offset_corrections
from skymetrology.optics.reflection import angle_between
from skymetrology.plant.frames import azimuth_elevation, direction
from skymetrology.plant.mount import commands_for, sensitivities, true_normals, turns
from skymetrology.processor.tracking import mount

SPREAD = [(120, 25), (150, 60), (180, 35), (210, 65), (240, 30), (180, 75)]
BETWEEN = [(140, 40), (165, 50), (200, 45), (225, 40)]
COMMANDED = ["normal_azimuth_deg", "normal_elevation_deg"]


def chained(faults, azimuth, elevation):
    """A mount as a chain of turns from its pedestal to its mirror, which faces north at rest."""
    east, north, azimuth_zero, elevation_zero, skew, sideways = faults
    turn = Rotation.from_euler("YXZ", [east, -north, -azimuth - azimuth_zero])
    return (turn * Rotation.from_euler("YXZ", [skew, elevation + elevation_zero, -sideways])).apply(
        [0, 1, 0]
    )


def measured(path, faults, orientations, sigma=0.14, seed=0):
    random, rows = np.random.default_rng(seed), []
    for number, own in enumerate(faults):
        for angles in orientations:
            normal = random.normal(chained(own, *np.radians(angles)), sigma / 1e3 / np.sqrt(2))
            rows.append((f"H{number:02}", *angles, *np.degrees(azimuth_elevation(normal)), 0.14))
    table = pd.DataFrame(
        rows,
        columns=[
            "id",
            *COMMANDED,
            "measured_azimuth_deg",
            "measured_elevation_deg",
            "uncertainty_mrad",
        ],
    )
    table.to_csv(path, index=False)
    return table


def errors(folder, faults):
    """Of the predictions between the measured orientations, in mrad; and the table."""
    rows = [(f"H{number:02}", *angles) for number in range(len(faults)) for angles in BETWEEN]
    pd.DataFrame(rows, columns=["id", *COMMANDED]).to_csv(folder / "at.csv", index=False)
    skymetrology.fit_tracking([folder / "m.csv"], folder / "out", at=folder / "at.csv")
    table = pd.read_csv(folder / "out/predicted.csv")
    truth = np.array([chained(own, *np.radians(angles)) for own in faults for angles in BETWEEN])
    found = direction(
        *np.radians(table[["predicted_azimuth_deg", "predicted_elevation_deg"]].values.T)
    )
    return 1e3 * angle_between(found, truth), table


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture
def faults():
    return np.random.default_rng(1).normal(0, 3e-3, (40, 6))


def test_the_model_and_its_derivatives_are_those_of_a_chain_of_turns(faults):
    angles = np.radians([200.0, 40.0])
    assert true_normals(faults[0], *angles) == approx(chained(faults[0], *angles), abs=2e-5)
    assert (
        approx(sensitivities(*angles), abs=1e-4)
        == turns(true_normals(1e-6 * np.eye(6), *angles), *angles).T / 1e-6
    )


def test_six_orientations_predict_those_between_and_the_corrections_undo_the_faults(
    tmp_path, faults
):
    measured(tmp_path / "m.csv", faults, SPREAD)
    misses, table = errors(tmp_path, faults)
    assert rms(misses) < 0.15 and rms(misses) == approx(rms(table["uncertainty_mrad"]), rel=0.25)
    corrected = np.radians(table[["corrected_azimuth_deg", "corrected_elevation_deg"]].values)
    reached = np.array(
        [chained(own, *angles) for own, angles in zip(faults.repeat(4, 0), corrected, strict=True)]
    )
    assert (
        1e3 * rms(angle_between(reached, direction(*np.radians(table[COMMANDED].values.T)))) < 0.15
    )
    assert not json.loads((tmp_path / "out/summary.json").read_text())["outliers"]


@pytest.mark.parametrize(
    "orientations", [SPREAD[:1], SPREAD[:2], [(120, 25), (121, 25), (120, 26), (121, 26)]]
)
def test_too_few_orientations_give_a_wide_uncertainty(tmp_path, faults, orientations):
    measured(tmp_path / "m.csv", faults, orientations)
    misses, table = errors(tmp_path, faults)
    assert (
        0.4 < rms(misses) / rms(table["uncertainty_mrad"]) < 1.2
        and rms(table["uncertainty_mrad"]) > 1
    )
    assert set(pd.read_csv(tmp_path / "out/mounts.csv")["verdict"]) <= {"measure again", "mechanic"}


def test_a_wrong_measurement_is_named_and_spoils_nothing(tmp_path, faults):
    table = measured(tmp_path / "m.csv", faults, SPREAD)
    table.loc[[2, 13], "measured_elevation_deg"] += [0.2, -5.0]
    table.to_csv(tmp_path / "m.csv", index=False)
    assert errors(tmp_path, faults)[0].max() < 0.45
    outliers = json.loads((tmp_path / "out/summary.json").read_text())["outliers"]
    assert [text.split(", by")[0] for text in outliers] == [
        "H00 in m.csv, data row 3",
        "H02 in m.csv, data row 14",
    ]


def test_measurements_that_scatter_more_than_they_state_widen_the_uncertainty(tmp_path, faults):
    measured(tmp_path / "m.csv", faults, SPREAD, sigma=0.6)
    misses, table = errors(tmp_path, faults)
    assert rms(misses) == approx(rms(table["uncertainty_mrad"]), rel=0.3)


def test_a_leaning_pedestal_needs_a_mechanic_and_a_wrong_zero_does_not(tmp_path):
    faults = 1e-3 * np.array([[0, 0, 8, -6, 0, 0], [15, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0, 0]])
    table = measured(tmp_path / "m.csv", faults, SPREAD)
    table.replace({"H00": "A01", "H01": "A02", "H02": "A03"}).to_csv(
        tmp_path / "m.csv", index=False
    )
    campaign = varied("heliostat", tmp_path / "field", {"heliostat.aim_m": [0.0, 0.0, 40.0]})
    model = skymetrology.fit_tracking([tmp_path / "m.csv"], tmp_path / "out", campaign=campaign)
    assert (
        model["verdict"].values.tolist() == ["new offsets", "mechanic", "good"]
        and summary_of(model)["is_yearly"]
    )
    assert model["best_offsets"].values[0] == approx([-8, 6], abs=0.25)
    assert pd.read_csv(tmp_path / "out/mounts.csv")["id"].tolist() == ["A02", "A01", "A03"]


MEASURED = ["measured_azimuth_deg", "measured_elevation_deg"]


def doubts(path):
    return [
        check.code
        for check in checks_of(skymetrology.fit_tracking([path]))
        if check.outcome == "doubt"
    ]


def test_repeated_rows_count_once_in_any_order_and_rounding(tmp_path, faults):
    table = measured(tmp_path / "m.csv", faults[:3], SPREAD)
    table.iloc[::-2].round(3).to_csv(tmp_path / "part.csv", index=False)
    measured(tmp_path / "again.csv", faults[:3], SPREAD, seed=1)
    once = skymetrology.fit_tracking([tmp_path / "m.csv"])
    repeated = skymetrology.fit_tracking([tmp_path / "m.csv", tmp_path / "part.csv"])
    assert repeated["mount_covariance"].equals(once["mount_covariance"])
    assert "9 repeated rows" in " ".join(summary_of(repeated)["warnings"])
    assert (
        summary_of(skymetrology.fit_tracking([tmp_path / "m.csv", tmp_path / "again.csv"]))[
            "measurements"
        ]
        == 36
    )


@pytest.mark.parametrize(
    ("heading", "change", "message"),
    [
        (MEASURED[0], lambda angles: angles - 180, "the azimuth from south"),
        (COMMANDED[0], lambda angles: -angles, "the azimuth anticlockwise"),
        (MEASURED[1], lambda angles: 90 - angles, "the elevation from the zenith"),
        (MEASURED[1], lambda angles: -angles, "the elevation with the other sign"),
        (MEASURED, np.radians, "radians for degrees"),
        (
            MEASURED[1],
            lambda angles: angles.mask(angles.index == 4),
            "row 5 has measured_azimuth_deg but no",
        ),
        (
            COMMANDED[0],
            lambda angles: angles.mask(angles.index == 4),
            "row 5 has normal_elevation_deg but no",
        ),
    ],
)
def test_angles_that_count_another_way_or_lack_their_partner_are_refused(
    tmp_path, faults, heading, change, message
):
    table = measured(tmp_path / "m.csv", faults[:2], SPREAD)
    table[heading] = change(table[heading])
    table.to_csv(tmp_path / "m.csv", index=False)
    with pytest.raises(skymetrology.InputError, match=message):
        skymetrology.fit_tracking([tmp_path / "m.csv"])


@pytest.mark.parametrize(
    ("headings", "change", "code"),
    [
        (MEASURED, lambda table: table[MEASURED].values, None),
        (
            COMMANDED + MEASURED,
            lambda table: table[MEASURED + COMMANDED].values,
            "orientations-are-measured",
        ),
        (MEASURED, lambda table: table[COMMANDED].values, "orientations-are-measured"),
        (
            MEASURED,
            lambda table: np.roll(table[MEASURED].values, 1, 0),
            "orientations-near-commands",
        ),
        ("id", lambda table: np.roll(table["id"].values, 3), "orientations-scatter"),
        (
            "uncertainty_mrad",
            lambda table: np.degrees(table["uncertainty_mrad"] / 1e3),
            "orientations-scatter",
        ),
        (
            MEASURED[1],
            lambda table: table[MEASURED[1]] + (table.index == 2),
            "orientations-outliers",
        ),
    ],
)
def test_a_spoilt_table_is_doubted_and_a_sound_one_is_not(tmp_path, faults, headings, change, code):
    table = measured(tmp_path / "m.csv", faults[:8], SPREAD)
    table[headings] = change(table)
    table.to_csv(tmp_path / "m.csv", index=False)
    found = doubts(tmp_path / "m.csv")
    assert code in found if code else not found


def test_the_command_refuses_what_it_cannot_use_and_leaves_unknown_heliostats_blank(
    tmp_path, faults, cli
):
    measured(source := tmp_path / "m.csv", faults[:1], SPREAD)
    (tmp_path / "at.csv").write_text(
        "id,normal_azimuth_deg,normal_elevation_deg\nH99,180,40\nH00,-170,40\n"
    )
    code, out, _ = cli("fit-tracking", source, "--at", tmp_path / "at.csv", "-o", tmp_path / "out")
    predicted = pd.read_csv(tmp_path / "out/predicted.csv")["predicted_azimuth_deg"]
    assert (
        code == 0
        and "H99" in out
        and np.isnan(predicted[0])
        and predicted[1] == approx(-170, abs=1)
    )
    code, _, error = cli("fit-tracking", source, source, "-o", tmp_path / "out")
    assert code == 2 and "would count twice" in error
    code, _, error = cli("fit-tracking", tmp_path / "at.csv", "-o", tmp_path / "out")
    assert code == 2 and "measured_azimuth_deg" in error


def test_no_command_near_the_zenith_is_worse_than_none(tmp_path):
    faults = np.random.default_rng(2).normal(0, 3e-3, (200, 6))
    measured(tmp_path / "m.csv", faults, SPREAD)
    wanted = [(180, 90), (75, 89.9), (200, 89.5), (300, 88)]
    rows = [(f"H{number:02}", *angles) for number in range(len(faults)) for angles in wanted]
    pd.DataFrame(rows, columns=["id", *COMMANDED]).to_csv(tmp_path / "at.csv", index=False)
    model = skymetrology.fit_tracking(
        [tmp_path / "m.csv"], tmp_path / "out", at=tmp_path / "at.csv"
    )
    table = pd.read_csv(tmp_path / "out/predicted.csv")
    is_given = table["corrected_azimuth_deg"].notna().to_numpy()
    given, own_faults = table[is_given], faults.repeat(len(wanted), 0)[is_given]

    def misses(columns):
        commands = np.radians(given[columns].values)
        reached = np.array(
            [chained(own, *angles) for own, angles in zip(own_faults, commands, strict=True)]
        )
        return 1e3 * angle_between(reached, direction(*np.radians(given[COMMANDED].values.T)))

    corrected = misses(["corrected_azimuth_deg", "corrected_elevation_deg"])
    assert (corrected < misses(COMMANDED) + 2 * given["uncertainty_mrad"]).all()
    assert np.median(np.abs(corrected - given["corrected_miss_mrad"])) < 0.5
    assert given["corrected_elevation_deg"].max() <= 90
    assert is_given[len(wanted) - 1 :: len(wanted)].mean() > 0.97 and not is_given.all()
    withheld = next(check for check in checks_of(model) if check.code == "corrections-withheld")
    assert set(withheld.subjects) == set(table["id"][~is_given])


def test_a_command_is_exact_wherever_the_mount_can_reach(faults):
    azimuth, elevation = np.radians(
        [np.linspace(-170, 350, len(faults)), np.linspace(-5, 88.5, len(faults))]
    )
    reached = true_normals(faults, *commands_for(faults, azimuth, elevation))
    assert angle_between(reached, direction(azimuth, elevation)).max() < 1e-9


@pytest.mark.parametrize(
    ("elevation", "is_given"), [(5, True), (45, True), (88, True), (89.9, False), (90, False)]
)
def test_one_flights_correction_is_withheld_near_the_zenith(elevation, is_given):
    command = np.radians([180.0, elevation])
    normal = chained(1e-3 * np.array([3, 0, 0, -1, 0, 0]), *command)
    azimuth_offset, elevation_offset = 1e3 * (np.array(azimuth_elevation(normal)) - command)
    result = xr.Dataset(
        {
            "normal": (("heliostat", "enu"), [normal]),
            "commanded_normal": (("heliostat", "enu"), [direction(*command)]),
            "azimuth_offset": ("heliostat", [azimuth_offset]),
            "elevation_offset": ("heliostat", [elevation_offset]),
        }
    )
    expected = [-azimuth_offset, -elevation_offset] if is_given else [np.nan, np.nan]
    assert offset_corrections(result)[:, 0] == approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    "sizes_deg", [np.geomspace(0.3, 17, 30), np.full(30, 0.3)], ids=["unlike", "alike"]
)
def test_many_outliers_are_all_left_out_in_a_few_fits(tmp_path, faults, monkeypatch, sizes_deg):
    orientations = np.random.default_rng(3).uniform((120, 20), (240, 70), (600, 2)).round(3)
    table = measured(tmp_path / "m.csv", faults[:1], orientations)
    table.loc[::20, "measured_elevation_deg"] += sizes_deg
    table.to_csv(tmp_path / "m.csv", index=False)
    fits = Mock(wraps=mount._fit)
    monkeypatch.setattr(mount, "_fit", fits)
    model = skymetrology.fit_tracking([tmp_path / "m.csv"])
    assert np.flatnonzero(model["is_used"].values == 0).tolist() == list(range(0, 600, 20))
    assert fits.call_count < 20
