"""Converting a photo log's angles to gimbal angles, from whichever convention they come in.

There are three conventions. "gimbal" is ours: yaw from north, pitch up from the horizon, and roll.
"nadir" counts the pitch from straight down, as mapping programs do. "omega-phi-kappa" is
photogrammetry's, with rotations about the map's three axes. Logs seldom say which they use.

The photo log is a table of values that replace those in the photos. `table.section` holds what the
campaign's [[tables]] says of it, and `table.account` gathers the notes and warnings for the user.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from skymetrology.errors import counted
from skymetrology.files.tables import Column, Table
from skymetrology.numeric import Array
from skymetrology.plant.frames import camera_to_site, from_nadir, gimbal_degrees

# The three sets of columns in which a log may give its angles.
PLAIN: tuple[str, ...] = ("yaw_deg", "pitch_deg", "roll_deg")
GIMBAL: tuple[str, ...] = ("gimbal_yaw_deg", "gimbal_pitch_deg", "gimbal_roll_deg")
OPK: tuple[str, ...] = ("omega_deg", "phi_deg", "kappa_deg")
COLUMNS = [
    Column(
        "yaw_deg", aliases=("camera yaw", "heading", "yaw est"), required=False, limits=(-360, 360)
    ),
    Column("pitch_deg", aliases=("camera pitch", "pitch est"), required=False, limits=(-180, 180)),
    Column("roll_deg", aliases=("camera roll", "roll est"), required=False, limits=(-360, 360)),
    Column("gimbal_yaw_deg", aliases=("gb_yaw",), required=False, limits=(-360, 360)),
    Column("gimbal_pitch_deg", aliases=("gb_pitch",), required=False, limits=(-360, 360)),
    Column("gimbal_roll_deg", aliases=("gb_roll",), required=False, limits=(-360, 360)),
    Column("omega_deg", aliases=("omega est",), required=False, limits=(-360, 360)),
    Column("phi_deg", aliases=("phi est",), required=False, limits=(-360, 360)),
    Column("kappa_deg", aliases=("kappa est",), required=False, limits=(-360, 360)),
]
# Each convention in words, for messages.
MEANINGS = {
    "gimbal": "yaw, pitch from the horizon and roll",
    "nadir": "yaw, pitch from straight down and roll",
    "omega-phi-kappa": "omega, phi and kappa",
}
# Two attitudes within this many degrees are the same. A compass beside steel errs by less, and two
# conventions differ by more.
SAME_ATTITUDE = 15.0
# A pitch of fewer degrees than this may be a level view, or in the other convention one straight
# down.
NEARLY_LEVEL = 10.0
# A gimbal that holds the roll at zero keeps the picture's rows level within this many radians.
LEVEL_HORIZON = 0.003


def gimbal_angles(table: Table, north: Array, recorded: Array, is_mapping: bool) -> Array:
    """Return the log's yaw, pitch and roll (row, 3) in degrees, with NaN where not given.

    ``north`` (row,) is the true bearing of the table's north in radians, and ``recorded`` (row, 3)
    are the photos' angles. ``is_mapping`` says that a mapping program wrote the table.
    """
    # A column that is headed with our own name suggests our own convention.
    has_our_heading = "pitch_deg" in table and table.use("pitch_deg").heading.lower() == "pitch_deg"
    names = _angle_columns(table, has_our_heading)
    given = np.column_stack([table.get(name, north * np.nan) for name in names])
    may_be_unknown = (is_mapping or names != PLAIN) and not table.section.angles
    if may_be_unknown and table.has(*names) and not np.nan_to_num(given).any():
        table.account.note("Its angles are all 0, which stands for unknown.")
        return np.full(given.shape, np.nan)
    convention: str | None = table.section.angles or {OPK: "omega-phi-kappa", GIMBAL: "gimbal"}.get(
        names
    )
    if table.has(names[1]):  # without a pitch, the conventions do not differ
        convention = convention or _likeliest_convention(
            table, given, north, recorded, has_our_heading=has_our_heading, is_mapping=is_mapping
        )
        table.account.note(f"Angles are {MEANINGS[convention]}.")
    angles = _converted(given, convention or "gimbal", north)

    differences = _degrees_apart(angles, recorded)
    if differences.size and differences.max() > SAME_ATTITUDE:
        count = int((differences > SAME_ATTITUDE).sum())
        table.account.warn(
            f"for {counted(count, 'photo')} its angles, which were used, lie up to"
            f" {differences.max():.0f}° from the photo's own. Check their convention, and give it"
            " as [[tables]] angles.",
            code="photo-log-angles",
            outcome="note",
        )
    return angles


def _angle_columns(table: Table, has_our_heading: bool) -> tuple[str, ...]:
    """Return the names of the three columns to take angles from, and mark the others as unused."""
    if table.section.angles == "omega-phi-kappa":
        preference = (OPK, PLAIN, GIMBAL)
    elif has_our_heading:
        preference = (PLAIN, GIMBAL, OPK)
    else:
        preference = (GIMBAL, OPK, PLAIN)
    chosen = next((names for names in preference if any(map(table.has, names))), PLAIN)
    table.leave_out(*(name for name in (*PLAIN, *GIMBAL, *OPK) if name not in chosen))
    if chosen == OPK and not table.has(*OPK):
        raise table.lacks(*(name for name in OPK if not table.has(name)))
    return chosen


def _likeliest_convention(
    table: Table,
    given: Array,
    north: Array,
    recorded: Array,
    has_our_heading: bool,
    is_mapping: bool,
) -> str:
    """Guess the convention of the ``given`` angles, or raise `InputError` if nothing tells it.

    The best evidence is agreement with the photos. Next come our heading pitch_deg, a horizon that
    stays level, and a camera that looks down. A guess that is unusual for the table is warned of.
    """
    # Without a header, one of Pix4D's programs writes yaw, pitch and roll, and another writes
    # omega, phi and kappa.
    is_unnamed = not table.sheet.has_header and not table.section.columns
    conventions = list(MEANINGS) if is_unnamed else ["gimbal", "nadir"]
    readings = {convention: _converted(given, convention, north) for convention in conventions}
    misfits = {}
    for convention, angles in readings.items():
        differences = _degrees_apart(angles, recorded)
        if differences.size:
            misfits[convention] = np.median(differences)
    pitch = np.nanmedian(given[:, 1])
    remedy = f"give [[tables]] angles: one of {', '.join(conventions)}"
    # OpenDroneMap's table begins with a line that names its coordinate system. Pix4D's does not.
    has_title_line = any(line.strip() and line[0] != "#" for line in table.sheet.preamble)

    if misfits and min(misfits.values()) < SAME_ATTITUDE:
        best = min(misfits, key=lambda convention: misfits[convention])
        reason = "that agrees with the photos"
    elif has_our_heading:
        if pitch > NEARLY_LEVEL:
            table.account.warn(
                "by its pitch_deg the camera looks up. If that counts from straight down,"
                f" {remedy}.",
                code="photo-log-looks-up",
                outcome="note",
            )
        return "gimbal"
    elif is_unnamed and not has_title_line:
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
        best = "gimbal" if pitch < -NEARLY_LEVEL else "nadir"
        reason = "that has the camera look down"

    usual = "nadir" if is_mapping else "gimbal"
    if best != usual:
        table.account.warn(
            f"its angles were read as {MEANINGS[best]}, since {reason}. To be sure, {remedy}.",
            code="photo-log-angle-convention",
            outcome="note",
        )
    return best


def _converted(given: Array, convention: str, north: Array) -> Array:
    """Return angles (row, 3) in degrees of this convention as gimbal angles."""
    if convention == "gimbal":
        return given
    if convention == "nadir":
        return from_nadir(given)
    # Rx(omega) · Ry(phi) · Rz(kappa) turns the camera's right, up and back into the map's east,
    # north and up.
    camera_to_map = Rotation.from_euler("XYZ", np.nan_to_num(given), degrees=True)
    map_to_true_north = Rotation.from_rotvec(np.outer(-np.nan_to_num(north), (0, 0, 1)))
    axes = (map_to_true_north * camera_to_map).as_matrix()
    right, back = axes[..., 0], axes[..., 2]
    is_incomplete = np.isnan(given).any(axis=1, keepdims=True)
    angles = gimbal_degrees(right, -back) + 0.0  # the sum turns −0 into 0
    return np.where(is_incomplete, np.nan, angles)


def _has_level_horizon(angles: Array) -> bool:
    """Return whether the pictures' rows are level at all these gimbal angles (row, 3)."""
    rise_of_right_axis = _rotations(angles)[:, 2, 0]
    return bool(np.abs(rise_of_right_axis).max() < LEVEL_HORIZON)


def _degrees_apart(angles: Array, recorded: Array) -> Array:
    """Return the angle between two attitudes, for each row where both have a yaw or both a pitch.

    An angle that one of them lacks is taken from the other, so that it makes no difference.
    """
    comparable = np.isfinite(angles + recorded)[:, :2].any(1)
    first = _rotations(np.where(np.isnan(angles), recorded, angles)[comparable])
    second = _rotations(np.where(np.isnan(recorded), angles, recorded)[comparable])
    # A rotation by θ has the trace 1 + 2 cos θ, and the trace of AᵀB is Σ Aᵢⱼ Bᵢⱼ.
    trace = (first * second).sum((1, 2))
    return np.asarray(np.degrees(np.arccos(np.clip((trace - 1) / 2, -1, 1))))


def _rotations(angles: Array) -> Array:
    """Return camera-to-site matrices (row, 3, 3) for gimbal angles in degrees, with NaN as 0."""
    return camera_to_site(*np.radians(np.nan_to_num(angles)).T)
