"""The anchored network: it forecasts changes from each age's recent level, for all horizons at once."""

from typing import Any

import torch
from torch import Generator, Tensor, nn

from mortorch._utils.arguments import (
    Count,
    Positive,
    checked,
)
from mortorch._utils.randomness import stream
from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError
from mortorch.models.declaration import DataNeeds
from mortorch.models.neural.anchored.curve import coefficients_of, evening_out, log_rates_of
from mortorch.models.neural.anchored.inputs import Inputs, inputs_of
from mortorch.models.neural.anchored.layers import AnchoredLayers
from mortorch.models.neural.anchored.windows import WINDOW, Windows, disturbed, windows_from, windows_of
from mortorch.models.neural.network import CellLoss, Examples, Network, Recipe
from mortorch.models.neural.parts.batch import Batch, Layout
from mortorch.models.neural.parts.device_and_precision import full_precision
from mortorch.models.neural.parts.layers import DropoutRate, Generators
from mortorch.models.neural.parts.windows import last_ends, target_cells, window_ends

_LEAST_YEARS = 5
_LEAST_EXPECTED_DEATHS = 1e-3
_NOISIEST_INFORMATIVE_CELL = 0.1  # a larger Poisson variance of the log rate drowns that of the trend
_FOREIGN_LOG_RATIO = 0.7  # about log 2


