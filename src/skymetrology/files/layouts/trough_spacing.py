"""Checks that trough modules stand as far apart as their design needs.

A module is one rigid piece of trough, and a collector is the modules that one drive turns. A row is
a line of modules that stand end to end. A mismatch shows a wrong panel size, a wrong unit, or a
layout that lists collectors as modules.
"""

import numpy as np
from scipy.spatial import KDTree

from skymetrology.checks import Check
from skymetrology.numeric import Array, dot, length
from skymetrology.plant.collectors import along_axis, rows_of
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import Trough

# Modules may seem to overlap by this many metres. Two listed places are seldom more wrong.
OVERLAP = 0.15
# The mirrors on the two sides of a drive stand at most this many metres apart.
WIDEST_PYLON = 1.5
# A test rig may have a few modules that stand alone. From this many on, the layout is doubted.
FEWEST_LONE_MODULES = 4
# The longer steps in a row are at drives, so a low quantile of them is the ordinary spacing.
ORDINARY_STEP_QUANTILE = 0.25
_DESIGN_KEYS = ("panels_along", "panel_length_m")


def spacing_checks(trough: Trough, field: Field, is_listed: bool) -> list[Check]:
    """Compare the distances between the modules with their length and their width.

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
    """Check the modules' length against their spacing, since those of a row stand end to end."""
    steps = np.concatenate([np.diff(along_axis(field, row)) for row in rows])
    if not len(steps):
        return []
    spacing = float(np.quantile(steps, ORDINARY_STEP_QUANTILE))
    return [module_length_check(trough, spacing)]


def module_length_check(trough: Trough, spacing: float) -> Check:
    """Check whether modules of this design fit a ``spacing`` of their middles, in metres."""
    module_length = float(trough.mirror.size[1])
    gap = spacing - module_length
    # A gap is plausible if no further panel would fit into it, or if a drive's pylon explains it.
    widest_gap = max(trough.panel_length, WIDEST_PYLON)
    facts = f"modules of {module_length:.2f} m stand {spacing:.2f} m apart"
    if -OVERLAP <= gap <= widest_gap:
        message = f"{facts} in their rows."
        return Check(
            "module-length", "passed", message, _DESIGN_KEYS, value=gap, limit=widest_gap, unit="m"
        )
    if gap < 0:
        consequence, limit = "overlap", -OVERLAP
    else:
        consequence, limit = "leave room for more panels", widest_gap
    message = (
        f"{facts}, so they {consequence}. Check [trough] panels_along, panel_length_m and "
        "panel_gap_m, and the layout's unit."
    )
    return Check("module-length", "doubt", message, _DESIGN_KEYS, value=gap, limit=limit, unit="m")


def _row_checks(field: Field) -> list[Check]:
    """Doubt modules that stand side by side so closely that their mirrors would collide."""
    aperture, module_length = field.mirror.size
    places = field.pivots[:, :2]
    axes = field.object_to_site[:, :2, 1]
    # Pivots further apart than this cannot pass the test for a collision below.
    reach = np.hypot(aperture, module_length / 2)
    first, second = KDTree(places).query_pairs(reach, output_type="ndarray").T
    offsets = places[second] - places[first]
    along = dot(offsets, axes[first])
    across = length(offsets - along[:, None] * axes[first])
    collides = (np.abs(along) < module_length / 2) & (across < aperture - OVERLAP)
    if not collides.any():
        return []

    closest = np.flatnonzero(collides)[across[collides].argmin()]
    names = field.ids[first[closest]], field.ids[second[closest]]
    distance = float(across[closest])
    message = (
        f"{names[0]} and {names[1]} stand {distance:.2f} m apart across their axes, but are "
        f"{aperture:.2f} m wide. Check [trough] panel_spans_m, the axes' azimuth and the layout's "
        "unit."
    )
    check = Check(
        "row-spacing", "doubt", message, names, value=distance, limit=float(aperture), unit="m"
    )
    return [check]
