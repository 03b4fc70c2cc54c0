"""What the predictors of both versions of `auto` share."""

import math
from dataclasses import replace
from typing import Any, ClassVar, Self

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.arguments import Natural, checked
from mortorch.data import MortalityData
from mortorch.data.history import History
from mortorch.errors import MortorchError, listing
from mortorch.procedures.auto import coherence
from mortorch.procedures.auto.pandemic_years import FIRST_YEAR
from mortorch.procedures.baselines.extrapolation import warn_of_ages_without_data
from mortorch.training.fitted import Fitted, Holdings
from mortorch.training.options import Intervals, Options
from mortorch.training.refits import Fit, NextYears, Refits
from mortorch.uncertainty.past_errors import scarcity_at

_YEARS_READ = 30
_TABLE_YEARS = 10
Reason = tuple[str, str, str]
"""A subject, the populations concerned, and what was decided."""


class AutoPredictor(Fitted):
    """Continues whatever data it is given, and by default the `recent` years of its fit."""

    recent: MortalityData | None
    coherent: bool
    pandemic: bool
    years_read: ClassVar[int] = _YEARS_READ

    @classmethod
    def fields_for(
        cls, data: MortalityData, options: Options, summary: dict[str, Any], coherent: bool, pandemic: bool
    ) -> dict[str, Any]:
        """Its arguments after a fit to this data, but for its networks.

        Args:
            data: The training data.
            options: Those of the fit.
            summary: The facts about the fit.
            coherent: As in `Auto`.
            pandemic: As in `Auto`.
        """
        return {
            "grid": data.grid,
            "options": replace(options, weights=None, validation=None).detached(),
            "summary": summary,
            "recent": recent_of(data, cls.years_read),
            "coherent": coherent,
            "pandemic": pandemic,
        }

    def _after_tuning(self, summary: dict[str, Any], data: MortalityData) -> dict[str, Any]:
        """The summary of further training, with what the weights have seen before."""
        last_year = max(self.last_training_year, data.years[-1])
        return summary | {"last_training_year": last_year} | ({"pretrained": True} if self.is_pretrained else {})

    def _learned_tensors(self) -> list[Tensor]:
        return list(self._network().state_dict(keep_vars=True).values())

    def _network(self) -> torch.nn.Module:
        raise NotImplementedError

    def _summary_after_change(self, summary: dict[str, Any]) -> dict[str, Any]:
        return summary | {"modified": True}

    def holdings(self) -> Holdings:
        periods = math.ceil(self.years_read / self.grid.year_step)
        return Holdings(self.recent, continues="data", has_module=True, periods_read=periods)

    def tracking_deaths(self, deaths: Tensor) -> Self | None:
        return None if self.recent is None else self.with_arguments(recent=replace(self.recent, deaths=deaths))

    def refits(self, years: NextYears, horizon: int, data: MortalityData | None, fit: Fit) -> Refits:
        if self.pandemic and max(self._given(data).last_years) < FIRST_YEAR:  # a simulated year holds no pandemic
            return self.with_arguments(pandemic=False).refits(years, horizon, data, fit)
        return super().refits(years, horizon, data, fit)

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | ({} if self.recent is None else self.explain())

    @torch.no_grad()
    @checked()
    def explain(self, data: MortalityData | None = None, horizon: Natural | None = None) -> dict[str, pd.DataFrame]:
        """The tables `members`, with the parts of the forecast, and `reasons`.

        Args:
            data: The data to forecast; by default that of the fit.
            horizon: The periods to show; by default those of ten years.
        """
        data = self._given(data and data.trimmed())
        history = History.of(data)
        columns = self._member_columns(data, horizon or history.periods(_TABLE_YEARS))
        leads = range(1, columns["trend"].shape[-1] + 1)
        index = pd.MultiIndex.from_product([data.populations, data.ages, leads], names=["population", "age", "lead"])
        members = pd.DataFrame({name: values.flatten().cpu().numpy() for name, values in columns.items()}, index)
        reasons = self._reasons(data) + (_reasons_of_coherence(history, data) if self.coherent else [])
        return {
            "members": members.reset_index(),
            "reasons": pd.DataFrame(reasons, columns=["subject", "populations", "decision"]),
        }

    def _member_columns(self, data: MortalityData, leads: int) -> dict[str, Tensor]:
        """The columns [population, age, lead] of the table `members`, before the coherence rules."""
        raise NotImplementedError

    def _reasons(self, data: MortalityData) -> list[Reason]:
        raise NotImplementedError

    def _given(self, data: MortalityData | None) -> MortalityData:
        if (data := data or self.recent) is None:
            raise MortorchError("these weights hold no data of their own; give them the data to forecast (data=...)")
        return data

    def _to_forecast(self, data: MortalityData | None, intervals: Intervals) -> MortalityData:
        data = self._given(data)
        if intervals.poisson:
            data.require_exposure("intervals.poisson")
        warn_of_ages_without_data(data)
        if torch.is_grad_enabled():
            self._network().requires_grad_()
        return data


def _reasons_of_coherence(history: History, data: MortalityData) -> list[Reason]:
    rule = f"rates rise with age from {coherence.RISING_FROM_AGE}, and adult male rates stay above female ones"
    exempt = coherence.women_clearly_above(history, data.last_observed).tolist()
    names = [name for name, is_exempt in zip(data.populations, exempt, strict=True) if is_exempt]
    exception = "coherence", listing(names), "the sexes may cross, since they clearly do in the data"
    return [("coherence", "all", rule), *[exception] * bool(names)]


def counting_variance(history: History, log_rate: Tensor) -> Tensor:
    """For rates without exposures, where no deaths can be counted: the noise that the rates have shown."""
    return scarcity_at(history.exposure.amax(-1, keepdim=True), log_rate.detach())


def recent_of(data: MortalityData, years: int = _YEARS_READ) -> MortalityData:
    return data.masked(data.periods_before_end * data.grid.year_step >= years).trimmed()
