"""How far the year of a base table lies from the trend of the years around it."""

import math
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from mortorch.actuarial.history import matching_past
from mortorch.data import MortalityData
from mortorch.data.probabilities import dying_within
from mortorch.errors import MortorchError
from mortorch.forecast import Forecast

_SMOOTHING_AGES = 5.0  # the standard deviation of the kernel that smooths observed rates
_REACH_YEARS = 6  # on each side; a middle value of so many passes over a shock of three years
_USUAL_QUANTILE = 0.4  # below the median, since shocks raise the rates
_LEAST_GAP = 0.05  # in the log rate; most bad winters stay below it
_STANDARD_ERRORS = 3.5
_LEAST_RATIO = 0.01  # stands for ages without any death
_SD_OF_A_MEDIAN_DEVIATION = 1.4826


def age_kernel(forecast: Forecast) -> Tensor:
    """Weights [age, age] that smooth over about five ages."""
    ages = forecast.rate.new_tensor(forecast.grid.mid_ages)
    return torch.exp(-0.5 * ((ages[:, None] - ages) / _SMOOTHING_AGES) ** 2)


@dataclass(frozen=True, eq=False)
class YearsAround:
    """The past rates and then the forecast's, as [population, age, year], around the base year at `position`."""

    forecast: Forecast
    rates: Tensor
    known: Tensor
    position: int

    @classmethod
    def of(cls, year: int, forecast: Forecast, past: MortalityData | None) -> "YearsAround":
        rates, first = forecast.rate, forecast.years[0]
        known = torch.ones_like(rates, dtype=torch.bool)
        if (past := _matching(past, forecast)) is not None and past.years[0] < first:
            count = (first - past.years[0]) // forecast.grid.year_step
            margin = 0, count - len(past.years)  # cuts the years of the forecast, or adds those of a gap before it
            earlier = (past.deaths / past.exposure.where(past.mask, 1)).where(past.mask, 0).to(rates)
            rates = torch.cat([torch.nn.functional.pad(earlier, margin), rates], -1)
            known = torch.cat([torch.nn.functional.pad(past.mask.to(known), margin), known], -1)
            first = past.years[0]
        return cls(forecast, rates, known, (year - first) // forecast.grid.year_step)

    def gaps_by_age(self) -> Tensor:
        """The log rates of the base year less their trend, smoothed over the ages: [population, age]."""
        return self._gaps(self._levels(age_kernel(self.forecast) * self._years_lived()[:, None]))

    def far_gaps(self, ages: list[int], year: int, observed: MortalityData | None) -> dict[str, float]:
        """The same for the ages at these positions together, of the populations where it is large and not chance.

        Chance is that of counting the `observed` deaths or, without counts, the scatter from year to year.
        """
        weights = torch.zeros_like(self.rates[..., 0])
        weights[:, ages] = self._years_lived()[:, ages]
        levels = self._levels(weights[:, None])
        gaps, error = self._gaps(levels)[:, 0], self._counting_error(weights, year, _matching(observed, self.forecast))
        if error is None:
            bends = levels[:, 0, : -len(self.forecast.years)].diff(n=2).abs() / math.sqrt(6)
            error = _SD_OF_A_MEDIAN_DEVIATION * _median(bends).nan_to_num()
        is_far = gaps.abs() > (_STANDARD_ERRORS * error).clamp(min=_LEAST_GAP)
        names = self.forecast.populations
        return {names[row]: float(gaps[row]) for row in is_far.nonzero().flatten().tolist()}

    def _years_lived(self) -> Tensor:
        """Those of a life table [population, age], so that an age weighs by its share of the deaths."""
        rates = self.forecast.rate[..., 0].detach()
        ages = rates.new_tensor(self.forecast.grid.ages)
        widths = ages.diff(append=ages[-1:] + (ages[-1] - ages[-2] if len(ages) > 1 else 1))
        hazard = rates * widths
        return (hazard - hazard.cumsum(-1)).exp() * dying_within(hazard) / rates.clamp(min=1e-30)

    def _levels(self, weights: Tensor) -> Tensor:
        """For weights [population, band, age], each band's log rate against the forecast's first year; or NaN."""
        actual, expected = weights @ self.rates, weights @ (self.forecast.rate[..., :1] * self.known)
        return (actual / expected.where(expected > 0, 1)).clamp(min=_LEAST_RATIO).log().where(expected > 0, torch.nan)

    def _gaps(self, levels: Tensor) -> Tensor:
        """The distance from a line through the years before and from one through those after, with a common slope.

        Only what both show counts. A lasting step, such as a shock that the forecast carries on, is not recovered from.
        """
        reach = max(2, math.ceil(_REACH_YEARS / self.forecast.grid.year_step))
        padded = torch.nn.functional.pad(levels, (reach, reach), value=torch.nan)
        window = padded[..., self.position : self.position + 2 * reach + 1]
        sides = torch.stack([window[..., :reach], window[..., reach + 1 :]], -2)
        times = levels.new_tensor([range(-reach, 0), range(1, reach + 1)])
        first, second = torch.triu_indices(reach, reach, 1, device=levels.device)
        slope = _median(((sides[..., second] - sides[..., first]) / (second - first)).flatten(-2)).nan_to_num()
        usual = (sides - slope[..., None, None] * times).nanquantile(_USUAL_QUANTILE, -1)
        before, after = (window[..., reach, None] - usual).unbind(-1)
        before, after = before.where(before.isfinite(), after).nan_to_num(), after.nan_to_num()
        size = ((before + after).abs() / 2).minimum(1.5 * before.abs().minimum(after.abs()))
        return size * after.sign() * (before * after > 0)

    def _counting_error(self, weights: Tensor, year: int, observed: MortalityData | None) -> Tensor | None:
        """The standard error [population] of one year's level, at the exposures of the observed year nearest to it."""
        if observed is None or not observed.has_exposure:
            return None
        rates = self.forecast.rate[..., 0]
        distance = (
            (rates.new_tensor(observed.years) - year).abs().where(observed.mask.any(1).to(rates.device), math.inf)
        )
        exposure = (observed.exposure * observed.mask).to(rates).take_along_dim(distance.argmin(1)[:, None, None], 2)
        exposure = exposure[..., 0]
        weights = weights * (exposure > 0)
        return (weights**2 * rates / exposure.where(exposure > 0, 1)).sum(1).sqrt() / (weights * rates).sum(1)


def _matching(past: MortalityData | None, forecast: Forecast) -> MortalityData | None:
    """A base year within the forecast needs no past, so one that does not match is no mistake."""
    with suppress(MortorchError):
        return past and matching_past(past, forecast.grid)
    return None


def _median(values: Tensor) -> Tensor:
    """Along the last axis, without the NaNs."""
    return values.nanquantile(0.5, -1) if values.shape[-1] else values.new_full(values.shape[:-1], torch.nan)
