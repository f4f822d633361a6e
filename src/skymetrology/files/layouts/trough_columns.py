"""The columns that a trough layout has in addition to its coordinates.

The azimuth is the compass bearing of the rotation axis. The elevation is the angle about that axis,
and is 90° for a trough that faces straight up. A collector is the row of modules that one drive
turns, and a loop ("lazo" in Spanish) is the few collectors that the same fluid runs through.
"""

from skymetrology.files.tables import Column

AZIMUTH = Column("axis_azimuth_deg", aliases=("azimuth", "az"), limits=(-360, 360))
ELEVATION = Column("elevation_deg", aliases=("el",), limits=(-30, 210))
# Operators call a collector a solar collector assembly, or SCA.
COLLECTOR = Column(
    "collector",
    "text",
    aliases=(
        "collector id",
        "collector name",
        "collector no",
        "sca",
        "sca id",
        "sca name",
        "sca no",
        "colector",
    ),
    required=False,
    hint="[ck]oll?e[ck]t|^sca|drive",
)
LOOP = Column(
    "loop", "text", aliases=("loop id", "loop name", "loop no", "lazo"), required=False, hint="loop"
)
