"""Rolling windows of log rates, the input of the networks that read history."""

import torch
from torch import Tensor

from mortorch.data import MortalityData
from mortorch.errors import MortorchError, listing


def filled_log_rates(data: MortalityData) -> Tensor:
    """Log rates in which a masked cell repeats the nearest younger observed age, or else an older.

    Only inputs are filled; a masked cell is never a target.
    """
    ages = torch.arange(len(data.ages), device=data.mask.device)[:, None]
    younger = torch.where(data.mask, ages, -1).cummax(1).values
    youngest = data.mask.int().argmax(1, keepdim=True)
    return data.log_rates.gather(1, torch.where(younger < 0, youngest, younger)).float()


def window_ends(data: MortalityData, length: int) -> tuple[Tensor, Tensor]:
    """Population and last year's position of every window that has data, and a year to predict."""
    observed = data.mask.any(1)
    if observed.shape[1] > length:
        population, start = observed.unfold(1, length + 1, 1).all(2).nonzero().T
        if len(start):
            return population, start + length - 1
    raise MortorchError(
        f"no population has the {length + 1} years in a row that a window of {length} needs; "
        "use more years or a shorter model.window"
    )


def lacking_history(data: MortalityData, length: int) -> list[str]:
    """The populations whose last `length` years are not all there."""
    return [
        name
        for name, years, end in zip(data.populations, data.mask.any(1), data.last_observed.tolist(), strict=True)
        if end + 1 < length or not years[end + 1 - length : end + 1].all()
    ]


def last_ends(data: MortalityData, length: int) -> tuple[Tensor, Tensor]:
    """Like `window_ends`, for the window that ends in each population's last year."""
    if lacking := lacking_history(data, length):
        raise MortorchError(f"a forecast needs the last {length} years without a gap, which {listing(lacking)} lack")
    return torch.arange(len(data.populations), device=data.mask.device), data.last_observed


def cut_windows(values: Tensor, ends: tuple[Tensor, Tensor], length: int) -> Tensor:
    """[population, age, year] to [window, age, length]."""
    return values.unfold(2, length, 1)[ends[0], :, ends[1] - length + 1]


def target_cells(data: MortalityData, ends: tuple[Tensor, Tensor], steps: int = 1) -> Tensor:
    """Flat grid positions [window, age, step] of the years after each window; -1 past the data."""
    _, ages, years = data.grid.shape
    device = ends[0].device
    year = ends[1][:, None, None] + torch.arange(1, steps + 1, device=device)
    cells = (ends[0][:, None, None] * ages + torch.arange(ages, device=device)[:, None]) * years + year
    return torch.where(year < years, cells, -1)
