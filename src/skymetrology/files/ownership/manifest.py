"""The manifest, a hidden file in an output folder that says which command wrote which file.

It gives each file's digest, which is the SHA-256 of its content. It holds no time and no absolute
path. So it stays true in a copy of the folder, and equal runs write equal manifests. A run is one
execution of a command.
"""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from skymetrology.errors import InputError
from skymetrology.files.output import explained

MANIFEST = ".skymetrology-files.json"
MANIFEST_FORMAT = 1
# Whatever is in this folder belongs to the run at hand, or to one that was killed.
WORK_FOLDER = ".skymetrology-work"

# Each file's digests, by its name within the folder. A file has two only while a run is exchanging
# the old one for the new one. On disk they are one text, separated by spaces.
Digests = dict[str, list[str]]
# The files of each command.
Manifest = dict[str, Digests]


def digest_of(path: Path) -> str:
    """Return the SHA-256 of a file's content, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def stays_inside(name: str) -> bool:
    """Return whether a name leads to a place within its folder, on every operating system.

    A folder may come from anybody, so the names that its files list must not be trusted.
    """
    has_unsafe_character = re.search(r"[\\:\0]", name)
    has_unsafe_step = any(step in ("", ".", "..") for step in name.split("/"))
    return not (has_unsafe_character or has_unsafe_step)


def read_manifest(folder: Path) -> Manifest:
    """Return a folder's manifest. A missing or damaged one proves nothing, and counts as empty."""
    path = folder / MANIFEST
    try:
        content = json.loads(path.read_bytes())
        if content["format"] > MANIFEST_FORMAT:
            raise InputError(
                f"{folder} was written by a newer release. Upgrade, or choose another folder."
            )
        return {command: _digests(files) for command, files in content["commands"].items()}
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError, AttributeError):
        return {}


def _digests(files: dict[str, Any]) -> Digests:
    """Return one command's entries of the manifest, without names that lead out of the folder."""
    return {name: digests.split() for name, digests in files.items() if stays_inside(name)}


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """Replace the manifest in one step, or remove it if no command has a file there."""
    commands = {}
    for command, files in manifest.items():
        if files:
            commands[command] = {name: " ".join(digests) for name, digests in files.items()}
    path = folder / MANIFEST
    scratch = folder / WORK_FOLDER / MANIFEST
    with explained(path):
        if commands:
            content = {"format": MANIFEST_FORMAT, "commands": commands}
            text = json.dumps(content, indent=1, sort_keys=True) + "\n"
            scratch.parent.mkdir(exist_ok=True)
            scratch.write_text(text, "ascii", newline="\n")
            scratch.replace(path)
        else:
            path.unlink(missing_ok=True)
