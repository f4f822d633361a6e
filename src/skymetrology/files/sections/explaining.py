"""Turning pydantic's validation errors into sentences that name a campaign's key and a remedy."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any, get_origin

from pydantic import BaseModel, ValidationError

from skymetrology.files.sections.base import section_type

# One entry of a ValidationError. Its "loc" is the path of names and indices that leads to the key.
Problem = Mapping[str, Any]
# Each kind of problem with a bound, and the name under which its context holds that bound.
_LIMITS = {
    "greater_than": "gt",
    "greater_than_equal": "ge",
    "less_than": "lt",
    "less_than_equal": "le",
}
_LIMIT_WORDS = {"gt": "greater than", "ge": "at least", "lt": "less than", "le": "at most"}
# A message quotes this many characters of a wrong value, so that it stays readable.
LONGEST_VALUE = 80
# A known key is suggested for an unknown one if they are at least this alike, from 0 to 1.
LEAST_SIMILARITY = 0.5


def explanations(error: ValidationError, model: type[BaseModel]) -> list[str]:
    """Return a sentence for each wrong key, with its place and a remedy but without a full stop."""
    problems = error.errors()
    first_at_place: dict[str, str] = {}
    for problem in problems:
        if not _follows_from_others(problem, problems):
            place, section = _place(problem["loc"], model)
            # A key that takes a number or a word fails as both. The first says enough.
            first_at_place.setdefault(place, _explanation(problem, place, section))
    return list(first_at_place.values())


def _follows_from_others(problem: Problem, problems: Sequence[Problem]) -> bool:
    """Return whether a list counts as too short only because its entries were refused."""
    location = problem["loc"]
    depth = len(location)
    has_faulty_entry = any(
        other["loc"][:depth] == location and len(other["loc"]) > depth for other in problems
    )
    return problem["type"] == "too_short" and has_faulty_entry


def _place(location: Sequence[str | int], model: type[BaseModel]) -> tuple[str, type[BaseModel]]:
    """Return where a key stands, such as "[flight] home_m (entry 3)", and its section's class."""
    table_names: list[str] = []
    key_text = ""
    expects_users_name = False  # as in [heliostat.designs.NAME]
    has_key = False
    for part in location:
        field = model.model_fields.get(str(part))
        section = section_type(field.annotation) if field else None
        if isinstance(part, int):
            key_text += f" (entry {part + 1})"
        elif expects_users_name:
            table_names.append(part)
            expects_users_name = False
        elif has_key:
            continue  # this is pydantic's name for one of the types that the key takes
        elif field and section:
            model = section
            table_names.append(part)
            expects_users_name = get_origin(field.annotation) is dict
        else:
            key_text += f" {part}"
            has_key = True
    heading = f"[{'.'.join(table_names)}]" if table_names else ""
    return (heading + key_text).strip(), model


def _suggestion(unknown_key: str, section: type[BaseModel]) -> str:
    """Return a sentence that names the most similar known key, or else all of them."""
    known = section.model_fields
    nearest = difflib.get_close_matches(unknown_key.lower(), known, n=1, cutoff=LEAST_SIMILARITY)
    return f"Did you mean {nearest[0]}?" if nearest else f"Known here: {', '.join(known)}."


def _explanation(problem: Problem, place: str, section: type[BaseModel]) -> str:
    """Return the sentence for one problem with the key at ``place``."""
    context = problem.get("ctx", {})
    given = repr(problem["input"])[:LONGEST_VALUE]
    match problem["type"]:
        case "extra_forbidden":
            suggestion = _suggestion(problem["loc"][-1], section)
            return f"{place} is not a known key. {suggestion} Correct or remove it"
        case "missing":
            return f"{place} is missing. Add it"
        case "value_error":
            return f"{place}: {context['error']}".removeprefix(": ")
        case kind if kind in _LIMITS:
            limit = _LIMITS[kind]
            allowed = f"{_LIMIT_WORDS[limit]} {context[limit]:.12g}"
            return f"{place} must be {allowed}, but is {given}. Check its value and unit"
        case "too_short":
            return (
                f"{place} needs at least {context['min_length']} in its list, but has"
                f" {context['actual_length']}"
            )
        case "too_long":
            return f"{place} takes at most {context['max_length']} in its list, but is {given}"
        case "tuple_type":
            return (
                f"{place} must be a list in square brackets, or tables in double ones, but is"
                f" {given}"
            )
        case "model_type" | "dict_type":
            return f"{place} must be a table of keys, but is {given}"
    return f"{place}: {problem['msg'].replace('Input should', 'it should')}, but is {given}"
