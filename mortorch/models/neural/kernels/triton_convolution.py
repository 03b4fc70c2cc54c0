# mypy: disable-error-code="no-untyped-def"
# Triton reads annotations as its own types, and has none for a pointer or a block.
"""GPU kernels for convolution + relu + 2x2 pooling, forward and backward.

Images are [member, example, channel, row, column]. A "quad" is the 2x2 block of convolution outputs
behind one pooled value, and a "tap" is one weight of a filter. The outputs themselves never reach memory:
the forward pass leaves a byte per quad, whose four bits say where the gradient flows.

A program works for one member, and nothing is added atomically, so results repeat exactly.
Offsets of members and examples have 64 bits; those inside an example have 32.
"""

import triton
import triton.language as tl


@triton.jit
def _member_and_part(parts):
    """Both share the grid's first axis, as the other axes end at 65,535."""
    return (tl.program_id(0) // parts).to(tl.int64), tl.program_id(0) % parts


@triton.jit
def _place(index, ROWS: tl.constexpr, COLUMNS: tl.constexpr):
    """The example, row and column of a member's running index."""
    return (index // (ROWS * COLUMNS)).to(tl.int64), index // COLUMNS % ROWS, index % COLUMNS


@triton.jit
def _larger(left, right):
    """Keeps NaN, so that a diverged member is noticed."""
    return tl.maximum(left, right, propagate_nan=tl.PropagateNan.ALL)


@triton.jit
def _through(gradient, flow, corner):
    return tl.where((flow.to(tl.int32) >> corner) & 1 != 0, gradient, 0.0)


@triton.jit
def forward(
    images,
    weights,
    biases,
    pooled,
    flows,
    member_stride,
    example_stride,
    examples,
    parts,
    CHANNEL_STRIDE: tl.constexpr,
    ROW_STRIDE: tl.constexpr,
    COLUMN_STRIDE: tl.constexpr,
    CHANNELS: tl.constexpr,
    FILTERS: tl.constexpr,
    SIZE: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    BY_MAXIMUM: tl.constexpr,
    KEEPS_FLOWS: tl.constexpr,
    FILTER_BLOCK: tl.constexpr,
    QUAD_BLOCK: tl.constexpr,
):
    """A program gives a block [filter, quad] of pooled values."""
    member, part = _member_and_part(parts)
    example, row, column = _place(part * QUAD_BLOCK + tl.arange(0, QUAD_BLOCK), ROWS, COLUMNS)
    filter_ = tl.program_id(1) * FILTER_BLOCK + tl.arange(0, FILTER_BLOCK)
    is_quad, is_filter = example < examples, filter_ < FILTERS
    corner = images + member * member_stride + example * example_stride
    corner += 2 * (row * ROW_STRIDE + column * COLUMN_STRIDE)
    first_tap = weights + (member * FILTERS + filter_) * (CHANNELS * SIZE * SIZE)

    bias = tl.load(biases + member * FILTERS + filter_, is_filter, 0.0)
    a = tl.broadcast_to(bias[:, None], (FILTER_BLOCK, QUAD_BLOCK))
    b, c, d = a, a, a
    for channel in range(CHANNELS):
        for p in tl.static_range(SIZE):
            for q in tl.static_range(SIZE):
                weight = tl.load(first_tap + (channel * SIZE + p) * SIZE + q, is_filter, 0.0)[:, None]
                at = corner + (channel * CHANNEL_STRIDE + p * ROW_STRIDE + q * COLUMN_STRIDE)
                a += weight * tl.load(at, is_quad, 0.0)[None, :]
                b += weight * tl.load(at + COLUMN_STRIDE, is_quad, 0.0)[None, :]
                c += weight * tl.load(at + ROW_STRIDE, is_quad, 0.0)[None, :]
                d += weight * tl.load(at + (ROW_STRIDE + COLUMN_STRIDE), is_quad, 0.0)[None, :]

    a, b, c, d = _larger(a, 0.0), _larger(b, 0.0), _larger(c, 0.0), _larger(d, 0.0)
    if BY_MAXIMUM:
        value = _larger(_larger(a, b), _larger(c, d))
        # Ties go to the first position, as in torch.
        winner = tl.where(a == value, 1, tl.where(b == value, 2, tl.where(c == value, 4, 8)))
        flow = tl.where(value > 0, winner, 0)
    else:
        value = ((a + b) + (c + d)) * 0.25
        flow = tl.where(a > 0, 1, 0) | tl.where(b > 0, 2, 0) | tl.where(c > 0, 4, 0) | tl.where(d > 0, 8, 0)
    first_filter = (member * examples + example) * (FILTERS * ROWS * COLUMNS) + row * COLUMNS + column
    to, inside = first_filter[None, :] + filter_[:, None] * (ROWS * COLUMNS), is_filter[:, None] & is_quad[None, :]
    tl.store(pooled + to, value, inside)
    if KEEPS_FLOWS:
        tl.store(flows + to, flow.to(tl.uint8), inside)


@triton.jit
def backward_to_filters(
    images,
    upstream,
    flows,
    partial_sums,
    member_stride,
    example_stride,
    examples,
    parts,
    CHANNEL_STRIDE: tl.constexpr,
    ROW_STRIDE: tl.constexpr,
    COLUMN_STRIDE: tl.constexpr,
    CHANNELS: tl.constexpr,
    FILTERS: tl.constexpr,
    SIZE: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    BY_MAXIMUM: tl.constexpr,
    FILTER_BLOCK: tl.constexpr,
    TAP_BLOCK: tl.constexpr,
    QUAD_BLOCK: tl.constexpr,
    BLOCKS_PER_PART: tl.constexpr,
):
    """A program sums a block [filter, tap] of gradients over one part of a member's quads.

    `partial_sums` is [member, part, filter, tap]. The bias is a last tap, whose input is 1.
    """
    TAPS: tl.constexpr = CHANNELS * SIZE * SIZE
    member, part = _member_and_part(parts)
    filter_ = tl.program_id(1) * FILTER_BLOCK + tl.arange(0, FILTER_BLOCK)
    tap = tl.program_id(2) * TAP_BLOCK + tl.arange(0, TAP_BLOCK)
    under_tap = tap // (SIZE * SIZE) * CHANNEL_STRIDE + tap // SIZE % SIZE * ROW_STRIDE + tap % SIZE * COLUMN_STRIDE

    sums = tl.zeros((FILTER_BLOCK, TAP_BLOCK), tl.float32)
    for block in range(BLOCKS_PER_PART):
        first = (part * BLOCKS_PER_PART + block) * QUAD_BLOCK
        if first < examples * (ROWS * COLUMNS):
            example, row, column = _place(first + tl.arange(0, QUAD_BLOCK), ROWS, COLUMNS)
            is_quad = example < examples
            first_filter = (member * examples + example) * (FILTERS * ROWS * COLUMNS) + row * COLUMNS + column
            at = first_filter[None, :] + filter_[:, None] * (ROWS * COLUMNS)
            inside = (filter_ < FILTERS)[:, None] & is_quad[None, :]
            gradient, flow = tl.load(upstream + at, inside, 0.0), tl.load(flows + at, inside, 0)
            corner = images + member * member_stride + example * example_stride
            corner += 2 * (row * ROW_STRIDE + column * COLUMN_STRIDE)
            pixels, is_pixel = corner[:, None] + under_tap[None, :], is_quad[:, None] & (tap < TAPS)[None, :]
            for output in tl.static_range(4):
                inputs = tl.load(pixels + (output // 2 * ROW_STRIDE + output % 2 * COLUMN_STRIDE), is_pixel, 1.0)
                sums = tl.dot(_through(gradient, flow, output), inputs, sums, input_precision="ieee")

    to = ((member * parts + part) * FILTERS + filter_[:, None]) * (TAPS + 1) + tap[None, :]
    is_sum = (filter_ < FILTERS)[:, None] & (tap <= TAPS)[None, :]
    tl.store(partial_sums + to, sums if BY_MAXIMUM else sums * 0.25, is_sum)


@triton.jit
def backward_to_images(
    weights,
    upstream,
    flows,
    d_images,
    examples,
    parts,
    HEIGHT: tl.constexpr,
    WIDTH: tl.constexpr,
    CHANNELS: tl.constexpr,
    FILTERS: tl.constexpr,
    SIZE: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    BY_MAXIMUM: tl.constexpr,
    CHANNEL_BLOCK: tl.constexpr,
    PIXEL_BLOCK: tl.constexpr,
):
    """A program gathers a block [channel, pixel] of gradients from the outputs that read those pixels."""
    member, part = _member_and_part(parts)
    example, row, column = _place(part * PIXEL_BLOCK + tl.arange(0, PIXEL_BLOCK), HEIGHT, WIDTH)
    channel = tl.program_id(1) * CHANNEL_BLOCK + tl.arange(0, CHANNEL_BLOCK)
    is_pixel, is_channel = example < examples, channel < CHANNELS
    first_quad = (member * examples + example) * (FILTERS * ROWS * COLUMNS)
    first_tap = weights + (member * FILTERS * CHANNELS + channel) * (SIZE * SIZE)

    sums = tl.zeros((CHANNEL_BLOCK, PIXEL_BLOCK), tl.float32)
    for filter_ in range(FILTERS):
        for p in tl.static_range(SIZE):
            for q in tl.static_range(SIZE):
                y, x = row - p, column - q
                is_output = is_pixel & (y >= 0) & (y < 2 * ROWS) & (x >= 0) & (x < 2 * COLUMNS)
                at = first_quad + ((filter_ * ROWS + (y >> 1)) * COLUMNS + (x >> 1))
                gradient, flow = tl.load(upstream + at, is_output, 0.0), tl.load(flows + at, is_output, 0)
                weight = tl.load(first_tap + (filter_ * CHANNELS * SIZE + p) * SIZE + q, is_channel, 0.0)
                sums += weight[:, None] * _through(gradient, flow, 2 * (y & 1) + (x & 1))[None, :]

    first_channel = (member * examples + example) * (CHANNELS * HEIGHT * WIDTH) + row * WIDTH + column
    to = first_channel[None, :] + channel[:, None] * (HEIGHT * WIDTH)
    tl.store(d_images + to, sums if BY_MAXIMUM else sums * 0.25, is_channel[:, None] & is_pixel[None, :])
