"""The compiled ray tracer, which renders a scene as a perfect lens would see it.

It follows the rays of a square block of pixels together, one in each *lane* of the processor's
vector registers. `lanes` and `vectors` give the arithmetic for that, `hits` finds what the rays
meet, and `shading` finds the light that comes back along them.
"""

import math

import numpy as np

from skymetrology.numeric import Array, compiled_inner
from skymetrology.simulator.tracer.lanes import LANES, inlined, lane_numbers, spread
from skymetrology.simulator.tracer.shading import Drone, radiance
from skymetrology.simulator.tracer.vectors import Vector, along, between, vector, zero
from skymetrology.simulator.world.light import Light
from skymetrology.simulator.world.scene import Scene

# The pixels along each side of a block.
BLOCK = math.isqrt(LANES)
# The pixels between two entries of the table of rays. Interpolation is off by 0.002 px at most.
RAY_TABLE_STEP = 2 * BLOCK
# These place a pixel's samples; see `_block_radiance`. Each is odd.
_SAMPLE_STRIDE = 7
_COLUMN_STRIDE = 5
_ROW_STRIDE = 3


@inlined
def _block_radiance(
    scene: Scene, light: Light, drone: Drone, rays: Array, top: int, left: int, count: int
) -> Vector:
    """Return the mean radiance of ``count`` rays in each pixel of the block at ``top``, ``left``.

    A pixel is cut into ``count`` columns and as many rows. Sample n lies in column n, and in the
    row (7 n + shift) mod count. The count is a power of two and 7 is odd, so every row gets exactly
    one sample too, and edges of any direction are resolved evenly. The shift changes from pixel to
    pixel, so that the pattern's errors do not line up along an edge.
    """
    # Each lane's pixel, counted from the block's corner.
    down = np.floor(lane_numbers() * (1 / BLOCK))
    right = lane_numbers() - BLOCK * down

    # The block lies within one cell of the table of rays.
    j, top_in_cell = divmod(top, RAY_TABLE_STEP)
    i, left_in_cell = divmod(left, RAY_TABLE_STEP)

    share = 1 / count
    total = zero()
    for sample in range(count):
        row = sample * _SAMPLE_STRIDE + (left + right) * _COLUMN_STRIDE + (top + down) * _ROW_STRIDE
        # The fractional part of row / count is (row mod count) / count.
        height = row * share
        in_pixel = height - np.floor(height)
        u = (right + (left_in_cell + (sample + 0.5) * share)) * (1 / RAY_TABLE_STEP)
        v = (down + in_pixel + (top_in_cell + 0.5 * share)) * (1 / RAY_TABLE_STEP)
        upper = between(vector(rays[j, i]), vector(rays[j, i + 1]), u)
        lower = between(vector(rays[j + 1, i]), vector(rays[j + 1, i + 1]), u)
        x, y, time = between(upper, lower, v)
        seen = radiance(scene, light, drone, (x, y, spread(1.0)), time)
        total = along(total, seen, spread(share))
    return total


@compiled_inner
def render(
    scene: Scene, light: Light, drone: Drone, rays: Array, counts: Array, image: Array
) -> None:
    """Write the radiance that the drone's camera sees into ``image`` (row, column, rgb).

    ``rays`` (row, column, 3) holds a ray's x/z and y/z in the camera frame, and the seconds after
    the middle row at which it is read, for every `RAY_TABLE_STEP`-th corner of a pixel. ``counts``
    (row, column) gives each block's rays per pixel, as a power of two. A block with the count 0
    keeps what the image holds.
    """
    for top in range(0, image.shape[0], BLOCK):
        for left in range(0, image.shape[1], BLOCK):
            count = int(counts[top // BLOCK, left // BLOCK])
            if not count:
                continue
            red, green, blue = _block_radiance(
                scene, light, drone, rays, top=top, left=left, count=count
            )
            for lane in range(LANES):
                row = top + lane // BLOCK
                column = left + lane % BLOCK
                if row < image.shape[0] and column < image.shape[1]:
                    pixel = image[row, column]
                    pixel[0], pixel[1], pixel[2] = red[lane], green[lane], blue[lane]
