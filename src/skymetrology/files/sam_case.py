"""A case of SAM's physical trough model, as SAM or PySAM exports it to JSON."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from skymetrology.errors import InputError
from skymetrology.files.text import read_text

TELLING_INPUTS = ("TrackingError", "GeomEffects", "Dirt_mirror", "P_ref")  # only this model has all


@dataclass(frozen=True)
class SamCase:
    path: Path
    inputs: dict[str, Any]  # by PySAM's names


def read_sam_case(path: Path) -> SamCase:
    """Read the inputs, which SAM writes in one flat object, and PySAM's `export` in groups."""
    remedy = (
        "In SAM, choose Generate code and PySAM JSON, and name the file that ends in"
        " _trough_physical.json."
    )
    try:
        content = json.loads(read_text(path))
    except (ValueError, RecursionError):
        raise InputError(f"{path}: this is not JSON. {remedy}") from None

    inputs: dict[str, Any] = {}
    for name, value in content.items() if isinstance(content, dict) else ():
        if name in ("Outputs", "number_inputs"):
            continue
        is_group = isinstance(value, dict) and name[:1].isupper()
        inputs |= value if is_group else {name: value}
    if lacking := [name for name in TELLING_INPUTS if name not in inputs]:
        raise InputError(
            f"{path}: it lacks {lacking[0]}, so it is no physical trough power plant. {remedy}"
        )
    return SamCase(
        path, {name.replace(".", "_").replace(":", "_"): value for name, value in inputs.items()}
    )
