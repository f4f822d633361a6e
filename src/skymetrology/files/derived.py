"""Writing a campaign that is derived from another, with copies of its files beside it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from skymetrology.files.campaign import Campaign, changed_content, read_campaign
from skymetrology.files.drawings.shapefiles import companions
from skymetrology.files.output import Output
from skymetrology.files.text import read_bytes


def derived_campaign(campaign: Campaign, changes: Mapping[str, Any]) -> Campaign:
    """Return the campaign that `write_campaign` would write, but with the original's files in place of the copies."""
    text = tomli_w.dumps(campaign_content(campaign, changes))
    return read_campaign(campaign.path, {campaign.method: type(campaign)}, text)


def campaign_content(campaign: Campaign, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the changed keys as a file in the campaign's own folder would give them."""
    content = _changed(campaign, changes)
    content["tables"] = [one.model_dump(exclude_unset=True) for one in campaign.tables]
    return dict(_with_paths_from(campaign.path.parent, content))


def _with_paths_from(folder: Path, value: Any) -> Any:
    """Return the content with each path as a campaign file in this folder would give it."""
    if isinstance(value, dict):
        return {key: _with_paths_from(folder, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_paths_from(folder, item) for item in value]
    if isinstance(value, Path):
        return (
            value.relative_to(folder) if value.is_relative_to(folder) else value.absolute()
        ).as_posix()
    return value


def write_campaign(
    campaign: Campaign,
    output: Output,
    changes: Mapping[str, Any],
    heading: str,
    subfolder: str = "",
) -> None:
    """Write the changed campaign into the output folder, or into a ``subfolder`` of it that ends with a slash."""
    content = _changed(campaign, changes)
    copies = _bring_along(content, "")
    for source, name in copies:
        output.write(subfolder + name, read_bytes(source))
        for suffix, companion in companions(source).items():
            output.write(subfolder + Path(name).stem + suffix, read_bytes(companion))
    renamed = {source.resolve(): name for source, name in copies}
    described = [one for one in campaign.tables if one.file.resolve() in renamed]
    if described:
        content["tables"] = [
            one.model_dump(exclude_unset=True) | {"file": renamed[one.file.resolve()]}
            for one in described
        ]
    output.write(f"{subfolder}campaign.toml", f"# {heading}\n" + tomli_w.dumps(content))


def _changed(campaign: Campaign, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that were given, changed. ``changes`` names keys as "section.key", and None removes one."""
    content = campaign.model_dump(exclude_unset=True, exclude_none=True, exclude={"tables"})
    return changed_content(content, changes)


def _bring_along(table: dict[str, Any], prefix: str) -> list[tuple[Path, str]]:
    """Point each key that names a file to a copy, so that the folder stands on its own. Returns the copies to make."""
    copies: list[tuple[Path, str]] = []
    for key, value in table.items():
        if isinstance(value, dict):
            copies += _bring_along(value, f"{prefix}{key}-")
        elif isinstance(value, Path):
            table[key] = f"{prefix}{key}{value.suffix}"
            copies.append((value, table[key]))
    return copies
