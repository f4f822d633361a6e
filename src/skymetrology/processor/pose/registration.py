"""Finding the mirrors in one photo, and making sure that they are not their neighbours."""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from skymetrology.errors import UnusablePhotoError
from skymetrology.numeric import Array, length
from skymetrology.plant.camera import View
from skymetrology.plant.tolerances import OTHER_DISTORTION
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

CONVINCING_SHARE = 0.65  # a fit this good ends the search
CONVINCING_WEAKER = 0.55  # the same for the weaker direction
TRIES = 5
UNSLIPPED_WEAKER = (
    0.75  # below this, something else may have passed for the lines of that direction
)
FAR = 1.0  # from a start that is metres off, a fit bends the mirrors to some wrong edges at first

# A fit's merit is a rough log-likelihood, from its shares and support, its mirrors' strain and its position.
SHARE_MERIT, STRAIN_MERIT = (
    40.0,
    9.0,
)  # as for six independent mirrors, since more share their errors
USUAL_STRAIN = 0.05  # metres by which a true fit moves the mirrors' corners from the layout
CLEAR_LEAD = np.log(100)
PLAUSIBLE = 5.0  # standard deviations from the recorded position
NEIGHBOURS, MOST_MOVES = 8, 3

# Standard deviations, three of which span what dewarping does to k1 and to the focal length.
UNKNOWN_DISTORTION, UNKNOWN_FOCAL_SHARE = 0.05, 0.025


def register(image: Array, search: Search, survey: Survey, objects: Array) -> Registration | None:
    """Find these objects' outlines in an 8-bit picture: search coarsely, fit, and compare the fit with its rivals.

    Returns None if no outline is found.
    """
    fitter = Fitter(
        image, search, objects, survey.listed(objects, search.fix.time), survey.stated_uncertainties
    )
    if search.start and _is_other_lens(search.start, search):
        fitter = _with_unknown_lens(fitter)
    followed = fitter.follow(search.start) if search.start else None
    if followed and followed.weaker > CONVINCING_WEAKER:
        return followed
    best = _searched(fitter)
    if best and best.confirmed >= CONVINCING_SHARE:
        return _unrivalled(fitter, best, survey)

    # A camera may dewarp its video and not its photos, so [camera] may have the wrong distortion.
    if search.fix.is_frame and fitter.stated_uncertainties.distortion < OTHER_DISTORTION:
        freed = _with_unknown_lens(fitter)
        found = _searched(freed)
        if found and found.confirmed >= CONVINCING_SHARE and _is_other_lens(found.view, search):
            return _unrivalled(freed, found, survey)

    # The true pose may lie beyond the search, or the photo be upside down.
    further = _searched(fitter, 2 * ATTITUDE_RANGE)
    if not best and not (further and further.confirmed >= CONVINCING_SHARE):
        return None  # so wide a search meets enough by chance, so on its own it must convince
    best = _best(search, best, further)
    assert best
    flipped = _searched(replace(fitter, image=np.ascontiguousarray(image[::-1, ::-1])))
    if flipped and _merit(search, flipped) > _merit(search, best) + CLEAR_LEAD:
        raise UnusablePhotoError("its outlines fit better upside down; check the gimbal's angles")
    return _unrivalled(fitter, best, survey)


def _is_other_lens(view: View, search: Search) -> bool:
    return abs(view.camera.distortion[0] - search.view.camera.distortion[0]) > OTHER_DISTORTION


def _with_unknown_lens(fitter: Fitter) -> Fitter:
    """Return the fitter without the campaign's claims on the lens. The adjustment then tests those."""
    stated_uncertainties = fitter.stated_uncertainties
    focal_px = max(
        stated_uncertainties.focal_px, UNKNOWN_FOCAL_SHARE * fitter.search.view.camera.fx
    )
    distortion = max(stated_uncertainties.distortion, UNKNOWN_DISTORTION)
    return replace(
        fitter,
        stated_uncertainties=replace(
            stated_uncertainties, focal_px=focal_px, distortion=distortion
        ),
    )


