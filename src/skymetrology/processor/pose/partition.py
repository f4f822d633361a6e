"""Cutting a field into tiles, each small enough for one dense adjustment.

The time to solve a block grows with the cube of its photos and objects. With both capped, a plant
costs the same for each of its mirrors, however large it is.

An *object* is one heliostat or trough module. A *block* is a tile's objects and photos, as they are
adjusted together.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skymetrology.numeric import Array, by_label

# A tile with more photos than this is cut, unless each of its objects needs about all of them.
BLOCK_PHOTOS = 130
# A tile with more objects than this is always cut.
BLOCK_OBJECTS = 130
# A cut that leaves more than this share of a tile's photos in one half only doubles the work.
USEFUL_CUT = 0.85
# The shares of its objects at which a tile may be cut. Of equally good cuts, the earlier is taken.
CUTS = (0.5, 0.42, 0.58, 0.33, 0.67)

_CUT_DIRECTIONS = (1, 0), (0, 1), (1, 1), (1, -1)  # east, north and the two diagonals


@dataclass(frozen=True)
class Tile:
    """Objects that are evaluated together, and every photo that shows any of them.

    All three arrays hold indices in rising order.
    """

    photos: Array
    objects: Array
    with_neighbours: Array  # the objects, and as many others in those photos as there is room for


def photos_by_object(objects_by_photo: Iterable[Collection[int]]) -> dict[int, set[int]]:
    """Return the numbers of the photos that show each object, with the objects in rising order."""
    photos_of = defaultdict(set)
    for photo, objects in enumerate(objects_by_photo):
        for index in objects:
            photos_of[index].add(photo)
    return dict(sorted(photos_of.items()))


def incidence(objects_by_photo: Sequence[Collection[int]], object_count: int) -> sparse.csr_array:
    """Return a sparse matrix (object, photo) that holds 1 where the photo shows the object."""
    counts = [len(shown) for shown in objects_by_photo]
    sighted = (index for shown in objects_by_photo for index in shown)
    objects = np.fromiter(sighted, int, sum(counts))
    photos = np.repeat(np.arange(len(counts)), counts)
    ones = np.ones(len(objects), np.int32)
    return sparse.csr_array((ones, (objects, photos)), shape=(object_count, len(counts)))


def partition(objects_by_photo: Sequence[Collection[int]], places: Array) -> Iterator[Tile]:
    """Yield tiles such that each object that any photo shows belongs to exactly one.

    ``places`` (object, 2) are metres east and north. Parts of the field that no photos link are
    never in the same tile. A photo may be in several.
    """
    shown = incidence(objects_by_photo, len(places))
    by_photo = shown.T.tocsr()
    # The graph's nodes are the objects and then the photos.
    graph = sparse.block_array([[None, shown], [by_photo, None]])
    _, components = connected_components(graph, directed=False)
    seen = np.flatnonzero(np.diff(shown.indptr))  # the objects whose rows hold any photo
    for members in by_label(components[seen]):
        for objects in _small_parts(shown, places, seen[members]):
            photos = _photos_of(shown, objects)
            yield Tile(photos, objects, _with_neighbours(objects, by_photo[photos].indices))


def _photos_of(shown: sparse.csr_array, objects: Array) -> Array:
    """Return the photos that show any of these objects. ``shown`` is from `incidence`."""
    return np.unique(shown[objects].indices).astype(int)


def _small_parts(shown: sparse.csr_array, places: Array, objects: Array) -> Iterator[Array]:
    """Cut the objects in two where the halves share the fewest photos, until each part is small."""
    photo_count = len(_photos_of(shown, objects))
    has_too_many_objects = len(objects) > BLOCK_OBJECTS
    if len(objects) == 1 or (photo_count <= BLOCK_PHOTOS and not has_too_many_objects):
        yield objects
        return
    cuts = list(_cuts(places, objects))
    photo_counts = np.empty((len(cuts), 2), int)
    for number, halves in enumerate(cuts):
        photo_counts[number] = [len(_photos_of(shown, half)) for half in halves]
    is_useful = has_too_many_objects | (photo_counts.max(axis=1) <= USEFUL_CUT * photo_count)
    if not is_useful.any():
        yield objects
        return
    best = np.where(is_useful, photo_counts.sum(axis=1), np.inf).argmin()
    for half in cuts[best]:
        yield from _small_parts(shown, places, half)


def _cuts(places: Array, objects: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the ways to cut the objects in two along a straight line."""
    for share in CUTS:
        count = int(np.clip(round(share * len(objects)), 1, len(objects) - 1))
        for direction in _CUT_DIRECTIONS:
            ordered = objects[np.argsort(places[objects] @ direction, kind="stable")]
            yield np.sort(ordered[:count]), np.sort(ordered[count:])


def _with_neighbours(objects: Array, sightings: Array) -> Array:
    """Fill a tile up with the other objects that its photos show most often.

    They steady the poses of the photos at the tile's border. ``sightings`` names each object once
    for every photo that shows it.
    """
    others, counts = np.unique(sightings[~np.isin(sightings, objects)], return_counts=True)
    most_seen = others[np.argsort(-counts, kind="stable")]
    room = BLOCK_OBJECTS - len(objects)
    return np.union1d(objects, most_seen[:room]).astype(int)
