"""Finding the mirrors in one photo, and making sure that they are not their neighbours.

Rival fits are compared by their *merit*, which is a rough log-likelihood.

An *object* is a heliostat or a trough module, and the *layout* is the user's table of them. A fit's
*inlier ratio* is the share of the points on the mirrors' outlines that meet an edge in the photo.
It is also taken for each of the two *directions* in which the outlines' lines run, since a fit that
has *slipped* along one set of lines fails only on the other. k1 is the lens's main coefficient of
radial distortion.
"""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.numeric import Array, length
from skymetrology.plant.camera import View
from skymetrology.plant.tolerances import OTHER_DISTORTION
from skymetrology.processor.picture_quality import PictureQuality
from skymetrology.processor.pose.edges import EdgeScale
from skymetrology.processor.pose.fitting import LEAST_SAMPLES, Fitter, Registration
from skymetrology.processor.pose.fixes import Search
from skymetrology.processor.pose.matching import FIT_PX, by_mirror
from skymetrology.processor.pose.search import (
    ATTITUDE_RANGE,
    double_angles,
    edge_evidence,
    likely_views,
    shrunk,
)
from skymetrology.processor.pose.survey import Survey

# The search ends at a fit with these inlier ratios: overall, and in its weakest direction.
CONVINCING_SHARE = 0.65
CONVINCING_WEAKEST_DIRECTION = 0.55
# At most this many of the coarse search's views are fitted.
TRIES = 5
# Below this inlier ratio in one direction, other edges may have passed for the lines of that
# direction, and the fit is tried again by voting.
UNSLIPPED_WEAKEST_DIRECTION = 0.75
# If the position's sigma exceeds this many metres, the best fit is repeated from its own outcome.
# From a start that is metres off, a fit first bends the mirrors to some wrong edges.
FAR = 1.0

# The merit's weights for the inlier ratios, and for the mirrors' strain against the layout. They
# are set as for six independent mirrors, since more than that share their errors.
SHARE_MERIT = 40.0
STRAIN_MERIT = 9.0
# A true fit moves the mirrors' corners about this many metres from the layout.
USUAL_STRAIN = 0.05
# The lead in merit that decides between two fits: odds of a hundred to one.
CLEAR_LEAD = np.log(100)
# A fit must lie within this many sigmas of the recorded position.
PLAUSIBLE = 5.0
# A fit is compared with those that are shifted to this many neighbouring mirrors.
NEIGHBOURS = 8
# If it has to move on to a better neighbour this many times, the photo is given up.
MOST_MOVES = 3

# The sigmas of k1 and of the relative focal length for a lens that is not the stated one. Three of
# each span what a camera's dewarping does.
UNKNOWN_DISTORTION = 0.05
UNKNOWN_FOCAL_SHARE = 0.025


