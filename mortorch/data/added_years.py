"""Data with other years than were read: cut, padded, or continued by simulated or expected counts."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch.data.grid import Grid
from mortorch.data.mortality_data import MortalityData


def on_years(data: MortalityData, grid: Grid) -> MortalityData:
    """The data cut to the years of this grid, or padded to them with missing cells."""
    margins = (data.years[0] - grid.years[0]) // grid.year_step, (grid.years[-1] - data.years[-1]) // grid.year_step
    deaths, exposure, recorded = (pad(cells, margins) for cells in (data.deaths, data.exposure, data.recorded))
    return MortalityData(replace(data.grid, years=grid.years), deaths, exposure, recorded, data.has_exposure)


def with_counts(data: MortalityData, cells: Tensor, deaths: Tensor, exposure: Tensor) -> MortalityData:
    """With other counts in the marked cells. All three tensors broadcast to [population, age, year]."""
    return replace(
        data,
        deaths=torch.where(cells, deaths.to(data.deaths), data.deaths),
        exposure=torch.where(cells, exposure.to(data.exposure), data.exposure),
        recorded=torch.where(cells, exposure.to(data.exposure) > 0, data.recorded),
    )
