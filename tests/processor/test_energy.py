import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pvlib
import pytest
import xarray as xr
from pytest import approx

import skymetrology
from sim.stand_ins.made_results import figures_for, made_layout, made_result
from sim.studies.yearly_ray_trace import traced_intercept, year_of_suns
from skymetrology import InputError, JobError
from skymetrology.checks import Check
from skymetrology.files.output import Output
from skymetrology.files.results import (
    checks_of,
    footprints,
    result_dataset,
    summary_of,
    with_summary,
    write_result,
)
from skymetrology.findings.collectors import collector_coordinates
from skymetrology.processor.energy import sam

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

GREENSBORO = Path(pvlib.__file__).parent / "data/723170TYA.CSV"
TRACKING = np.array([[9.0, 5.0, 7.0], [-8.0, -3.0, -10.0]])
NEW_VARIABLES = [
    "acceptance",
    "intercept_tracking",
    "ray_angle",
    "state",
    "module_collector",
    "module_loop",
]


def wavy(module, grid):
    """Too flat on one side, so that the signs of the tube and of the tracking matter."""
    return np.random.default_rng(module).normal(0, 2.5, grid.facet.shape) + 2.0 * (grid.x > 0)


def faulty(tracking=TRACKING, **more):
    return made_result(tracking, sdx=wavy, tube=lambda module: (9.0, -7.0), **more)


def soiled(cleanliness, *, panel_name="1 -x1", **more):
    """Return a soiling result with this cleanliness (collector, module)."""
    field, collectors = made_layout(*np.shape(cleanliness))
    grid = figures_for().grid
    variables = {
        "cleanliness_mean": ("module", np.ravel(cleanliness)),
        "footprint": footprints(field),
        **more,
    }
    coordinates = {
        "module": list(field.ids),
        "x": grid.x,
        "y": grid.y,
        "panel_name": ("panel", [panel_name]),
    }
    coordinates |= {"panel_of_cell": (("y", "x"), grid.facet), **collector_coordinates(collectors)}
    return result_dataset("soiling", variables, coordinates, {"cleanliness_uncertainty": 0.01}, [])


def weighed(*results, output=None):
    return skymetrology.energy(results, output, weather=GREENSBORO, sam=False)


def outcomes(result):
    return {check.code: check.outcome for check in checks_of(result)}


@pytest.fixture(scope="module")
def plant():
    return faulty()


@pytest.fixture(scope="module")
def worth(plant):
    return weighed(plant, soiled(np.full((2, 3), 0.95)))


