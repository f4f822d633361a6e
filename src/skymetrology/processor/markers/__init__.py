"""Marker coordinates from photos, by close-range photogrammetry.

A *coded marker* is a printed ArUco square, whose four corners are points with known ids. A *round
target* is a plain dot, which is told from the others only by where it is. A *ray* is one point as
one photo shows it, and the *network* is all photos and points together. *Bars* are measured
distances between two points, and give the scale.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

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

# A dictionary of codes is taken as the right one once it has read this many markers. The others
# read one by chance in a few photos only.
ENOUGH_VOTES = 30
# Round targets are matched this many times. The first ones improve the photos' poses and the lens,
# which finds the rest.
MATCHING_ROUNDS = 2


class _Solution(NamedTuple):
    """The final network, with what is reported of it."""

    network: Network
    bars: list[BarEntry]
    sigmas: Array  # (located point, 3): metres
    held_lens_error: float  # metres RMS by which holding the lens moves the points; else NaN


@single_threaded()
def locate(
    photos: Mapping[str, Path], section: CameraSection, bars: Sequence[Bar], dictionary: str | None
) -> xr.Dataset:
    """Find the markers in the photos, and solve for their coordinates.

    Args:
        photos: The photos' files, by name. They need no recorded poses.
        section: The camera file, which gives the prior of the lens.
        bars: Known distances in metres. Without any, the scale is guessed from the markers' size.
        dictionary: The name of the ArUco dictionary, or None to find it out.

    Returns:
        A result with each point's ``position`` (point, xyz) and its uncertainty, in metres. The
        origin is the points' middle. y runs along their longest extent, and z along their shortest,
        toward the photos.

    Raises:
        JobError: The photos give no network, or the bars give no scale.
    """
    camera = section.build()
    lens = Lens.of(section)
    names = list(photos)
    dictionary = dictionary or _likeliest_dictionary(list(photos.values()), camera)
    detected, skipped = _detect(photos, camera, dictionary)
    corners = detected[detected.ids != UNMATCHED]
    ellipses = detected[detected.ids == UNMATCHED]

    merits = orientation.pair_merits(camera, corners, len(photos))
    network = orientation.orient(camera, corners, merits, lens)
    if network is None:
        raise JobError(
            "no two photos show the same markers from different places. Step sideways between"
            " photos, keep five or more coded markers in each, and check the camera"
            f" file.{commonest(skipped, 'photo')}"
        )
    network = _in_principal_axes(orientation.with_corners(network, corners))
    network, inliers = screening.screened(network, corners, lens)
    matched = corners
    for _ in track(range(MATCHING_ROUNDS), "Matching round targets", MATCHING_ROUNDS):
        sigma_px = float(np.median(inliers.sigmas))
        network, targets = matching.match(network, ellipses, merits, sigma_px)
        matched = Rays.joined(corners, targets)
        network, inliers = screening.screened(network, matched, lens)

    solve = _with_refined_lens if section.self_calibrate else _with_held_lens
    solution = solve(_in_principal_axes(network), inliers, lens, bars)
    network = solution.network
    is_round = np.unique(inliers.ids) >= FIRST_ROUND_ID
    skipped = _unplaced_photos(network, corners, names) | skipped
    findings = MarkerResult(
        dictionary=dictionary,
        is_scaled=bool(bars),
        corners=int((~is_round).sum()),
        round_targets=int(is_round.sum()),
        photos_used=len(np.unique(inliers.photos)),
        residual_px=rms(network.residuals(inliers)),
        rejected_rays=int(network.holds(matched).sum()) - len(inliers),
        point_uncertainty_mm=1e3 * rms(length(solution.sigmas)),
        lens_is_held=not section.self_calibrate,
        held_lens_error_mm=1e3 * solution.held_lens_error,
        # A camera's last parameter is its readout time, which is no part of the lens.
        given_lens=camera.parameters[:-1].tolist(),
        lens=network.camera.parameters[:-1].tolist(),
        bars=solution.bars,
        skipped_photos=dict(sorted(skipped.items())),
        points_left_out=_unlocated_corners(network, corners),
        thresholds=thresholds_of(__name__),
    )
    checks = network_checks(findings, section, bars, _marker_width(network))
    return dataset(network, inliers, solution.sigmas, names, findings=findings, checks=checks)


def _grey(path: Path, camera: Camera) -> Array | str:
    """Return the photo in 8-bit grey, or why it cannot be used."""
    try:
        grey = decode(path, cv2.IMREAD_GRAYSCALE)
    except UnusablePhotoError as error:
        return str(error)
    height, width = grey.shape
    if (width, height) != (camera.width, camera.height):
        return f"it has {width} × {height} px, but the camera file {camera.width} × {camera.height}"
    return grey


def _likeliest_dictionary(paths: Sequence[Path], camera: Camera) -> str:
    """Return the dictionary that reads most markers in some photos, taken in random order."""
    votes = np.zeros(len(DICTIONARIES), int)
    for number in np.random.default_rng(0).permutation(len(paths)):
        grey = _grey(paths[number], camera)
        if not isinstance(grey, str):
            votes += detection.dictionary_votes(grey)
        if votes.max() >= ENOUGH_VOTES:
            break
    return DICTIONARIES[votes.argmax()]


def _detect(
    photos: Mapping[str, Path], camera: Camera, dictionary: str
) -> tuple[Rays, dict[str, str]]:
    """Return the rays of all usable photos, and by name why each other photo has none."""
    paths = list(photos.values())

    def detect(number: int) -> Rays | str:
        grey = _grey(paths[number], camera)
        if isinstance(grey, str):
            return grey
        rays = detection.rays_in(grey, number, camera, dictionary)
        if (rays.ids == UNMATCHED).all():
            return f"it shows no coded marker of the dictionary {dictionary}"
        return rays

    usable = []
    skipped = {}
    # A photo with its points at exactly the same pixels as an earlier one is a copy of it.
    first_with_pixels: dict[bytes, str] = {}
    outcomes = in_parallel(detect, list(range(len(paths))), "Finding markers")
    for name, outcome in zip(photos, outcomes, strict=True):
        if isinstance(outcome, str):
            skipped[name] = outcome
            continue
        original = first_with_pixels.setdefault(outcome.pixels.tobytes(), name)
        if original == name:
            usable.append(outcome)
        else:
            skipped[name] = f"it is a copy of {original}"
    if not usable:
        raise JobError(f"no photo can be used.{commonest(skipped, 'photo')}")
    return Rays.joined(*usable), skipped


def _in_principal_axes(network: Network) -> Network:
    """Return the network in the frame that `locate` describes.

    It is scaled so that the coded markers are as large as those on the printed sheets.
    """
    points = network.points[network.located]
    middle = points.mean(axis=0)
    _, _, (longest, _, shortest) = np.linalg.svd(points - middle, full_matrices=False)
    # The decomposition leaves the axes' signs open, so these two directions settle them.
    away_from_first_point = middle - points[0]
    toward_photos = network.positions[network.placed].mean(axis=0) - middle
    y = longest * np.copysign(1, away_from_first_point @ longest)
    z = shortest * np.copysign(1, toward_photos @ shortest)
    axes = np.column_stack([np.cross(y, z), y, z])
    return network.moved(middle, axes, scale=NOMINAL_SIDE / _marker_width(network))


def _marker_width(network: Network) -> float:
    """Return the median side of the coded markers."""
    # The ids below `FIRST_ROUND_ID` are those of corners, four in a row for each marker.
    marker_count = FIRST_ROUND_ID // 4
    corners = network.points[: 4 * marker_count].reshape(marker_count, 4, 3)
    return float(np.nanmedian(marker_sides(corners)))


def _with_refined_lens(network: Network, rays: Rays, lens: Lens, bars: Sequence[Bar]) -> _Solution:
    """Scale the network by the bars, with the lens among the unknowns."""
    network, weighted_bars, entries = scaling.scaled(network, rays, lens, bars)
    sigmas = point_sigmas(network, rays, lens, weighted_bars)
    return _Solution(network, entries, sigmas, held_lens_error=np.nan)


def _with_held_lens(refined: Network, rays: Rays, lens: Lens, bars: Sequence[Bar]) -> _Solution:
    """Adjust and scale the network with the camera file's lens, in place of the ``refined`` one.

    How far the points then lie from those of the refined lens is part of their uncertainty.
    """
    held_lens = replace(lens, is_held=True)
    # All rays count alike, since what the lens misses by is no outlier.
    equal_rays = replace(rays, sigmas=np.ones(len(rays)))
    network = adjust(refined.with_lens(lens.parameters), equal_rays, held_lens)

    # The rays get as much more noise as would bend the network equally. Otherwise they would hold
    # it so stiffly that the bars could not act.
    bending = rms(_deformation(refined, network, is_scaled=False))
    of_noise = rms(point_sigmas(refined, rays, lens, bars=()))
    added_noise_px = np.median(rays.sigmas) * bending / of_noise
    noisier_rays = replace(rays, sigmas=np.hypot(rays.sigmas, added_noise_px))
    network, _, entries = scaling.scaled(network, noisier_rays, held_lens, bars)

    reference = _with_refined_lens(refined, rays, lens, bars)
    errors = _deformation(reference.network, network, is_scaled=bool(bars))
    sigmas = np.hypot(reference.sigmas, errors)
    return _Solution(network, entries, sigmas, held_lens_error=rms(length(errors)))


def _deformation(reference: Network, network: Network, is_scaled: bool) -> Array:
    """Return how the located points (point, 3) differ from the reference's, beyond a rigid fit."""
    located = reference.located
    moves = (network.points - reference.points)[located]
    return deformations(reference.points[located], moves, is_scaled)


