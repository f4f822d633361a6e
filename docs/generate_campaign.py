"""Writes campaign.md from the campaign's schema. Run it after changing a section."""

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

<!-- Written by generate_campaign.py from the schema. Edit the sections' docstrings, not this page. -->

`campaign.toml` drives every command; `skymetrology init METHOD` writes one to start from. Each key's name ends in its
unit. Paths are relative to the file, with `/` or `\\`. An unknown key is an error. Coordinates are explained in
[frames](frames.md), and the tables that a campaign names in [files](files.md).

A required key is needed only if its section is there. A command that lacks an optional section asks for it.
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
    parts, seen = [INTRODUCTION, _keys(Campaign)], set()
    for kind in dict.fromkeys(method.schema() for method in METHODS.values()):
        parts.append(
            "## Sections for"
            f" {', '.join(name for name, one in METHODS.items() if one.schema() is kind)}\n"
        )
        parts.extend(_sections(kind, "", seen))
    return "\n".join(parts)


def _sections(model: type[BaseModel], prefix: str, seen: set[tuple[str, type]]) -> Iterator[str]:
    for name, field in model.model_fields.items():
        if section := section_type(field.annotation):
            title = (
                f"[[{prefix}{name}]]"
                if get_origin(field.annotation) is tuple
                else f"[{prefix}{name}]"
            )
            title = f"[{prefix}{name}.NAME]" if get_origin(field.annotation) is dict else title
            yield f"### `{title}`\n"
            notes = ["Required." * field.is_required(), getdoc(section), field.description]
            if (title, section) in seen:
                yield _line(notes[0], "As above.") + "\n"
                continue
            seen.add((title, section))
            yield _line(*notes) + "\n"
            yield _keys(section)
            yield from _sections(section, f"{prefix}{name}.", seen)


def _keys(model: type[BaseModel]) -> str:
    rows = [
        f"| `{name}` | {_kind(field.annotation, field.metadata)} | {_default(field)} |"
        f" {_line(field.description)} |\n"
        for name, field in model.model_fields.items()
        if not section_type(field.annotation)
    ]
    return "| key | value | default | meaning |\n|---|---|---|---|\n" + "".join(rows)


def _kind(annotation: Any, metadata: Any = ()) -> str:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _kind(parts[0], [*metadata, *parts[1:]])
    if origin in (Union, UnionType):
        return " or ".join(_kind(part, metadata) for part in parts if part is not NoneType)
    if origin is dict:
        return f"{{name = {_kind(parts[1])}}}"
    if origin is Literal:
        return ", ".join(f"`{json.dumps(part)}`" for part in parts)
    rules = [rule for item in metadata for rule in getattr(item, "metadata", [item])]
    bounds = [
        f"{sign} {getattr(rule, key):.10g}"
        for key, sign in BOUNDS.items()
        for rule in rules
        if hasattr(rule, key)
    ]
    kinds = ["…" if part is ... else _kind(part) for part in parts]
    listed = ", ".join(f"{len(run)} × {run[0]}" if len(run) > 1 else run[0] for run in _runs(kinds))
    return _line(f"[{listed}]" if origin is tuple else KINDS[annotation], " and ".join(bounds))


def _runs(kinds: list[str]) -> list[list[str]]:
    return [list(run) for _, run in groupby(kinds)]


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default is None:
        return "–"
    return "`inf`" if field.default == math.inf else f"`{json.dumps(field.default)}`"


def _line(*texts: str | None) -> str:
    return " ".join(" ".join(filter(None, texts)).split()).replace("|", "\\|")


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8", newline="\n")
