"""The Lee-Carter variant of Booth, Maindonald and Smith (2002)."""

from dataclasses import replace
from typing import Annotated

import torch
from torch import Tensor

from mortorch._utils.arguments import (
    AtLeast,
    Natural,
    checked,
)
from mortorch.data import MortalityData
from mortorch.dynamics.random_walk import RandomWalk
from mortorch.models.declaration import DataNeeds, Declaration
from mortorch.procedures.baselines.demographic.components import Components, completed, masked_mean
from mortorch.procedures.baselines.demographic.fitted import FittedComponents
from mortorch.procedures.baselines.demographic.model import FEWEST_PERIODS, ComponentModel, individual_part
from mortorch.training.options import Options

_MOST_STEPS = 30
_TOLERANCE = 1e-5  # of the last Newton step, which leaves an error of about its square
_LONGEST_STEP = 1.0  # of a log rate
_TINY = 1e-12


@checked("model")
class BMS(ComponentModel):
    """The Lee-Carter variant of Booth, Maindonald and Smith (2002), fitted to the years in which the index is linear.

    After the SVD, each year's index is refitted by Poisson deviance. Each population starts in the year
    that minimises the mean deviance with a straight index, divided by that with the free index.

    Args:
        min_years: The fewest years that remain, unless the data has fewer.
        first_year: The earliest year in which a fit may start; None allows any.
    """

    def __init__(
        self, min_years: Annotated[int, AtLeast(FEWEST_PERIODS)] = 20, first_year: Natural | None = None
    ) -> None:
        super().__init__(first_year)
        self.min_years = min_years

    def declaration(self) -> Declaration:
        return replace(super().declaration(), data=DataNeeds(exposure=True))

    def fit(self, data: MortalityData, options: Options) -> FittedComponents:
        data = self.usable(data, options)
        log_rates = completed(data.log_rates, data.mask)
        ratios = self._deviance_ratios(data, log_rates)
        least, starts = ratios.min(1)
        chosen = torch.arange(len(data.years), device=starts.device) >= starts[:, None]
        data = data.masked(~chosen[:, None])
        components = _poisson_fit(log_rates, data.deaths * data.mask, data.exposure)
        periods = zip(data.populations, starts.tolist(), data.last_years, least.tolist(), strict=True)
        findings = {
            "fitting_period": [
                {"population": name, "first_year": data.years[start], "last_year": end, "deviance_ratio": ratio}
                for name, start, end, ratio in periods
            ],
            "deviance_ratios": [
                {"population": name, "first_year": year, "deviance_ratio": ratio}
                for name, by_first_year in zip(data.populations, ratios.tolist(), strict=True)
                for year, ratio in zip(data.years, by_first_year, strict=True)
                if ratio < torch.inf
            ],
        }
        part = individual_part(data, components, options.dynamics or RandomWalk())
        return self.predictor(data, options, part, findings=findings)

    def _deviance_ratios(self, data: MortalityData, log_rates: Tensor) -> Tensor:
        """[population, first year]; infinite where a fit may not start."""
        seen, deaths = data.mask.any(1), data.deaths * data.mask
        remaining = seen.flip(1).cumsum(1).flip(1)
        fewest = max(FEWEST_PERIODS, -(-self.min_years // data.grid.year_step))
        allowed = seen & (remaining >= remaining[:, :1].clamp(max=fewest))
        ratios = torch.full_like(log_rates[:, 0], torch.inf)
        for start, rows in enumerate(allowed.T):
            if rows.any():
                ratios[rows, start] = _deviance_ratio(
                    *(values[rows, :, start:] for values in (log_rates, deaths, data.exposure))
                )
        return ratios


def _poisson_fit(log_rates: Tensor, deaths: Tensor, exposure: Tensor) -> Components:
    """The SVD, and then Newton's method on each year's index. A year without any death keeps its index."""
    fit = Components.of(log_rates, (exposure > 0).any(1), 1)
    loading, has_deaths = fit.loadings.mT, deaths.sum(1, keepdim=True) > 0
    longest, target = _LONGEST_STEP / loading.abs().amax(2, keepdim=True).clamp(min=_TINY), loading @ deaths
    for _ in range(_MOST_STEPS):
        expected = fit.fitted.exp_().mul_(exposure)
        step = has_deaths * (target - loading @ expected) / (loading.square() @ expected).clamp(min=_TINY)
        fit = replace(fit, scores=fit.scores + step.clamp(-longest, longest))
        if step.abs().max() < _TOLERANCE:
            break
    return fit


def _deviance_ratio(log_rates: Tensor, deaths: Tensor, exposure: Tensor) -> Tensor:
    """[population], for data whose first year is observed. The line has the index's mean and its drift."""
    free = _poisson_fit(log_rates, deaths, exposure)
    index, seen = free.scores[:, 0], free.seen
    time = torch.arange(seen.shape[1], device=seen.device)
    last = (seen * time).amax(1, keepdim=True)
    line = (index.gather(1, last) - index[:, :1]) / last * time
    straight = replace(free, scores=(line + masked_mean(index - line, seen)[:, None])[:, None])
    saturated = (torch.xlogy(deaths, deaths / exposure.clamp(min=_TINY)) - deaths).sum((1, 2))

    def deviance(fitted: Tensor) -> Tensor:
        return (saturated + (exposure * fitted.exp() - deaths * fitted).sum((1, 2))).clamp(min=_TINY)

    ages = log_rates.shape[1]  # the degrees of freedom are (years - 2) times ages, and times ages - 1
    return deviance(straight.fitted) / deviance(free.fitted) * max(ages - 1, 1) / ages
