"""What a user's module is built from, and what it is called with."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.utils import _pytree

from mortorch._utils.storable import Storable
from mortorch.data import MortalityData
from mortorch.data.covariates import Covariates
from mortorch.errors import MortorchError, listing
from mortorch.models.neural.parts.scaling import scaling_of
from mortorch.models.neural.parts.windows import Histories, other_sex_rows


@dataclass(frozen=True, eq=False)
class Layout(Storable):
    """The labels and statistics of the training data, from which a module takes its sizes and scaling.

    Args:
        ages: The lowest age of each age group.
        countries: The countries, in the order of `Batch.country`.
        sexes: The sexes, in the order of `Batch.sex`.
        covariates: The names of the covariates.
        window: The years that the module reads.
        horizon: The years that it predicts.
        years: The first and the last training year.
        year_step: 1, unless years are grouped.
        mean: The mean log rate, [age].
        std: The standard deviation of the log rates, [age].
        low: The lowest log rate, [age].
        high: The highest log rate, [age].
        covariate_mean: The mean of each covariate, [covariate].
        covariate_std: Its standard deviation, [covariate].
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
        """The layout of some training data.

        Args:
            data: The training data.
            window: The years that the module reads.
            horizon: The years that it predicts.
            covariates: The covariates, if it reads any.
        """
        observed = data.mask.any(1)
        log_rates = Histories.of(data).log_rates.mT[observed].cpu()
        # Copies, since views of one tensor are hard to save once a module has made them its buffers.
        mean, std = map(torch.clone, scaling_of(log_rates, "standard"))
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
    """Windows of history, oldest year first. Every tensor is finite and has a leading example axis.

    Args:
        log_rates: [example, age, window]. Where the mask is False, it is that of a neighbouring age or, if the whole
            year is missing, `Layout.mean`.
        deaths: [example, age, window]; 0 where the mask is False.
        exposure: [example, age, window]; 0 where the mask is False.
        mask: Which cells have data, [example, age, window].
        other_log_rates: `log_rates` of the other sex of the same country.
        other_deaths: Its deaths.
        other_exposure: Its exposure.
        other_mask: Its mask.
        ages: [example, age].
        years: The years of the window, [example, window].
        future_years: The years to predict, [example, horizon].
        country: The position in `Layout.countries`, [example]; one past the last for a country that it lacks.
        sex: The position in `Layout.sexes`, likewise.
        covariates: [example, covariate, window].
        future_covariates: [example, covariate, horizon].
        has_exposure: [example]. If False, `deaths` holds rates and `exposure` is 1.
    """

    log_rates: Tensor
    deaths: Tensor
    exposure: Tensor
    mask: Tensor
    other_log_rates: Tensor
    other_deaths: Tensor
    other_exposure: Tensor
    other_mask: Tensor
    ages: Tensor
    years: Tensor
    future_years: Tensor
    country: Tensor
    sex: Tensor
    covariates: Tensor
    future_covariates: Tensor
    has_exposure: Tensor


# A program from `torch.export` is saved with the name of its input's class, and with an example of it.
_pytree._register_namedtuple(Batch, serialized_type_name="mortorch.Batch")
torch.serialization.add_safe_globals([Batch])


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
        for rows in (population, torch.where(population < 0, -1, other_sex_rows(data)[population]))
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
