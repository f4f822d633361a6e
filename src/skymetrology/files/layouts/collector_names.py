"""Grouping a table's trough modules into collectors and loops.

A collector is the row of modules that one drive turns, and a loop is the few collectors that the
same fluid runs through. The table may name them. Otherwise they are inferred from the gaps between
the modules.
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from skymetrology.errors import counted, listing
from skymetrology.files.sections.trough import TroughSection
from skymetrology.files.tables import Table
from skymetrology.files.tables.accounts import Account
from skymetrology.numeric import Array, by_label, dot, length
from skymetrology.plant.collectors import (
    PARALLEL,
    Collectors,
    collectors_in_row,
    parts_turned_alike,
    rows_of,
)
from skymetrology.plant.mirror import Field

# Modules further apart than this many metres share no drive. The Ultimate Trough is 247 m long.
LONGEST_COLLECTOR = 300.0


class _ContradictionError(Exception):
    """The table's names cannot be those of collectors and loops."""


def collectors_of(field: Field, table: Table, design: TroughSection) -> Collectors:
    """Return the collectors of the modules that a table lists.

    Names that contradict the places are refused for tracking troughs, whose angles are looked up
    by those names. For parked ones they are doubted, and the gaps serve instead.
    """
    names = _texts(table, "collector", len(field))
    loops = _texts(table, "loop", len(field))
    if not any(names):
        return _inferred(field, table, design, loops)
    try:
        collectors = _as_named(field, table, names, loops)
    except _ContradictionError as error:
        if design.tracking:
            raise table.error(str(error)) from None
        table.account.warn(
            f"{error} Its collectors and loops were not used.",
            code="collector-names",
            outcome="doubt",
        )
        return _inferred(field, table, design, [""] * len(field))
    _check_sizes(collectors, table, design.modules_per_collector)
    return collectors


def _texts(table: Table, column: str, count: int) -> list[str]:
    """Return a column's texts, with "" for each blank cell, or for all if the column is absent."""
    return [text or "" for text in table.get(column, [""] * count)]


def _as_named(field: Field, table: Table, names: list[str], loops: list[str]) -> Collectors:
    """Return the collectors that each module's ``names`` and ``loops`` give, if they can be so."""
    nameless = [module for module, name in zip(field.ids, names, strict=True) if not name]
    if nameless:
        raise _ContradictionError(
            f"the collector is blank for {listing(nameless)}. "
            "Name it in every row, or remove the column."
        )
    problem = _misplaced_module(field, names)
    if problem:
        # The names may be unique only within a loop, as where every loop has collectors 1 to 4.
        if not counts_anew_in_each_loop(names, loops):
            raise _ContradictionError(problem)
        within_loops = [f"{loop}-{name}" for loop, name in zip(loops, names, strict=True)]
        problem = _misplaced_module(field, within_loops)
        if problem:
            raise _ContradictionError(problem)
        names = within_loops
        note_names_within_loops(table.account, names[0])
    return Collectors.named(field, names, _agreed_loops(field, names, loops))


def counts_anew_in_each_loop(names: list[str], loops: list[str]) -> bool:
    """Return whether most collector names recur in several loops. A typo makes only one recur."""
    distinct_pairs = set(zip(names, loops, strict=True))
    loops_with_name = Counter(name for name, _ in distinct_pairs)
    recurring = sum(count > 1 for count in loops_with_name.values())
    return all(loops) and 2 * recurring > len(loops_with_name)


def note_names_within_loops(account: Account, example: str) -> None:
    """Tell the user that each collector's name was joined to its loop's."""
    account.warn(
        "its collectors' names recur in several loops, so each is called by both, such as"
        f" {example}.",
        code="collector-names",
    )


def _misplaced_module(field: Field, names: Sequence[str]) -> str | None:
    """Describe the first module that cannot share a drive with the others of its collector.

    Return None if every collector's modules stand in one unbroken line and point the same way.
    """
    aperture = field.mirror.size[0]
    for modules in by_label(np.array(names)):
        places = field.pivots[modules, :2]
        axes = field.object_to_site[modules, :2, 1]
        # The module nearest to the median is in place, however far a misnamed one lies.
        central = length(places - np.median(places, axis=0)).argmin()
        offsets = places - places[central]
        along = dot(offsets, axes[central])
        across = length(offsets - along[:, None] * axes[central])
        axis_cosines = dot(axes, axes[central])
        # The central module's azimuth may be off by the angle PARALLEL, so the allowance grows with
        # the distance from it.
        allowed_across = aperture / 4 + np.abs(along) * np.tan(PARALLEL)

        faults = {
            "have opposite axis azimuths": axis_cosines < -np.cos(PARALLEL),
            "have different axis azimuths": axis_cosines < np.cos(PARALLEL),
            "do not stand in one line": across > allowed_across,
            f"stand {np.abs(along).max():.0f} m apart": np.abs(along) > LONGEST_COLLECTOR / 2,
        }
        for fault, is_at_fault in faults.items():
            if is_at_fault.any():
                faulty_id = field.ids[modules[is_at_fault.argmax()]]
                central_id = field.ids[modules[central]]
                return (
                    f"{faulty_id} and {central_id} are both on the collector {names[modules[0]]}, "
                    f"but {fault}. A collector is the modules on one drive: correct the name, the "
                    "place or the azimuth."
                )
    return _enclosed_module(field, names)


