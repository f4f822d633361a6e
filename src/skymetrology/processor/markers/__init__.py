"""Marker coordinates from photos: close-range photogrammetry with coded markers and plain round targets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import xarray as xr

from skymetrology.errors import JobError, UnusablePhotoError, commonest, counted
from skymetrology.files.photos.images import decode
from skymetrology.files.points.markers import DICTIONARIES, FIRST_ROUND_ID, NOMINAL_SIDE, Bar
from skymetrology.files.sections.common import CameraSection
from skymetrology.findings.markers import BarEntry, MarkerResult
from skymetrology.numeric import Array, length, rms
from skymetrology.plant.camera import Camera
from skymetrology.processor.markers import detection, matching, orientation, scaling, screening
from skymetrology.processor.markers.adjustment import Lens, adjust, deformations, point_sigmas
from skymetrology.processor.markers.examination import network_checks
from skymetrology.processor.markers.network import UNMATCHED, Network, Rays, marker_sides
from skymetrology.processor.markers.result import dataset
from skymetrology.processor.thresholds import thresholds_of
from skymetrology.progress import in_parallel, track
from skymetrology.threads import single_threaded

ENOUGH_VOTES = 30  # markers read in one dictionary; others read one by chance in a few photos only
MATCHING_ROUNDS = (
    2  # the first targets improve the photos' places and the lens, which finds the rest
)


@single_threaded()
def locate(
    photos: Mapping[str, Path], section: CameraSection, bars: Sequence[Bar], dictionary: str | None
) -> xr.Dataset:
    camera, lens, names = section.build(), Lens.of(section), list(photos)
    dictionary = dictionary or _likeliest_dictionary(list(photos.values()), camera)
    seen, skipped = _detect(photos, camera, dictionary)
    corners, ellipses = seen[seen.ids != UNMATCHED], seen[seen.ids == UNMATCHED]

    merits = orientation.pair_merits(camera, corners, len(photos))
    if (network := orientation.orient(camera, corners, merits, lens)) is None:
        raise JobError(
            "no two photos show the same markers from different places. Step sideways between"
            " photos, keep five or more coded markers in each, and check the camera"
            f" file.{commonest(skipped, 'photo')}"
        )
    network, rays = screening.screened(
        _in_own_frame(orientation.with_corners(network, corners)), corners, lens
    )
    offered = corners
    for _ in track(range(MATCHING_ROUNDS), "Matching round targets", MATCHING_ROUNDS):
        network, targets = matching.match(network, ellipses, merits, float(np.median(rays.sigmas)))
        offered = Rays.joined(corners, targets)
        network, rays = screening.screened(network, offered, lens)

    if section.self_calibrate:
        network, weighted, entries = scaling.scaled(_in_own_frame(network), rays, lens, bars)
        sigmas, lens_error = point_sigmas(network, rays, lens, weighted), np.nan
    else:
        network, entries, sigmas, lens_error = _with_held_lens(
            _in_own_frame(network), rays, lens, bars
        )
    is_round = np.unique(rays.ids) >= FIRST_ROUND_ID
    findings = MarkerResult(
        dictionary=dictionary,
        is_scaled=bool(bars),
        corners=int((~is_round).sum()),
        round_targets=int(is_round.sum()),
        photos_used=len(np.unique(rays.photos)),
        residual_px=rms(network.misses(rays)),
        rejected_rays=int(network.holds(offered).sum()) - len(rays),
        point_uncertainty_mm=1e3 * rms(length(sigmas)),
        lens_is_held=not section.self_calibrate,
        held_lens_error_mm=1e3 * lens_error,
        given_lens=camera.parameters[:-1].tolist(),
        lens=network.camera.parameters[:-1].tolist(),
        bars=entries,
        skipped_photos=dict(sorted((_unplaced(network, corners, names) | skipped).items())),
        points_left_out=_unlocated(network, corners),
        thresholds=thresholds_of(__name__),
    )
    checks = network_checks(findings, section, bars, _marker_width(network))
    return dataset(network, rays, sigmas, names, findings, checks)


def _grey(path: Path, camera: Camera) -> Array | str:
    """The photo, or why it cannot be used."""
    try:
        grey = decode(path, cv2.IMREAD_GRAYSCALE)
    except UnusablePhotoError as error:
        return str(error)
    if grey.shape != (camera.height, camera.width):
        return (
            f"it has {grey.shape[1]} × {grey.shape[0]} px, but the camera file {camera.width} ×"
            f" {camera.height}"
        )
    return grey


def _likeliest_dictionary(paths: Sequence[Path], camera: Camera) -> str:
    votes = np.zeros(len(DICTIONARIES), int)
    for number in np.random.default_rng(0).permutation(len(paths)):
        if votes.max() < ENOUGH_VOTES and not isinstance(grey := _grey(paths[number], camera), str):
            votes += detection.dictionary_votes(grey)
    return DICTIONARIES[votes.argmax()]


def _detect(
    photos: Mapping[str, Path], camera: Camera, dictionary: str
) -> tuple[Rays, dict[str, str]]:
    """All photos' rays, and why the others have none."""

    def detect(numbered: tuple[int, Path]) -> Rays | str:
        if isinstance(grey := _grey(numbered[1], camera), str):
            return grey
        rays = detection.rays_in(grey, numbered[0], camera, dictionary)
        return (
            rays
            if (rays.ids != UNMATCHED).any()
            else f"it shows no coded marker of the dictionary {dictionary}"
        )

    found: dict[bytes, tuple[str, Rays]] = {}
    skipped = {}
    outcomes = in_parallel(detect, list(enumerate(photos.values())), "Finding markers")
    for name, outcome in zip(photos, outcomes, strict=True):
        if isinstance(outcome, str):
            skipped[name] = outcome
        elif (first := found.setdefault(outcome.pixels.tobytes(), (name, outcome))[0]) != name:
            skipped[name] = f"it is a copy of {first}"
    if not found:
        raise JobError(f"no photo can be used.{commonest(skipped, 'photo')}")
    return Rays.joined(*(rays for _, rays in found.values())), skipped


