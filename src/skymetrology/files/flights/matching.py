"""Which plan each photo was taken by, from when and where it was taken.

Photos are split into outings at the pauses between them, and each outing is held against each plan.
Its cost is twice the negative logarithm of a likelihood, with three terms: how far the photos lie
from the route, how far the whole outing had to be shifted for that, and how late or early it was.
Crews are often late, and sometimes by days, so the time's term has a Cauchy distribution's long
tails.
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
from skymetrology.files.photos.metadata import Photo, own_values
from skymetrology.numeric import Array, length, rms
from skymetrology.plant.site import Site

PAUSE = timedelta(minutes=4)  # between photos; it takes longer to land and take off again
USUAL_DELAY = timedelta(minutes=10)
MOST_SAMPLES = 200  # photos of one outing that are held against a route
ROUTE_STEP = 0.25  # metres between the points that stand for a route
MOST_ROUTE_POINTS = 200_000  # the points of a plant's long routes lie further apart
OFF_ROUTE = 2.0  # metres; wind and hovering leave less, beyond the positions' own uncertainty
USUAL_MISS = 0.25  # metres
PLAIN_GNSS = 1.5  # metres, for positions that state neither an uncertainty nor an RTK fix
LEAST_SHIFT_SIGMA = 0.5  # metres
LARGEST_SHIFT = 4.0  # standard deviations of the site's origin
SHIFT_ROUNDS = 25
# Percentiles of the route's height, at which the outing is first tried.
HEIGHT_TRIALS = (10, 50, 90)
MOST_TRIED = 12  # plans, the nearest in time
RIVAL_COST = 4.0  # a plan that costs less than this more than the best is not ruled out
CHANGE_COST = 10.0  # of going on to another plan within one shift; as much as being two hours late
SAME_SHIFT = timedelta(hours=12)
EXPECTED_BONUS = 6.0  # for the flight that the user named, or in whose folder the photos lie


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
        delays = {name: _delay(middle, own) for name, own in sorties.items()}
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
            one.flight for one in fitting if one is not best and one.cost < best.cost + RIVAL_COST
        ]
        matches.append(replace(best, rivals=tuple(close)))
    return matches


def _cheapest_sequence(choices: list[list[Match]], zone: tzinfo) -> list[Match]:
    """Return one match of each outing, so that their costs and the changes of plan cost least.

    Without a cost for a change, a late sortie would be taken for that of a plan which was made for
    a later hour and never flown. This is Viterbi's algorithm.
    """
    ways: list[tuple[float, list[Match]]] = [(0.0, [])]
    for fitting in choices:
        longer = []
        for match in fitting:
            costs = [cost + _change_cost(way, match, zone) for cost, way in ways]
            cheapest = int(np.argmin(costs))
            longer.append((costs[cheapest] + match.cost, [*ways[cheapest][1], match]))
        ways = longer
    return min(ways, key=lambda way: way[0])[1]


def _change_cost(earlier: list[Match], match: Match, zone: tzinfo) -> float:
    if not earlier or earlier[-1].flight is match.flight:
        return 0.0
    last, first = photo_time(earlier[-1].photos[-1], zone), photo_time(match.photos[0], zone)
    return CHANGE_COST if last and first and first - last < SAME_SHIFT else 0.0


def photo_time(photo: Photo, zone: tzinfo) -> datetime | None:
    """Return the receiver's time if the photo has it, since a camera's clock may be wrong."""
    time = photo.gnss_time or photo.time
    return time.replace(tzinfo=time.tzinfo or zone) if time else None


def _sorties_of(flight: Flight) -> list[SortieRecord]:
    retake = flight.retake()
    return [*flight.required_plan.sorties, *(retake.sorties if retake else ())]


def _outings(photos: Sequence[Photo], zone: tzinfo) -> Iterator[list[Photo]]:
    """Yield the photos with a position, split at the pauses. Those without a time go together."""
    placed = [
        one for one in photos if one.latitude_deg is not None and one.longitude_deg is not None
    ]
    timed = [(time, photo) for photo in placed if (time := photo_time(photo, zone))]
    timed.sort(key=lambda pair: pair[0])
    if untimed := [photo for photo in placed if not photo_time(photo, zone)]:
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
    if time is None:
        return None
    return min(max(one.take_off - time, time - one.landing, timedelta()) for one in sorties)


def _nearest_day(time: datetime | None, sorties: Sequence[SortieRecord]) -> Sequence[SortieRecord]:
    """Return the sorties of a long plan that may have been flown then, or all if none was due."""
    if time is None:
        return sorties
    near = [one for one in sorties if abs(one.take_off - time) < timedelta(days=1)]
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
            nearest = tree.query(places + shift)[1]
            shift += (points[nearest] - places - shift).clip(-reach, reach).mean(0)
        misses = tree.query(places + shift)[0]
        level_shift = float(length(shift[:2]))
        if np.median(misses) < reach and level_shift < LARGEST_SHIFT * shift_sigma + reach:
            miss = rms(np.minimum(misses, reach))
            costs.append(
                (miss / math.hypot(USUAL_MISS, sigma)) ** 2 + (level_shift / shift_sigma) ** 2
            )
    return min(costs)


def _places(photos: Sequence[Photo], site: Site) -> tuple[Array, bool]:
    """Return the photos' places (photo, 3), and whether all have a height of the same kind."""
    geodetic = own_values(photos, "latitude_deg", "longitude_deg", "height_m")
    heights = geodetic[:, 2].copy()
    if np.isnan(heights).any():
        heights = own_values(photos, "relative_height_m")[:, 0]
    has_heights = bool(np.isfinite(heights).all())
    geodetic[:, 2] = site.height
    places = site.from_geodetic(geodetic)
    places[:, 2] = heights if has_heights else 0.0
    return places, has_heights


def _position_sigma(photo: Photo) -> float:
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
