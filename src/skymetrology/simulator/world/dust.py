"""Known patterns of dust, and kinds of it that are not the processor's."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import expit, ndtri

from skymetrology.numeric import Array
from skymetrology.optics.mie import ANGLES, Dust
from skymetrology.simulator.world.light import ONE_KIND, SAND_TEXEL, RealDust
from skymetrology.simulator.world.surface import HEIGHT, FacetNodes

PATCH_LENGTH = 1.0  # metres
SAND_TEXELS, SAND_LENGTH = (
    1024,
    8.0,
)  # of the map of the sand, and the metres over which it is smoothed
# Irregular grains scatter more to the side than spheres do. This share of their light follows
# Henyey and Greenstein's function, with an asymmetry from this range.
IRREGULAR_SHARE, ASYMMETRIES = 0.4, (0.8, 0.92)
SKYLIGHT_KEPT_SPREAD = 0.15  # either way
MOST_RESCATTERED = 0.3


def dust_depth(nodes: FacetNodes, mean_loss: float, random: np.random.Generator) -> Array:
    """Optical depth (facet, y, x) in patches, with about this mean loss of reflectance at normal incidence."""
    patches = nodes.wavy(1 / PATCH_LENGTH, PATCH_LENGTH, random)[..., HEIGHT]
    return np.asarray(-np.log1p(-mean_loss) / 2 * np.exp(0.4 * patches - 0.08))


def irregular_phase(spheres: Dust, asymmetry: float, fault_factor: float) -> Array:
    """Return the albedo times the phase function of grains of these sizes that are no spheres."""
    smooth = (1 - asymmetry**2) / (
        4 * np.pi * (1 + asymmetry**2 - 2 * asymmetry * np.cos(ANGLES)) ** 1.5
    )
    share = min(IRREGULAR_SHARE * fault_factor, 1.0)
    return np.asarray(spheres.albedo * ((1 - share) * spheres.phase + share * smooth), np.float32)


def real_dust(
    fine: Dust, sand: Dust, sand_cover: float, fault_factor: float, random: np.random.Generator
) -> tuple[Array, RealDust]:
    """Return the phase function of the fine dust, and all else that the tracer needs of real dust.

    Drifts of sand lie on the share ``sand_cover`` of the field. With a ``fault_factor`` of 0, the
    dust is the processor's own.
    """
    broad, narrow = np.sort(random.uniform(*ASYMMETRIES, 2))
    drifts = gaussian_filter(
        random.normal(size=(SAND_TEXELS // 8,) * 2), SAND_LENGTH / SAND_TEXEL / 8, mode="wrap"
    )
    drifts = gaussian_filter(np.kron(drifts / drifts.std(), np.ones((8, 8))), 4, mode="wrap")
    strength = min(fault_factor, 1.0)
    dust = RealDust(
        sand_phase=irregular_phase(sand, narrow, fault_factor),
        sand_share=(strength * expit(3 * (drifts + ndtri(sand_cover)))).astype(np.float32),
        skylight_kept=ONE_KIND.skylight_kept
        + strength * SKYLIGHT_KEPT_SPREAD * random.uniform(-1, 1),
        rescattered=strength * random.uniform(0, MOST_RESCATTERED),
    )
    return irregular_phase(fine, broad, fault_factor), dust
