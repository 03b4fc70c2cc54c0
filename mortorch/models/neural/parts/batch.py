"""What a user's module is built from, and what it is called with."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from mortorch._utils.storable import Storable
from mortorch.data import MortalityData
from mortorch.data.covariates import Covariates
from mortorch.errors import MortorchError, listing
from mortorch.models.neural.parts.scaling import scaling_of
from mortorch.models.neural.parts.windows import Histories, other_sex_rows


@dataclass(frozen=True, eq=False)
class Layout(Storable):
    """The labels and statistics of the training data, from which a module takes its sizes and scaling.

    `mean`, `std`, `low` and `high` [age] describe the log rates, and `covariate_mean` and
    `covariate_std` [covariate] the covariates. `years` are the first and the last training year,
    and `year_step` is 1 unless years are grouped.
    """

    ages: tuple[int, ...]
    countries: tuple[str, ...]
    sexes: tuple[str | None, ...]
    covariates: tuple[str, ...]
    window: int
    horizon: int
    years: tuple[int, int]
    year_step: int
    mean: Tensor
    std: Tensor
    low: Tensor
    high: Tensor
    covariate_mean: Tensor
    covariate_std: Tensor

    @classmethod
    def of(cls, data: MortalityData, window: int, horizon: int, covariates: Covariates | None = None) -> Self:
        observed = data.mask.any(1)
        log_rates = Histories.of(data).log_rates.mT[observed].cpu()
        mean, std = scaling_of(log_rates, "standard")
        centre = spread = log_rates.new_zeros(0)
        if covariates:
            values = covariates.values(data.populations, data.years, observed).mT[observed.cpu()]
            centre = values.mean(0).float()
            spread = torch.where(values.amax(0) > values.amin(0), values.std(0, correction=0), 1).float()
        return cls(
            data.ages,
            tuple(dict.fromkeys(data.grid.countries)),
            tuple(dict.fromkeys(data.grid.sexes)),
            covariates.names if covariates else (),
            window,
            horizon,
            (data.years[0], data.years[-1]),
            data.grid.year_step,
            mean,
            std,
            log_rates.amin(0),
            log_rates.amax(0),
            centre,
            spread,
        )


class Batch(NamedTuple):
    """Windows of history. Every tensor is finite and has a leading example axis.

    `log_rates`, `deaths`, `exposure` and `mask` are [example, age, window], oldest year first, and
    so are those of the other sex of the same country. Where the mask is False, the counts are 0
    and the log rate is that of a neighbouring age or, if the whole year is missing, `Layout.mean`.
    `country` and `sex` are positions in the layout; a label that it lacks is one past the last.
    """

    log_rates: Tensor
    deaths: Tensor
    exposure: Tensor
    mask: Tensor
    other_log_rates: Tensor
    other_deaths: Tensor
    other_exposure: Tensor
    other_mask: Tensor
    ages: Tensor  # [example, age]
    years: Tensor  # [example, window]
    future_years: Tensor  # [example, horizon]
    country: Tensor  # [example]
    sex: Tensor  # [example]
    covariates: Tensor  # [example, covariate, window]
    future_covariates: Tensor  # [example, covariate, horizon]
    has_exposure: Tensor  # [example]; if False, `deaths` holds rates and `exposure` is 1


def cut_batch(
    data: MortalityData, layout: Layout, population: Tensor, end: Tensor, covariates: Covariates | None = None
) -> Batch:
    """The windows of the rows `population` [example] that end at the year positions `end` [example].

    Covariates of years after a population's data are not read: the last value is carried on.
    """
    positions = year_positions(layout, end)
    needed = torch.zeros_like(data.mask[:, 0])
    needed[population[:, None], positions.clamp(0, len(data.years) - 1)] = True
    series = covariate_series(data, layout, covariates, needed & data.mask.any(1))
    return assemble_batch(data, layout, Histories.of(data), series, population, end)


def year_positions(layout: Layout, end: Tensor) -> Tensor:
    """The positions [example, window + horizon] of the years that an example reads and predicts."""
    return end[:, None] + torch.arange(1 - layout.window, layout.horizon + 1, device=end.device)


def covariate_series(data: MortalityData, layout: Layout, covariates: Covariates | None, needed: Tensor) -> Tensor:
    """Covariates [population, covariate, year] from the data's first year on.

    Only the years that `needed` [population, year] marks are read. Others repeat the last of those
    before them, or else the first.
    """
    names = covariates.names if covariates else ()
    if names != layout.covariates:
        raise MortorchError(f"the module takes the covariates [{listing(layout.covariates)}], not [{listing(names)}]")
    positions = torch.arange(needed.shape[1], device=needed.device)
    if covariates is None:
        return torch.zeros(len(needed), 0, len(positions), device=needed.device)
    years = data.grid.extended(len(positions) - len(data.years)).years
    values = covariates.values(data.populations, years, needed).float().to(needed.device)
    source = torch.where(needed, positions, needed.int().argmax(1, keepdim=True)).cummax(1).values
    return values.gather(2, source[:, None].expand_as(values))


def assemble_batch(
    data: MortalityData, layout: Layout, histories: Histories, covariates: Tensor, population: Tensor, end: Tensor
) -> Batch:
    """`cut_batch` for histories and covariates that may reach beyond the data, which gives the labels.

    If the histories have a leading member axis, so has every tensor of the batch.
    """
    if data.ages != layout.ages:
        raise MortorchError(f"the module takes the ages {listing(layout.ages)}, not {listing(data.ages)}")
    positions, window, count = year_positions(layout, end), layout.window, len(end)
    this_sex, other = (
        histories.windows(rows, positions[:, :window], layout.mean)
        for rows in (population, other_sex_rows(data)[population])
    )
    years = data.years[0] + data.grid.year_step * positions
    values = covariates.mT[population[:, None], positions.clamp(0, covariates.shape[-1] - 1)].mT
    country, sex = (
        end.new_tensor([known.index(label) if label in known else len(known) for label in labels])[population]
        for labels, known in ((data.grid.countries, layout.countries), (data.grid.sexes, layout.sexes))
    )
    shared = (
        end.new_tensor(data.ages).repeat(count, 1),
        years[:, :window],
        years[:, window:],
        country,
        sex,
        values[..., :window],
        values[..., window:],
        torch.full_like(end, data.has_exposure, dtype=torch.bool),
    )
    members = histories.mask.shape[:-3]
    return Batch(*this_sex, *other, *(part.contiguous().expand(*members, *part.shape) for part in shared))
