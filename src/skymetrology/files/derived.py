"""Making a changed copy of a campaign, in memory or as a folder with copies of its files.

Throughout, ``changes`` names each key as "section.key", and the value None removes a key.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from skymetrology.files.campaign import Campaign, changed_content, read_campaign
from skymetrology.files.drawings.shapefiles import companions
from skymetrology.files.output import Output
from skymetrology.files.text import read_bytes


def derived_campaign(campaign: Campaign, changes: Mapping[str, Any]) -> Campaign:
    """Return a changed and newly checked campaign that still names the original's files."""
    text = tomli_w.dumps(campaign_content(campaign, changes))
    return read_campaign(campaign.path, {campaign.method: type(campaign)}, text)


def campaign_content(campaign: Campaign, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a campaign's keys with these changes, as a file in its folder would give them."""
    content = _changed(campaign, changes)
    content["tables"] = [table.model_dump(exclude_unset=True) for table in campaign.tables]
    return dict(_with_paths_from(campaign.path.parent, content))


def _with_paths_from(folder: Path, value: Any) -> Any:
    """Return the content with each path as a campaign file in this folder would give it."""
    if isinstance(value, dict):
        return {key: _with_paths_from(folder, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_paths_from(folder, item) for item in value]
    if isinstance(value, Path):
        path = value.relative_to(folder) if value.is_relative_to(folder) else value.absolute()
        return path.as_posix()
    return value


def write_campaign(
    campaign: Campaign,
    output: Output,
    changes: Mapping[str, Any],
    heading: str,
    subfolder: str = "",
) -> None:
    """Write a changed campaign, and copies of its files, so that the folder stands alone.

    ``heading`` becomes the comment in its first line. A ``subfolder`` must end with a slash.
    """
    content = _changed(campaign, changes)
    copies = _point_to_copies(content, prefix="")
    for source, name in copies:
        output.write(subfolder + name, read_bytes(source))
        for suffix, companion in companions(source).items():
            output.write(subfolder + Path(name).stem + suffix, read_bytes(companion))

    copy_names = {source.resolve(): name for source, name in copies}
    tables = [
        table.model_dump(exclude_unset=True) | {"file": copy_names[table.file.resolve()]}
        for table in campaign.tables
        if table.file.resolve() in copy_names
    ]
    if tables:
        content["tables"] = tables
    output.write(f"{subfolder}campaign.toml", f"# {heading}\n" + tomli_w.dumps(content))


def _changed(campaign: Campaign, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that the campaign sets, with these changes, and without [[tables]]."""
    content = campaign.model_dump(exclude_unset=True, exclude_none=True, exclude={"tables"})
    return changed_content(content, changes)


def _point_to_copies(section: dict[str, Any], prefix: str) -> list[tuple[Path, str]]:
    """Replace each path in a section by the name of a copy, such as "trough-layout.csv".

    Return each original path with that name. The caller makes the copies.
    """
    copies: list[tuple[Path, str]] = []
    for key, value in section.items():
        if isinstance(value, dict):
            copies += _point_to_copies(value, f"{prefix}{key}-")
        elif isinstance(value, Path):
            section[key] = f"{prefix}{key}{value.suffix}"
            copies.append((value, section[key]))
    return copies
