"""The anchored network: it forecasts changes from each age's recent level, for all horizons at once."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError, check_between, check_count
from mortorch.models.neural import anchored_inputs as inputs
from mortorch.models.neural.layers import Dropout, Generators, Linear
from mortorch.models.neural.network import Examples, Network, Recipe
from mortorch.models.neural.windows import last_ends, target_cells, window_ends
from mortorch.randomness import stream

_DILATIONS = (1, 2, 4, 8)
_LEAST_YEARS = 5


class Anchored(Network):
    """Convolutions along age give each age the coefficients of

        log m[x, T + h] = smooth level[x] + a + b (1 - exp(-h / 3)) + c (1 - exp(-h / 12)) - improvement h
                          + a fading share of the rough part of the level + a cohort effect from age x - h,

    where the long-run improvement is positive and smooth in age, and evens out further beyond
    `horizon`. A second head gives the variance of the trend, u + v h + w h^2, apart from the
    Poisson noise of the deaths.

    Training takes the jump-off years from `since` on, with `horizon` years of targets, each once as
    it is and once disturbed. `dropout` hides inputs, so that it cannot learn populations by heart.
    `spread` scales the trend's standard deviation.
    """

    recipe = Recipe(
        members=12, max_epochs=8, batch_size=32, learning_rate=4e-3, schedule="one_cycle", weight_decay=0.05,
        loss="robust_poisson", chunk=2, bootstrap=False,
    )  # fmt: skip
    knows_its_noise = True

    def __init__(
        self, channels: int = 24, horizon: int = 20, since: int = 1955, dropout: float = 0.4, spread: float = 1.0
    ) -> None:
        super().__init__()
        for name, value in (("channels", channels), ("horizon", horizon), ("since", since)):
            check_count(f"model.{name}", value)
        if dropout != 0:
            check_between("model.dropout", dropout, 0, 1)
        check_between("model.spread", spread, 0, float("inf"))
        self.channels, self.horizon, self.since, self.dropout, self.spread = (
            channels,
            horizon,
            since,
            dropout,
            spread,
        )

    @property
    def history(self) -> int:
        return inputs.WINDOW

    @property
    def least_history(self) -> int:
        return _LEAST_YEARS

    def study(self, data: MortalityData) -> dict[str, Any]:
        data.grid.require_single_years("Anchored")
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
        width = self.channels
        layers = {
            "first": nn.Sequential(Dropout(self.dropout), Linear(generators, inputs.CHANNELS, width)),
            "blocks": nn.ModuleList(Linear(generators, 3 * width, width) for _ in _DILATIONS),
            "context": Linear(generators, width, width),
            "head": Linear(generators, width, 8),
            "variance": nn.Sequential(Linear(generators, width + 2, 16), nn.ReLU(), Linear(generators, 16, 3)),
        }
        layers["head"].get_parameter("weight").data.mul_(0.1)
        return nn.ModuleDict(layers)

    def examples(self, data: MortalityData) -> Examples:
        self.check_ages(data)
        population, end = window_ends(data, _LEAST_YEARS)
        recent = end >= min(self._first_position(data), int(end.max()))
        population, end = population[recent], end[recent]
        windows, ages = inputs.windows_of(data, population, end), self._ages(data)
        both = (
            inputs.inputs_of(windows, ages),
            inputs.inputs_of(inputs.disturbed(windows, ages, stream("disturb")), ages),
        )
        features, levels = (torch.cat(parts) for parts in zip(*both, strict=True))
        cells = torch.where(
            levels[..., 2:] > 0, target_cells(data, (population, end), self.horizon).repeat(2, 1, 1), -1
        )
        return Examples((features, levels), cells.flatten(1), len(end))

    def forward(self, features: Tensor, levels: Tensor) -> Tensor:
        return self.outlook(features, levels, self.horizon)[0].flatten(2)

    def with_variance(self, *given: Tensor) -> tuple[Tensor, Tensor]:
        log_rate, variance = self.outlook(given[0], given[1], self.horizon)
        return log_rate.flatten(2), variance.flatten(2)

    def cell_losses(
        self, given: list[Tensor], observed: Observations, loss: Callable[[Tensor, Observations], Tensor]
    ) -> Tensor:
        """The variance head learns from the Gaussian likelihood of the errors, without moving the forecast."""
        log_rate, variance = self.with_variance(*given)
        with torch.no_grad():
            expected = observed.exposure * log_rate.exp()
            counted = (observed.exposure != 1) | (observed.deaths > 1)  # rates alone carry an exposure of 1
            squares, sampling = (log_rate - observed.log_rate) ** 2, counted / expected.clamp(min=1e-3)
            informative = sampling < 0.1
        total = variance + sampling
        misfit = (total.log() + squares / total) * informative
        return loss(log_rate, observed) + misfit - misfit.detach()

    def outlook(self, features: Tensor, levels: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """Log rates and trend variances [member, window, age, step]."""
        layers, (members, windows, ages, _) = dict(self.stack.named_children()), features.shape
        smooth, rough, present = levels[..., None].unbind(-2)

        def through(layer: nn.Module, values: Tensor) -> Tensor:
            result: Tensor = layer(values.flatten(1, 2))
            return result.view(members, windows, -1, result.shape[-1])

        hidden = through(layers["first"], features) * present
        for dilation, block in zip(_DILATIONS, layers["blocks"].children(), strict=True):
            padded = functional.pad(hidden.relu(), (0, 0, dilation, dilation))
            change = through(block, torch.cat([padded[:, :, i * dilation : i * dilation + ages] for i in range(3)], -1))
            if dilation == 2:  # what all ages say together
                change = change + through(layers["context"], padded.sum(2, True) / present.sum(2, True).clamp(min=1))
            hidden = torch.addcmul(hidden, change, present)
        head = through(layers["head"], hidden.relu()).float()

        h = torch.arange(1, steps + 1, device=head.device, dtype=head.dtype)
        position = torch.arange(ages, device=head.device, dtype=head.dtype)
        kernel = inputs.kernel_of(position, 3.0)
        even = (head[..., 2:4] * present).mT @ kernel / (present.mT @ kernel).clamp(min=1e-6)
        medium, improvement = 0.1 * even[..., 0, :], 0.02 * functional.softplus(even[..., 1, :])
        kept = torch.sigmoid(head[..., 4:6] + head.new_tensor([-1.0, 0.0])) * rough
        terms = [smooth + 0.03 * head[..., :1], 0.05 * head[..., 1:2], medium[..., None], improvement[..., None], kept]
        shapes = torch.stack(
            [h**0, 1 - torch.exp(-h / 3), 1 - torch.exp(-h / 12), -h, torch.exp(-h / 40), torch.exp(-h / 5)]
        )
        cohort = (0.02 * head[..., 6:7] + head[..., 7:8] * rough) * present
        aged = functional.pad(cohort[..., 0], (steps, 0)).unfold(-1, steps, 1)[..., :ages, :].flip(-1)
        log_rate = torch.cat(terms, -1) @ shapes + aged * torch.exp(-h / 15)

        if steps > self.horizon:
            # No target reaches this far. Lasting differences in speed would make neighbouring ages cross.
            kernel = inputs.kernel_of(position, 15.0)
            broad = (improvement * present[..., 0]) @ kernel / (present[..., 0] @ kernel).clamp(min=1e-6)
            beyond = (h - self.horizon).clamp(min=0)
            log_rate = log_rate + (improvement - broad)[..., None] * (beyond - 5 * (1 - torch.exp(-beyond / 5)))

        clues = torch.cat([hidden.relu(), improvement[..., None] * 50, medium[..., None] * 10], -1).detach()
        sizes = (through(layers["variance"], clues).float() / 2).clamp(-6, 4).exp()
        return log_rate, sizes @ torch.stack([3e-4 * h**0, 1e-4 * h, 4e-5 * h**2])

    def project(self, data: MortalityData, steps: int, own_forecasts: bool) -> Tensor:
        return self._from_last_year(data, steps)[0]

    def project_variance(self, data: MortalityData, steps: int) -> Tensor:
        return self._from_last_year(data, steps)[1] * self.spread**2

    def out_of_range(self, data: MortalityData) -> Tensor:
        """Only changes matter to this network, so a level counts as foreign from half or twice the range on."""
        levels = self._last_inputs(data).levels
        first = self.facts["ages"].index(data.ages[0])
        low, high = self.facts["range"].to(levels)[:, first : first + len(data.ages)]
        return ((levels[..., 0] < low - 0.7) | (levels[..., 0] > high + 0.7)).float().mean(1)

    def _from_last_year(self, data: MortalityData, steps: int) -> tuple[Tensor, Tensor]:
        features, levels = (own.expand(self.size, *own.shape) for own in self._last_inputs(data))
        return self.outlook(features, levels, steps)

    def _last_inputs(self, data: MortalityData) -> inputs.Inputs:
        self.check_ages(data)
        return inputs.inputs_of(inputs.windows_of(data, *last_ends(data, _LEAST_YEARS)), self._ages(data))

    def _first_position(self, data: MortalityData) -> int:
        return self.since - data.years[0] if data.years[0] < self.since < data.years[-1] - _LEAST_YEARS else 0

    @staticmethod
    def _ages(data: MortalityData) -> Tensor:
        return torch.tensor(data.ages, dtype=torch.float32, device=data.mask.device)
