"""The convolutions of all members as one batched matrix product, which every device does well.

A row of the output depends on `size` rows of the image. With columns and channels folded into one
axis, that dependence is a banded matrix. Its zeros cost arithmetic, but an image has few years.
"""

import torch
from torch import Tensor
from torch.nn import functional


def convolve(images: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """[member, example, channel, row, column] in and out. `weight` is [member, filter, channel, size, size]."""
    members, examples, _, height, width = images.shape
    filters, size = weight.shape[1], weight.shape[-1]
    rows, columns = height - size + 1, width - size + 1
    folded = images.movedim(2, -1).flatten(3)
    strips = folded.unfold(2, size, 1).mT.reshape(members, examples * rows, -1)
    sums = torch.baddbmm(bias.repeat(1, columns)[:, None], strips, _band(weight, width))
    return sums.view(members, examples, rows, columns, filters).movedim(-1, 2)


def _band(weight: Tensor, width: int) -> Tensor:
    """[member, filter row * image column * channel, output column * filter]."""
    slack = width - weight.shape[-1]
    shifted = functional.pad(weight, (slack, slack)).unfold(-1, width, 1).flip(-2)
    member, filter_, channel, filter_row, output_column, image_column = range(6)
    ordered = shifted.permute(member, filter_row, image_column, channel, output_column, filter_)
    return ordered.flatten(4).flatten(1, 3)
