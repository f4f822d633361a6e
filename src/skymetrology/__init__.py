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

# The modules of the public names that are not in `api`.
_MODULES = {"Campaign": "files.campaign", "Plan": "drone.plan"}


def __getattr__(name: str) -> Any:
    """Import a public name on first use, so that `--help` need not wait for numerical libraries."""
    if name not in __all__:
        raise AttributeError(f"module 'skymetrology' has no attribute {name!r}")
    module = import_module(f"skymetrology.{_MODULES.get(name, 'api')}")
    return getattr(module, name)
