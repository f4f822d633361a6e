"""Cutting a field into tiles, each small enough for one dense adjustment.

The time to solve a block grows with the cube of its photos and objects. With both capped, a plant costs the same for
each of its mirrors, however large it is.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skymetrology.numeric import Array, by_label

BLOCK_PHOTOS = 130  # beyond these a tile is cut, unless its objects each need about all of them
BLOCK_OBJECTS = 130  # a tile never has more
USEFUL_CUT = 0.85  # of a tile's photos; a cut that leaves more in one half only doubles the work
CUTS = (
    0.5,
    0.42,
    0.58,
    0.33,
    0.67,
)  # the shares of the objects at which a tile may be cut, the best first


@dataclass(frozen=True)
class Tile:
    """Objects that are evaluated together, and every photo that shows any of them. All numbers rise."""

    photos: Array
    objects: Array
    with_neighbours: (
        Array  # those objects, and as many others in the same photos as the block has room for
    )


def photos_by_object(objects_by_photo: Iterable[Collection[int]]) -> dict[int, set[int]]:
    photos_of = defaultdict(set)
    for photo, objects in enumerate(objects_by_photo):
        for index in objects:
            photos_of[index].add(photo)
    return dict(sorted(photos_of.items()))


def incidence(objects_by_photo: Sequence[Collection[int]], objects: int) -> sparse.csr_array:
    """Return a sparse matrix (object, photo) that holds 1 where the photo shows the object."""
    counts = [len(shown) for shown in objects_by_photo]
    rows = np.fromiter((index for shown in objects_by_photo for index in shown), int, sum(counts))
    columns = np.repeat(np.arange(len(counts)), counts)
    return sparse.csr_array(
        (np.ones(len(rows), np.int32), (rows, columns)), shape=(objects, len(counts))
    )


def partition(objects_by_photo: Sequence[Collection[int]], places: Array) -> Iterator[Tile]:
    """Yield tiles in which each object that a photo shows stands once. ``places`` (object, 2) are east and north."""
    shown = incidence(objects_by_photo, len(places))
    by_photo = shown.T.tocsr()
    graph = sparse.block_array([[None, shown], [by_photo, None]])
    groups = connected_components(graph, directed=False)[1]
    seen = np.flatnonzero(np.diff(shown.indptr))
    for members in by_label(groups[seen]):
        for objects in _halved(shown, places, seen[members]):
            photos = _photos_of(shown, objects)
            yield Tile(photos, objects, _with_neighbours(objects, by_photo[photos].indices))


def _photos_of(shown: sparse.csr_array, objects: Array) -> Array:
    return np.unique(shown[objects].indices).astype(int)


def _halved(shown: sparse.csr_array, places: Array, objects: Array) -> Iterator[Array]:
    """Cut these objects in two where the halves share the fewest photos, and so on, until each part is small."""
    photos = len(_photos_of(shown, objects))
    has_too_many_objects = len(objects) > BLOCK_OBJECTS
    if len(objects) == 1 or (photos <= BLOCK_PHOTOS and not has_too_many_objects):
        yield objects
        return
    cuts = list(_cuts(places, objects))
    counts = np.array([[len(_photos_of(shown, half)) for half in halves] for halves in cuts])
    is_useful = has_too_many_objects | (counts.max(1) <= USEFUL_CUT * photos)
    if not is_useful.any():
        yield objects
        return
    best = np.where(is_useful, counts.sum(1), np.inf).argmin()
    for half in cuts[best]:
        yield from _halved(shown, places, half)


def _cuts(places: Array, objects: Array) -> Iterator[tuple[Array, Array]]:
    """Yield ways to halve the objects across east, north and the two diagonals."""
    for share in CUTS:
        count = int(np.clip(round(share * len(objects)), 1, len(objects) - 1))
        for direction in ((1, 0), (0, 1), (1, 1), (1, -1)):
            ordered = objects[np.argsort(places[objects] @ direction, kind="stable")]
            yield np.sort(ordered[:count]), np.sort(ordered[count:])


def _with_neighbours(objects: Array, sightings: Array) -> Array:
    """Add the objects that are sighted most often. They steady the poses of the photos at the tile's border."""
    others, counts = np.unique(sightings[~np.isin(sightings, objects)], return_counts=True)
    most_seen = others[np.argsort(-counts, kind="stable")]
    return np.union1d(objects, most_seen[: BLOCK_OBJECTS - len(objects)]).astype(int)
