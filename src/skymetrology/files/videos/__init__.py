"""Videos: their frames, and the telemetry that gives each frame a position and angles.

`container` reads the file. `sources` takes the telemetry from the subtitles or from DJI's metadata
track, `telemetry` fits a smooth path through it, and `footage` makes a `Photo` of each frame.
"""
