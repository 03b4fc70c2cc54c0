"""Moves images between [member, example, channel, pixel] and tiles [member, tile, channel, pixel, lane].

A tile holds one example per lane. The examples that are left over would waste most lanes of the last tile,
so they can be cut into strips of rows, with one strip per lane.
"""

from typing import Any

import numpy as np
from numba import prange

from mortorch._utils.compilation import compiled
from mortorch.models.neural.kernels.lanes import LANES, transpose

_WHOLE = 2**31  # a strip of more pixels than any image has


@compiled(parallel=True, nogil=True)
def interleave(
    images: Any,
    all_tiles: Any,
    examples: int,
    channels: int = 1,
    stride: int = _WHOLE,
    length: int = _WHOLE,
    backwards: bool = False,
) -> None:
    """Fills the tiles or, `backwards`, the images. Arrays are [member, everything else].

    A strip has `length` pixels, and the next begins `stride` pixels further on. Beyond the image it is zero.
    Backwards, strips are added up where they overlap, so that each direction gives the gradient of the other.
    """
    pixels, full, spare = images.shape[1] // examples, examples // LANES, examples % LANES
    plane, squares, last = pixels // channels, pixels // LANES * LANES, full * LANES * pixels
    for member in prange(images.shape[0]):
        image, tiles = images[member], all_tiles[member]
        for tile in range(full):
            first = tile * LANES * pixels
            for pixel in range(0, squares, LANES):
                if backwards:
                    transpose(tiles, first + pixel * LANES, LANES, image, first + pixel, pixels)
                else:
                    transpose(image, first + pixel, pixels, tiles, first + pixel * LANES, LANES)
            for pixel in range(squares, pixels):
                for lane in range(LANES):
                    at, to = np.uintp(first + lane * pixels + pixel), np.uintp(first + pixel * LANES + lane)
                    if backwards:
                        image[at] = tiles[to]
                    else:
                        tiles[to] = image[at]
        if backwards:
            for pixel in range(spare * pixels):
                image[np.uintp(last + pixel)] = 0
        for lane in range(LANES if spare else 0):
            example, skipped = lane % spare, lane // spare * stride
            for channel in range(channels):
                for pixel in range(min(length, plane)):
                    at = np.uintp(last + example * pixels + channel * plane + skipped + pixel)
                    to = np.uintp(last + (channel * plane + pixel) * LANES + lane)
                    inside = skipped + pixel < plane
                    if not backwards:
                        tiles[to] = image[at] if inside else np.float32(0)
                    elif inside:
                        image[at] += tiles[to]
