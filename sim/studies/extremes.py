"""Give every number of a campaign, and every column of its tables, extreme values.

    python -m sim.studies.extremes EXAMPLE... [--keys PREFIX...] [--simulate]

The keys come from the schema, so a new one is tried without being listed here. A command must
succeed, or refuse with a message that names what was changed. It must never end in a traceback.
"""

import argparse
import copy
import csv
import math
import signal
import tempfile
import tomllib
import traceback
import warnings
from dataclasses import dataclass
from pathlib import Path
from types import UnionType
from typing import Annotated, Union, get_args, get_origin

import tomli_w

import skymetrology
from skymetrology.errors import InputError, JobError
from skymetrology.examples import write_example
from skymetrology.files.sections.base import section_type
from skymetrology.methods import METHODS

ABSURD = (1e30, -1e30, 1e9, -1e9)
TINY = 1e-30
PATIENCE_S = 8  # of CPU, for one command on a small example


@dataclass(frozen=True)
class Number:
    """One number of a campaign: a key, or one place in a key's list."""

    path: tuple  # of names, and of places in lists
    is_whole: bool
    low: float
    high: float
    excludes_low: bool
    excludes_high: bool

    @property
    def key(self):
        """The name of the key, without its sections."""
        return next(part for part in reversed(self.path) if isinstance(part, str))

    def __str__(self):
        return ".".join(map(str, self.path))

    def limits(self):
        """Return the smallest and the largest value that the schema allows."""
        step = 1 if self.is_whole else 1e-9
        low = self.low + step if self.excludes_low else self.low
        high = self.high - step if self.excludes_high else self.high
        return [
            int(value) if self.is_whole else value for value in (low, high) if math.isfinite(value)
        ]


def numbers_in(model, path=()):
    """Yield every number of a section and of the sections within it."""
    for name, field in model.model_fields.items():
        section = section_type(field.annotation)
        if not section:
            yield from _numbers_of(field.annotation, field.metadata, (*path, name))
        else:
            entry = {tuple: (0,), dict: ("NAME",)}.get(get_origin(field.annotation), ())
            yield from numbers_in(section, (*path, name, *entry))


def _numbers_of(annotation, metadata, path):
    """Yield the numbers within a type, whose ``metadata`` hold pydantic's bounds."""
    origin = get_origin(annotation)
    parts = get_args(annotation)
    if origin is Annotated:
        yield from _numbers_of(parts[0], [*metadata, *parts[1:]], path)
    elif origin in (Union, UnionType):
        for part in parts:
            yield from _numbers_of(part, metadata, path)
    elif origin is tuple:
        for place, part in enumerate(parts):
            yield from _numbers_of(part, (), (*path, place))
    elif annotation in (int, float):
        rules = [rule for item in metadata for rule in getattr(item, "metadata", [item])]
        bounds = {}
        for rule in rules:
            names = [name for name in ("gt", "ge", "lt", "le") if hasattr(rule, name)]
            bounds |= {name: getattr(rule, name) for name in names}
        yield Number(
            path=path,
            is_whole=annotation is int,
            low=bounds.get("gt", bounds.get("ge", -math.inf)),
            high=bounds.get("lt", bounds.get("le", math.inf)),
            excludes_low="gt" in bounds,
            excludes_high="lt" in bounds,
        )


def all_numbers():
    """Return the numbers of all methods' campaigns, each once."""
    by_name = {}
    for method in METHODS.values():
        by_name |= {str(number): number for number in numbers_in(method.schema())}
    return list(by_name.values())


def with_value(content, defaults, number, value):
    """Return a campaign's content with one number changed, or None if it has no such place.

    ``defaults`` is the whole campaign as it was loaded, and gives the rest of a list that is left
    out.
    """
    changed = copy.deepcopy(content)
    holder, whole = changed, defaults
    for part in number.path[:-1]:
        try:
            whole = whole[part]
        except LookupError:
            return None
        if whole is None:
            return None
        if isinstance(holder, dict) and part not in holder:
            holder[part] = {} if isinstance(whole, dict) else copy.deepcopy(whole)
        holder = holder[part]
    if isinstance(holder, list) and not holder:
        return None
    holder[number.path[-1]] = int(value) if number.is_whole else value
    return changed


def changed_campaigns(example, folder, values_of):
    """Write the example with each number at each of its values in turn, and yield both."""
    write_example(example, folder)
    path = folder / "campaign.toml"
    original = path.read_text("utf-8")
    campaign = skymetrology.load_campaign(path)
    defaults = campaign.model_dump(mode="json")
    for number in numbers_in(type(campaign)):
        for value in values_of(number):
            content = with_value(tomllib.loads(original), defaults, number, value)
            if content:
                path.write_text(tomli_w.dumps(content), "utf-8")
                yield number, value
    path.write_text(original, "utf-8")


def changed_tables(folder, values=ABSURD):
    """Write each table with each number of its first row changed, and yield file and heading."""
    for path in sorted(folder.glob("*.csv")):
        original = path.read_text("utf-8")
        headings, first, *others = csv.reader(original.splitlines())
        for place, heading in enumerate(headings):
            is_number = first[place].lstrip("-").replace(".", "").isdecimal() and "_" in heading
            for value in values if is_number else ():
                changed = [*first[:place], f"{value:g}", *first[place + 1 :]]
                with path.open("w", newline="", encoding="utf-8") as file:
                    csv.writer(file).writerows([headings, changed, *others])
                yield path.name, heading
        path.write_text(original, "utf-8")


def outcome_of(command, folder):
    """Return "" if the command succeeds, the message if it refuses, and else where it broke."""

    def give_up(*_):
        raise TimeoutError(f"it still ran after {PATIENCE_S} s")

    signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, PATIENCE_S)
    try:
        command(skymetrology.load_campaign(folder))
    except (InputError, JobError) as error:
        return str(error).replace(str(folder), "")
    except Exception as error:
        ours = [
            frame
            for frame in traceback.extract_tb(error.__traceback__)
            if "skymetrology" in frame.filename
        ]
        return f"BROKE in {Path(ours[-1].filename).name}:{ours[-1].lineno}: {error!r}"
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return ""


def main():
    """Print each limit at which a command breaks, or is refused without naming the key."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "examples", nargs="+", help="Each is planned with every number at each of its limits."
    )
    parser.add_argument(
        "--keys", nargs="*", default=[""], help="Only those that begin so, such as flight."
    )
    parser.add_argument(
        "--skip", nargs="*", default=[], help="Not those that hold one of these, such as faults."
    )
    parser.add_argument(
        "--simulate", action="store_true", help="Rehearse each as well, which takes far longer."
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    def values_of(number):
        is_chosen = str(number).startswith(tuple(options.keys))
        is_skipped = any(word in str(number) for word in options.skip)
        return number.limits() if is_chosen and not is_skipped else []

    def command(campaign):
        if not options.simulate:
            return skymetrology.plan(campaign)
        with tempfile.TemporaryDirectory() as output:
            return skymetrology.simulate(campaign, output)

    for example in options.examples:
        with tempfile.TemporaryDirectory() as folder:
            write_example(example, Path(folder))
            command(skymetrology.load_campaign(folder))  # compiles the loops, which is no hang
            for number, value in changed_campaigns(example, Path(folder), values_of):
                outcome = outcome_of(command, Path(folder))
                if outcome and number.key not in outcome:
                    print(f"{example}: {number} = {value:g}: {outcome[:300]}", flush=True)


if __name__ == "__main__":
    main()
