"""A log's angles as the gimbal's, in whichever convention they come."""

import numpy as np
from scipy.spatial.transform import Rotation

from skymetrology.errors import counted
from skymetrology.files.tables import Column, Table
from skymetrology.numeric import Array
from skymetrology.plant.frames import camera_to_site, from_nadir, gimbal_degrees

PLAIN, GIMBAL = (
    tuple(f"{prefix}{name}_deg" for name in ("yaw", "pitch", "roll")) for prefix in ("", "gimbal_")
)
OPK: tuple[str, ...] = ("omega_deg", "phi_deg", "kappa_deg")
COLUMNS = (
    Column(
        "yaw_deg", aliases=("camera yaw", "heading", "yaw est"), required=False, limits=(-360, 360)
    ),
    Column("pitch_deg", aliases=("camera pitch", "pitch est"), required=False, limits=(-180, 180)),
    Column("roll_deg", aliases=("camera roll", "roll est"), required=False, limits=(-360, 360)),
    *(
        Column(
            name, aliases=(name[:-4].replace("gimbal", "gb"),), required=False, limits=(-360, 360)
        )
        for name in GIMBAL
    ),
    *(
        Column(name, aliases=(f"{name[:-4]} est",), required=False, limits=(-360, 360))
        for name in OPK
    ),
)
MEANINGS = {
    "gimbal": "yaw, pitch from the horizon and roll",
    "nadir": "yaw, pitch from straight down and roll",
    "omega-phi-kappa": "omega, phi and kappa",
}
SAME_ATTITUDE = (
    15.0  # degrees; a compass beside steel errs by less, and two conventions differ by more
)
NEARLY_LEVEL = 10.0  # degrees; a smaller pitch may be a level view or one straight down
LEVEL_HORIZON = 0.003  # radians; what a gimbal reports as no roll


def gimbal_angles(table: Table, north: Array, recorded: Array, is_mapping: bool) -> Array:
    """Yaw, pitch and roll (row, 3) in degrees, NaN where not given.

    ``north`` is the true bearing of the table's, and ``recorded`` are the photos' own angles. ``is_mapping`` says
    that a mapping program wrote the table; those count pitch from straight down.
    """
    is_own = "pitch_deg" in table and table.use("pitch_deg").heading.lower() == "pitch_deg"
    order = (PLAIN, GIMBAL, OPK) if is_own else (GIMBAL, OPK, PLAIN)
    order = (OPK, PLAIN, GIMBAL) if table.section.angles == "omega-phi-kappa" else order
    names = next((names for names in order if any(map(table.has, names))), PLAIN)
    table.leave_out(*(name for other in (PLAIN, GIMBAL, OPK) if other != names for name in other))
    if names == OPK and not table.has(*OPK):
        raise table.lacks(*(name for name in OPK if not table.has(name)))
    given = np.column_stack([table.get(name, north * np.nan) for name in names])
    may_be_unknown = (is_mapping or names != PLAIN) and not table.section.angles
    if may_be_unknown and table.has(*names) and not np.nan_to_num(given).any():
        table.account.note("Its angles are all 0, which stands for unknown.")
        return np.full(given.shape, np.nan)
    convention = table.section.angles or {OPK: "omega-phi-kappa", GIMBAL: "gimbal"}.get(names)
    if table.has(names[1]):
        convention = convention or _likeliest(table, given, north, recorded, is_own, is_mapping)
        table.account.note(f"Angles are {MEANINGS[convention]}.")
    angles = _converted(given, convention or "gimbal", north)
    if (apart := _apart(angles, recorded)).size and apart.max() > SAME_ATTITUDE:
        table.account.warn(
            f"for {counted(int((apart > SAME_ATTITUDE).sum()), 'photo')} its angles, which were"
            f" used, lie up to {apart.max():.0f}° from the photo's own. Check their convention, and"
            " give it as [[tables]] angles.",
            code="photo-log-angles",
            outcome="note",
        )
    return angles


