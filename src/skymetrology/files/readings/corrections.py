"""The corrections that a result's collectors.csv asks the control room for.

A collector is the row of trough modules that one drive turns. Its correction is the angle by which
the drive should be adjusted, so that the collector faces the sun.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from skymetrology.errors import InputError, listing
from skymetrology.files.tables import Column, read_table
from skymetrology.numeric import Array

# A collector that is more degrees off than this is out of focus, and cannot have been measured.
LARGEST_CORRECTION_DEG = 5.0
_YES = ("true", "yes", "1")
_NO = ("false", "no", "0")
_COLUMNS = (
    Column("collector", "text", unique=True),
    Column(
        "correction_deg", required=False, limits=(-LARGEST_CORRECTION_DEG, LARGEST_CORRECTION_DEG)
    ),
    Column("recommended", "text", required=False),
)


def read_corrections(path: Path, collectors: Sequence[str]) -> Array:
    """Return the correction to apply to each of these collectors, in radians.

    It is 0 for one that the table omits, leaves blank or does not recommend. A table without the
    column `recommended` recommends all.
    """
    table = read_table(path, _COLUMNS)
    if "correction_deg" not in table:
        raise table.lacks("correction_deg")
    names = [str(name) for name in table["collector"]]
    unknown = [name for name in names if name not in collectors]
    if unknown:
        raise InputError(
            f"{path}: the layout has no collector {listing(unknown)}. Name the collectors.csv of"
            " this plant."
        )

    answers = table.get("recommended", ["yes"] * len(names))
    if not any(answers):
        raise InputError(
            f"{path}: the column recommended is blank. Write true or false in it, or remove it to"
            " apply every correction."
        )
    corrections = np.zeros(len(collectors))
    for name, degrees, answer in zip(names, table["correction_deg"], answers, strict=True):
        word = str(answer or "no").lower()
        if word not in (*_YES, *_NO):
            raise InputError(f"{path}: recommended is '{answer}' for {name}. Write true or false.")
        if word in _YES and np.isfinite(degrees):
            corrections[collectors.index(name)] = np.radians(degrees)
    return corrections
