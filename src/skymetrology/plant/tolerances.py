"""The small errors that any real flight and plant have, where the campaign has no key for them.

Each is a standard deviation unless it says otherwise. The processor takes them as priors and
corrects them by its residuals, the planner predicts with them, and the simulator draws from them.
"""

import numpy as np

# The share of a GNSS position's variance that wanders slowly, instead of averaging out.
GNSS_DRIFT_SHARE = 0.5
# The seconds over which that part keeps 1/e of its correlation.
GNSS_DRIFT_TIME = 60.0
# GNSS errors east, north and up, over the error along one level axis.
GNSS_BY_AXIS = np.array([1.0, 1.0, 2.0])
# Seconds by which positions are recorded early or late. 30 to 200 ms occur.
TIME_LAG = 0.12

# The change of the distortion's p1 and p2 since the lens was calibrated.
DECENTRING = 1e-4
# A change of k1 by this much is neither drift nor the error of a fit, but another lens.
OTHER_DISTORTION = 0.03
# The error of a readout time from a data sheet, as a share of that time.
READOUT_SHARE = 0.1
# Seconds of readout that a camera may have if none is stated. Rolling shutters take 15 to 35 ms.
UNSTATED_READOUT = 0.025
# Pixels by which a camera's contrast curve and sharpening move all edges.
EDGE_BIAS_PX = 0.2

# The relative error of a mirror's size: that of steel, 25 K from the workshop's temperature.
DESIGN_SCALE = 0.0003
# Metres by which a facet's reflective coating ends short of its drawn edge. 2 to 7 mm occur.
EDGE_TRIM = 0.004
# Metres by which each facet sits off its place.
FACET_SEAT = 0.002
# Radians by which wind turns a mirror from photo to photo. 0.1 to 0.5 mrad occur.
SWAY = 0.2e-3
# The errors of a trough's shape and of its absorber do not quite average out over a module. Their
# mean, in radians, looks like a turn of the whole module.
SHAPE_TURN = 0.4e-3
