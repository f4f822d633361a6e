"""Pairing each planned picture with one that was taken, by where the camera was.

A planned picture's "partner" is the index of the taken one, or `NO_PARTNER`. Places are
(picture, 3), in metres in the site frame.

A run is a straight leg along which the camera takes pictures without stopping. A group is a set of
mirrors that are measured together, and a pass is all its pictures with one heading.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from skymetrology.drone.plan import FlightPlan
from skymetrology.files.photos.metadata import GIMBAL_ANGLES, Photo, field_values
from skymetrology.numeric import Array, length
from skymetrology.plant.frames import camera_to_site

NO_PARTNER = -1
# Metres that a photo may lie from its waypoint, plus three standard deviations of its position.
NEAR_ENOUGH = 0.5
# The same for a picture on the move, where the wind pushes the aircraft about.
OFF_TRACK = 1.0
# A photo may serve any of so many nearest waypoints, since close ones cannot be told apart.
NEAREST_WAYPOINTS = 4
# The waypoint that it serves may be further away than the nearest by at most these metres, plus two
# standard deviations of the photo's position.
AS_NEAR = 0.02
# A pass is too thin if fewer than this share of its planned pictures were taken. They are counted
# because a slow memory card may drop many pictures evenly, without leaving any wide gap.
LEAST_SHARE = 0.75
# Seconds by which a recorded position may be early or late.
LATEST = 0.2
# Metres that turn a heading into a distance. A compass error of 5° then counts as 0.3 m, and the
# opposite heading as 6 m.
HEADING_LEVER = 3.0
# The cost of a shift per metre. Of two that fit a part of a pattern alike, the smaller is likelier.
SHIFT_COST = 0.01
# To keep the search for a shift quick, about so many points propose shifts, and so many judge them.
PROPOSING_POINTS = 5
JUDGING_POINTS = 100
# The best shift is then refined so many times, each time by at most so many metres per axis.
REFINEMENTS = 3
LARGEST_REFINEMENT = 1.0


@dataclass(frozen=True)
class Taken:
    """The photos and frames of a flight that have a position."""

    photos: list[Photo]
    places: Array  # (photo, 3)
    sigmas: Array  # (photo,): the position's standard deviation in metres, along its worst axis
    faults: list[str | None]  # what is wrong with each, if anything

    @property
    def poor(self) -> Array:
        """Whether each photo has a fault."""
        return np.array([bool(fault) for fault in self.faults])


def partners_at_stops(planned: Array, taken: Taken, most_shift: float) -> Array:
    """Return the partner of each planned place, for photos that were taken at rest.

    Each photo serves one waypoint at most. Good photos are paired first, and the nearest first
    among them. The flight as a whole may lie up to ``most_shift`` metres from the plan.
    """
    places = taken.places + _shift(taken.places, planned, most_shift)
    ranks = list(range(1, min(NEAREST_WAYPOINTS, len(planned)) + 1))
    distances, nearest = KDTree(planned).query(places, ranks)
    is_poor = taken.poor
    pairs = [
        (is_poor[photo], distance, photo, waypoint)
        for photo in range(len(places))
        for distance, waypoint in zip(distances[photo], nearest[photo], strict=True)
    ]
    partners = np.full(len(planned), NO_PARTNER)
    used = set()
    for _, distance, photo, waypoint in sorted(pairs):
        sigma = taken.sigmas[photo]
        reach = min(NEAR_ENOUGH + 3 * sigma, distances[photo, 0] + 2 * sigma + AS_NEAR)
        if distance < reach and partners[waypoint] == NO_PARTNER and photo not in used:
            partners[waypoint] = photo
            used.add(photo)
    return partners


def partners_on_the_move(
    plan: FlightPlan, planned: Array, taken: Taken, most_shift: float, by_heading: bool
) -> Array:
    """Return the partner of each planned place, for pictures that were taken along runs.

    Those have no fixed places, so each planned one only needs a picture near by. With
    ``by_heading``, the camera must also have been turned the same way.
    """
    shots = [shot for _, shot in plan.photos]
    places = taken.places - _shift_of_runs(plan, planned, taken.places, most_shift)
    lever = HEADING_LEVER if by_heading else 0.0
    taken_angles = np.radians(np.nan_to_num(field_values(taken.photos, *GIMBAL_ANGLES)))
    planned_angles = np.array([(shot.yaw, shot.pitch, 0.0) for shot in shots])
    taken_poses = _with_heading(places, taken_angles, lever)
    planned_poses = _with_heading(planned, planned_angles, lever)
    runs = [run for sortie in plan.sorties for run in sortie.runs if run.pictures]
    # Along its run, a picture may lie half a spacing off. Its position may also be early or late,
    # which matters most at the run's peak speed.
    along_run = max(run.spacing / 2 + LATEST * run.peak for run in runs)
    reach = OFF_TRACK + 3 * np.median(taken.sigmas) + along_run

    poor = np.flatnonzero(taken.poor)
    good = np.flatnonzero(~taken.poor)
    partners = np.full(len(shots), NO_PARTNER)
    for candidates in (poor, good):  # a good one replaces a poor one
        tree = KDTree(taken_poses[candidates])
        distances, nearest = tree.query(planned_poses, distance_upper_bound=reach)
        is_found = np.isfinite(distances)
        partners[is_found] = candidates[nearest[is_found]]

    # One picture may be the partner of several, which hides a pass that has too few. In such a
    # pass, a good picture serves only the planned one that is nearest to it.
    distances, served = KDTree(planned_poses).query(taken_poses[good], distance_upper_bound=reach)
    passes = [f"{shot.group} {shot.yaw:.1f}" if by_heading else shot.group for shot in shots]
    _, pass_of_shot = np.unique(passes, return_inverse=True)
    wanted = np.bincount(pass_of_shot)
    found = np.bincount(pass_of_shot[served[np.isfinite(distances)]], minlength=len(wanted))
    is_thin = found < LEAST_SHARE * wanted
    is_served = np.isin(np.arange(len(shots)), served)
    is_lacking = is_thin[pass_of_shot] & ~is_served & np.isin(partners, good)
    return np.where(is_lacking, NO_PARTNER, partners)


def _shift_of_runs(plan: FlightPlan, planned: Array, places: Array, most: float) -> Array:
    """Return the shift (3,) from the planned places to the taken ones, for a flight of runs.

    Only the ends of runs show a shift along them, so only each run's first and last pictures are
    matched. A waypoint lists the pictures of the run that leads to it. Ends with no picture within
    ``most`` metres count as not flown.
    """
    waypoints = [waypoint for sortie in plan.sorties for waypoint in sortie.waypoints]
    counts = np.array([len(waypoint.photos) for waypoint in waypoints])
    counts = counts[counts > 0]
    firsts = counts.cumsum() - counts
    lasts = counts.cumsum() - 1
    ends = planned[np.column_stack([firsts, lasts]).ravel()]
    distances, _ = KDTree(places).query(ends)
    flown_ends = ends[distances < most]
    return _shift(flown_ends, places, most) if len(flown_ends) else np.zeros(3)


def _with_heading(places: Array, angles: Array, lever: float) -> Array:
    """Return each place followed by its picture's right-hand axis times the lever, as (n, 6).

    Pictures from one place with opposite headings then lie far apart, so that the way out is not
    mistaken for the way back. ``angles`` are yaw, pitch and roll in radians.
    """
    return np.hstack([places, lever * camera_to_site(*angles.T)[..., 0]])


def _shift(points: Array, onto: Array, most: float) -> Array:
    """Return the shift (3,), of up to about ``most`` metres, that best puts points onto others.

    The layout may be shifted against GNSS, and the whole flight with it. Patterns repeat, so every
    shift that puts one of a few ``points`` on one of ``onto`` is tried on the others.
    """
    tree = KDTree(onto)
    judging = points[:: len(points) // JUDGING_POINTS + 1]
    proposing = judging[:: len(judging) // PROPOSING_POINTS + 1]
    proposed = [onto[tree.query_ball_point(point, most)] - point for point in proposing]
    shifts = np.vstack([np.zeros(3), *proposed])
    distances, _ = tree.query(judging + shifts[:, None])
    misses = np.minimum(distances, NEAR_ENOUGH).mean(1)
    shift = shifts[np.argmin(misses + SHIFT_COST * length(shifts))]
    for _ in range(REFINEMENTS):
        _, nearest = tree.query(points + shift)
        residual = np.median(onto[nearest] - points - shift, axis=0)
        shift = shift + residual.clip(-LARGEST_REFINEMENT, LARGEST_REFINEMENT)
    return np.asarray(shift)
