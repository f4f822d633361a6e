"""The constants that a method's steps work with, to be saved with its result. Each stands at the top of its step."""

import sys
from typing import Any

import numpy as np

_PACKAGE = "skymetrology.processor."
_WITHOUT_BEARING = (
    "workers",
    "cluster",
    "exhibits",
    "forecast",
)  # they say how it runs, and how its pictures look


def thresholds_of(module: str) -> dict[str, dict[str, Any]]:
    """The named numbers of this module, and of every step that it calls on, in the code's units."""
    steps, found = [module], {}
    for step in steps:  # the list grows
        members = vars(sys.modules[step])
        homes = {
            getattr(one, "__module__", None) or getattr(one, "__name__", "")
            for one in members.values()
        }
        steps += sorted(
            home for home in homes if str(home).startswith(_PACKAGE) and home not in steps
        )
        named = {
            name: value
            for name, value in members.items()
            if name.isupper() and not name.startswith("_")
        }
        if numbers := {
            name.lower(): np.asarray(value).tolist()
            for name, value in named.items()
            if _is_number(value)
        }:
            found[step.removeprefix(_PACKAGE)] = numbers
    return {step: found[step] for step in sorted(found) if step not in _WITHOUT_BEARING}


def _is_number(value: object) -> bool:
    parts = value if isinstance(value, tuple) else (value,)
    return all(isinstance(part, int | float) for part in parts)