@checked("model")
class Anchored(Network):
    """Forecasts each age's change from its recent level, for all horizons at once.

    Convolutions along age give each age the coefficients of

        log m[x, T + h] = smooth level[x] + a + b (1 - exp(-h / 3)) + c (1 - exp(-h / 12)) - improvement h
                          + a fading share of the rough part of the level + a cohort effect from age x - h,

    where the long-run improvement is positive and smooth in age. A second head gives the variance of the
    trend, u + v h + w h^2, apart from the Poisson noise of the deaths.

    Args:
        channels: The channels of the convolutions.
        horizon: The years of targets after each jump-off year. Beyond them, the improvement evens out further over
            the ages.
        since: The first jump-off year of training. Each is taken once as it is and once disturbed.
        dropout: The share of inputs that training hides, so that it cannot learn populations by heart.
        spread: A factor on the trend's standard deviation.
    """

    recipe = Recipe(
        members=12, max_epochs=8, batch_size=32, learning_rate=4e-3, schedule="one_cycle", weight_decay=0.05,
        loss="robust_poisson", chunk=2, bootstrap=False,
    )  # fmt: skip
    knows_its_noise = True
    _fixed_labels = ()  # its layers serve any ages

    def __init__(
        self,
        channels: Count = 24,
        horizon: Count = 20,
        since: Count = 1955,
        dropout: DropoutRate = 0.4,
        spread: Positive = 1.0,
    ) -> None:
        super().__init__()
        self.channels, self.horizon, self.since = channels, horizon, since
        self.dropout, self.spread = dropout, spread

    @property
    def history(self) -> int:
        return WINDOW

    @property
    def least_history(self) -> int:
        return _LEAST_YEARS

    def data_needs(self) -> DataNeeds:
        return DataNeeds(single_years=True)

    def study(self, data: MortalityData) -> dict[str, Any]:
        pooled = data.log_rates.masked_fill(~data.mask, torch.nan)[..., self._first_position(data) :].float()
        bounds = pooled.nan_to_num(torch.inf).amin((0, 2)), pooled.nan_to_num(-torch.inf).amax((0, 2))
        return {"ages": data.ages, "range": torch.stack(bounds)}

    def check_ages(self, data: MortalityData) -> None:
        data.grid.require_single_years("Anchored")
        first, last = self.facts["ages"][0], self.facts["ages"][-1]
        if data.ages[0] < first or data.ages[-1] > last:
            raise MortorchError(
                f"this network knows ages {first}-{last}, but the data has {data.ages[0]}-{data.ages[-1]}; "
                f"select ages within them (data.ages=[{first},{last}])"
            )

    def build(self, generators: Generators) -> nn.Module:
        return AnchoredLayers(generators, self.channels, self.dropout)

    def training_ends(self, data: MortalityData) -> tuple[Tensor, Tensor]:
        population, end = window_ends(data, _LEAST_YEARS)
        recent = end >= min(self._first_position(data), int(end.max()))
        return population[recent], end[recent]

    def examples(self, data: MortalityData) -> Examples:
        self.check_ages(data)
        ends = self.training_ends(data)
        inputs = _plain_and_disturbed(windows_of(data, *ends), self._ages(data), stream("disturb"))
        cells = torch.where(inputs.present, target_cells(data, ends, self.horizon).repeat(2, 1, 1), -1)
        return Examples(tuple(inputs), cells.flatten(1), len(ends[0]))

    def inputs_from(self, batch: Batch, layout: Layout) -> Inputs:
        return inputs_of(windows_from(batch), batch.ages[0].float())

    def lesson_from(
        self, batch: Batch, targets: Observations, layout: Layout, generator: Generator
    ) -> tuple[Inputs, Observations]:
        if self.training:
            inputs = _plain_and_disturbed(windows_from(batch), batch.ages[0].float(), generator)
            targets = targets.map(lambda values: values.repeat(2, 1, 1))
        else:
            inputs = self.inputs_from(batch, layout)
        return inputs, targets._replace(weight=targets.weight * inputs.present)

    def forward(self, features: Tensor, levels: Tensor) -> Tensor:
        return self.outlook(features, levels, self.horizon)[0].flatten(2)

    def with_variance(self, *given: Tensor) -> tuple[Tensor, Tensor]:
        log_rate, variance = self.outlook(given[0], given[1], self.horizon)
        return log_rate.flatten(2), variance.flatten(2)

    def cell_losses(self, given: list[Tensor], observed: Observations, loss: CellLoss) -> Tensor:
        """The variance head learns from the Gaussian likelihood of the errors, without moving the forecast."""
        log_rate, variance = self.with_variance(*given)
        with torch.no_grad():
            expected = observed.exposure * log_rate.exp()
            counted = (observed.exposure != 1) | (observed.deaths > 1)  # rates alone carry an exposure of 1
            squares = (log_rate - observed.log_rate) ** 2
            sampling = counted / expected.clamp(min=_LEAST_EXPECTED_DEATHS)
            informative = sampling < _NOISIEST_INFORMATIVE_CELL
        total = variance + sampling
        misfit = (total.log() + squares / total) * informative
        return loss(log_rate, observed) + misfit - misfit.detach()

    def outlook(self, features: Tensor, levels: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """Log rates and trend variances [member, window, age, step]."""
        layers = self.stack
        assert isinstance(layers, AnchoredLayers)
        smooth, rough, present = levels[..., None].unbind(-2)
        hidden, head = layers(features, present)
        ahead = torch.arange(1, steps + 1, device=head.device, dtype=head.dtype)
        with full_precision(head.device):
            coefficients = coefficients_of(head, smooth, rough, present)
            log_rate = log_rates_of(coefficients, ahead)
            if steps > self.horizon:
                years_beyond = (ahead - self.horizon).clamp(min=0)
                log_rate = log_rate + evening_out(coefficients.improvement, present, years_beyond)
        return log_rate, layers.trend_variance(hidden, coefficients, ahead)

    def project(self, data: MortalityData, steps: int, own_forecasts: bool) -> Tensor:
        return self.project_with_variance(data, steps)[0]

    def project_variance(self, data: MortalityData, steps: int) -> Tensor:
        return self.project_with_variance(data, steps)[1]

    def project_with_variance(self, data: MortalityData, steps: int) -> tuple[Tensor, Tensor]:
        """What `project` and `project_variance` give, from one pass through the layers."""
        features, levels = (values.expand(self.size, *values.shape) for values in self._last_inputs(data))
        log_rate, variance = self.outlook(features, levels, steps)
        return log_rate, variance * self.spread**2

    def out_of_range(self, data: MortalityData) -> Tensor:
        """Only changes matter to this network, so a level counts as foreign from half or twice the range on."""
        smooth = self._last_inputs(data).levels[..., 0]
        first = self.facts["ages"].index(data.ages[0])
        low, high = self.facts["range"].to(smooth)[:, first : first + len(data.ages)]
        return ((smooth < low - _FOREIGN_LOG_RATIO) | (smooth > high + _FOREIGN_LOG_RATIO)).float().mean(1)

    def _last_inputs(self, data: MortalityData) -> Inputs:
        self.check_ages(data)
        return inputs_of(windows_of(data, *last_ends(data, _LEAST_YEARS)), self._ages(data))

    def _first_position(self, data: MortalityData) -> int:
        return self.since - data.years[0] if data.years[0] < self.since < data.years[-1] - _LEAST_YEARS else 0

    @staticmethod
    def _ages(data: MortalityData) -> Tensor:
        return torch.tensor(data.ages, dtype=torch.float32, device=data.mask.device)


def _plain_and_disturbed(windows: Windows, ages: Tensor, generator: Generator) -> Inputs:
    """The inputs of all windows as they are, and then of all windows disturbed."""
    both = inputs_of(windows, ages), inputs_of(disturbed(windows, ages, generator), ages)
    return Inputs(*map(torch.cat, zip(*both, strict=True)))