def _in_own_frame(network: Network) -> Network:
    """About the points' middle: y along their longest extent, and z along their shortest, toward the photos. The
    scale makes the coded markers as large as those of the sheets."""
    points = network.points[network.located]
    middle = points.mean(0)
    y, _, z = np.linalg.svd(points - middle, full_matrices=False)[2]
    y = y * np.copysign(1, (points[0] - middle) @ -y)
    z = z * np.copysign(1, (network.positions[network.placed].mean(0) - middle) @ z)
    return network.moved(
        middle, np.column_stack([np.cross(y, z), y, z]), NOMINAL_SIDE / _marker_width(network)
    )


def _marker_width(network: Network) -> float:
    """Return the median side of the coded markers."""
    return float(
        np.nanmedian(marker_sides(network.points[: FIRST_ROUND_ID // 4 * 4].reshape(-1, 4, 3)))
    )


def _with_held_lens(
    refined: Network, rays: Rays, lens: Lens, bars: Sequence[Bar]
) -> tuple[Network, list[BarEntry], Array, float]:
    """The network with the camera file's lens, its bars' checks, its points' standard deviations, and how far it lies
    from the refined one. That distance is part of the uncertainty."""
    held, located = replace(lens, is_held=True), refined.located

    def bending(network: Network, is_scaled: bool) -> Array:
        return deformations(
            refined.points[located], (network.points - refined.points)[located], is_scaled
        )

    alike = replace(rays, sigmas=np.ones(len(rays)))  # what the lens misses by is no outlier
    network = adjust(refined.with_lens(lens.parameters), alike, held)
    # The rays count as if they had the further noise that would bend the network as much, which lets the bars act.
    noise = (
        np.median(rays.sigmas)
        * rms(bending(network, False))
        / rms(point_sigmas(refined, rays, lens, ()))
    )
    network, _, checks = scaling.scaled(
        network, replace(rays, sigmas=np.hypot(rays.sigmas, noise)), held, bars
    )
    refined, weighted, _ = scaling.scaled(refined, rays, lens, bars)
    errors = bending(network, bool(bars))
    return (
        network,
        checks,
        np.hypot(point_sigmas(refined, rays, lens, weighted), errors),
        rms(length(errors)),
    )


def _unplaced(network: Network, corners: Rays, names: Sequence[str]) -> dict[str, str]:
    reasons = {}
    for photo in np.flatnonzero(~network.placed).tolist():
        known = len(
            np.unique(corners.ids[(corners.photos == photo) & network.located[corners.ids]] // 4)
        )
        reasons[names[photo]] = (
            f"it shares {counted(known, 'coded marker')} with the placed photos, which is too few"
            if known < orientation.LEAST_MARKERS
            else (
                "its markers do not fit the other photos'; it may be shaken, or taken with another"
                " zoom or focus"
            )
        )
    return reasons


def _unlocated(network: Network, corners: Rays) -> dict[str, str]:
    counts = np.bincount(corners.ids, network.placed[corners.photos]).astype(int)
    return {
        str(point): (
            f"seen in {counted(counts[point], 'placed photo')}"
            + (
                ", whose rays do not meet or are nearly parallel"
                if counts[point] > 1
                else ", and perhaps misread there"
            )
        )
        for point in np.unique(corners.ids[~network.located[corners.ids]])
    }