def _enclosed_module(field: Field, names: Sequence[str]) -> str | None:
    """Describe the first module that stands between two of another collector, or return None."""
    for row in rows_of(field):
        last_seen: dict[str, int] = {}
        for place, module in enumerate(row):
            name = names[module]
            before = last_seen.get(name, place - 1)
            if before != place - 1:
                between = row[before + 1]
                return (
                    f"{field.ids[between]} of the collector {names[between]} stands between "
                    f"{field.ids[row[before]]} and {field.ids[module]} of the collector {name}. "
                    "Correct the name that is wrong."
                )
            last_seen[name] = place
    return None


def _agreed_loops(field: Field, names: list[str], loops: list[str]) -> list[str]:
    """Return each module's loop. It is enough that one module of a collector names the loop."""
    first_to_name: dict[str, tuple[str, str]] = {}
    for module, name, loop in zip(field.ids, names, loops, strict=True):
        if not loop:
            continue
        other_module, other_loop = first_to_name.setdefault(name, (module, loop))
        if loop != other_loop:
            raise _ContradictionError(
                f"{other_module} puts the collector {name} into the loop {other_loop}, and "
                f"{module} puts it into {loop}. Correct one of them."
            )
    return [first_to_name[name][1] if name in first_to_name else "" for name in names]


def _check_sizes(collectors: Collectors, table: Table, size: int | None) -> None:
    """Warn of collectors that do not have ``size`` modules, by default the commonest number."""
    counts = np.bincount(collectors.of_module)
    usual = size or int(np.bincount(counts).argmax())
    odd = [
        f"{name} has {count}"
        for name, count in zip(collectors.names, counts, strict=True)
        if count != usual
    ]
    if not odd:
        return
    if size:
        text = (
            f"[trough] modules_per_collector is {size}, but {listing(odd, 4)}. List every module, "
            "or give a line for each collector instead."
        )
    else:
        text = (
            f"most collectors have {counted(usual, 'module')}, but {listing(odd, 4)}. Check their"
            " names."
        )
    table.account.warn(text, code="collector-sizes", outcome="doubt" if size else "note")


def _inferred(field: Field, table: Table, design: TroughSection, loops: list[str]) -> Collectors:
    """Find the collectors from the gaps. Where those show none, each module counts as one."""
    groups: list[Array] = []
    unplaced: list[int] = []
    for row in rows_of(field):
        for part in _parts_on_other_drives(field, row, loops):
            found = collectors_in_row(field, part, design.modules_per_collector)
            if found is None:
                unplaced.extend(part)
            else:
                groups.extend(found)

    names = list(field.ids)
    for modules, name in zip(groups, _names_for(field, groups), strict=True):
        for module in modules:
            names[module] = name
    _note_inference(field, table, groups, unplaced, names)
    return Collectors.named(field, names, loops)


def _parts_on_other_drives(field: Field, row: Array, loops: list[str]) -> list[Array]:
    """Split a row where the loop or the listed elevation changes, since no drive spans that."""
    row_loops = np.array([loops[module] for module in row])
    loop_starts = np.flatnonzero(row_loops[1:] != row_loops[:-1]) + 1
    parts: list[Array] = []
    for modules_in_loop in np.split(row, loop_starts):
        parts.extend(parts_turned_alike(field, modules_in_loop))
    return parts


def _names_for(field: Field, groups: list[Array]) -> list[str]:
    """Name each collector by how its modules' ids begin, or else by its first and last module."""
    ids_by_group = [[field.ids[module] for module in modules] for modules in groups]
    stems = [_shared_stem(ids) for ids in ids_by_group]
    uses = Counter([*stems, *field.ids])
    names = []
    for ids, stem in zip(ids_by_group, stems, strict=True):
        if len(ids) == 1:
            names.append(ids[0])
        elif stem and uses[stem] == 1:
            names.append(stem)
        else:
            names.append(f"{ids[0]}..{ids[-1]}")
    return names


def _shared_stem(ids: list[str]) -> str:
    """Return what ids share before their numbers, such as "L01-2" for "L01-2-01" and "L01-2-02"."""
    letters_by_position = map(set, zip(*ids, strict=False))
    agreed = takewhile(lambda letters: len(letters) == 1, letters_by_position)
    shared = "".join(letters.pop() for letters in agreed)
    without_number = shared.rstrip("0123456789")
    # The separator goes too, with a letter that only introduces the number, as in "A3-M01".
    return re.sub(r"[\W_]+[A-Za-z]?$", "", without_number)


def _note_inference(
    field: Field, table: Table, groups: list[Array], unplaced: list[int], names: list[str]
) -> None:
    """Tell the user which collectors were inferred, and which modules were left ``unplaced``."""
    remedy = "Add a collector column, or give [trough] modules_per_collector"
    if unplaced:
        table.account.warn(
            "it names no collectors, and its gaps do not show those of "
            f"{listing((field.ids[n] for n in unplaced), 3)}. Each of these modules counts as a "
            f"collector. {remedy}.",
            code="collectors-unknown",
        )
    sizes = sorted({len(modules) for modules in groups})
    if max(sizes, default=1) == 1:
        return
    size_text = " or ".join(map(str, sizes))
    example = names[groups[0][0]]
    found = f"{counted(len(groups), 'collector')} of {size_text} modules, such as {example}"
    table.account.warn(
        f"it names no collectors, so they were inferred from its gaps: {found}. If that is wrong, "
        "add a collector column.",
        code="collectors-inferred",
    )
