"""The compiled ray tracer. It follows the rays of a square block of pixels together, one in each lane."""

import math

import numpy as np

from skymetrology.numeric import Array, compiled_inner
from skymetrology.simulator.tracer.lanes import LANES, inlined, lane_numbers, spread
from skymetrology.simulator.tracer.shading import Drone, radiance
from skymetrology.simulator.tracer.vectors import Vector, along, between, vector, zero
from skymetrology.simulator.world.light import Light
from skymetrology.simulator.world.scene import Scene

BLOCK = math.isqrt(LANES)  # pixels along each side
RAY_TABLE_STEP = 2 * BLOCK  # pixels; interpolating between its rays is off by 0.002 px at most


@inlined
def _block(
    scene: Scene, light: Light, drone: Drone, rays: Array, top: int, left: int, count: int
) -> Vector:
    """The mean radiance in each pixel of a block, from a lattice of rays that is evenly spread along both axes."""
    down = np.floor(lane_numbers() * (1 / BLOCK))
    right, share, total = lane_numbers() - BLOCK * down, 1 / count, zero()
    (j, row), (i, column) = divmod(top, RAY_TABLE_STEP), divmod(left, RAY_TABLE_STEP)
    for sample in range(count):
        turn = (sample * 7 + (left + right) * 5 + (top + down) * 3) * share
        u = (right + (column + (sample + 0.5) * share)) * (1 / RAY_TABLE_STEP)
        v = (down + (turn - np.floor(turn)) + (row + 0.5 * share)) * (1 / RAY_TABLE_STEP)
        upper = between(vector(rays[j, i]), vector(rays[j, i + 1]), u)
        lower = between(vector(rays[j + 1, i]), vector(rays[j + 1, i + 1]), u)
        x, y, time = between(upper, lower, v)
        total = along(
            total, radiance(scene, light, drone, (x, y, spread(1.0)), time), spread(share)
        )
    return total


@compiled_inner
def render(
    scene: Scene, light: Light, drone: Drone, rays: Array, counts: Array, image: Array
) -> None:
    """Fill ``image`` (row, column, colour). ``counts`` has each block's rays per pixel: a power of two, or 0.

    ``rays`` holds the camera's x/z and y/z and the row's time, for every `RAY_TABLE_STEP`-th corner of a pixel.
    """
    for top in range(0, image.shape[0], BLOCK):
        for left in range(0, image.shape[1], BLOCK):
            count = int(counts[top // BLOCK, left // BLOCK])
            if count:
                red, green, blue = _block(scene, light, drone, rays, top, left, count)
                for lane in range(LANES):
                    row, column = top + lane // BLOCK, left + lane % BLOCK
                    if row < image.shape[0] and column < image.shape[1]:
                        pixel = image[row, column]
                        pixel[0], pixel[1], pixel[2] = red[lane], green[lane], blue[lane]