@pytest.mark.parametrize("azimuth_deg", [0.0, pytest.param(90.0, marks=pytest.mark.slow)])
def test_a_ray_trace_confirms_the_yearly_intercept_and_each_gain(azimuth_deg):
    result = faulty(azimuth_deg=azimuth_deg)
    energy, year = weighed(result), year_of_suns(GREENSBORO)
    for index in (0, 5):
        module = result.isel(module=index)
        stages = [module]
        offset = TRACKING[index // 3].mean()
        for mended in (
            {"tracking_deviation": module["tracking_deviation"] - offset},
            {"tracking_deviation": 0.0},
        ):
            stages.append(stages[-1].assign(mended))
        stages.append(
            stages[-1].assign({name: 0 * module[name] for name in ("absorber_dx", "absorber_dz")})
        )
        stages.append(stages[-1].assign(sdx=0 * module["sdx"]))
        traced = [
            traced_intercept(one, year, focal_length=1.71, tube_radius=0.035, rays=120_000)
            for one in stages
        ]

        stated = float(energy["yearly_intercept"][index])
        assert stated == approx(traced[0], rel=0.003) and stated < 0.93
        assert energy["module_gain"].values[index, :4] == approx(np.diff(traced), abs=0.003)


def test_the_sunlight_is_what_pvlib_puts_on_a_tracker(worth):
    hours, station = pvlib.iotools.read_tmy3(GREENSBORO, coerce_year=2021)
    sun = pvlib.solarposition.get_solarposition(
        hours.index - pd.Timedelta("30min"), 36.1, station["longitude"]
    )
    incidence = pvlib.tracking.singleaxis(sun["apparent_zenith"], sun["azimuth"], backtrack=False)[
        "aoi"
    ]
    kwh_m2 = np.nansum(hours["dni"].to_numpy() * np.cos(np.radians(incidence.to_numpy()))) / 1e3
    summary = summary_of(worth)
    assert summary["aperture_m2"] == approx(6 * 28 * 1.7 * (1.58 + 1.247) / 2)
    assert 1e3 * summary["sunlight_mwh"] / summary["aperture_m2"] == approx(kwh_m2, rel=0.005)


def test_the_gains_add_up_to_the_loss_and_are_ranked(worth):
    summary = summary_of(worth)
    reaching = summary["yearly_intercept"] * summary["yearly_cleanliness"]
    shares = [remedy["light_share"] for remedy in summary["remedies"]]
    assert reaching + sum(shares) == approx(summary["yearly_intercept_if_perfect"])
    assert shares == sorted(shares, reverse=True) and len(shares) == 5
    assert worth["collector_gain"].mean("collector").values == approx(worth["gain"].values)


def test_sams_factors_multiply_to_what_reaches_the_tube_without_the_incidence_modifiers_part(
    plant, worth
):
    summary = summary_of(worth)
    perfect_head_on = float(made_result([[0.0]])["intercept"][0])
    modifier = summary["yearly_intercept_if_perfect"] / perfect_head_on
    now, mended = summary["sam_factors"]["as measured"], summary["sam_factors"]["after washing"]
    reaching = summary["yearly_intercept"] * summary["yearly_cleanliness"]
    assert np.prod(list(now.values())) * modifier == approx(reaching, abs=3e-4)
    assert mended == approx(
        {"TrackingError": 1, "GeomEffects": perfect_head_on, "Dirt_mirror": 1}, abs=3e-4
    )


def test_dirt_costs_more_at_the_years_angles_than_at_the_reflectometers(worth):
    suns, dni = year_of_suns(GREENSBORO)
    cosines = np.sqrt(1 - suns[:, 1] ** 2)
    leans = np.arctan(np.linspace(0.04, 2.887, 30) / (2 * 1.71))
    by_moment = (0.95 ** (np.cos(np.radians(15)) / np.outer(cosines, np.cos(leans)))).mean(1)
    assert summary_of(worth)["yearly_cleanliness"] == approx(
        np.average(by_moment, weights=dni * cosines), abs=5e-4
    )


def test_the_offsets_uncertainty_is_what_a_common_error_makes_of_their_cost():
    def lost(shift):
        result = faulty(np.full((2, 3), 6.0 + shift), sigmas=(0.5, 0.0, 0.0))
        return next(
            one for one in summary_of(weighed(result))["remedies"] if one["remedy"] == "offset"
        )

    change = (lost(0.5)["light_share"] - lost(-0.5)["light_share"]) / 2
    assert lost(0.0)["light_share_uncertainty"] == approx(change, rel=0.1)


def test_a_result_of_an_older_release_gives_the_same_from_its_maps(plant, worth):
    older = weighed(plant.drop_dims("collector").drop_vars(NEW_VARIABLES))
    assert older["yearly_intercept"].values == approx(worth["yearly_intercept"].values, abs=3e-4)
    assert older.sizes["collector"] == 6 and outcomes(older)["collectors-unknown"] == "note"


def test_the_first_stored_result_is_weighed_and_what_it_lacks_stays_blank():
    energy = weighed(Path(__file__).parents[1] / "formats/result-1.nc")
    assert 0.985 < float(energy["yearly_intercept"][0]) < 0.9918
    assert np.isfinite(energy["gain"].values).tolist() == [False, False, False, True, False]
    factors = summary_of(energy)["sam_factors"]["as measured"]
    assert factors["TrackingError"] is None and factors["Dirt_mirror"] is None


def test_parts_of_a_plant_are_joined_and_the_newest_measurement_counts(plant):
    first = faulty([[0.0, 0.0, 0.0], TRACKING[1]], time="2027-03-01T11:00:00+01:00")
    second = faulty([TRACKING[0], [np.nan] * 3], time="2027-03-02T11:00:00+01:00")
    joined = weighed(second, first)
    assert joined["gain"].values == approx(weighed(plant)["gain"].values, nan_ok=True)
    assert outcomes(joined)["mirrors-measured-again"] == "note"


def test_an_unmeasured_collector_is_blank_but_counts_in_the_plant(worth):
    part = weighed(faulty([TRACKING[0], [np.nan] * 3]))
    assert (
        np.isnan(part["collector_gain"].values[1]).all()
        and outcomes(part)["shape-extrapolated"] == "note"
    )
    assert part["gain"].values[:4] == approx(part["collector_gain"].values[0, :4])
    assert summary_of(part)["sunlight_mwh"] == approx(summary_of(worth)["sunlight_mwh"])


def test_a_sampled_loop_stands_for_its_modules():
    cleanliness = np.full((8, 2), np.nan)
    cleanliness[0, 0], cleanliness[4, 0] = 0.9, 0.98
    loops = {
        "loop_cleanliness": ("loop", [0.9, 0.98]),
        "loop_cleanliness_uncertainty": ("loop", [0.01, 0.01]),
    }
    energy = weighed(soiled(cleanliness, loop=("loop", ["1", "2"]), **loops))
    by_collector = energy["collector_yearly_cleanliness"].values
    assert (
        by_collector == approx(by_collector[[0, 4]].repeat(4))
        and by_collector[0] < 0.9 < by_collector[4]
    )
    assert summary_of(energy)["sam_factors"]["as measured"]["GeomEffects"] is None


def test_dirt_under_other_ids_counts_by_its_mean(plant, worth):
    elsewhere = soiled([[0.95, 0.95]]).assign_coords(module=["x", "y"])
    energy = weighed(plant, elsewhere)
    assert energy["gain"].values == approx(worth["gain"].values) and energy.sizes["module"] == 6
    assert outcomes(energy)["soiling-ids-unmatched"] == "note"


@pytest.mark.parametrize(
    ("spoil", "code"),
    [
        (
            lambda one: with_summary(one, {"site": {"latitude_deg": 37.1, "longitude_deg": -2.4}}),
            "weather-year-site",
        ),
        (lambda one: one.assign(footprint=one["footprint"] + 200), "modules-one-place"),
        (
            lambda one: faulty(checks=[Check("any", "doubt", "The lens is not the listed one.")]),
            "source-verdict",
        ),
    ],
)
def test_inputs_that_do_not_fit_each_other_are_doubted(plant, spoil, code):
    at_home = with_summary(
        soiled(np.full((2, 3), 0.95)), {"site": {"latitude_deg": 36.0, "longitude_deg": -80.0}}
    )
    assert summary_of(weighed(plant, at_home))["quality"]["verdict"] == "good"
    energy = weighed(spoil(plant), at_home)
    assert [check.code for check in checks_of(energy) if check.outcome == "doubt"] == [code]


def heliostats():
    variables = {
        "tracking_offset": ("heliostat", [3.0, 3.0, np.nan]),
        "normal_uncertainty": ("heliostat", [0.2, 0.2, np.nan]),
        "slope_rms": ("heliostat", [1.3, 1.3, np.nan]),
        "canting": (("heliostat", "facet", "xy"), np.full((3, 4, 2), 1.2)),
        "canting_uncertainty": (("heliostat", "facet", "xy"), np.full((3, 4, 2), 0.1)),
    }
    return result_dataset("heliostat", variables, {"heliostat": ["A", "B", "C"]}, {}, [])


def test_heliostats_get_sams_optical_error_per_axis(tmp_path):
    summary = summary_of(skymetrology.energy(heliostats(), tmp_path))
    assert summary["optical_error_before_mrad"] == approx(np.sqrt(3.0**2 / 2 + 1.3**2))
    assert summary["optical_error_after_mrad"] == approx(np.sqrt(0.2**2 / 2 + 0.5**2 + 0.1**2))
    assert json.loads((tmp_path / "sam-factors.json").read_text()) == {
        "helio_optical_error_mrad": approx(2.488, abs=1e-3)
    }
    assert pd.read_csv(tmp_path / "remedies.csv")["remedy"].tolist() == ["offset", "canting"]


def test_a_tracking_model_gives_the_years_pointing_and_soiling_the_cleanliness():
    errors = {
        "error_before": [4.0, 4.0],
        "error_with_offsets": [2.0, 2.0],
        "error_after": [0.4, 0.4],
    }
    variables = {name: ("heliostat", values) for name, values in errors.items()}
    model = result_dataset(
        "tracking", variables, {"heliostat": ["B", "A"]}, {"is_yearly": True}, []
    )
    energy = skymetrology.energy([heliostats(), model, soiled([[0.9, 0.94]], panel_name="0")])
    assert energy["field_pointing_error"].values == approx(
        np.array([4.0, 2.0, 0.4, 0.4]) / np.sqrt(2)
    )
    assert summary_of(energy)["cleanliness"] == approx(
        0.92
    ) and "tracking-at-one-orientation" not in outcomes(energy)


@pytest.mark.parametrize(
    ("results", "options", "message"),
    [
        (lambda plant: [], {}, "at least one"),
        (lambda plant: [plant, heliostats()], {}, "results of one plant"),
        (lambda plant: [plant.assign_attrs(method="flux")], {}, "tells nothing of a plant's yield"),
        (lambda plant: [faulty([[np.nan]])], {}, "no mirror was measured"),
        (lambda plant: [plant], {"weather": None}, "--weather"),
        (lambda plant: [plant], {"sam_case": GREENSBORO}, "not JSON"),
        (lambda plant: [plant], {"sam_case": GREENSBORO, "sam": False}, "Omit one"),
    ],
)
def test_what_cannot_be_weighed_is_refused(plant, results, options, message):
    with pytest.raises(InputError, match=message):
        skymetrology.energy(results(plant), **({"weather": GREENSBORO} | options))


def test_the_command_writes_its_tables_and_says_how_to_get_sam(plant, tmp_path, cli, monkeypatch):
    monkeypatch.setattr(sam, "find_spec", lambda name: None)
    write_result(Output(tmp_path), "result.nc", plant)
    code, out, _ = cli(
        "energy", tmp_path, "--weather", GREENSBORO, "-o", tmp_path / "out", "--strict"
    )
    assert code == 0 and "skymetrology[sam]" in out and "Correct the drives' offsets" in out
    assert "<h2>Electricity</h2>" in (tmp_path / "out/report.html").read_text("utf-8")
    losses = pd.read_csv(tmp_path / "out/losses.csv")
    stored = xr.load_dataset(tmp_path / "out/result.nc")
    assert losses["total_mwh"].is_monotonic_decreasing and losses["washing_share"].isna().all()
    assert losses["total_mwh"].sum() == approx(
        pd.read_csv(tmp_path / "out/remedies.csv")["light_mwh"].sum(), abs=0.01
    )
    assert losses["offset_share"].mean() == approx(
        float(stored["gain"].sel(remedy="offset")), abs=1e-5
    )
    assert json.loads((tmp_path / "out/sam-factors.json").read_text()).keys() == {
        "TrackingError",
        "GeomEffects",
    }

    code, _, error = cli("energy", tmp_path, "--weather", GREENSBORO, "-o", tmp_path)
    assert code == 2 and "result.nc" in error
    (tmp_path / "case.json").write_text(
        json.dumps(dict.fromkeys(["TrackingError", "GeomEffects", "Dirt_mirror", "P_ref"]))
    )
    with pytest.raises(JobError, match=r"skymetrology\[sam\]"):
        skymetrology.energy(plant, weather=GREENSBORO, sam_case=tmp_path / "case.json")


def exported_case(path, **changes):
    """Write SAM's default plant as its code generator does: one flat object."""
    trough = pytest.importorskip("PySAM.TroughPhysical", reason="the extra [sam] is not installed")
    groups = trough.default("PhysicalTroughSingleOwner").export()
    inputs = {name: value for group in groups.values() for name, value in group.items()}
    path.write_text(
        json.dumps(
            inputs | {"file_name": "C:/SAM/tucson.csv", "number_inputs": len(inputs)} | changes
        )
    )
    return path


def test_sam_gets_the_case_with_only_the_measured_factors_replaced(plant, tmp_path, monkeypatch):
    case = exported_case(
        tmp_path / "case.json", P_ref=55.0, Dirt_mirror=[0.9] * 4, is_ampl_engine=1, colour="red"
    )
    models, apertures = [], set()

    def run(inputs):
        models.append(sam._model(inputs))
        apertures.add(sam._designed_aperture(inputs, None))
        return 1000 * inputs["TrackingError"][0] * inputs["GeomEffects"][0]

    monkeypatch.setattr(sam, "_net_mwh", run)
    energy = skymetrology.energy(plant, tmp_path / "out", weather=GREENSBORO, sam_case=case)
    summary = summary_of(energy)
    assert {(model.value("P_ref"), model.value("Dirt_mirror")[0]) for model in models} == {
        (55.0, 0.9)
    }
    assert len(models) == 2 and not {"file_name", "is_ampl_engine"} & {
        *models[0].Weather.export(),
        *models[0].Tou.export(),
    }
    gained = (
        summary["electricity"]["after_remedies_mwh"] - summary["electricity"]["as_measured_mwh"]
    )
    assert (
        sum(remedy["electricity_mwh"] for remedy in summary["remedies"]) == approx(gained)
        and gained > 50
    )
    assert apertures == {summary["electricity"]["aperture_m2"]}, (
        "better mirrors must not shrink the field"
    )
    assert (
        outcomes(energy)["sam-case-size"] == "note"
        and outcomes(energy)["sam-case-unused"] == "note"
    )

    with pytest.raises(InputError, match="SAM refuses its P_ref"):
        skymetrology.energy(plant, weather=GREENSBORO, sam_case=exported_case(case, P_ref="large"))


@pytest.mark.parametrize("failures", [1, 3])
def test_a_year_that_sam_gives_up_on_is_tried_again_and_never_costs_the_rest(monkeypatch, failures):
    pytest.importorskip("PySAM", reason="the extra [sam] is not installed")
    execute = sam._executed

    def executed(inputs):
        if "sim_type" in inputs:
            return execute(inputs)
        nudge = inputs["Error"][0]
        if nudge in sam.NUDGES[:failures]:
            raise sam._SolverError("defocus failed")
        return SimpleNamespace(
            Outputs=SimpleNamespace(annual_energy=1e6 * nudge * inputs["Dirt_mirror"][0])
        )

    monkeypatch.setattr(sam, "_executed", executed)
    summary = summary_of(skymetrology.energy(soiled([[0.9]]), weather=GREENSBORO))
    assert summary["remedies"][0]["light_share"] > 0.1
    if failures == len(sam.NUDGES):
        assert summary["electricity"] is None and "defocus failed" in " ".join(summary["warnings"])
    else:
        output = summary["electricity"]
        assert output["as_measured_mwh"] / output["after_remedies_mwh"] == approx(
            summary["yearly_cleanliness"]
        )


@pytest.mark.slow
def test_sam_itself_gives_the_electricity_of_a_default_plant_of_that_size(plant):
    pytest.importorskip("PySAM", reason="the extra [sam] is not installed")
    summary = summary_of(skymetrology.energy(plant, weather=GREENSBORO))
    output = summary["electricity"]
    assert output["aperture_m2"] == approx(summary["aperture_m2"])
    # Troughs turn 10 to 17 % of the light on their aperture into net electricity.
    assert 0.10 < output["as_measured_mwh"] / summary["sunlight_mwh"] < 0.17
    # Heat losses stay as they are, so the electricity grows by more than the light.
    more_light = summary["yearly_intercept_if_perfect"] / summary["yearly_intercept"] - 1
    more_electricity = output["after_remedies_mwh"] / output["as_measured_mwh"] - 1
    assert 1.0 < more_electricity / more_light < 2.0


def test_the_intercept_for_another_sun_is_that_of_processing_again(plant, tmp_path):
    keys = {"sunshape": "gaussian", "sun_sigma_mrad": 4.0, "incidence_deg": 50.0}
    expected = faulty(figures=figures_for(**keys))["intercept"]
    write_result(Output(tmp_path), "result.nc", plant)
    assert skymetrology.intercept(tmp_path, **keys).values == approx(expected.values, abs=5e-4)
    assert skymetrology.intercept(plant).values == approx(plant["intercept"].values, abs=5e-4)
    tracked = (plant["intercept"] + plant["tracking_gain"]).values
    assert skymetrology.intercept(plant, tracking_mrad=0).values == approx(tracked, abs=5e-4)
    reversed_order = plant["tracking_deviation"][::-1]
    assert skymetrology.intercept(plant, tracking_mrad=reversed_order).equals(
        skymetrology.intercept(plant)
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"incidence_deg": 90}, "less than 85"),
        ({"sunshape": "square"}, "pillbox"),
        ({"sun_sigma_mrad": 3.0}, 'sunshape="gaussian"'),
        ({"tracking_mrad": [1.0, 2.0]}, "each of the 6 modules"),
    ],
)
def test_an_impossible_sun_is_refused(plant, keys, message):
    with pytest.raises(InputError, match=message):
        skymetrology.intercept(plant, **keys)