def _unplaced_photos(network: Network, corners: Rays, names: Sequence[str]) -> dict[str, str]:
    """Return, by name, why each photo without a pose has none."""
    reasons = {}
    for photo in np.flatnonzero(~network.placed).tolist():
        located_ids = corners.ids[(corners.photos == photo) & network.located[corners.ids]]
        marker_count = len(np.unique(located_ids // 4))
        if marker_count < orientation.LEAST_MARKERS:
            markers = counted(marker_count, "coded marker")
            reasons[names[photo]] = f"it shares {markers} with the placed photos, which is too few"
        else:
            reasons[names[photo]] = (
                "its markers do not fit the other photos'; it may be shaken, or taken with another"
                " zoom or focus"
            )
    return reasons


def _unlocated_corners(network: Network, corners: Rays) -> dict[str, str]:
    """Return, by id, why each corner that was seen but has no coordinates has none."""
    photo_counts = np.bincount(corners.ids, network.placed[corners.photos]).astype(int)
    reasons = {}
    for point in np.unique(corners.ids[~network.located[corners.ids]]):
        seen = f"seen in {counted(photo_counts[point], 'placed photo')}"
        if photo_counts[point] > 1:
            reasons[str(point)] = f"{seen}, whose rays do not meet or are nearly parallel"
        else:
            reasons[str(point)] = f"{seen}, and perhaps misread there"
    return reasons
