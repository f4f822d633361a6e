"""Plan, rehearse and evaluate drone measurements of concentrating solar power plants.

The names in ``__all__`` are the public API. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from skymetrology.errors import InputError, JobError

if TYPE_CHECKING:
    from skymetrology.api import (
        compare,
        energy,
        fit_tracking,
        inspect,
        intercept,
        load_campaign,
        locate_markers,
        plan,
        process,
        simulate,
        upload,
    )
    from skymetrology.drone.plan import Plan
    from skymetrology.files.campaign import Campaign

__all__ = [
    "Campaign",
    "InputError",
    "JobError",
    "Plan",
    "compare",
    "energy",
    "fit_tracking",
    "inspect",
    "intercept",
    "load_campaign",
    "locate_markers",
    "plan",
    "process",
    "simulate",
    "upload",
]

_HOMES = {"Campaign": "files.campaign", "Plan": "drone.plan"}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `skymetrology --help` need not wait for the numerical libraries.
    if name in __all__:
        return getattr(import_module(f"skymetrology.{_HOMES.get(name, 'api')}"), name)
    raise AttributeError(f"module 'skymetrology' has no attribute {name!r}")
