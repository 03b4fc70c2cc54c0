"""The tables of Diao, Meng and Weng (2021)."""

from dataclasses import replace
from typing import Any, cast

import pandas as pd
import torch

from mortorch._utils.arguments import Count, checked
from mortorch.cli.studies.study import Study
from mortorch.data import MortalityData
from mortorch.dynamics import ARIMA
from mortorch.evaluation import diebold_mariano
from mortorch.models import CBD, LeeCarter, LiLee
from mortorch.models.factor.structure import predictor_of
from mortorch.procedures import CommonTrend, level_clusters, trend_map
from mortorch.procedures.common_trend.model import Base, FittedCommonTrend, Strategy
from mortorch.report.pages.page import Sections
from mortorch.report.tables import beside_published
from mortorch.training.fit import fit_with
from mortorch.training.fitted import Fitted
from mortorch.training.losses import Binomial
from mortorch.training.options import Options

_STRATEGIES: dict[str, Strategy] = {"SimAvg": "sim", "GeoAvg": "geo", "KmeansAvg": "kmeans", "RankAvg": "rank"}
_LEVEL = 0.05


@checked("study")
def diao(study: Study, base: Base, numbers: tuple[Count, Count, Count]) -> Sections:
    """`numbers` are those of the paper's tables of errors, wins and lags."""
    options = replace(study.options, dynamics=ARIMA(), deviation_dynamics=ARIMA())
    errors: dict[str, Any] = {}
    wins, lags, maps = {}, {}, []
    for sex in ("female", "male"):
        data = study.data.select(sexes=[sex])
        train, test = (data.select(years=list(study.config.data[key])) for key in ("train_years", "test_years"))
        common = cast(FittedCommonTrend, fit_with(CommonTrend(base), train, options))
        rivals = _benchmarks(base, train, options)
        fits = rivals | {name: common.with_strategy(strategy) for name, strategy in _STRATEGIES.items()}
        losses = {
            name: _yearly_losses(fitted, test, "log" if base == "acf" else "logit") for name, fitted in fits.items()
        }
        for name, yearly in losses.items():
            totals = pd.Series(yearly.sum(1).tolist())
            errors[f"{sex} {name}"] = {
                "q1": totals.quantile(0.25),
                "median": totals.median(),
                "mean": totals.mean(),
                "q3": totals.quantile(0.75),
            }
        for name in _STRATEGIES:
            wins[f"{sex} {name}"] = {rival: _wins(losses[name], losses[rival]) for rival in rivals}
        countries = dict(zip(train.populations, train.grid.countries, strict=True))
        lags[sex] = common.tables()["pairs"].groupby("population")["lag"].mean().rename(countries)
        maps.append(trend_map(train))
    titles = "test SSE over the populations", "wins and losses in one-sided Diebold-Mariano tests at 5%", "mean lag"
    tables = [
        pd.DataFrame.from_dict(errors, orient="index"),
        pd.DataFrame.from_dict(wins, orient="index"),
        pd.DataFrame(lags),
    ]
    sections = {
        f"Table {number}: {title}": beside_published(
            table, study.published.get(part, {}), "country" if part == "lags" else "model"
        )
        for number, title, table, part in zip(numbers, titles, tables, ("errors", "wins", "lags"), strict=True)
    }
    return sections | {"Pre-analysis": pd.concat(maps)}


def _benchmarks(base: str, train: MortalityData, options: Options) -> dict[str, Fitted]:
    if base == "cbd":
        return {"CBD": fit_with(CBD("logit"), train, replace(options, loss=Binomial()))}
    groups: dict[str, Any] = {
        "ACF-AIO": "common",
        "ACF-GeoInfo": "region",
        "ACF-kmeans": level_clusters(train, 8, options.seed),
    }
    models = {"Lee-Carter": LeeCarter("svd")} | {name: LiLee(groups=members) for name, members in groups.items()}
    return {name: fit_with(model, train, options) for name, model in models.items()}


def _yearly_losses(fitted: Fitted, test: MortalityData, link: str) -> torch.Tensor:
    """[population, year]"""
    forecast = fitted.forecast(test.years[-1] - fitted.grid.years[-1]).select(years=(test.years[0], test.years[-1]))
    return ((predictor_of(forecast.rate.log(), link) - predictor_of(test.log_rates, link)) ** 2 * test.mask).sum(1)


def _wins(ours: torch.Tensor, theirs: torch.Tensor) -> str:
    chances = [
        diebold_mariano(first, second).p_value for first, second in zip(ours.tolist(), theirs.tolist(), strict=True)
    ]
    return f"{sum(p < _LEVEL for p in chances)} to {sum(p > 1 - _LEVEL for p in chances)}"