def _searched(fitter: Fitter, attitude_range: float = ATTITUDE_RANGE) -> Registration | None:
    seen, search = fitter.expected, fitter.search
    rim = seen.lines[seen.is_rim]
    if len(rim) < LEAST_SAMPLES:
        return None
    views = likely_views(
        search.view,
        points=fitter.listed.to_site(rim.objects, rim.points),
        expected=double_angles(rim.normals),
        evidence=edge_evidence(shrunk(fitter.image, fitter.factor)),
        factor=fitter.factor,
        position_sigma=float(search.sigma.max()),
        attitude_range=attitude_range,
        zoom_sigma=fitter.stated_uncertainties.focal_px / search.view.camera.fx,
        distortion_sigma=fitter.stated_uncertainties.distortion,
    )
    best = None
    for view in islice(views, TRIES):
        fit = fitter.fit(view)
        if not fit or fit.weaker < UNSLIPPED_WEAKER:
            voted = fitter.fit(view, by_mirror)
            fit = _best(
                search,
                fit,
                voted,
                fitter.fit(fit.view, by_mirror) if fit and not _alike(fit, voted) else None,
            )
        if (
            (best := _best(search, best, fit))
            and best.confirmed > CONVINCING_SHARE
            and best.weaker > CONVINCING_WEAKER
        ):
            break
    return _best(search, best, fitter.fit(best.view)) if best and search.sigma.max() > FAR else best


def _alike(fit: Registration, other: Registration | None) -> bool:
    """Whether the two put every mirror on the same pixels."""
    everyone, corners = np.arange(len(fit.field))[:, None], fit.field.mirror.corners
    pixels = [one.view.project(one.field.to_site(everyone, corners)) for one in (fit, other) if one]
    return len(pixels) == 2 and not (length(pixels[0] - pixels[1]) > FIT_PX).any()


def _best(search: Search, *fits: Registration | None) -> Registration | None:
    return max(filter(None, fits), key=partial(_merit, search), default=None)


def _unrivalled(fitter: Fitter, best: Registration, survey: Survey) -> Registration:
    """Fields repeat. So move the camera by one mirror each way, and follow the better fits until one beats all."""
    search = fitter.search
    for _ in range(MOST_MOVES):
        fits = (
            fitter.fit(view)
            for view in _shifted_views(best, survey)
            if _misfit(search, view) < PLAUSIBLE
        )
        apart = best.field.mirror.size.min() / 2
        rivals = [
            fit for fit in fits if fit and length(fit.view.position - best.view.position) > apart
        ]
        rival = max(rivals, key=partial(_merit, search), default=None)
        if not rival or _merit(search, best) > _merit(search, rival) + CLEAR_LEAD:
            if _misfit(search, best.view) < PLAUSIBLE:
                return best
            away = length(best.view.position - search.view.position)
            raise UnusablePhotoError(
                f"the outlines fit only {away:.1f} m from its recorded position"
            )
        if _merit(search, rival) <= _merit(search, best):
            break
        best = rival
    raise UnusablePhotoError("the outlines fit the neighbouring mirrors about as well")


def _shifted_views(fit: Registration, survey: Survey) -> list[View]:
    """Those in which the neighbours of the middle mirror stand in its place."""
    pivots = fit.listed.pivots[fit.outlined]
    middle = fit.objects[fit.outlined][length(pivots - pivots.mean(0)).argmin()]
    moves = survey.field.pivots[survey.neighbours(middle, NEIGHBOURS)] - survey.field.pivots[middle]
    return [replace(fit.view, position=fit.view.position + move) for move in moves]


def _misfit(search: Search, view: View) -> float:
    return float(length((view.position - search.view.position) / search.sigma))


def _merit(search: Search, fit: Registration) -> float:
    found, corners = np.flatnonzero(fit.outlined)[:, None], fit.field.mirror.corners
    strain = (
        length(fit.field.to_site(found, corners) - fit.listed.to_site(found, corners)) ** 2
    ).mean(1)
    share = (fit.confirmed + fit.weaker) / 2 + fit.support
    of_strain = float(np.log1p(strain / USUAL_STRAIN**2).mean())
    return SHARE_MERIT * share - STRAIN_MERIT * of_strain - _misfit(search, fit.view) ** 2 / 2
