"""Calibration files: versioned JSON that a later campaign names in place of a calibration measurement."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from skymetrology.errors import InputError
from skymetrology.files.text import read_text

CALIBRATION_FORMAT = 1
MOST_CALIBRATION_BYTES = (
    100_000_000  # 20 groups on a panel of 100 tubes and 200 rows take under half of that
)
Model = TypeVar("Model", bound=BaseModel)


def calibration_content(method: str, calibration: BaseModel) -> Mapping[str, Any]:
    return {"format": CALIBRATION_FORMAT, "method": method, **calibration.model_dump(mode="json")}


def read_calibration(path: Path, method: str, model: type[Model]) -> Model:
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
