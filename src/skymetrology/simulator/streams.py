"""The separate streams of random numbers of a rehearsed flight.

Each subject draws from a separate generator, ``np.random.default_rng([seed, stream])``. So the
plant keeps its faults when the flight changes, and photos can be rendered in any order. A change of
these numbers, or of the order of the draws within a stream, changes what every seed gives.
"""

PLANT = 0  # the mirrors' places, angles and surfaces
FLIGHT = 1  # the lens, the drone's path and its GNSS errors
LANDSCAPE = 2  # the sky and the ground
PICTURE = 3  # with the picture's number: its noise, and a photo's sway
AS_BUILT = 4  # the facets' outlines, and the clutter
INCLINOMETER = 5  # its readings, with a camera on the ground
VIDEO_SWAY = 6  # the wind during a video
COLLECTORS = 7  # the offsets and twists of tracking troughs
DRIVE_STEPS = 8  # the steps of their drives
