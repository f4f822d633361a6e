import numpy as np
import pytest

from skymetrology.processor.flux.uncertainty import _relative_cell_noise


@pytest.mark.parametrize("tubes", [2, 3, 4, 16])
def test_a_cells_noise_is_found_on_a_panel_of_any_width(tubes):
    flux = np.random.default_rng(0).lognormal(10, 0.02, (2000, tubes))
    assert _relative_cell_noise(flux) == pytest.approx(0.02, rel=0.1)
