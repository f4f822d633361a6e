"""Reading a trough plant's description from SAM, NREL's System Advisor Model.

SAM calls such a description a case, and computes a year's electricity from it. PySAM is its Python
package.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from skymetrology.errors import InputError
from skymetrology.files.text import read_text

# Of SAM's models, only the physical trough power plant has all of these inputs.
TROUGH_PLANT_INPUTS = ("TrackingError", "GeomEffects", "Dirt_mirror", "P_ref")


@dataclass(frozen=True)
class SamCase:
    """A case's file, and its inputs by the names that PySAM uses."""

    path: Path
    inputs: dict[str, Any]


def read_sam_case(path: Path) -> SamCase:
    """Read a case from JSON. SAM exports its inputs in one flat object, and PySAM in groups."""
    remedy = (
        "In SAM, choose Generate code and PySAM JSON, and name the file that ends in"
        " _trough_physical.json."
    )
    try:
        content = json.loads(read_text(path))
    except (ValueError, RecursionError):
        raise InputError(f"{path}: this is not JSON. {remedy}") from None

    inputs: dict[str, Any] = {}
    members = content if isinstance(content, dict) else {}
    for name, value in members.items():
        if name in ("Outputs", "number_inputs"):
            continue
        is_group = isinstance(value, dict) and name[:1].isupper()
        inputs |= value if is_group else {name: value}
    lacking = [name for name in TROUGH_PLANT_INPUTS if name not in inputs]
    if lacking:
        raise InputError(
            f"{path}: it lacks {lacking[0]}, so it is no physical trough power plant. {remedy}"
        )
    # PySAM's names are Python identifiers, so it has "_" where SAM's have "." or ":".
    renamed = {name.replace(".", "_").replace(":", "_"): value for name, value in inputs.items()}
    return SamCase(path, renamed)