def register(image: Array, search: Search, survey: Survey, objects: Array) -> Registration | None:
    """Place one picture by its objects' outlines: search coarsely, fit, and rule out rival fits.

    Args:
        image: (row, column, 3) The picture in 8-bit sRGB, as blue, green and red.
        search: Its recorded pose, and roughly where the layout lies in the GNSS frame.
        survey: The layout, in metres in the site's frame.
        objects: (object,) The objects to look for, as indices into the layout.

    Returns:
        The fit in the layout's frame, or None if no outline is found.

    Raises:
        UnusablePhotoError: The outlines fit better upside down, or only far from the recorded
            position, or about as well on the neighbouring mirrors.
    """
    fitter = Fitter(
        image=image,
        edge_scale=EdgeScale.of(PictureQuality.of(image, search.blur_px)),
        search=search,
        objects=objects,
        listed=survey.listed(objects, search.fix.time),
        stated_uncertainties=survey.stated_uncertainties,
    )
    # A video's frame is first fitted from the view that the frame before it suggests.
    if search.start:
        if _is_other_lens(search.start, search):
            fitter = _with_unknown_lens(fitter)
        followed = fitter.follow(search.start)
        if followed and followed.weakest_direction_inlier_ratio > CONVINCING_WEAKEST_DIRECTION:
            return followed
    nearby = _searched(fitter)
    if nearby and _is_convincing(nearby):
        return _unrivalled(fitter, nearby, survey)

    # A camera may dewarp its video and not its photos, so [camera] may have the wrong distortion.
    if search.fix.is_frame and fitter.stated_uncertainties.distortion < OTHER_DISTORTION:
        any_lens_fitter = _with_unknown_lens(fitter)
        fit = _searched(any_lens_fitter)
        if fit and _is_convincing(fit) and _is_other_lens(fit.view, search):
            return _unrivalled(any_lens_fitter, fit, survey)

    # The true attitude may lie beyond the search. But a wider one meets much by chance, so it must
    # convince if it is the only one to find anything.
    wider = _searched(fitter, 2 * ATTITUDE_RANGE)
    if not nearby and not (wider and _is_convincing(wider)):
        return None
    best = _best(search, nearby, wider)
    assert best
    upside_down = _searched(replace(fitter, image=np.ascontiguousarray(image[::-1, ::-1])))
    if upside_down and _merit(search, upside_down) > _merit(search, best) + CLEAR_LEAD:
        raise UnusablePhotoError("its outlines fit better upside down; check the gimbal's angles")
    return _unrivalled(fitter, best, survey)


def _is_convincing(fit: Registration) -> bool:
    return fit.inlier_ratio >= CONVINCING_SHARE


def _is_other_lens(view: View, search: Search) -> bool:
    """Return whether the view's k1 is too far from the campaign's to be of the same lens."""
    return abs(view.camera.distortion[0] - search.view.camera.distortion[0]) > OTHER_DISTORTION


def _with_unknown_lens(fitter: Fitter) -> Fitter:
    """Return the fitter with wide priors on the lens. `consensus` tests the stated ones later."""
    stated = fitter.stated_uncertainties
    widened = replace(
        stated,
        focal_px=max(stated.focal_px, UNKNOWN_FOCAL_SHARE * fitter.search.view.camera.fx),
        distortion=max(stated.distortion, UNKNOWN_DISTORTION),
    )
    return replace(fitter, stated_uncertainties=widened)


def _searched(fitter: Fitter, attitude_range: float = ATTITUDE_RANGE) -> Registration | None:
    """Search for the mirrors' rims in the shrunk picture, and return the best fit from there.

    The search reaches ``attitude_range`` radians each way from the recorded attitude.
    """
    search = fitter.search
    rims = fitter.expected.lines[fitter.expected.is_rim]
    if len(rims) < LEAST_SAMPLES:
        return None
    views = likely_views(
        search.view,
        points=fitter.listed.to_site(rims.objects, rims.points),
        expected=double_angles(rims.normals),
        evidence=edge_evidence(shrunk(fitter.image, fitter.factor)),
        factor=fitter.factor,
        position_sigma=float(search.sigma.max()),
        attitude_range=attitude_range,
        zoom_sigma=fitter.stated_uncertainties.focal_px / search.view.camera.fx,
        distortion_sigma=fitter.stated_uncertainties.distortion,
    )
    best = None
    for view in islice(views, TRIES):
        best = _best(search, best, _fit_from(fitter, view))
        if (
            best
            and best.inlier_ratio > CONVINCING_SHARE
            and best.weakest_direction_inlier_ratio > CONVINCING_WEAKEST_DIRECTION
        ):
            break
    if best and search.sigma.max() > FAR:
        return _best(search, best, fitter.fit(best.view))
    return best


def _fit_from(fitter: Fitter, view: View) -> Registration | None:
    """Fit from this view. If that may have slipped, let whole mirrors vote, and keep the best."""
    plain = fitter.fit(view)
    if plain and plain.weakest_direction_inlier_ratio >= UNSLIPPED_WEAKEST_DIRECTION:
        return plain
    voted = fitter.fit(view, by_mirror)
    voted_from_plain = None
    if plain and not (voted and _are_alike(plain, voted)):
        voted_from_plain = fitter.fit(plain.view, by_mirror)
    return _best(fitter.search, plain, voted, voted_from_plain)


