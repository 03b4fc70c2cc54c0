"""Parts that sum to a forecast of their whole: regions to the nation, causes to all causes, or the sexes to both."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, Self

import pandas as pd
import torch
from torch import Tensor, nn

from mortorch._utils.arguments import Key, checked
from mortorch._utils.randomness import derive_seed
from mortorch.data import MortalityData
from mortorch.errors import MortorchError, during, listing, warn
from mortorch.forecast import Forecast
from mortorch.forecast.checks import Basis
from mortorch.forecast.transforms.sums import Grouping, Groups, Sums, grouping_of, has_sums
from mortorch.models.declaration import DataNeeds, Declaration
from mortorch.training.fit import ModelOrName, fit_with
from mortorch.training.fitted import Fitted, Holdings, tracked_part
from mortorch.training.jump_off import only_populations_of
from mortorch.training.options import Intervals, Options
from mortorch.training.procedure import Procedure
from mortorch.training.refits import Fit, NextYears, Refit, Refits

_KINDS: tuple[Groups, ...] = ("causes", "regions", "sexes")
_ROUNDED_COUNTS = 0.01  # of a total's deaths or exposure, by which its published parts may miss it


def _declaration(*parts: ModelOrName) -> Declaration:
    return Declaration(
        {}, parts, data=DataNeeds(exposure=True), solver="that of its model", intervals="its reconciled paths"
    )


@checked()
class Reconciled(Procedure):
    """Fits a model to the parts and to their sums, and scales the parts so that they sum to the forecast of those.

    They do so in the centre and in every path, at the exposures of the last year; see `Forecast.reconciled`.
    A population that is the sum of the others, such as a nation beside its regions, is no part. It gets the forecast
    of the whole.

    Args:
        model: The model of the parts, or its name.
        over: "regions", "sexes", "causes", or the parts by the name of their sum. By default it is the first of causes,
            regions and sexes that the data has.
        whole: The model of the sums, or its name; by default `model`.
    """

    def __init__(
        self,
        model: ModelOrName,
        over: Annotated[Groups | None, Key("reconcile")] = None,
        whole: ModelOrName | None = None,
    ) -> None:
        self.model, self.over, self.whole = model, over, whole

    def declaration(self) -> Declaration:
        parts = {"model": self.model} | ({} if self.whole is None else {"whole": self.whole})
        return replace(_declaration(*parts.values()), tied_parts=tuple(parts))

    def fit(self, data: MortalityData, options: Options) -> Fitted:
        over = next((kind for kind in ([self.over] if self.over else _KINDS) if has_sums(kind, data.grid)), None)
        if over is None:
            wanted = self.over or "causes, regions or sexes"
            warn(f"reconcile has no effect, since there are no {wanted} to sum among {listing(data.populations)}")
            return fit_with(self.model, data, options)
        grouping = _without_totals(grouping_of(over, data.grid), data)
        sums = _sums_of(data, grouping)
        parts = fit_with(self.model, data, options)
        with during(f"the fit to the sums {listing(grouping)}"):
            whole = fit_with(self.whole or self.model, sums, _for_sums(options, data, grouping))
        return FittedReconciled(parts.grid, parts.options, _summary(parts, whole), parts, whole, grouping)


def _without_totals(grouping: Grouping, data: MortalityData) -> Grouping:
    """A sum is named after a population of the data exactly if that is the sum of its parts."""
    deaths, found = dict(zip(data.populations, (data.deaths * data.mask).sum((1, 2)).tolist(), strict=True)), {}
    for name, parts in grouping.items():
        largest = max(parts, key=deaths.__getitem__)
        others = [part for part in parts if part != largest]
        if len(others) > 1 and _is_sum(largest, others, data):
            name, parts = largest, others
        elif name in data.populations and not _is_sum(name, parts, data):
            warn(f"{name} is not the sum of {listing(parts)} in the data, so these are reconciled to their own sum")
            name = f"parts_of_{name}"
        found[name] = parts
    return found


def _is_sum(total: str, parts: list[str], data: MortalityData) -> bool:
    both = _pooled(data, {"total": [total], "sum": parts})
    known = both.mask.all(0)
    pairs = (counts[:, known] for counts in (both.deaths, both.exposure))
    return all((given - summed).abs().sum() < _ROUNDED_COUNTS * given.sum() for given, summed in pairs)


def _pooled(data: MortalityData, grouping: Grouping) -> MortalityData:
    """A sum lacks each cell that one of its parts lacks. An age at which nobody lives or dies adds nothing to it."""
    return data.masked(~data.mask & ((data.deaths > 0) | ~data.mask.any(1, keepdim=True))).pool(grouping)


def _sums_of(data: MortalityData, grouping: Grouping) -> MortalityData:
    """For a fit or a forecast, with a warning where it loses the last years of some parts."""
    sums, ends = _pooled(data, grouping), dict(zip(data.populations, data.last_years, strict=True))
    if empty := [name for name in grouping if name not in sums.observed_populations]:
        raise MortorchError(f"the parts of {listing(empty)} have no cell in common, so they cannot be reconciled")
    early = [
        f"{name} ({end})"
        for name, end in zip(grouping, sums.last_years, strict=True)
        if end < max(ends[part] for part in grouping[name])
    ]
    if early:
        warn(
            f"a sum ends with the last year that all its parts have, so their later years do not reach it: "
            f"{listing(early)}; leave out the parts that end early (data.countries)"
        )
    return sums


def _for_sums(options: Options, data: MortalityData, grouping: Grouping) -> Options:
    """A cell of a sum has the mean weight of its parts."""
    weights, validation = options.weights, options.validation
    if weights is not None:
        by_cell = weights.expand(data.grid.shape)
        weights = torch.stack([by_cell[data.grid.locate(parts)[1][0]].mean(0) for parts in grouping.values()])
    if isinstance(validation, MortalityData):
        validation = _pooled(validation, grouping)
    return replace(options, weights=weights, validation=validation).within("whole")


def _summary(parts: Fitted, whole: Fitted) -> dict[str, Any]:
    verdicts = [fitted.summary["converged"] for fitted in (parts, whole) if "converged" in fitted.summary]
    summary = parts.summary | ({"converged": all(verdicts)} if verdicts else {})
    if whole.last_training_year > parts.last_training_year:
        summary["last_training_year"] = whole.last_training_year
    return summary


@dataclass(frozen=True, eq=False, repr=False)
class FittedReconciled(Fitted):
    """The predictor of `Reconciled`. `members` has the populations of `parts` by those of `whole`."""

    parts: Fitted
    whole: Fitted
    members: Grouping

    def declaration(self) -> Declaration:
        return _declaration(self.parts, self.whole)

    def holdings(self) -> Holdings:
        return replace(Holdings.of_parts(self.parts, self.whole), history=self.parts.holdings().history)

    def basis(self, given: MortalityData | None) -> Basis | None:
        return self.parts.basis(given)

    def tables(self) -> dict[str, pd.DataFrame]:
        rows = [(name, part) for name, parts in self.members.items() for part in parts]
        return self.parts.tables() | {"sums": pd.DataFrame(rows, columns=["whole", "population"])}

    def residual_surface(self) -> Tensor | None:
        return self.parts.residual_surface()

    def in_sample(self, data: MortalityData) -> tuple[Tensor, Tensor]:
        return self.parts.in_sample(data)

    @cached_property
    def module(self) -> nn.ModuleDict:
        """The modules of the parts and of the whole."""
        return nn.ModuleDict({"parts": self.parts.module, "whole": self.whole.module})

    def _learned_tensors(self) -> list[Tensor]:
        return self.parts._learned_tensors() + self.whole._learned_tensors()

    def _summary_after_change(self, summary: dict[str, Any]) -> dict[str, Any]:
        return _summary(self.parts, self.whole)

    def tracking_parameters(self) -> tuple[Self, dict[str, Tensor]]:
        """A parameter's name begins with "parts" or "whole", as in `module`."""
        (parts, of_parts), (whole, of_whole) = self.parts.tracking_parameters(), self.whole.tracking_parameters()
        held = {"parts": of_parts, "whole": of_whole}
        named = {f"{owner}.{name}": tensor for owner, tensors in held.items() for name, tensor in tensors.items()}
        return replace(self, parts=parts, whole=whole), named

    def tracking_deaths(self, deaths: Tensor) -> Self | None:
        """A death moves its part, and the sum that it counts in."""
        history, of_whole = self.parts.holdings().history, self.whole.holdings().history
        if history is None or of_whole is None:
            return None
        if (sums := tracked_part(of_whole, _pooled(replace(history, deaths=deaths), self.members))) is None:
            return None
        parts, whole = self.parts.tracking_deaths(deaths), self.whole.tracking_deaths(sums.deaths)
        return None if parts is None or whole is None else replace(self, parts=parts, whole=whole)

    def with_covariates(self, table: Any) -> Self | None:
        parts, whole = self.parts.with_covariates(table), self.whole.with_covariates(table)
        return replace(self, parts=parts or self.parts, whole=whole or self.whole) if parts or whole else None

    def refits(self, years: NextYears, horizon: int, data: MortalityData | None, fit: Fit) -> Refits:
        """Each next year reaches the parts, and its sums reach the whole."""
        origin = self._origin(data)
        history = origin or self.holdings().history
        if history is None or years.exposure is None or len(set(history.last_years)) > 1:
            return super().refits(years, horizon, data, fit)
        grouping, exposure = self._grouping_among(years.grid.populations), years.exposure[..., None]
        sums = Sums.of(grouping, replace(years.grid, years=years.grid.years[:1]), exposure, years.rates)
        assert sums.exposure is not None
        deaths = torch.stack([years.deaths[:, rows].sum(1) for rows in sums.parts], 1)
        summed = NextYears(sums.grid, sums.of_year(years.rates, 0), deaths, sums.exposure[..., 0])
        parts = self.parts.refits(years, horizon, origin, fit)
        whole = self.whole.refits(summed, horizon, origin and _pooled(origin, grouping), fit)

        def matched(part: Refit, total: Refit) -> Refit:
            of_parts, of_whole = (replace(refit.forecast, sampler=None) for refit in (part, total))
            return Refit(of_parts.reconciled(of_whole, grouping, exposure), part.converged and total.converged)

        methods = " or ".join(dict.fromkeys((parts.method, whole.method)))
        return Refits(f"{methods}, for the parts and for their whole", map(matched, parts.results, whole.results))

    def _grouping_among(self, populations: Sequence[str]) -> Grouping:
        return {name: parts for name, parts in self.members.items() if set(parts) <= set(populations)}

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        origin = self._origin(data)
        parts = self.parts.forecast(horizon, origin, intervals, seed, differentiable=torch.is_grad_enabled())
        whole = self._forecast_of_whole(parts, horizon, origin, intervals, seed)
        grouping = {name: self.members[name] for name in whole.populations}
        return only_populations_of(data, _with_draws_of_its_own(parts).reconciled(whole, grouping))

    def _origin(self, data: MortalityData | None) -> MortalityData | None:
        """The data from which all parts of a sum are forecast. Data that only picks some of them is not needed."""
        if data is None:
            return None
        given = set(data.populations)
        if unknown := [name for name in data.populations if name not in self.grid.populations]:
            raise MortorchError(
                f"the model was not fitted to {listing(unknown)}, so they belong to none of its sums; fit it again"
            )
        lacking = [
            part
            for name, parts in self.members.items()
            if not given.isdisjoint([name, *parts])
            for part in parts
            if part not in given
        ]
        if not lacking and self._grouping_among(data.populations):
            return data
        if not self.parts.continues_data:
            self.parts._warn_of_unread_years(data)
        elif not self._holds(data):
            raise MortorchError(
                f"a reconciled forecast from new data needs all parts of a sum, but the data lacks "
                f"{listing(lacking) or 'them'}; forecast all of them, and select from the forecast"
            )
        return None

    def _holds(self, data: MortalityData) -> bool:
        if (history := self.holdings().history) is None:
            return False
        held = history.select(data.populations)
        return held.last_years == data.last_years and tracked_part(held, data) is not None

    def _forecast_of_whole(
        self, parts: Forecast, horizon: int, origin: MortalityData | None, intervals: Intervals, seed: int
    ) -> Forecast:
        """It covers the years of the parts, although it may start earlier."""
        sums, step = None, parts.grid.year_step
        grouping = self._grouping_among(parts.populations)
        if origin is not None and self.parts.continues_data:  # or else the whole might start later than they do
            sums = _sums_of(origin, grouping)
        graph = torch.is_grad_enabled()
        whole = self.whole.forecast(horizon, sums, intervals, seed, differentiable=graph)
        if (short := (parts.years[-1] - whole.years[-1]) // step) > 0:
            whole = self.whole.forecast(horizon + short, sums, intervals, seed, differentiable=graph)
        return whole.select(list(grouping))


def _with_draws_of_its_own(forecast: Forecast) -> Forecast:
    """With the same seed, the paths of some part would share their random numbers with those of the whole."""
    if (shared := forecast.sampler) is None:
        return forecast

    def sampler(paths: int, seed: int) -> Iterator[Tensor]:
        return shared(paths, derive_seed(seed, "parts"))

    return replace(forecast, sampler=sampler)
