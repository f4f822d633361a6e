"""How the light that a trough concentrates lies on its tube.

The trough has the focal length f, and its tube the radius r. A narrow strip of mirror that runs
along the axis, at x across the aperture, sends a beam toward the focus, from the angle
φ = 2·atan(x / 2f) round from the vertex's side and the distance d = f + x² / 4f. Across the beam,
the light is spread as a Gaussian of width d·σ, about a line that a pointing error δ moves by d·δ.
The tube's surface at the angle ψ lies r·sin(ψ − φ) from the beam's axis, and takes the light at the
cosine of ψ − φ.

Strips reach to 80° in a EuroTrough, so the light fades out at about 110°. The tube's own offset
from the focal line and the shade of other rows are left out.
"""

import numpy as np

from skymetrology.numeric import Array, dot
from skymetrology.optics.trough import focus_distance
from skymetrology.plant.collectors import Collectors
from skymetrology.plant.mirror import Field
from skymetrology.plant.trough import Trough

# The σ of a beam in radians: the sun's 2.7 mrad, with twice a slope error of about 2 mrad.
BEAM_SPREAD = 5e-3
# The angles round the tube at which the light is given, from the vertex's side toward +x.
ANGLES = np.linspace(-np.pi, np.pi, 91)
# The aperture is cut into so many strips that neighbours' beams overlap widely.
STRIPS = 40
# The light is given at so many places along a module's tube.
PLACES = 49


def tube_glow(
    trough: Trough, field: Field, neighbours: Array, pointing_errors: Array, sun: Array
) -> Array:
    """Return the light on each tube (module, place, angle), as a share of the most that it can get.

    The places run evenly from the first support to the last, and the angles are `ANGLES`.
    ``neighbours`` is from `neighbours_along`. ``pointing_errors`` (module,) are in radians.

    A share of 1 is the brightest light on the tube of a module without a pointing error, under a
    sun that stands square to its axis.
    """
    x = _strips(trough)
    most = _round_the_tube(trough, x, np.zeros(1)).sum(1).max()
    along_axis = dot(field.object_to_site[:, :, 1], sun)
    incidence_cosines = np.sqrt(1 - along_axis**2)
    is_lit = _is_lit(trough, x, neighbours, along_axis / incidence_cosines)
    glow = is_lit @ _round_the_tube(trough, x, pointing_errors)
    return np.asarray(glow * incidence_cosines[:, None, None] / most)


def neighbours_along(collectors: Collectors) -> Array:
    """Return the y (module, 3) of the middles of the module before, itself and the module after.

    Each y is in metres from the module's own middle. It is −∞ or +∞ where the collector ends, and
    there is no such neighbour.
    """
    order = np.lexsort((collectors.from_drive, collectors.of_module))
    is_joined = np.diff(collectors.of_module[order]) == 0
    pitches = np.where(is_joined, np.diff(collectors.from_drive[order]), np.inf)
    middles = np.tile([-np.inf, 0.0, np.inf], (len(order), 1))
    middles[order[1:], 0] = -pitches
    middles[order[:-1], 2] = pitches
    return middles


def _strips(trough: Trough) -> Array:
    """Return the x of the strips' middles."""
    rim = trough.spans[-1][1]
    return np.asarray(rim * (2 * (np.arange(STRIPS) + 0.5) / STRIPS - 1))


def _round_the_tube(trough: Trough, x: Array, pointing_errors: Array) -> Array:
    """Return the light (module, strip, angle) that each strip puts on the tube, in any unit."""
    distances = focus_distance(x, trough.focal_length)[:, None]
    from_beam = ANGLES - 2 * np.arctan(x / (2 * trough.focal_length))[:, None]
    # A module that stands too high has the sun toward its +x, so its beams pass toward −x.
    misses = trough.tube_radius * np.sin(from_beam) / distances + pointing_errors[:, None, None]
    density = np.exp(-0.5 * (misses / BEAM_SPREAD) ** 2) / distances
    return np.asarray(density * np.maximum(np.cos(from_beam), 0))


def _is_lit(trough: Trough, x: Array, neighbours: Array, incidence_tangents: Array) -> Array:
    """Return whether there is mirror (module, place, strip) where a place's light would come from.

    Oblique light travels along the axis too, so the end of a collector that is nearer to the sun
    stays dark, and the gaps between modules leave dimmer stretches.
    """
    places = np.linspace(trough.supports[0], trough.supports[-1], PLACES)
    travel = incidence_tangents[:, None] * focus_distance(x, trough.focal_length)
    sources = places[:, None] + travel[:, None]
    from_middles = np.abs(sources[..., None] - neighbours[:, None, None])
    return np.asarray((from_middles < trough.mirror.size[1] / 2).any(-1))
