"""Finding the plan that each photo was taken by, from when and where it was taken.

Photos are split at the pauses between them into outings, one for each time in the air. Each outing
is compared with each plan. Its cost is twice the negative logarithm of a likelihood, with three
terms: how far the photos lie from the route, how far the whole outing had to be shifted for that,
and how late or early it was. Crews are often late, and sometimes by days, so the time's term has a
Cauchy distribution's long tails.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from skymetrology.files.flights.logbook import ON_TIME, Flight
from skymetrology.files.flights.records import SortieRecord
from skymetrology.files.photos.metadata import Photo, field_values
from skymetrology.numeric import Array, length, rms
from skymetrology.plant.site import Site

# A pause this long between photos ends an outing. It takes longer to land and take off again.
PAUSE = timedelta(minutes=4)
# The scale of the Cauchy distribution of a crew's delay.
USUAL_DELAY = timedelta(minutes=10)
# At most this many photos of an outing are compared with a route, to bound the time it takes.
MOST_SAMPLES = 200
# A route is represented by points this many metres apart, or farther if there would be too many.
ROUTE_STEP = 0.25
MOST_ROUTE_POINTS = 200_000
# Wind and hovering leave a photo less than this many metres off its route, beyond the uncertainty
# of its position.
OFF_ROUTE = 2.0
# The usual distance in metres of a photo from its route, beyond that uncertainty.
USUAL_MISS = 0.25
# The uncertainty in metres of a position that states neither one nor an RTK fix.
PLAIN_GNSS = 1.5
# The site's origin counts as at least this uncertain in metres, so that a small shift costs little.
LEAST_SHIFT_SIGMA = 0.5
# An outing that must be shifted by more standard deviations of the origin is not on the route.
LARGEST_SHIFT = 4.0
# How often the shift onto the route is refined.
SHIFT_ROUNDS = 25
# Percentiles of the route's height, at which the outing is first tried.
HEIGHT_TRIALS = (10, 50, 90)
# Only this many plans are tried for an outing, the nearest in time.
MOST_TRIED = 12
# A plan whose cost exceeds the best by less than this is not ruled out.
RIVAL_COST = 4.0
# The cost of going on to another plan within one working shift. It equals being two hours late.
CHANGE_COST = 10.0
WORKING_SHIFT = timedelta(hours=12)
# This is taken off the cost of the flight that the user named, or in whose folder the photos lie.
EXPECTED_BONUS = 6.0


@dataclass(frozen=True)
class Match:
    """An outing's photos, and a plan that they fit."""

    flight: Flight
    photos: list[Photo]
    delay: timedelta | None  # from the nearest planned sortie, either way; None without times
    cost: float
    rivals: tuple[Flight, ...] = ()  # other plans that they fit nearly as well

    @property
    def is_on_time(self) -> bool:
        """Whether the photos were taken during a planned sortie, give or take an ordinary delay."""
        return self.delay is not None and self.delay <= ON_TIME