def _are_alike(fit: Registration, other: Registration) -> bool:
    """Return whether two fits put every mirror on the same pixels."""
    apart_px = length(_corner_pixels(fit) - _corner_pixels(other))
    return not (apart_px > FIT_PX).any()


def _corner_pixels(fit: Registration) -> Array:
    every_object = np.arange(len(fit.field))[:, None]
    return fit.view.project(fit.field.to_site(every_object, fit.field.mirror.corners))


def _best(search: Search, *fits: Registration | None) -> Registration | None:
    """Return the fit with the highest merit, or None if there is no fit."""
    found = [fit for fit in fits if fit]
    return max(found, key=partial(_merit, search), default=None)


def _unrivalled(fitter: Fitter, best: Registration, survey: Survey) -> Registration:
    """Return a fit that clearly beats all those one mirror away, or raise `UnusablePhotoError`.

    A field repeats itself, so a fit may have locked on the neighbours. If a rival is better than
    ``best``, it takes its place and is tested in turn.
    """
    search = fitter.search
    for _ in range(MOST_MOVES):
        rival = _best_rival(fitter, best, survey)
        if not rival or _merit(search, best) > _merit(search, rival) + CLEAR_LEAD:
            if _sigmas_from_recorded(search, best.view) < PLAUSIBLE:
                return best
            distance = length(best.view.position - search.view.position)
            raise UnusablePhotoError(
                f"the outlines fit only {distance:.1f} m from its recorded position"
            )
        if _merit(search, rival) <= _merit(search, best):
            break
        best = rival
    raise UnusablePhotoError("the outlines fit the neighbouring mirrors about as well")


def _best_rival(fitter: Fitter, fit: Registration, survey: Survey) -> Registration | None:
    """Fit from each plausible view that is one mirror away from ``fit``, and return the best.

    A fit that slides back to within half a mirror of ``fit`` is no rival. Without any, return None.
    """
    least_distance = fit.field.mirror.size.min() / 2
    rivals = []
    for view in _shifted_views(fit, survey):
        if _sigmas_from_recorded(fitter.search, view) < PLAUSIBLE:
            rival = fitter.fit(view)
            if rival and length(rival.view.position - fit.view.position) > least_distance:
                rivals.append(rival)
    return _best(fitter.search, *rivals)


def _shifted_views(fit: Registration, survey: Survey) -> list[View]:
    """Return the views in which each neighbour of the middle mirror stands in its place."""
    pivots = fit.listed.pivots[fit.outlined]
    middle = fit.objects[fit.outlined][length(pivots - pivots.mean(axis=0)).argmin()]
    moves = survey.field.pivots[survey.neighbours(middle, NEIGHBOURS)] - survey.field.pivots[middle]
    return [replace(fit.view, position=fit.view.position + move) for move in moves]


def _sigmas_from_recorded(search: Search, view: View) -> float:
    """Return the view's distance from the recorded position, in standard deviations."""
    return float(length((view.position - search.view.position) / search.sigma))


def _merit(search: Search, fit: Registration) -> float:
    """Return a rough log-likelihood of a fit.

    It rises with the inlier ratios. It falls with the strain, which is how far the fit had to move
    the mirrors' corners from the layout, and with the distance from the recorded position.
    """
    mean_inlier_ratio = (fit.inlier_ratio + fit.weakest_direction_inlier_ratio) / 2
    of_inliers = SHARE_MERIT * (mean_inlier_ratio + fit.support)

    found = np.flatnonzero(fit.outlined)[:, None]
    corners = fit.field.mirror.corners
    corner_moves = fit.field.to_site(found, corners) - fit.listed.to_site(found, corners)
    squared_strain = (length(corner_moves) ** 2).mean(axis=1)
    of_strain = STRAIN_MERIT * float(np.log1p(squared_strain / USUAL_STRAIN**2).mean())

    of_position = _sigmas_from_recorded(search, fit.view) ** 2 / 2
    return of_inliers - of_strain - of_position
