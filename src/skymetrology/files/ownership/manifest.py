"""The manifest: a hidden file in an output folder that says which command wrote which file, with its SHA-256.

It holds no time and no absolute path. So it stays true in a copy of the folder, and equal runs write equal manifests.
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
WORK_FOLDER = (  # whatever is in there belongs to the run at hand, or to one that was killed
    ".skymetrology-work"
)

# A file has two digests only while a run is exchanging the old one for the new one.
Digests = dict[str, list[str]]  # by the file's name within the folder
Manifest = dict[str, Digests]  # by command


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def stays_inside(name: str) -> bool:
    """Return whether a name leads to a place within its folder on every system. A folder may come from anybody."""
    return not re.search(r"[\\:\0]", name) and not {"", ".", ".."} & set(name.split("/"))


def read_manifest(folder: Path) -> Manifest:
    """Return a folder's manifest. One that is missing or damaged proves nothing, and is returned empty."""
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
    return {name: digests.split() for name, digests in files.items() if stays_inside(name)}


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """Replace the manifest in one step, or remove it if no command has a file there."""
    commands = {
        command: {name: " ".join(digests) for name, digests in files.items()}
        for command, files in manifest.items()
        if files
    }
    path, scratch = folder / MANIFEST, folder / WORK_FOLDER / MANIFEST
    with explained(path):
        if commands:
            content = {"format": MANIFEST_FORMAT, "commands": commands}
            scratch.parent.mkdir(exist_ok=True)
            scratch.write_text(
                json.dumps(content, indent=1, sort_keys=True) + "\n", "ascii", newline="\n"
            )
            scratch.replace(path)
        else:
            path.unlink(missing_ok=True)
