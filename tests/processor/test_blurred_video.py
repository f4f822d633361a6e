import numpy as np
import pytest

import skymetrology
from sim.studies.exposure_and_blur import VARIATIONS, spoiled_copy
from skymetrology.numeric import rms


@pytest.mark.slow
def test_a_blurred_videos_tracking_is_within_its_uncertainty(reference, tmp_path):
    """Blur shifts the lines of a whole row alike, which once put it off by four deviations."""
    flight = reference / "flights/trough-video"
    blurred = spoiled_copy(flight, tmp_path / "blurred", VARIATIONS["blurred"])
    truth = np.load(flight / "truth.npz")
    result = skymetrology.process(skymetrology.load_campaign(blurred)).sel(module=truth["module"])
    errors = result["tracking_deviation"].values - truth["tracking_deviation"]
    assert rms(errors) < 3.0
    assert rms(errors) < 1.5 * rms(result["tracking_deviation_uncertainty"].values)
