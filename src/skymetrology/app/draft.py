"""A campaign file while it is edited. Nothing is written before `save`."""

import copy
import json
import shutil
from collections.abc import Mapping
from datetime import datetime
from functools import reduce
from itertools import chain, count
from pathlib import Path
from typing import Any

import tomlkit

from skymetrology.errors import InputError
from skymetrology.files.campaign import FlightCampaign, campaign_text, read_campaign
from skymetrology.files.output import Output, explained
from skymetrology.files.text import read_bytes
from skymetrology.methods import schemas

# A list of more characters than this is written with one item on each line.
LONGEST_INLINE_LIST = 100


class Draft:
    """A campaign file's text and its edits, with the file's comments and layout kept.

    Every edit is checked as the command line would check it, and one that fails changes nothing.
    """

    def __init__(self, path: Path) -> None:
        self.path = path / "campaign.toml" if path.is_dir() else path
        self._saved_text = campaign_text(self.path)
        self._saved_bytes = read_bytes(self.path)
        self.text = self._saved_text
        self.campaign = self._checked(self.text)
        self._document: Any = tomlkit.parse(self._saved_text)
        self._attached: dict[str, tuple[str, bytes]] = {}  # by key: a new file's name and content

    @property
    def is_saved(self) -> bool:
        """Whether the file holds all the edits."""
        return self.text == self._saved_text

    def given(self, section: str) -> dict[str, Any]:
        """Return the keys that the file itself gives in a dotted section, by their dotted names."""
        table = _table_at(self._document, section.split("."))
        return {f"{section}.{key}": value for key, value in table.items()}

    def set(self, changes: Mapping[str, Any]) -> None:
        """Change keys, which are named as "section.subsection.key". None removes one."""
        document = copy.deepcopy(self._document)
        for dotted, value in changes.items():
            *section, key = dotted.split(".")
            if value is None:
                _table_at(document, section).pop(key, None)
                continue
            table = reduce(_subtable, section, document)
            if isinstance(value, list) and len(str(value)) > LONGEST_INLINE_LIST:
                table[key] = tomlkit.array(json.dumps(value, ensure_ascii=False)).multiline(True)
            else:
                table[key] = value
        self._accept(document)
        self._attached = {key: file for key, file in self._attached.items() if key not in changes}

    def set_obstacle(self, obstacle: Mapping[str, Any], index: int | None) -> None:
        """Change the obstacle of this index, or else add one."""
        document = copy.deepcopy(self._document)
        if "obstacles" not in document:
            document["obstacles"] = tomlkit.aot()
        if index is None:
            document["obstacles"].append(dict(obstacle))
        else:
            document["obstacles"][index].update(obstacle)
        self._accept(document)

    def remove_obstacle(self, index: int) -> None:
        """Remove the obstacle with this index."""
        document = copy.deepcopy(self._document)
        del document["obstacles"][index]
        self._accept(document)

    def attach(self, key: str, name: str, content: bytes) -> None:
        """Point a key to a new file with this content, which `save` will write.

        If the name is taken, it gets a number. No file is replaced, since other campaigns may share
        it.
        """
        wanted = Path(name)
        numbered = (wanted.with_stem(f"{wanted.stem}-{number}") for number in count(2))
        free = next(
            file.name
            for file in chain([wanted], numbered)
            if not (self.path.parent / file.name).exists()
        )
        self.set({key: free})
        self._attached[key] = free, content

    def save(self, backups: Path) -> None:
        """Write the edits and the attached files, after a copy of the old file to ``backups``.

        The campaign is replaced last and in one step, so that it never names a file that is not
        there. If anything was changed on disk meanwhile, nothing is written.
        """
        if self.is_saved:
            return
        folder = self.path.parent
        target = self.path.resolve()
        text = self.text
        is_changed = read_bytes(self.path) != self._saved_bytes
        is_name_taken = any((folder / name).exists() for name, _ in self._attached.values())
        if is_changed or is_name_taken:
            raise InputError(
                f"{self.path} was changed elsewhere, so nothing was saved. Reload it, and edit it"
                " again."
            )
        Output(backups).write(
            f"{self.path.stem}-{datetime.now():%Y%m%d-%H%M%S-%f}.toml", self._saved_bytes
        )
        for name, attached in self._attached.values():
            Output(folder).write(name, attached)
        line_end = "\r\n" if b"\r\n" in self._saved_bytes else "\n"
        content = text.replace("\n", line_end).encode()
        with Output(target.parent).file(target.name) as scratch, explained(target):
            scratch.write_bytes(content)
            shutil.copymode(target, scratch)
        self._saved_text, self._saved_bytes, self._attached = text, content, {}

    def _accept(self, document: Any) -> None:
        """Make an edited document the draft, or raise `InputError` if it is no valid campaign."""
        text = document.as_string()
        self.campaign = self._checked(text)
        self._document, self.text = document, text

    def _checked(self, text: str) -> FlightCampaign:
        """Return the campaign that a text describes, which must be one with a flight."""
        campaign = read_campaign(self.path, schemas(), text)
        if not isinstance(campaign, FlightCampaign):
            raise InputError(
                f"{self.path}: the {campaign.method} method has no flight over a field. Use `plan`."
            )
        return campaign


def _table_at(document: Any, section: list[str]) -> Any:
    """Return the table at a section's path of names, or a detached empty one if it is absent."""
    table = document
    for name in section:
        table = table.get(name, {})
    return table


def _subtable(outer: Any, name: str) -> Any:
    """Return the table of this name within another, adding it if need be."""
    if name not in outer:
        outer[name] = {}
    return outer[name]
