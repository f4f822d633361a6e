"""Gathering the constants that a method works with, so that they are saved with its result.

Each is an upper-case name at the top of the module whose step it governs.
"""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

_PACKAGE = "skymetrology.processor."
# These modules decide how the processor runs and how its pictures look, but change no result.
_WITHOUT_BEARING = ("workers", "cluster", "exhibits", "forecast")
# Released summaries have these constants under other names, which they are also saved under.
_RELEASED_NAMES = {
    "pose.consensus": {"telling": "least_variance_reduction"},
    "pose.line_errors": {"telling": "least_redundancy"},
    "pose.registration": {
        "convincing_weaker": "convincing_weakest_direction",
        "unslipped_weaker": "unslipped_weakest_direction",
    },
    "heliostat.surfaces": {"telling_facets": "most_facets_for_sway"},
}


def thresholds_of(module: str) -> dict[str, dict[str, Any]]:
    """Return the constants of a module and of the processor's modules that it uses, at any depth.

    ``module`` is the full name of one that is already imported. Only numbers and tuples of numbers
    are returned, in the code's units. They are keyed by module and by their names in lower case, as
    in ``{"pose.search": {"most_points": 160}}``.
    """
    thresholds = {}
    modules = [module]
    for name in modules:  # the list grows as imports are found
        members = vars(sys.modules[name])
        modules += sorted(_imported_modules(members) - set(modules))
        constants = _constants(members)
        short_name = name.removeprefix(_PACKAGE)
        for released, present in _RELEASED_NAMES.get(short_name, {}).items():
            constants[released] = constants[present]
        if constants and short_name not in _WITHOUT_BEARING:
            thresholds[short_name] = constants
    return dict(sorted(thresholds.items()))


def _imported_modules(members: Mapping[str, Any]) -> set[str]:
    """Return the processor's modules that are among these members, or that define one of them."""
    modules = set()
    for member in members.values():
        home = str(getattr(member, "__module__", None) or getattr(member, "__name__", ""))
        if home.startswith(_PACKAGE):
            modules.add(home)
    return modules


def _constants(members: Mapping[str, Any]) -> dict[str, Any]:
    """Return the public upper-case numbers among a module's members, as JSON can hold them."""
    return {
        name.lower(): np.asarray(value).tolist()
        for name, value in members.items()
        if name.isupper() and not name.startswith("_") and _is_numeric(value)
    }


def _is_numeric(value: object) -> bool:
    parts = value if isinstance(value, tuple) else (value,)
    return all(isinstance(part, int | float) for part in parts)
