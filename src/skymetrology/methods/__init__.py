"""The table of measuring methods. Each has a module here that names its steps."""

from typing import Any

from skymetrology.methods import beam, flux, heliostat, point_cloud, soiling, trough_shape
from skymetrology.methods.steps import Method

_TABLE: tuple[Method, ...] = (
    heliostat.Heliostat(),
    beam.Beam(),
    trough_shape.TroughShape(),
    soiling.Soiling(),
    flux.Flux(),
    point_cloud.PointCloud(),
)
METHODS = {method.name: method for method in _TABLE}
EXAMPLES = [name for method in _TABLE for name in (method.name, *method.further_examples)]


def schemas() -> dict[str, type[Any]]:
    """Return the class that reads and checks each method's campaigns, by the method's name."""
    return {name: method.schema() for name, method in METHODS.items()}
