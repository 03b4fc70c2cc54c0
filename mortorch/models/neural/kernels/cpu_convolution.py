"""CPU kernels for convolution + relu + 2x2 pooling, forward and backward.

Images are [member, tile, channel, row, column, lane]: a tile holds one example per vector
lane. A core takes one member at a time, tile by tile, so its work stays in cache and a member's
sums do not depend on the other members. A "quad" is the 2x2 block of convolution outputs behind one
pooled value. The forward pass leaves one bit per output: whether the gradient flows through it.
In the last tile, which may hold strips of examples, only the first `last_rows` pooled rows are computed.
The inner loops prefetch a little of the next tile and the next filter, so that memory works during the arithmetic.
"""

from functools import cache
from typing import Any

import numpy as np
from numba import njit, prange

from mortorch._utils.compilation import compiled
from mortorch.models.neural.kernels.lanes import (
    LANES,
    add,
    exceeds,
    keep,
    load,
    maximum,
    multiply,
    multiply_add,
    prefetch,
    splat,
    store,
)
from mortorch.models.neural.kernels.tiling import interleave as interleave

_inline = njit(forceinline=True)  # by LLVM, which takes a fraction of the time that Numba would


@_inline
def _load_quad(array: Any, at: int, width: int) -> Any:
    return load(array, at), load(array, at + 1), load(array, at + width), load(array, at + width + 1)


@_inline
def _add_scaled(sums: Any, weight: Any, quad: Any) -> Any:
    return (
        multiply_add(weight, quad[0], sums[0]),
        multiply_add(weight, quad[1], sums[1]),
        multiply_add(weight, quad[2], sums[2]),
        multiply_add(weight, quad[3], sums[3]),
    )


@_inline
def _pool(quad: Any, pooled: Any, flows: Any, at: int, by_maximum: bool, learns: bool) -> None:
    zero = splat(0.0)
    a, b = maximum(zero, quad[0]), maximum(zero, quad[1])
    c, d = maximum(zero, quad[2]), maximum(zero, quad[3])
    if by_maximum:
        top = maximum(a, b)
        most = maximum(top, c)
        store(pooled, at, maximum(most, d))
        if learns:
            # Ties go to the first position, as in torch.
            second, third, fourth = exceeds(b, a), exceeds(c, top), exceeds(d, most)
            flows[np.uintp(4 * at)] = exceeds(a, zero) & ~(second | third | fourth)
            flows[np.uintp(4 * at + 1)] = second & ~(third | fourth)
            flows[np.uintp(4 * at + 2)] = third & ~fourth
            flows[np.uintp(4 * at + 3)] = fourth
    else:
        store(pooled, at, multiply(add(add(a, b), add(c, d)), splat(0.25)))
        if learns:
            flows[np.uintp(4 * at)] = exceeds(a, zero)
            flows[np.uintp(4 * at + 1)] = exceeds(b, zero)
            flows[np.uintp(4 * at + 2)] = exceeds(c, zero)
            flows[np.uintp(4 * at + 3)] = exceeds(d, zero)


@_inline
def _unpool(upstream: Any, flows: Any, at: int, share: Any) -> Any:
    """A quad's gradients before the relu."""
    gradient = multiply(load(upstream, at), share)
    return (
        keep(gradient, flows[np.uintp(4 * at)]),
        keep(gradient, flows[np.uintp(4 * at + 1)]),
        keep(gradient, flows[np.uintp(4 * at + 2)]),
        keep(gradient, flows[np.uintp(4 * at + 3)]),
    )


@_inline
def _add_quad(total: Any, quad: Any) -> Any:
    return add(total, add(add(quad[0], quad[1]), add(quad[2], quad[3])))


@_inline
def _add_products(sums: Any, image: Any, at: int, left: Any, right: Any, size: int) -> Any:
    """Adds two neighbouring gradients, times the inputs under them, to one filter row's sums."""
    x0, x1, x2 = load(image, at), load(image, at + 1), load(image, at + 2)
    first = multiply_add(right, x1, multiply_add(left, x0, sums[0]))
    second = multiply_add(right, x2, multiply_add(left, x1, sums[1]))
    if size == 2:
        return first, second, sums[2]
    return first, second, multiply_add(right, load(image, at + 3), multiply_add(left, x2, sums[2]))


