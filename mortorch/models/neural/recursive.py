"""Networks that predict one year from a window, and further years by recursion."""

from typing import Any

import torch
from torch import Tensor

from mortorch.data import MortalityData
from mortorch.errors import check_choice, check_count
from mortorch.models.neural.batch import Batch, Layout
from mortorch.models.neural.network import SCALINGS, Examples, Network, scaled, scaling_of
from mortorch.models.neural.windows import (
    cut_windows,
    filled_log_rates,
    last_ends,
    share_out_of_range,
    target_cells,
    window_ends,
)


class RecursiveNetwork(Network):
    """By default `forward` maps scaled log rates [member, example, age, window] to the next year's."""

    def __init__(self, window: int, scaling: str) -> None:
        super().__init__()
        check_count("model.window", window)
        check_choice("model.scaling", scaling, SCALINGS)
        self.window, self.scaling = window, scaling

    @property
    def history(self) -> int:
        return self.window

    def encode(self, windows: Tensor, data: MortalityData, population: Tensor, end: Tensor) -> tuple[Tensor, ...]:
        """The inputs for windows [..., window, age, year] of the given populations and last years."""
        return (scaled(windows, self.facts["scaling"]),)

    def inputs_from(self, batch: Batch, layout: Layout) -> tuple[Tensor, ...]:
        return (scaled(batch.log_rates, self.facts["scaling"]),)

    def study(self, data: MortalityData) -> dict[str, Any]:
        data.grid.require_single_years(type(self).__name__)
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
        windows = cut_windows(filled_log_rates(data), (population, end), self.window)
        windows = windows.expand(self.size, *windows.shape)
        years = []
        for step in range(steps):
            year = self(*self.encode(windows, data, population, end + step)).view(windows.shape[:3])
            years.append(year)
            fed = year if own_forecasts else year.mean(0).expand_as(year)
            # A member that runs away on its own forecasts must not overflow.
            windows = torch.cat([windows[..., 1:], fed[..., None].clamp(-20, 2)], -1)
        return torch.stack(years, -1)

    def out_of_range(self, data: MortalityData) -> Tensor:
        return share_out_of_range(data, self.window, self.facts["range"])
