"""Rolling windows of log rates, the input of the networks that read history."""

from typing import NamedTuple

import torch
from torch import Tensor

from mortorch.data import MortalityData
from mortorch.errors import MortorchError, counted, listed

_OTHER_SEX: dict[str | None, str] = {"female": "male", "male": "female"}
FED_LOG_RATES = -20, 2  # the lowest and the highest; a member that runs away on its own forecasts must not overflow


def filled_log_rates(data: MortalityData) -> Tensor:
    """Log rates in which a masked cell repeats the nearest younger observed age, or else an older.

    Only inputs are filled; a masked cell is never a target.
    """
    log_rates, ages = data.log_rates.to(torch.float32, copy=True), torch.arange(len(data.ages), device=data.mask.device)
    population, year = (data.mask.any(1) & ~data.mask.all(1)).nonzero().T
    mask = data.mask[population, :, year]
    younger = torch.where(mask, ages, -1).cummax(1).values
    source = torch.where(younger < 0, mask.int().argmax(1, keepdim=True), younger)
    log_rates[population, :, year] = log_rates[population, :, year].gather(1, source)
    return log_rates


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
        years, lack = counted(length, "year"), listed(lacking, "lacks", "lack")
        raise MortorchError(f"a forecast needs the last {years} without a gap, which {lack}")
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


def share_out_of_range(data: MortalityData, length: int, bounds: Tensor) -> Tensor:
    """The share of each population's last window that lies outside `bounds` [(low, high), age]."""
    windows = cut_windows(filled_log_rates(data), last_ends(data, length), length)
    low, high = bounds.to(windows)[..., None]
    return ((windows < low) | (windows > high)).float().mean((1, 2))


def other_sex_rows(data: MortalityData) -> Tensor:
    """For each population, the row of its country's other sex; -1 if the data lacks it."""
    labels = zip(data.grid.countries, data.grid.sexes, strict=True)
    rows = {label: row for row, label in enumerate(labels)}
    others = [rows.get((country, _OTHER_SEX.get(sex, "")), -1) for country, sex in rows]
    return torch.tensor(others, device=data.mask.device)


class Histories(NamedTuple):
    """What is known of each population, in single precision: [..., population, age, year]."""

    log_rates: Tensor
    deaths: Tensor
    exposure: Tensor
    mask: Tensor

    @classmethod
    def of(cls, data: MortalityData) -> "Histories":
        return cls(filled_log_rates(data), (data.deaths * data.mask).float(), data.exposure.float(), data.mask)

    def windows(self, population: Tensor, positions: Tensor, stand_in: Tensor) -> "Histories":
        """[..., example, age, year] for the rows `population` [example] and the years `positions` [example, year].

        The row -1 and years out of range are masked. Years without data have the log rates `stand_in` [age].
        """
        ages, years = self.mask.shape[-2:]
        rows, columns = population[:, None, None], positions[:, None]
        index = (..., rows, torch.arange(ages, device=rows.device)[:, None], columns.clamp(0, years - 1))
        mask = self.mask[index] & (rows >= 0) & (columns >= 0) & (columns < years)
        log_rates = torch.where(mask.any(-2, keepdim=True), self.log_rates[index], stand_in.to(rows.device)[:, None])
        return Histories(log_rates, self.deaths[index] * mask, self.exposure[index] * mask, mask)

    def continued(self, log_rates: Tensor, end: Tensor) -> "Histories":
        """With forecasts [..., population, age, step] after the positions `end` [population], as if observed.

        The exposure stays that of the year at `end`, and the deaths are those expected at it.
        """
        steps = log_rates.shape[-1]
        places = (end[:, None, None] + torch.arange(1, steps + 1, device=end.device)).expand_as(log_rates)
        last = end[:, None, None].expand_as(log_rates)
        exposure, mask = self.exposure.gather(-1, last), self.mask.gather(-1, last)
        log_rates = log_rates.clamp(*FED_LOG_RATES).to(exposure)
        new = log_rates, log_rates.exp() * exposure, exposure, mask
        longer = (torch.nn.functional.pad(values, (0, steps)) for values in self)
        return Histories(*(old.scatter(-1, places, part) for old, part in zip(longer, new, strict=True)))

    def continued_where(self, chosen: Tensor, log_rates: Tensor, end: int) -> "Histories":
        """`continued` after one position for the populations `chosen` [population]. The others keep what they have."""
        continued = self.continued(log_rates, torch.full_like(chosen, end, dtype=torch.long))
        length = max(self.mask.shape[-1], end + 1 + log_rates.shape[-1])
        kept = (torch.nn.functional.pad(values, (0, length - values.shape[-1])) for values in self)
        pairs = zip(continued, kept, strict=True)
        return Histories(*(torch.where(chosen[:, None, None], new[..., :length], old) for new, old in pairs))
