"""Whether a layout's modules stand as far apart as their design needs."""

import numpy as np
from scipy.spatial import KDTree

from skymetrology.checks import Check
from skymetrology.numeric import Array, dot, length
from skymetrology.plant.collectors import along_axis, rows_of
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import Trough

OVERLAP = 0.15  # metres; two listed places are seldom so wrong against each other
WIDEST_PYLON = 1.5  # metres between the mirrors on both sides of a drive
FEWEST_LONE_MODULES = 4  # a test rig may have a few modules that stand alone; a plant has none
_DESIGN_KEYS = ("panels_along", "panel_length_m")


def spacing_checks(trough: Trough, field: Field, is_listed: bool) -> list[Check]:
    """Hold the distances between the modules against their length and their aperture.

    ``is_listed`` says that a file gave the modules, which may then be collectors by mistake.
    """
    rows = rows_of(field)
    of_lone_modules = _lone_module_checks(field, rows) if is_listed else []
    return [*of_lone_modules, *_length_checks(trough, field, rows), *_row_checks(field)]


def _lone_module_checks(field: Field, rows: list[Array]) -> list[Check]:
    """Doubt a layout whose modules mostly stand alone, as they seem to if it lists collectors."""
    lone = [field.ids[row[0]] for row in rows if len(row) == 1]
    if len(lone) < FEWEST_LONE_MODULES or 2 * len(lone) <= len(field):
        return []
    message = (
        f"each row of it counts as one module of {field.mirror.size[1]:.1f} m, but {len(lone)} of "
        f"its {len(field)} have no neighbour end to end. If they are whole collectors, give each "
        "one's two end points and [trough] modules_per_collector. Otherwise list every module, "
        "since only those listed are measured and kept clear of."
    )
    return [Check("module-spacing", "doubt", message, tuple(lone))]


def _length_checks(trough: Trough, field: Field, rows: list[Array]) -> list[Check]:
    """The modules of a row stand end to end, so their spacing gives their length."""
    steps = np.concatenate([np.diff(along_axis(field, row)) for row in rows])
    if not len(steps):
        return []
    spacing = float(np.quantile(steps, 0.25))  # the longer steps are at drives
    return [module_length_check(trough, spacing)]


def module_length_check(trough: Trough, spacing: float) -> Check:
    """Return whether modules of this design fit the ``spacing`` of their middles, in metres."""
    module_length = float(trough.mirror.size[1])
    gap = spacing - module_length
    widest = max(trough.panel_length, WIDEST_PYLON)
    shown = f"modules of {module_length:.2f} m stand {spacing:.2f} m apart"
    if -OVERLAP <= gap <= widest:
        return Check(
            "module-length", "passed", f"{shown} in their rows.", _DESIGN_KEYS, gap, widest, "m"
        )
    consequence, limit = (
        ("overlap", -OVERLAP) if gap < 0 else ("leave room for more panels", widest)
    )
    message = (
        f"{shown}, so they {consequence}. Check [trough] panels_along, panel_length_m and "
        "panel_gap_m, and the layout's unit."
    )
    return Check("module-length", "doubt", message, _DESIGN_KEYS, gap, limit, "m")


def _row_checks(field: Field) -> list[Check]:
    """Doubt modules that stand side by side so closely that their mirrors would collide."""
    aperture, module_length = field.mirror.size
    places, axes = field.pivots[:, :2], field.object_to_site[:, :2, 1]
    first, second = (
        KDTree(places).query_pairs(np.hypot(aperture, module_length / 2), output_type="ndarray").T
    )
    steps = places[second] - places[first]
    along = dot(steps, axes[first])
    across = length(steps - along[:, None] * axes[first])
    collides = (np.abs(along) < module_length / 2) & (across < aperture - OVERLAP)
    if not collides.any():
        return []
    pair = np.flatnonzero(collides)[across[collides].argmin()]
    names = field.ids[first[pair]], field.ids[second[pair]]
    message = (
        f"{names[0]} and {names[1]} stand {across[pair]:.2f} m apart across their axes, but are "
        f"{aperture:.2f} m wide. Check [trough] panel_spans_m, the axes' azimuth and the layout's "
        "unit."
    )
    return [
        Check("row-spacing", "doubt", message, names, float(across[pair]), float(aperture), "m")
    ]