def match_photos(
    photos: Sequence[Photo],
    flights: Sequence[Flight],
    zone: tzinfo,
    origin_uncertainty_m: float,
    expected: Flight | None = None,
) -> list[Match]:
    """Return the best plan of each outing, in the order of time.

    Outings that fit none are left out. Times without a zone are in ``zone``. Of plans that fit
    alike, the last in ``flights`` is taken.
    """
    shift_sigma = max(origin_uncertainty_m, LEAST_SHIFT_SIGMA)
    sorties = {flight.name: _sorties_of(flight) for flight in flights}
    latest_first = list(reversed(flights))
    choices = []
    for outing in _outings(photos, zone):
        middle = photo_time(outing[len(outing) // 2], zone)
        delays = {name: _delay(middle, planned) for name, planned in sorties.items()}
        nearest = sorted(latest_first, key=lambda flight: delays[flight.name] or timedelta())

        fitting = []
        for flight in nearest[:MOST_TRIED]:
            delay = delays[flight.name]
            cost = _place_cost(outing, _nearest_day(middle, sorties[flight.name]), shift_sigma)
            cost += 2 * math.log1p(((delay or timedelta()) / USUAL_DELAY) ** 2)
            cost -= EXPECTED_BONUS if flight is expected else 0.0
            if math.isfinite(cost):
                fitting.append(Match(flight, outing, delay, cost))
        if fitting:
            choices.append(fitting)

    matches = []
    for best, fitting in zip(_cheapest_sequence(choices, zone), choices, strict=True):
        close = [
            match.flight
            for match in fitting
            if match is not best and match.cost < best.cost + RIVAL_COST
        ]
        matches.append(replace(best, rivals=tuple(close)))
    return matches


def _cheapest_sequence(choices: list[list[Match]], zone: tzinfo) -> list[Match]:
    """Return one match of each outing, so that their costs and the changes of plan cost least.

    Without a cost for a change, a late sortie would be taken for that of a plan which was made for
    a later hour and never flown. This is Viterbi's algorithm.
    """
    # For each match of the latest outing: the least cost of a sequence that ends with it, and that
    # sequence itself.
    sequences: list[tuple[float, list[Match]]] = [(0.0, [])]
    for fitting in choices:
        longer = []
        for match in fitting:
            costs = [cost + _change_cost(sequence, match, zone) for cost, sequence in sequences]
            cheapest = int(np.argmin(costs))
            longer.append((costs[cheapest] + match.cost, [*sequences[cheapest][1], match]))
        sequences = longer
    return min(sequences, key=lambda sequence: sequence[0])[1]


def _change_cost(earlier: list[Match], match: Match, zone: tzinfo) -> float:
    """Return the cost of ``match`` following the ``earlier`` ones, if it is of another plan."""
    if not earlier or earlier[-1].flight is match.flight:
        return 0.0
    last = photo_time(earlier[-1].photos[-1], zone)
    first = photo_time(match.photos[0], zone)
    return CHANGE_COST if last and first and first - last < WORKING_SHIFT else 0.0


def photo_time(photo: Photo, zone: tzinfo) -> datetime | None:
    """Return when a photo was taken, in ``zone`` if it states none, or None if unknown.

    The GNSS receiver's time comes first, since a camera's clock may be wrong.
    """
    time = photo.gnss_time or photo.time
    return time.replace(tzinfo=time.tzinfo or zone) if time else None


def _sorties_of(flight: Flight) -> list[SortieRecord]:
    """Return a flight's planned sorties, and those of its retake."""
    retake = flight.retake()
    return [*flight.required_plan.sorties, *(retake.sorties if retake else ())]


def _outings(photos: Sequence[Photo], zone: tzinfo) -> Iterator[list[Photo]]:
    """Yield the photos with a position, split at the pauses. Those without a time go together."""
    timed = []
    untimed = []
    for photo in photos:
        if photo.latitude_deg is None or photo.longitude_deg is None:
            continue
        time = photo_time(photo, zone)
        if time:
            timed.append((time, photo))
        else:
            untimed.append(photo)
    timed.sort(key=lambda pair: pair[0])
    if untimed:
        yield untimed

    outing: list[Photo] = []
    for number, (time, photo) in enumerate(timed):
        if outing and time - timed[number - 1][0] > PAUSE:
            yield outing
            outing = []
        outing.append(photo)
    if outing:
        yield outing


def _delay(time: datetime | None, sorties: Sequence[SortieRecord]) -> timedelta | None:
    """Return how long before or after the nearest sortie a time lies; zero during one."""
    if time is None:
        return None
    return min(
        max(sortie.take_off - time, time - sortie.landing, timedelta()) for sortie in sorties
    )


def _nearest_day(time: datetime | None, sorties: Sequence[SortieRecord]) -> Sequence[SortieRecord]:
    """Return the sorties of a long plan that may have been flown then, or all if none was due."""
    if time is None:
        return sorties
    near = [sortie for sortie in sorties if abs(sortie.take_off - time) < timedelta(days=1)]
    return near or sorties


def _place_cost(
    outing: Sequence[Photo], sorties: Sequence[SortieRecord], shift_sigma: float
) -> float:
    """Return the cost of the photos' places on these routes, or infinity if they are not on them.

    The outing is shifted onto the routes by iterating closest points. Its height is free, since
    cameras record heights above the ellipsoid, sea level or home.
    """
    site = Site(*sorties[0].route[0])
    samples = outing[:: len(outing) // MOST_SAMPLES + 1]
    places, has_heights = _places(samples, site)
    points = _route_points(sorties, site)
    if not has_heights:
        points[:, 2] = 0.0
    tree = KDTree(points)
    sigma = float(np.median([_position_sigma(photo) for photo in samples]))
    reach = OFF_ROUTE + 3 * sigma

    costs = [math.inf]
    for height in np.unique(np.percentile(points[:, 2], HEIGHT_TRIALS)):
        shift = np.array([0.0, 0.0, height - np.median(places[:, 2])])
        for _ in range(SHIFT_ROUNDS):
            _, nearest = tree.query(places + shift)
            shift += (points[nearest] - places - shift).clip(-reach, reach).mean(0)
        distances, _ = tree.query(places + shift)
        level_shift = float(length(shift[:2]))
        if np.median(distances) < reach and level_shift < LARGEST_SHIFT * shift_sigma + reach:
            typical_distance = rms(np.minimum(distances, reach))
            distance_cost = (typical_distance / math.hypot(USUAL_MISS, sigma)) ** 2
            costs.append(distance_cost + (level_shift / shift_sigma) ** 2)
    return min(costs)


def _places(photos: Sequence[Photo], site: Site) -> tuple[Array, bool]:
    """Return the photos' places (photo, 3), and whether all have a height of the same kind."""
    geodetic = field_values(photos, "latitude_deg", "longitude_deg", "height_m")
    heights = geodetic[:, 2].copy()
    if np.isnan(heights).any():
        heights = field_values(photos, "relative_height_m")[:, 0]
    has_heights = bool(np.isfinite(heights).all())
    geodetic[:, 2] = site.height
    places = site.from_geodetic(geodetic)
    places[:, 2] = heights if has_heights else 0.0
    return places, has_heights


def _position_sigma(photo: Photo) -> float:
    """Return the uncertainty of a photo's position in metres. An RTK fix counts as exact."""
    if photo.position_uncertainty_m:
        return photo.position_uncertainty_m
    return 0.0 if photo.rtk == "fixed" else PLAIN_GNSS


def _route_points(sorties: Sequence[SortieRecord], site: Site) -> Array:
    """Return points (point, 3) all along the routes."""
    routes = [site.from_geodetic(np.array(sortie.route)) for sortie in sorties]
    legs = [leg for route in routes for leg in pairwise(route)]
    lengths = [math.dist(start, end) for start, end in legs]
    step = max(ROUTE_STEP, sum(lengths) / MOST_ROUTE_POINTS)
    counts = [math.ceil(metres / step) + 1 for metres in lengths]
    return np.vstack([np.linspace(*leg, count) for leg, count in zip(legs, counts, strict=True)])
