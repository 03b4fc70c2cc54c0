"""Closes the oldest ages with Kannisto's law, logit m = a + b x, and chooses when a run's tables do so."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from mortorch._utils import limits
from mortorch._utils.arguments import check_argument, checked
from mortorch.data import Grid, MortalityData
from mortorch.data.grid import Range, check_range
from mortorch.errors import MortorchError, warn
from mortorch.forecast import Forecast, Transform

Rates = TypeVar("Rates", bound=Forecast | MortalityData)
OPEN_AGE = 110  # also the default of `close_old_ages`, spelled out there since the API check compares signatures
_SCORING_STEPS, _SETTLED = 25, 1e-10
_HIGHEST_FITTED_AGE = 95
_FITTED_SPAN = 15
_LEAST_LAST_AGE = 84  # from lower ages, the law would decide most of a life expectancy


def closing_positions(grid: Grid, fit_ages: Range) -> list[int]:
    """Of the age groups to which the law would be fitted; none if they are too few for it. An open one never counts."""
    low, high = check_range("the ages of the closing", fit_ages)
    groups = enumerate(zip(grid.ages, grid.age_widths, strict=True))
    used = [position for position, (age, width) in groups if low <= age <= high and width]
    return used if len(used) >= 2 else []


@checked()
def close_old_ages(source: Rates, fit_ages: Range = (80, 95), open_age: int = 110) -> Rates:
    """Fits Kannisto's law to each year's rates, and lets it give all higher ages up to an open one.

    Observed deaths are fitted by Poisson likelihood, and come back as rates. A forecast, and each of
    its paths, is fitted by least squares on the logit scale.

    Args:
        source: A forecast, or observed data.
        fit_ages: The first and the last age to which the law is fitted.
        open_age: The first age of the open group.
    """
    check_argument("source", source, Forecast | MortalityData)
    grid = source.grid
    if not (used := closing_positions(grid, fit_ages)):
        raise MortorchError(
            f"closing needs two or more ages within {fit_ages[0]}-{fit_ages[1]}, unlike {source}; "
            "extend data.ages, or fit the law to other ages (valuation.close_ages, fit_ages)"
        )
    span, start = slice(used[0], used[-1] + 1), grid.ages[used[-1]] + (grid.age_widths[used[-1]] or 1)
    if not start <= open_age <= limits.AGE:
        raise MortorchError(f"the open age must lie between {start} and {limits.AGE}, not {open_age}")
    closed = replace(grid, ages=(*grid.ages[: span.stop], *range(start, open_age + 1)), last_age=None)
    like = source.rate if isinstance(source, Forecast) else cast(MortalityData, source).deaths
    design, beyond = (
        like.new_tensor([[1, age - start] for age in ages]) for ages in (grid.mid_ages[span], closed.ages[span.stop :])
    )
    if isinstance(source, MortalityData):
        return cast(Rates, _closed_observations(source, closed, span, design, beyond))
    return cast(Rates, _closed_forecast(cast(Forecast, source), closed, span, design, beyond))


def rates_by_age(log_rate: Tensor, ages: slice, dtype: torch.dtype) -> Tensor:
    """From log rates [path, population, age] to the rates [age, path, population] at these positions."""
    return log_rate[..., ages].movedim(-1, 0).to(dtype, memory_format=torch.contiguous_format, copy=True).exp_()


def _logits(rates: Tensor) -> Tensor:
    return rates.clamp(1e-6, 0.95).logit()


@dataclass(frozen=True, eq=False)
class ClosedSampler:
    """The paths of `source`, closed by the law that is fitted at the positions `span`.

    `extension` [higher age, fitted age] leads from the logits of the fitted ages to those of the law.
    """

    source: Forecast
    span: slice
    extension: Tensor

    def __call__(self, paths: int, seed: int) -> Iterator[Tensor]:
        assert self.source.sampler is not None
        return map(self.closed_logs, self.source.sampler(paths, seed))

    def closed_logs(self, log_rate: Tensor) -> Tensor:
        """All closed log rates [..., age], from those of the source."""
        logits = _logits(log_rate[..., self.span].exp())
        return torch.cat([log_rate[..., : self.span.stop], logsigmoid(logits @ self.extension.T)], -1)

    def closed_rates(self, log_rate: Tensor, ages: slice, dtype: torch.dtype) -> Tensor:
        """As `rates_by_age` on `closed_logs`, but the law is fitted only if these ages need it, and gives only them."""
        kept = self.span.stop
        if ages.stop <= kept:
            return rates_by_age(log_rate, ages, dtype)
        first = min(ages.start, self.span.start)
        rates = rates_by_age(log_rate, slice(first, kept), dtype)
        extension = self.extension[max(ages.start - kept, 0) : ages.stop - kept].to(dtype)
        by_law = torch.tensordot(extension, _logits(rates[self.span.start - first :]), 1).sigmoid_()
        return torch.cat([rates[ages.start - first :], by_law]) if ages.start < kept else by_law


def _closed_forecast(source: Forecast, closed: Grid, span: slice, design: Tensor, beyond: Tensor) -> Forecast:
    sampler = ClosedSampler(source, span, beyond @ torch.linalg.pinv(design))
    rate = sampler.closed_logs(source.rate.log().mT).mT.exp()
    fit_ages, last = (closed.ages[span.start], closed.ages[span.stop - 1]), closed.ages[span.stop] - 1
    for steering in source.transforms:
        if steering.kind == "steered" and steering.ages and steering.ages[1] > last:
            warn(
                f"the forecast is steered by age up to {steering.ages[1]}, but the closing replaces all ages above "
                f"{last}; close it first (actuarial.close_old_ages), and steer it then"
            )
    return source.derived(Transform("closed", _law_in_words(fit_ages[0], last), fit_ages), rate, sampler, closed)


def _law_in_words(first: int, last: int) -> str:
    law = f"Kannisto's logistic law, fitted to each year's rates at ages {first} to {last}"
    return f"Death rates above age {last} follow {law}."


def _closed_observations(
    data: MortalityData, closed: Grid, span: slice, design: Tensor, beyond: Tensor
) -> MortalityData:
    old = data.select(ages=(data.ages[span][0], data.ages[span][-1]))
    deaths, exposure = ((values * old.mask).mT.contiguous() for values in (old.deaths, old.exposure))
    known = (deaths > 0).sum(-1) >= 2
    ridge = 1e-12 * torch.eye(2, dtype=design.dtype, device=design.device)
    observed, outer = old.rates.mT.contiguous(), (design[:, :, None] * design[:, None]).flatten(1)
    working, weight = _logits(old.log_rates.mT.exp()), deaths
    law = deaths.new_zeros(*known.shape, 2)
    for _ in range(_SCORING_STEPS):  # Fisher scoring
        gram, before = (weight @ outer).unflatten(-1, (2, 2)) + ridge, law
        law = torch.linalg.solve(gram, (weight * working) @ design)
        if ((law - before).abs() * known[..., None]).max() < _SETTLED:
            break
        logit = (law @ design.T).clamp(-12, 6)
        rate = logit.sigmoid()
        weight = exposure * rate * (1 - rate) ** 2 * known[..., None]
        working = logit + (observed - rate) / (rate * (1 - rate))
    rates = torch.cat([data.rates[:, : span.stop], (law @ beyond.T).sigmoid().mT], 1)
    mask = torch.cat([data.mask[:, : span.stop], known[:, None].expand(-1, len(beyond), -1)], 1)
    return MortalityData(closed, rates, torch.ones_like(rates), mask, has_exposure=False)


@dataclass(frozen=True)
class OldAges:
    """`fit_ages` are those to which Kannisto's law is fitted, or None if the rates are used as they are.

    `last_age` is the highest age of the closed rates, or the first one of their open group.
    """

    fit_ages: tuple[int, int] | None
    last_age: int
    note: str
    forecast_is_closed: bool = False

    @classmethod
    def of(cls, grid: Grid, close: bool = True) -> Self:
        """An open group up to 95+ is kept. The law gives the ages above 95, which are thin, and absent ones."""
        top = min(grid.last_age or grid.ages[-1], _HIGHEST_FITTED_AGE)
        usable = [age for age in grid.ages if top - _FITTED_SPAN <= age <= top]
        keeps_open_group = grid.last_age is None and grid.ages[-1] <= _HIGHEST_FITTED_AGE
        if close and top >= _LEAST_LAST_AGE and len(usable) >= 2 and not keeps_open_group:
            last = usable[-1] + (grid.age_widths[grid.ages.index(usable[-1])] or 1) - 1
            return cls((usable[0], usable[-1]), OPEN_AGE, _law_in_words(usable[0], last))
        if grid.last_age is None:
            note = f"The death rate of the open age group {grid.age_labels[-1]} holds for the rest of life."
            return cls(None, grid.ages[-1], note)
        note = (
            f"The ages end at {grid.last_age}, so these are not whole life expectancies, "
            f"but the years lived before age {grid.last_age + 1}."
        )
        return cls(None, grid.last_age, note)

    @classmethod
    def of_forecast(cls, forecast: Forecast, close: bool = True) -> Self:
        """A forecast that was closed and then steered keeps its closing, since another would undo the steering."""
        steps = [step for step in forecast.transforms if step.kind in ("closed", "steered")]
        closings = [step for step in steps if step.kind == "closed"]
        if closings and steps[-1].kind == "steered" and forecast.grid.last_age is None:
            note = f"{closings[-1].description} The basis applies to these ages too."
            return cls(closings[-1].ages, forecast.ages[-1], note, True)
        return cls.of(forecast.grid, close)

    def closed(self, source: Rates) -> Rates:
        if self.fit_ages is None or (self.forecast_is_closed and isinstance(source, Forecast)):
            return source
        return close_old_ages(source, self.fit_ages, self.last_age)
