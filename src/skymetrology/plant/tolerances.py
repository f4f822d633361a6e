"""What is a little wrong on any real flight, as standard deviations, where the campaign has no key for it.

The processor starts from these and corrects them by its residuals. The planner predicts with them.
"""

import numpy as np

GNSS_DRIFT_SHARE = 0.5  # of a position's variance; it wanders instead of averaging out
GNSS_DRIFT_TIME = 60.0  # seconds over which that part keeps 1/e of its correlation
GNSS_BY_AXIS = np.array(
    [1.0, 1.0, 2.0]
)  # its errors east, north and up, over that along a level axis
TIME_LAG = 0.12  # seconds by which positions are early or late; 30 to 200 ms occur
DECENTRING = 1e-4  # of p1 and p2, since the lens's calibration
OTHER_DISTORTION = 0.03  # a change of k1 that is no drift and no error of a fit, but another lens
READOUT_SHARE = 0.1  # of a readout time from a data sheet
UNSTATED_READOUT = 0.025  # seconds; rolling shutters take 15 to 35 ms
DESIGN_SCALE = (
    0.0003  # of a mirror's frame against its drawing: steel, 25 K from the workshop's temperature
)
EDGE_TRIM = 0.004  # metres; the silver ends 2 to 7 mm short of the drawing
FACET_SEAT = 0.002  # metres by which each facet sits off
EDGE_BIAS_PX = 0.2  # by which a camera's contrast curve and sharpening move all edges
SWAY = 0.2e-3  # radians by which wind turns a mirror from photo to photo; 0.1 to 0.5 mrad occur
OWN_TURN = 0.4e-3  # radians; the mean deviation that a trough's and its absorber's own errors give
