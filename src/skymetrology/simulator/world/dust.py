"""Simulated dust: its patches on a mirror, and how it departs from the processor's model.

The processor assumes one kind of spherical grains. So that a rehearsal tests that assumption, the
simulated grains are irregular, and drifts of coarser sand cover a part of the field.

The dust's *depth* is its optical depth: light that crosses it square on keeps the share
exp(−depth). A *phase function* says how much of the scattered light goes to each angle, and its
*asymmetry* is the mean cosine of that angle.
"""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import expit, ndtri

from skymetrology.numeric import Array
from skymetrology.optics.mie import Dust
from skymetrology.simulator.world.light import ONE_KIND, SAND_TEXEL, RealDust, henyey_greenstein
from skymetrology.simulator.world.surface import HEIGHT, FacetNodes

# The size of a patch of dust, in metres.
PATCH_LENGTH = 1.0
# The standard deviation σ of the logarithm of the dust's depth. Taking σ²/2 off that logarithm
# keeps the patches from raising the mean depth.
PATCH_CONTRAST = 0.4
_HALF_PATCH_VARIANCE = 0.08
# The pixels (texels) along each side of the map of the sand.
SAND_TEXELS = 1024
# The metres over which that map is smoothed.
SAND_LENGTH = 8.0
# That map is first drawn with pixels so many times as wide, which are far quicker to smooth.
_COARSE = 8
# The share of sand rises across the edge of a drift as the logistic function of this multiple of
# the map's noise.
_DRIFT_SHARPNESS = 3
# Irregular grains scatter more to the side than spheres do. This share of their light follows
# Henyey and Greenstein's function, with an asymmetry from this range.
IRREGULAR_SHARE = 0.4
ASYMMETRIES = (0.8, 0.92)
# The most by which `RealDust.skylight_kept` differs from the processor's, either way.
SKYLIGHT_KEPT_SPREAD = 0.15
# The greatest `RealDust.rescattered`.
MOST_RESCATTERED = 0.3


def dust_depth(nodes: FacetNodes, mean_loss: float, random: np.random.Generator) -> Array:
    """Draw the optical depth (facet, y, x) of patchy dust on one mirror.

    On average it takes about the share ``mean_loss`` of the reflectance at normal incidence, where
    light crosses it twice. The patches multiply the depth by a log-normal factor with the mean 1.
    """
    patches = nodes.wavy(1 / PATCH_LENGTH, PATCH_LENGTH, random)[..., HEIGHT]  # of unit variance
    mean_depth = -np.log1p(-mean_loss) / 2
    return np.asarray(mean_depth * np.exp(PATCH_CONTRAST * patches - _HALF_PATCH_VARIANCE))


def irregular_phase(spheres: Dust, asymmetry: float, fault_factor: float) -> Array:
    """Return the albedo times the phase function of irregular grains, at `optics.mie.ANGLES`.

    It mixes the phase function of ``spheres`` of their sizes with a smooth one of this
    ``asymmetry``.
    """
    smooth = henyey_greenstein(asymmetry)
    share = min(IRREGULAR_SHARE * fault_factor, 1.0)
    return np.asarray(spheres.albedo * ((1 - share) * spheres.phase + share * smooth), np.float32)


def real_dust(
    fine: Dust, sand: Dust, sand_cover: float, fault_factor: float, random: np.random.Generator
) -> tuple[Array, RealDust]:
    """Draw the phase function of the fine dust, and all else that the tracer needs of real dust.

    Drifts of sand lie on the share ``sand_cover`` of the field. With a ``fault_factor`` of 0, the
    dust is just what the processor assumes.
    """
    fine_asymmetry, sand_asymmetry = np.sort(random.uniform(*ASYMMETRIES, 2))
    noise = random.normal(size=(SAND_TEXELS // _COARSE,) * 2)
    coarse = gaussian_filter(noise, SAND_LENGTH / SAND_TEXEL / _COARSE, mode="wrap")
    enlarged = np.kron(coarse / coarse.std(), np.ones((_COARSE, _COARSE)))
    drifts = gaussian_filter(enlarged, _COARSE / 2, mode="wrap")
    # The noise has unit variance, so this shift makes the share `sand_cover` of it positive.
    sand_share = expit(_DRIFT_SHARPNESS * (drifts + ndtri(sand_cover)))

    strength = min(fault_factor, 1.0)
    more_skylight = strength * SKYLIGHT_KEPT_SPREAD * random.uniform(-1, 1)
    dust = RealDust(
        sand_phase=irregular_phase(sand, sand_asymmetry, fault_factor),
        sand_share=(strength * sand_share).astype(np.float32),
        skylight_kept=ONE_KIND.skylight_kept + more_skylight,
        rescattered=strength * random.uniform(0, MOST_RESCATTERED),
    )
    return irregular_phase(fine, fine_asymmetry, fault_factor), dust
