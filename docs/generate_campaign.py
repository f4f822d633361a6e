"""Write campaign.md from the campaign's schema. Run it after changing a section."""

import json
import math
from collections.abc import Iterator
from datetime import datetime, time
from inspect import getdoc
from itertools import groupby
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from skymetrology.files.campaign import Campaign
from skymetrology.files.sections.base import section_type
from skymetrology.methods import METHODS

PAGE = Path(__file__).with_name("campaign.md")
INTRODUCTION = """\
# The campaign file

<!-- Written by generate_campaign.py. Edit the docstrings in files/sections, not this page. -->

The file `campaign.toml` describes one measuring job, and every command reads it. This page lists
all of its sections and keys. `skymetrology init METHOD` writes a campaign to start from.

- A key's name ends in its unit: `_m` is metres, `_deg` degrees, `_s` seconds and `_px` pixels.
  `_mrad` is milliradians, of which 17.5 make a degree.
- A share is a number from 0 to 1, and an uncertainty is one standard deviation.
- Places are in the site frame, which is metres east, north and up from the point in `[site]`.
  [Frames](frames.md) explains this and all other coordinates.
- GNSS is satellite positioning, such as GPS. With an RTK fix, a base station corrects it to a few
  centimetres.
- Paths are relative to the campaign file, and may be written with `/` or `\\`.
  [Files](files.md) describes the tables that they name.
- A section in double brackets, such as `[[obstacles]]`, may be repeated.
- A required key is needed only if its section is there. A dash in the column "default" means that
  you may leave the key out. A command that needs a missing section or key asks for it.
- An unknown key is an error.
"""
KINDS = {
    float: "number",
    int: "integer",
    bool: "true or false",
    str: "text",
    Path: "path",
    datetime: "time",
    time: "time of day",
}
BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤", "min_length": "length ≥"}


def page() -> str:
    """Return the whole page, with the sections grouped by the methods that take them."""
    methods_by_schema: dict[type[Campaign], list[str]] = {}
    for name, method in METHODS.items():
        methods_by_schema.setdefault(method.schema(), []).append(name)

    parts = [INTRODUCTION, _table_of_keys(Campaign)]
    described: set[tuple[str, type]] = set()
    for schema, names in methods_by_schema.items():
        parts.append(f"## Sections for {', '.join(names)}\n")
        parts.extend(_sections(schema, "", described))
    return "\n".join(parts)


def _sections(
    model: type[BaseModel], prefix: str, described: set[tuple[str, type]]
) -> Iterator[str]:
    """Yield the paragraphs on each section within ``model``, and add it to ``described``.

    A section that is in there already gets only its heading and a pointer.
    """
    for name, field in model.model_fields.items():
        section = section_type(field.annotation)
        if not section:
            continue
        title = _title(prefix + name, field)
        yield f"### `{title}`\n"
        requirement = "This section is required." if field.is_required() else None
        if (title, section) in described:
            yield _one_line("Its keys are described above.", requirement) + "\n"
            continue
        described.add((title, section))
        yield _one_line(getdoc(section), field.description, requirement) + "\n"
        yield _table_of_keys(section)
        yield from _sections(section, f"{prefix}{name}.", described)


def _title(name: str, field: FieldInfo) -> str:
    """Return a section's heading as it is written in TOML."""
    container = get_origin(field.annotation)
    if container is tuple:
        return f"[[{name}]]"
    if container is dict:
        return f"[{name}.NAME]"
    return f"[{name}]"


def _table_of_keys(model: type[BaseModel]) -> str:
    """Return the Markdown table of a section's keys, without the sections within it."""
    rows = ["| key | value | default | meaning |", "|---|---|---|---|"]
    for name, field in model.model_fields.items():
        if not section_type(field.annotation):
            kind = _kind(field.annotation, field.metadata)
            meaning = _one_line(field.description)
            rows.append(f"| `{name}` | {kind} | {_default(field)} | {meaning} |")
    return "\n".join(rows) + "\n"


def _kind(annotation: Any, metadata: Any = ()) -> str:
    """Describe the values that a type allows, such as "number ≥ 0 and ≤ 1"."""
    origin = get_origin(annotation)
    parts = get_args(annotation)
    if origin is Annotated:
        return _kind(parts[0], [*metadata, *parts[1:]])
    if origin in (Union, UnionType):
        return " or ".join(_kind(part, metadata) for part in parts if part is not NoneType)
    if origin is dict:
        return f"{{name = {_kind(parts[1])}}}"
    if origin is Literal:
        return ", ".join(f"`{json.dumps(part)}`" for part in parts)
    kind = _list_of(parts) if origin is tuple else KINDS[annotation]
    return _one_line(kind, _bounds(metadata))


def _list_of(parts: tuple[Any, ...]) -> str:
    """Describe a list's entries. Equal neighbours are counted, as in "[3 × number]"."""
    kinds = ["…" if part is ... else _kind(part) for part in parts]
    entries = []
    for kind, run in groupby(kinds):
        count = len(list(run))
        entries.append(f"{count} × {kind}" if count > 1 else kind)
    return f"[{', '.join(entries)}]"


def _bounds(metadata: Any) -> str:
    """Describe the limits among pydantic's metadata, such as "≥ 0 and ≤ 1"."""
    rules = [rule for item in metadata for rule in getattr(item, "metadata", [item])]
    bounds = []
    for key, sign in BOUNDS.items():
        bounds += [f"{sign} {getattr(rule, key):.10g}" for rule in rules if hasattr(rule, key)]
    return " and ".join(bounds)


def _default(field: FieldInfo) -> str:
    """Return a key's default as it would be written in TOML."""
    if field.is_required():
        return "required"
    if field.default is None:
        return "–"
    return "`inf`" if field.default == math.inf else f"`{json.dumps(field.default)}`"


def _one_line(*texts: str | None) -> str:
    """Join texts into one line that can stand in a Markdown table."""
    words = " ".join(filter(None, texts)).split()
    return " ".join(words).replace("|", "\\|")


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8", newline="\n")
