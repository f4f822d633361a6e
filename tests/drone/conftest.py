from functools import cache

import pytest

from sim.studies.fly_missions import planned


@pytest.fixture(scope="session")
def sandia(reference, tmp_path_factory):
    """For an aircraft, the plan for Sandia's field and its `.plan` files."""
    return cache(
        lambda aircraft: planned(
            reference / "real/nsttf", tmp_path_factory.mktemp("nsttf") / "copy", aircraft
        )
    )