@_inline
def _spread(sums: Any, weights: Any, left: Any, right: Any) -> Any:
    """Adds two neighbouring gradients, through one filter row, to the four inputs under them."""
    return (
        multiply_add(weights[0], left, sums[0]),
        multiply_add(weights[0], right, multiply_add(weights[1], left, sums[1])),
        multiply_add(weights[1], right, multiply_add(weights[2], left, sums[2])),
        multiply_add(weights[2], right, sums[3]),
    )


@_inline
def _accumulate(array: Any, at: int, sums: Any, count: int) -> None:
    store(array, at, add(load(array, at), sums[0]))
    store(array, at + 1, add(load(array, at + 1), sums[1]))
    if count > 2:
        store(array, at + 2, add(load(array, at + 2), sums[2]))
    if count > 3:
        store(array, at + 3, add(load(array, at + 3), sums[-1]))


@_inline
def _vectors(count: int) -> Any:
    """Zeros that begin where a vector does."""
    floats = np.zeros((count + 1) * LANES, np.float32)
    return floats[(-floats.ctypes.data // 4) % LANES :]


@_inline
def _sum_lanes(vectors: Any, sums: Any) -> None:
    for at in range(len(sums)):
        total = np.float32(0)
        for lane in range(LANES):
            total += vectors[np.uintp(at * LANES + lane)]
        sums[at] = total


@cache
def forward_kernel(channels: int, height: int, width: int, filters: int, size: int, by_maximum: bool) -> Any:
    """Compiled for one shape, so that loops unroll. Arrays are [member, everything else].

    Members may share one image. Flows are left only if the block `learns`.
    """
    rows, columns = (height - size + 1) // 2, (width - size + 1) // 2

    @compiled(parallel=True, nogil=True)
    def forward(
        images: Any, weights: Any, biases: Any, outputs: Any, all_flows: Any, last_rows: int = rows, learns: bool = True
    ) -> None:
        tiles = images.shape[1] // (channels * height * width * LANES)
        for member in prange(weights.shape[0]):
            image, weight, bias = images[np.intp(member) % len(images)], weights[member], biases[member]
            pooled, flows = outputs[member], all_flows[member]
            for tile in range(tiles):
                # Two filters at a time fill the registers; an odd last one is done twice.
                for k in range(0, filters, 2):
                    other = min(k + 1, filters - 1)
                    for row in range(rows if tile < tiles - 1 else last_rows):
                        for column in range(columns):
                            one, two = splat(bias[k]), splat(bias[other])
                            quad_number = (k // 2 * rows + row) * columns + column
                            ones, twos = (one, one, one, one), (two, two, two, two)
                            for c in range(channels):
                                corner = ((tile * channels + c) * height + 2 * row) * width + 2 * column
                                ahead = (tile + 1) * channels * height * width + 2 * (quad_number * channels + c)
                                prefetch(image, ahead)
                                prefetch(image, ahead + 1)
                                for p in range(size):
                                    for q in range(size):
                                        quad = _load_quad(image, corner + p * width + q, width)
                                        tap = (c * size + p) * size + q
                                        one = splat(weight[np.uintp(k * channels * size * size + tap)])
                                        two = splat(weight[np.uintp(other * channels * size * size + tap)])
                                        ones = _add_scaled(ones, one, quad)
                                        twos = _add_scaled(twos, two, quad)
                            at = ((tile * filters + k) * rows + row) * columns + column
                            prefetch(pooled, at + 2 * rows * columns)
                            prefetch(pooled, at + 3 * rows * columns)
                            _pool(ones, pooled, flows, at, by_maximum, learns)
                            _pool(twos, pooled, flows, at + (other - k) * rows * columns, by_maximum, learns)

    return forward


@cache
def backward_kernel(
    channels: int, height: int, width: int, filters: int, size: int, by_maximum: bool, to_image: bool
) -> Any:
    """Gradients of weights and biases, and of the image if `to_image`."""
    rows, columns = (height - size + 1) // 2, (width - size + 1) // 2
    quads, plane = rows * columns, height * width
    reuses = channels > 1 or to_image  # whether a quad's gradients are read more than once, and so worth storing

    @compiled(parallel=True, nogil=True)
    def backward(
        images: Any,
        weights: Any,
        all_flows: Any,
        upstreams: Any,
        d_images: Any,
        d_weights: Any,
        d_biases: Any,
        last_rows: int = rows,
    ) -> None:
        tiles = images.shape[1] // (channels * plane * LANES)
        for member in prange(images.shape[0]):
            image, weight, flows = images[member], weights[member], all_flows[member]
            upstream, d_image = upstreams[member], d_images[member]
            d_weight, d_bias = _vectors(filters * channels * size * size), _vectors(filters)
            # Gradients before the relu, quad by quad. Only the image's gradient needs all filters.
            stride = quads if to_image else 0
            inner = _vectors(((filters - 1) * stride + quads) * 4)
            zero, share = splat(0.0), splat(1.0 if by_maximum else 0.25)
            for tile in range(tiles):
                rows_in_tile = rows if tile < tiles - 1 else last_rows
                for k in range(filters):
                    total, first = zero, (tile * filters + k) * quads
                    for i in range(rows_in_tile * columns if reuses else 0):
                        quad, to = _unpool(upstream, flows, first + i, share), 4 * (k * stride + i)
                        store(inner, to, quad[0])
                        store(inner, to + 1, quad[1])
                        store(inner, to + 2, quad[2])
                        store(inner, to + 3, quad[3])
                        total = _add_quad(total, quad)
                    for c in range(channels):
                        top = middle = bottom = (zero, zero, zero)
                        for row in range(rows_in_tile):
                            for column in range(columns):
                                ahead = min((k * channels + c) * quads + row * columns + column, channels * plane)
                                prefetch(image, (tile + 1) * channels * plane + ahead)
                                if to_image:
                                    prefetch(d_image, tile * channels * plane + ahead)
                                if c == 0:
                                    prefetch(upstream, first + quads + row * columns + column)
                                if reuses:
                                    quad = _load_quad(inner, 4 * (k * stride + row * columns + column), 2)
                                else:
                                    quad = _unpool(upstream, flows, first + row * columns + column, share)
                                    total = _add_quad(total, quad)
                                at = (tile * channels + c) * plane + 2 * (row * width + column)
                                top = _add_products(top, image, at, quad[0], quad[1], size)
                                top = _add_products(top, image, at + width, quad[2], quad[3], size)
                                middle = _add_products(middle, image, at + width, quad[0], quad[1], size)
                                middle = _add_products(middle, image, at + 2 * width, quad[2], quad[3], size)
                                if size == 3:
                                    bottom = _add_products(bottom, image, at + 2 * width, quad[0], quad[1], size)
                                    bottom = _add_products(bottom, image, at + 3 * width, quad[2], quad[3], size)
                        to = (k * channels + c) * size * size
                        _accumulate(d_weight, to, top, size)
                        _accumulate(d_weight, to + size, middle, size)
                        if size == 3:
                            _accumulate(d_weight, to + 2 * size, bottom, size)
                    store(d_bias, k, add(load(d_bias, k), total))
                if not to_image:
                    continue
                for i in range(channels * plane):
                    store(d_image, tile * channels * plane + i, zero)
                for row in range(rows_in_tile):
                    for column in range(columns):
                        for c in range(channels):
                            for p in range(size):
                                upper = lower = (zero, zero, zero, zero)
                                for k in range(filters):
                                    quad = _load_quad(inner, 4 * (k * quads + row * columns + column), 2)
                                    tap = ((k * channels + c) * size + p) * size
                                    last = splat(weight[np.uintp(tap + 2)]) if size == 3 else zero
                                    taps = splat(weight[np.uintp(tap)]), splat(weight[np.uintp(tap + 1)]), last
                                    upper = _spread(upper, taps, quad[0], quad[1])
                                    lower = _spread(lower, taps, quad[2], quad[3])
                                at = (tile * channels + c) * plane + (2 * row + p) * width + 2 * column
                                _accumulate(d_image, at, upper, size + 1)
                                _accumulate(d_image, at + width, lower, size + 1)
            _sum_lanes(d_weight, d_weights[member])
            _sum_lanes(d_bias, d_biases[member])

    return backward
