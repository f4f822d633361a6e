"""Saying in a user's words what is wrong with a campaign's keys."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any, get_origin

from pydantic import BaseModel, ValidationError

from skymetrology.files.sections.base import section_type

Problem = Mapping[str, Any]  # as pydantic reports it
_LIMITS = {
    "greater_than": "gt",
    "greater_than_equal": "ge",
    "less_than": "lt",
    "less_than_equal": "le",
}
_LIMIT_WORDS = {"gt": "greater than", "ge": "at least", "lt": "less than", "le": "at most"}
LONGEST_VALUE = 80  # characters of a wrong value that are quoted


def explanations(error: ValidationError, model: type[BaseModel]) -> list[str]:
    """Return a sentence for each true cause, with place and remedy but no full stop."""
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
    depth = len(problem["loc"])
    has_faulty_entry = any(
        one["loc"][:depth] == problem["loc"] and len(one["loc"]) > depth for one in problems
    )
    return problem["type"] == "too_short" and has_faulty_entry


def _place(location: Sequence[str | int], model: type[BaseModel]) -> tuple[str, type[BaseModel]]:
    """Return a key's place, such as '[flight] home_m (entry 3)', and its section."""
    tables: list[str] = []
    within = ""
    is_named_table = has_key = False
    for part in location:
        field = model.model_fields.get(str(part))
        if isinstance(part, int):
            within += f" (entry {part + 1})"
        elif is_named_table:
            tables.append(part)
            is_named_table = False
        elif has_key:
            continue  # pydantic's name for one of the kinds that the key takes
        elif field and (section := section_type(field.annotation)):
            model = section
            tables.append(part)
            is_named_table = get_origin(field.annotation) is dict
        else:
            within += f" {part}"
            has_key = True
    heading = f"[{'.'.join(tables)}]" if tables else ""
    return (heading + within).strip(), model


def _explanation(problem: Problem, place: str, section: type[BaseModel]) -> str:
    context, given = problem.get("ctx", {}), repr(problem["input"])[:LONGEST_VALUE]
    match problem["type"]:
        case "extra_forbidden":
            nearest = difflib.get_close_matches(
                problem["loc"][-1].lower(), section.model_fields, 1, 0.5
            )
            hint = (
                f"Did you mean {nearest[0]}?"
                if nearest
                else f"Known here: {', '.join(section.model_fields)}."
            )
            return f"{place} is not a known key. {hint} Correct or remove it"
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