def _likeliest(
    table: Table, given: Array, north: Array, recorded: Array, is_own: bool, is_mapping: bool
) -> str:
    """The convention that agrees with the photos or, failing that, has the camera look down."""
    # Without a header, one of Pix4D's programs writes yaw, pitch and roll, and another omega, phi and kappa.
    is_unnamed = not table.sheet.has_header and not table.section.columns
    readings = {
        name: _converted(given, name, north)
        for name in MEANINGS
        if is_unnamed or name != "omega-phi-kappa"
    }
    misses = {
        name: np.median(apart)
        for name, one in readings.items()
        if (apart := _apart(one, recorded)).size
    }
    pitch, remedy = (
        np.nanmedian(given[:, 1]),
        f"give [[tables]] angles: one of {', '.join(readings)}",
    )
    if misses and min(misses.values()) < SAME_ATTITUDE:
        best, reason = min(misses, key=misses.__getitem__), "that agrees with the photos"
    elif is_own:
        if pitch > NEARLY_LEVEL:
            table.account.warn(
                "by its pitch_deg the camera looks up. If that counts from straight down,"
                f" {remedy}.",
                code="photo-log-looks-up",
                outcome="note",
            )
        return "gimbal"
    elif is_unnamed and not any(line.strip() and line[0] != "#" for line in table.sheet.preamble):
        level = [
            name for name in ("nadir", "omega-phi-kappa") if _has_level_horizon(readings[name])
        ]
        if len(level) != 1:
            raise table.error(
                "it has no header, and no photo tells what its three angles are. Add a header, or"
                f" {remedy}."
            )
        best = "gimbal" if level == ["nadir"] and pitch < -NEARLY_LEVEL else level[0]
        reason = "that keeps the horizon level"
    elif abs(pitch) <= NEARLY_LEVEL and not is_mapping:
        raise table.error(
            f"a pitch of {pitch:g}° may count from the horizon or from straight down. To tell"
            f" which, {remedy}."
        )
    else:
        best, reason = (
            ("gimbal" if pitch < -NEARLY_LEVEL else "nadir"),
            "that has the camera look down",
        )
    if best != ("nadir" if is_mapping else "gimbal"):
        table.account.warn(
            f"its angles were read as {MEANINGS[best]}, since {reason}. To be sure, {remedy}.",
            code="photo-log-angle-convention",
            outcome="note",
        )
    return best


def _converted(given: Array, convention: str, north: Array) -> Array:
    if convention == "gimbal":
        return given
    if convention == "nadir":
        return from_nadir(given)
    # Rx(omega) · Ry(phi) · Rz(kappa) turns the camera's right, up and back into the map's east, north and up.
    to_map = Rotation.from_euler("XYZ", np.nan_to_num(given), degrees=True)
    axes = (Rotation.from_rotvec(np.outer(-np.nan_to_num(north), (0, 0, 1))) * to_map).as_matrix()
    return np.asarray(gimbal_degrees(axes[..., 0], -axes[..., 2]) + 0 * given.sum(1, keepdims=True))


def _has_level_horizon(angles: Array) -> bool:
    return bool(
        np.abs(camera_to_site(*np.radians(np.nan_to_num(angles)).T)[:, 2, 0]).max() < LEVEL_HORIZON
    )


def _apart(angles: Array, recorded: Array) -> Array:
    """Degrees between the two attitudes, for the rows that can be compared. What one lacks, the other gives."""
    rows = np.isfinite(angles + recorded)[:, :2].any(1)
    first, second = (
        camera_to_site(*np.radians(np.nan_to_num(np.where(np.isnan(one), other, one)[rows])).T)
        for one, other in ((angles, recorded), (recorded, angles))
    )
    return np.asarray(np.degrees(np.arccos(np.clip(((first * second).sum((1, 2)) - 1) / 2, -1, 1))))
