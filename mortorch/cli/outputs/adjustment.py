"""The `adjust` group: a run's forecast applied to a base table, or scaled to a portfolio's experience."""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
from omegaconf import DictConfig

from mortorch.actuarial.adjust.base_table import as_base_table, read_base_table
from mortorch.actuarial.adjust.credibility import credibility_table, scale_to_portfolio
from mortorch.actuarial.adjust.rebasing import apply_improvements, continues_its_fit
from mortorch.cli.config.data_source import READING_TYPES, SELECTION_TYPES
from mortorch.cli.config.settings import plain
from mortorch.cli.outputs.run_forecast import RunForecast
from mortorch.cli.outputs.valuation import refuse_valuation_of_data
from mortorch.data import MortalityData, read
from mortorch.data.readers.config_group import settings_under
from mortorch.errors import MortorchError, check_choice, during, listing, warn

_READING_KEYS = (*SELECTION_TYPES, "years", *READING_TYPES)
_ABOUT_THE_SCORES = "Scores and checks are those of the forecast before this step."


def adjustment_input(config: DictConfig) -> pd.DataFrame | MortalityData | None:
    """The base table or the portfolio. It is read before the fit, so that a mistake in it costs no training."""
    if not config.adjust:
        return None
    given = plain(config.adjust)
    check_choice("adjust.to", given.get("to"), ("base_table", "experience"))  # a config file may leave it out
    refuse_valuation_of_data(config, "adjust=")
    with during("adjust.path"), settings_under("adjust"):
        if given["to"] == "experience":
            return _portfolio(given)
        return read_base_table(str(given["path"]), **{key: given.get(key) for key in ("decimal", "encoding", "unit")})


def _portfolio(given: dict[str, Any]) -> MortalityData:
    return read(str(given["path"]), **{key: given[key] for key in _READING_KEYS if given.get(key) is not None})


def adjusted(
    config: DictConfig, given: pd.DataFrame | MortalityData, outlook: RunForecast
) -> tuple[RunForecast, dict[str, Any], dict[str, pd.DataFrame]]:
    """The outlook after the adjustment to `adjustment_input`, the entry for metrics.json, and the tables."""
    past, path = outlook.past, config.adjust.path
    if past is not None and outlook.origin is not None:  # a checkpoint may jump off from within the test years
        past = past.select(years=(past.years[0], outlook.origin.years[-1]))
    if isinstance(given, MortalityData):
        if past is None:
            raise MortorchError("adjust=experience needs the observed years behind the forecast; add data.path=...")
        table = credibility_table(outlook.forecast, given, past, config.adjust.spread)
        factors = listing(
            f"{row.population} has {row.factor:.3f} times the rates of {row.reference} "
            f"(credibility {row.credibility:.0%})"
            for row in table.itertuples()
        )
        note = f"The forecast is scaled to the deaths in {path}: {factors}. {_ABOUT_THE_SCORES}"
        scale = partial(scale_to_portfolio, portfolio=given, past=past, spread=config.adjust.spread)
        return outlook.after(scale), {"note": note, "factors": table.to_dict("records")}, {"credibility": table}
    year, is_whole = config.adjust.year, bool((given.iloc[-1] == 1).all())
    if is_whole and config.valuation and config.valuation.get("close"):
        warn("the valuation replaces the base table's oldest ages by Kannisto's law; valuation.close=false keeps them")
    measure_from = config.adjust.get("measure_from")  # the configs of earlier releases lack it
    since = f"the trend in {year}" if measure_from == "trend" else year
    note = f"The forecast's improvements since {since} are applied to the base table {path}. {_ABOUT_THE_SCORES}"
    before = outlook.fitted if continues_its_fit(outlook.fitted) else past
    improve = partial(apply_improvements, base=as_base_table(given), year=year, past=before, measure_from=measure_from)
    return replace(outlook.after(improve), close=not is_whole), {"note": note}, {}
