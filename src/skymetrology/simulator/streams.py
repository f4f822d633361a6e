"""The separate streams of random numbers of a rehearsed flight.

Each subject draws from a separate generator, ``np.random.default_rng([seed, stream])``. So the
plant keeps its faults when the flight changes, and photos can be rendered in any order. A change of
these numbers, or of the order of the draws within a stream, changes what every seed gives.
"""

PLANT = 0  # the mirrors' places, angles, surfaces and dust
FLIGHT = 1  # the lens, the drone's path and its GNSS errors
LANDSCAPE = 2  # the sky and the ground
PICTURE = 3  # followed by the picture's number in the seed: its noise, and a photo's sway
AS_BUILT = 4  # the facets' outlines, and the clutter
INCLINOMETER = 5  # the inclinometer's readings, with a camera on the ground
VIDEO_SWAY = 6  # the wind during a video
COLLECTORS = 7  # the offsets and twists of tracking troughs
DRIVE_STEPS = 8  # the steps of their drives

# Only a soiling rehearsal has these. It has no use for INCLINOMETER and COLLECTORS, so it can share
# their numbers.
SOILING_CALIBRATION = 5  # the reflectometer's spots, the kind of dust and the flat field
SOILING_HAZE = 7  # the haze in the sky
