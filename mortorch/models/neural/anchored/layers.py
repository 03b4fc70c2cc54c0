"""The layers of the anchored network: convolutions along age, and heads for the curve and its variance."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from mortorch.models.neural.anchored.curve import HEAD_OUTPUTS, Coefficients
from mortorch.models.neural.anchored.inputs import CHANNELS
from mortorch.models.neural.parts.device_and_precision import full_precision
from mortorch.models.neural.parts.layers import Dropout, Generators, Linear

_DILATIONS = (1, 2, 4, 8)
_TAPS = 3  # a convolution reads an age and one neighbour on each side
_DILATION_WITH_CONTEXT = 2  # this block also hears what all ages say together
_FIRST_HEAD_SCALE = 0.1  # a new member forecasts little more than a plain improvement from the anchor

# The trend's variance is u + v h + w h^2. The head gives the logs of factors on these usual u, v and w.
_USUAL_VARIANCES = (3e-4, 1e-4, 4e-5)
_LOG_FACTOR_UNIT, _LOG_FACTOR_RANGE = 0.5, (-6, 4)
_VARIANCE_WIDTH = 16
_TREND_CLUES = 2  # the improvement and the medium-term change, brought to a size of about 1
_IMPROVEMENT_GAIN, _MEDIUM_GAIN = 50, 10


class AnchoredLayers(nn.Module):
    """Every tensor is [member, window, age, channel]."""

    def __init__(self, generators: Generators, width: int, dropout: float) -> None:
        super().__init__()
        self.first = nn.Sequential(Dropout(dropout), Linear(generators, CHANNELS, width))
        self.blocks = nn.ModuleList(Linear(generators, _TAPS * width, width) for _ in _DILATIONS)
        self.context = Linear(generators, width, width)
        self.head = Linear(generators, width, HEAD_OUTPUTS)
        self.head.weight.data.mul_(_FIRST_HEAD_SCALE)
        self.variance = nn.Sequential(
            Linear(generators, width + _TREND_CLUES, _VARIANCE_WIDTH),
            nn.ReLU(),
            Linear(generators, _VARIANCE_WIDTH, len(_USUAL_VARIANCES)),
        )

    def forward(self, features: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """The last hidden values and the head's outputs. Ages that are not `present` stay silent."""
        ages = features.shape[2]
        hidden = _at_each_age(self.first, features) * present
        for dilation, block in zip(_DILATIONS, self.blocks, strict=True):
            padded = functional.pad(hidden.relu(), (0, 0, dilation, dilation))
            taps = [padded[:, :, tap * dilation : tap * dilation + ages] for tap in range(_TAPS)]
            change = _at_each_age(block, torch.cat(taps, -1))
            if dilation == _DILATION_WITH_CONTEXT:
                mean_of_ages = padded.sum(2, True) / present.sum(2, True).clamp(min=1)
                change = change + _at_each_age(self.context, mean_of_ages)
            hidden = torch.addcmul(hidden, change, present)
        hidden = hidden.relu()
        return hidden, _at_each_age(self.head, hidden).float()

    def trend_variance(self, hidden: Tensor, coefficients: Coefficients, ahead: Tensor) -> Tensor:
        """The variance [member, window, age, step] in the years `ahead`. Its gradient does not reach the forecast."""
        trends = coefficients.improvement * _IMPROVEMENT_GAIN, coefficients.medium * _MEDIUM_GAIN
        clues = torch.cat([hidden, *trends], -1).detach()
        factors = (_at_each_age(self.variance, clues).float() * _LOG_FACTOR_UNIT).clamp(*_LOG_FACTOR_RANGE).exp()
        with full_precision(factors.device):
            return factors @ torch.stack([usual * ahead**power for power, usual in enumerate(_USUAL_VARIANCES)])


def _at_each_age(layer: nn.Module, values: Tensor) -> Tensor:
    result: Tensor = layer(values.flatten(1, 2))
    return result.view(*values.shape[:3], -1)
