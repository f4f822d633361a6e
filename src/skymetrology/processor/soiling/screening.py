"""Find the readings that show no sunlit dust: those in a shadow, and those of something else.

A mirror is divided into cells, and a reading, or view, is the brightness ("signal") of one cell in
one photo. "Depth" is the dust's optical depth. A facet is one panel of a mirror's glass.
"""

from datetime import timedelta

import numpy as np

from skymetrology.numeric import Array, by_label, robust_spread, unit
from skymetrology.processor.soiling.inversion import thin_depths
from skymetrology.processor.soiling.model import Model
from skymetrology.processor.soiling.shadows import ApparentDust, shaded
from skymetrology.processor.soiling.views import Strips, Views

# In this time, the shadow of a thing 20 m away moves by under 0.2 m.
SAME_SHADOW = timedelta(minutes=2)
# No kind of dust misses half of a cell's views by this much, as a logarithm of the signal.
FOREIGN = 0.2
# A view stands out if it misses by this many robust deviations of all views, and by at least
# `LEAST_OUTLIER` in the signal's logarithm. The rough depths that are used here can miss by less.
OUTLIER_SPREADS = 3.0
LEAST_OUTLIER = 0.05
# A cell is odd if this share of its views stands out.
ODD_VIEWS = 1 / 3
# A facet is no mirror if this share of its cells is odd. The ground behind a missing one makes
# nearly all of them so, and a mast's image or thick dust far fewer.
ODD_CELLS = 0.7


def is_foreign(views: Views, model: Model, noise: float) -> Array:
    """Return which readings are of cells that no dust explains, given a ``model`` of the views.

    The ground behind a missing panel can be about as bright as thick dust, but it changes with the
    view in another way. Left in, it would pass for dust of a far brighter kind, and its whole
    mirror would read too clean. So a facet whose cells are nearly all odd is left out whole.
    """
    cells, cell = np.unique(views.readings.cells, return_inverse=True)
    view_counts = np.bincount(cell)
    residuals = model.residuals(thin_depths(model, noise)[cell])
    is_unexplained = np.bincount(cell, np.abs(residuals) > FOREIGN) >= view_counts / 2

    outlier_counts = np.bincount(cell, _stands_out(views, residuals))
    is_odd = outlier_counts >= ODD_VIEWS * view_counts
    grids = views.photos.grids
    mirror_of_cell, place = np.divmod(cells, grids.size)
    for on_mirror in by_label(mirror_of_cell):
        _, facets = grids.cells(int(mirror_of_cell[on_mirror[0]]), place[on_mirror])
        odd_share = np.bincount(facets, is_odd[on_mirror])[facets] / np.bincount(facets)[facets]
        is_unexplained[on_mirror] |= odd_share > ODD_CELLS
    return np.asarray(is_unexplained[cell])


def _stands_out(views: Views, residuals: Array) -> Array:
    """Return which residuals differ much from those of the same mirror in the same photo."""
    deviations = residuals.copy()
    photo_count = len(views.photos.observations)
    for together in by_label(views.objects * photo_count + views.readings.photo):
        deviations[together] -= np.median(residuals[together])
    limit = max(OUTLIER_SPREADS * robust_spread(deviations), LEAST_OUTLIER)
    return np.asarray(np.abs(deviations) > limit)


def is_shaded(views: Views, model: Model, noise: float, sky_sigma: float, strips: Strips) -> Array:
    """Return which readings lie in a shadow, given a ``model`` of the views.

    ``sky_sigma`` is the relative uncertainty of the sky's brightness. Shadows move, so the photos
    are taken a few minutes at a time. A shadow does no harm on the cleaned ``strips``, and cannot
    be seen there.
    """
    observations = views.photos.observations
    grids = views.photos.grids
    readings = views.readings
    # Thin dust adds light in proportion to its depth, so a linear estimate will do.
    no_dust = np.zeros(len(views))
    excess = np.expm1(model.residuals(no_dust))
    slopes = model.slopes(no_dust)
    weighted_slopes = model.weights(noise) * slopes

    start = min(observation.time for observation in observations)
    periods = np.array([(observation.time - start) // SAME_SHADOW for observation in observations])
    mirror_and_period = views.objects * (periods.max() + 1) + periods[readings.photo]
    dusty = np.flatnonzero(~np.isin(readings.cells, strips.touched))

    in_shadow = np.zeros(len(views), bool)
    for members in by_label(mirror_and_period[dusty]):
        group = dusty[members]
        index = int(views.objects[group[0]])
        cells, cell = np.unique(readings.cells[group], return_inverse=True)
        photos = [observations[photo] for photo in np.unique(readings.photo[group])]
        standing = photos[len(photos) // 2].standing(views.photos.mirrors, index)
        points, _ = grids.cells(index, cells % grids.size)

        # Each cell's depth is the least-squares solution of excess = slope · depth. `depth_by_sky`
        # is how far a relative error of the sky's brightness can move that solution.
        information = np.bincount(cell, weighted_slopes[group] * slopes[group]) + 1e-9
        depth_by_sky = np.bincount(cell, np.abs(weighted_slopes[group])) / information
        dust = ApparentDust(
            places=standing.to_site(points),
            depth=np.bincount(cell, weighted_slopes[group] * excess[group]) / information,
            weight=information,
            sky_error=sky_sigma * depth_by_sky,
        )
        sun = unit(np.sum([photo.sun for photo in photos], axis=0))
        in_shadow[group] = shaded(dust, sun, grids.cell_size.max())[cell]
    return in_shadow
