import numpy as np
import pytest
from pytest import approx

from skymetrology.errors import JobError
from skymetrology.files.sections.flux import RadiometerSection
from skymetrology.processor.flux.radiometers import calibration_factor, pairs_of

PUBLISHED = {  # kW/m², and grey values at 250 µs
    "A": (
        [4.79, 5.21, 4.81, 4.10, 3.12, 2.11, 1.25, 0.62],
        [1293, 1368, 1286, 1114, 856, 539, 324, 142],
    ),
    "B": (
        [7.69, 8.10, 7.75, 6.92, 5.41, 3.73, 2.24, 1.15],
        [2275, 2391, 2253, 2041, 1635, 1067, 655, 295],
    ),
    "C": (
        [5.30, 5.41, 5.27, 4.67, 3.68, 2.57, 1.44, 0.76],
        [1716, 1740, 1668, 1505, 1192, 800, 466, 222],
    ),
    "D": (
        [1.79, 1.66, 1.57, 1.23, 0.88, 0.50, 0.21, 0.13],
        [740, 697, 681, 571, 395, 252, 134, 61],
    ),
}
GREY = np.array([400.0, 800, 1000, 700])


def test_the_published_pairs_give_the_published_factor_and_a_doubt():
    factor = calibration_factor(
        {name: (1e3 * np.array(a), np.array(b)) for name, (a, b) in PUBLISHED.items()}
    )
    assert factor.value == approx(3.15, abs=0.01)
    assert list(factor.by_radiometer.values()) == approx([3.84, 3.47, 3.16, 2.15], abs=0.01)
    assert factor.uncertainty == approx(0.115, abs=0.002)
    assert [check.code for check in factor.checks if not check.passed] == ["radiometers-agree"]


def factor_of(factors, daylight_slope=np.nan):
    """Radiometers with these K, evenly from the top to the bottom of the panel's middle 60 %."""
    names = "ABCD"[: len(factors)]
    pairs = {name: (value * GREY, GREY) for name, value in zip(names, factors, strict=True)}
    heights = dict(zip(names, np.linspace(0.3, -0.3, len(names)), strict=True))
    factor = calibration_factor(pairs, (), heights, daylight_slope)
    return factor, {check.code: check for check in factor.checks if check.outcome != "passed"}


def test_radiometers_on_a_line_are_a_gradient_and_do_not_disagree():
    factor, remarks = factor_of(
        3 * np.exp(0.22 * np.linspace(0.3, -0.3, 4)) * [1.002, 0.997, 1.0, 1.001]
    )
    assert factor.gradient.slope == approx(0.22, abs=0.01) and factor.value == approx(3, rel=0.002)
    assert list(remarks) == ["k-gradient"] and "K rises by 22" in remarks["k-gradient"].message


def test_the_same_values_out_of_order_are_radiometers_that_disagree():
    factor, remarks = factor_of(
        3 * np.exp(0.22 * np.array([0.1, -0.3, 0.3, -0.1])), daylight_slope=0.0
    )
    assert abs(factor.gradient.slope) < 0.01 and factor.uncertainty == approx(0.028, abs=0.003)
    assert "radiometers-agree" in remarks and "K rises" not in str(remarks)


def test_the_daylight_decides_what_radiometers_like_the_published_ones_leave_open():
    published = [3.84, 3.47, 3.16, 2.15]
    undecided, remarks = factor_of(published)
    assert (
        0.5 < undecided.gradient.probability < 0.9 and "exchange" in remarks["k-gradient"].message
    )
    assert factor_of(published, daylight_slope=0.8)[0].gradient.probability > 0.95
    assert factor_of(published, daylight_slope=0.0)[0].gradient.probability < 0.5


def test_a_radiometer_is_paired_with_the_place_that_had_its_flux():
    def spot(x, z):
        return np.exp(-(x**2) / 0.4 - (z - 0.2) ** 2)

    x, z, shifts = (
        np.linspace(-0.3, 0.3, 31),
        np.linspace(-1, 1, 41),
        np.array([0.0, 0.2, 0.45, 0.6]),
    )
    greys = [spot(x - shift, z[:, None]) for shift in shifts]
    flux, grey = pairs_of(
        RadiometerSection(name="R", x_m=0.4, z_m=0.5),
        3 * spot(0.4 - shifts, 0.5),
        shifts=shifts,
        greys=greys,
        x=x,
        z=z,
    )
    assert len(flux) == 6 and flux / grey == approx(3, rel=0.001)


@pytest.mark.parametrize(
    ("flux", "reason"),
    [
        (30 * GREY, "far from the others"),
        (0.3 * GREY, "far from the others"),
        (3 * GREY[::-1], "do not follow"),
    ],
)
def test_one_wild_radiometer_is_named_and_does_not_move_the_factor(flux, reason):
    factor = calibration_factor({"A": (3 * GREY, GREY), "B": (flux, GREY), "C": (3 * GREY, GREY)})
    assert factor.value == approx(3) and list(factor.by_radiometer) == ["A", "C"]
    assert factor.checks[0].subjects == ("B",) and reason in factor.checks[0].message


def test_a_lone_radiometer_is_uncertain_and_a_lone_dead_one_gives_no_factor():
    assert calibration_factor({"A": (3 * GREY, GREY)}).uncertainty == 0.03
    with pytest.raises(JobError, match="Radiometer A was left out"):
        calibration_factor({"A": (np.array([3.0, -2, 5, 1]), GREY)})
