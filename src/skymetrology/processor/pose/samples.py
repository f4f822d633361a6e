"""The table of outline samples: points of the mirrors' borders, and where photos show them.

An *object* is a heliostat or a trough module, whose mirror consists of *facets*. Where two facets
lie so close that the picture shows one thin line between them, that is a *gap*. Any other border is
an *edge*.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from skymetrology.numeric import Array, Rows

# The column types in the store and in memory, by numpy's letter for floats, integers and flags.
_SAVED_AS = {"f": "f4", "i": "i4", "b": "?"}
_USED_AS = {"f": "f8", "i": "i8", "b": "?"}


@dataclass(frozen=True)
class OutlineSamples(Rows):
    """Measured points of outlines, one in each row.

    A photo tells how far a straight border has moved sideways, but not how far along itself. So a
    sample says only that its point appears somewhere on the line that runs through its pixel, at
    right angles to its normal. "Outward" is across the border, away from the facet.
    """

    photos: Array  # (sample,): the photo's number in the adjustment
    objects: Array  # (sample,): the object's number in the adjustment
    points: Array  # (sample, 3): metres, in the object's frame
    pixels: Array  # (sample, 2): where the photo shows the border, as x and y
    normals: Array  # (sample, 2): unit vectors in the photo that point outward
    sigmas: Array  # (sample,): pixels, along the normal
    bias_factors: Array  # (sample,): see `EdgeScale.bias_factor`; 1 in a sharp picture
    is_edge: Array  # (sample,): true on an edge, and false in the middle of a gap
    # (sample,): the number of the object's straight line that it lies on. Lines along the object's
    # y have even numbers, and lines along its x odd ones.
    line: Array
    facet: Array  # (sample,): the facet that it borders
    across: Array  # (sample,): metres outward from the object's middle
    gain: Array  # (sample,): pixels along the normal for each metre that the point moves outward
    rise: Array  # (sample,): pixels along the normal for each metre along the object's z

    @property
    def direction(self) -> Array:
        """For each sample, 0 if its line runs along the object's y, and 1 if it runs along x.

        This is also the number of the object's axis along which the sample measures.
        """
        return self.line % 2

    def renumbered(self, photo: int, objects: Array) -> Self:
        """Return the samples as those of this photo, with each object n called ``objects[n]``."""
        return replace(self, photos=np.full(len(self), photo), objects=objects[self.objects])

    def __getstate__(self) -> dict[str, Array]:
        """Save the columns in 32 bits, which halves them and still holds a pixel's thousandth."""
        columns = {column.name: getattr(self, column.name) for column in fields(self)}
        return _converted(columns, _SAVED_AS)

    def __setstate__(self, saved: dict[str, Array]) -> None:
        vars(self).update(_converted(saved, _USED_AS))


def _converted(columns: dict[str, Array], types: dict[str, str]) -> dict[str, Array]:
    return {name: values.astype(types[values.dtype.kind]) for name, values in columns.items()}
