"""Calibration files, which a later campaign names instead of measuring the calibration again."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from skymetrology.errors import InputError
from skymetrology.files.text import read_text

CALIBRATION_FORMAT = 1
# A flux calibration takes under half of this, even for 20 groups of heliostats and a receiver panel
# that is mapped in 100 tubes by 200 rows.
MOST_CALIBRATION_BYTES = 100_000_000
Model = TypeVar("Model", bound=BaseModel)


def calibration_content(method: str, calibration: BaseModel) -> Mapping[str, Any]:
    """Return what a calibration.json holds: its format version, its method, and the calibration."""
    return {"format": CALIBRATION_FORMAT, "method": method, **calibration.model_dump(mode="json")}


def read_calibration(path: Path, method: str, model: type[Model]) -> Model:
    """Read a calibration.json as ``model``, and refuse one of another method or a newer format."""
    try:
        content = json.loads(read_text(path, MOST_CALIBRATION_BYTES))
        if content["format"] > CALIBRATION_FORMAT:
            raise InputError(
                f"{path}: calibration format {content['format']} is newer than this release."
                " Upgrade."
            )
        if content["method"] != method:
            raise InputError(
                f"{path}: this is a {content['method']} calibration. Name a {method} one."
            )
        return model.model_validate(content)
    except (ValidationError, ValueError, KeyError, TypeError, RecursionError):
        raise InputError(
            f"{path}: not a whole calibration file. Name the calibration.json that `process` wrote."
        ) from None
