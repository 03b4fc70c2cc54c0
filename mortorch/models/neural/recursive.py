"""Networks that predict one year from a window, and further years by recursion."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from mortorch._utils.arguments import (
    Count,
    checked,
)
from mortorch.data import MortalityData
from mortorch.models.declaration import DataNeeds
from mortorch.models.neural.network import Examples, Network
from mortorch.models.neural.parts.batch import Batch, Layout
from mortorch.models.neural.parts.scaling import Scaling, scaled, scaling_of
from mortorch.models.neural.parts.windows import (
    FED_LOG_RATES,
    cut_windows,
    filled_log_rates,
    last_ends,
    share_out_of_range,
    target_cells,
    window_ends,
)

# A pass is large enough to fill a processor's vectors, and small enough for its cache.
_LEAST_COUNTRIES_PER_PASS, _MEMBER_WINDOWS_PER_PASS = 16, 3000


@checked("model")
class RecursiveNetwork(Network):
    """By default `forward` maps scaled log rates [member, example, age, window] to the next year's.

    Args:
        window: The years that it reads.
        scaling: How the inputs are scaled: to mean 0 and variance 1 ("standard"), to 0-1 ("minmax"), or not ("none").
    """

    def __init__(self, window: Count, scaling: Scaling) -> None:
        super().__init__()
        self.window, self.scaling = window, scaling

    @property
    def history(self) -> int:
        return self.window

    @property
    def countries_per_pass(self) -> int:
        return max(super().countries_per_pass, _LEAST_COUNTRIES_PER_PASS)

    def encode(self, windows: Tensor, data: MortalityData, population: Tensor, end: Tensor) -> tuple[Tensor, ...]:
        """The inputs of `forward` for some windows.

        Args:
            windows: Log rates [..., window, age, year].
            data: The data that they were cut from.
            population: The row of each window's population.
            end: The position of each window's last year.
        """
        return (scaled(windows, self.fact_on("scaling", windows.device)),)

    def inputs_from(self, batch: Batch, layout: Layout) -> tuple[Tensor, ...]:
        return (scaled(batch.log_rates, self.fact_on("scaling", batch.log_rates.device)),)

    def data_needs(self) -> DataNeeds:
        return DataNeeds(single_years=True)

    def study(self, data: MortalityData) -> dict[str, Any]:
        windows = cut_windows(filled_log_rates(data), window_ends(data, self.window), self.window)
        return {
            "ages": data.ages,
            "scaling": scaling_of(windows, self.scaling),
            "mean": windows.mean((0, 2)),
            "range": torch.stack([windows.amin((0, 2)), windows.amax((0, 2))]),
        }

    def examples(self, data: MortalityData) -> Examples:
        self.check_ages(data)
        ends = self.training_ends(data)
        windows = cut_windows(filled_log_rates(data), ends, self.window)
        inputs = self.encode(windows, data, *ends)
        return Examples(inputs, target_cells(data, ends).reshape(len(inputs[0]), -1))

    def project(self, data: MortalityData, steps: int, own_forecasts: bool) -> Tensor:
        self.check_ages(data)
        population, end = last_ends(data, self.window)
        last = cut_windows(filled_log_rates(data), (population, end), self.window)
        groups = self.groups(max(1, _MEMBER_WINDOWS_PER_PASS // len(last)))
        # With the ensemble's mean as the next year, all members read the same windows.
        windows, years = [last.expand(group.size, *last.shape) for group in groups] if own_forecasts else [last], []
        # Gradients in the data would keep every layer's output for every year, so a large forecast computes them again.
        recomputes = last.requires_grad and self.size * len(last) * steps > _MEMBER_WINDOWS_PER_PASS
        for step in range(steps):
            inputs = [self.encode(group_windows, data, population, end + step) for group_windows in windows]
            if own_forecasts:
                parts = [group(*given) for group, given in zip(groups, inputs, strict=True)]
            elif recomputes:
                parts = [checkpoint(group.for_all_members, *inputs[0], use_reentrant=False) for group in groups]
            else:
                parts = [group.for_all_members(*inputs[0]) for group in groups]
            years.append(torch.cat(parts).view(-1, *last.shape[:2]))
            fed = years[-1].split(groups[0].size) if own_forecasts else [years[-1].mean(0)]
            windows = list(map(_moved_on, windows, fed))
        return torch.stack(years, -1)

    def out_of_range(self, data: MortalityData) -> Tensor:
        return share_out_of_range(data, self.window, self.facts["range"])


def _moved_on(windows: Tensor, year: Tensor) -> Tensor:
    return torch.cat([windows[..., 1:], year[..., None].clamp(*FED_LOG_RATES)], -1)
