"""The entries of a comparison that are not fitted on its split: outside forecasts, and the pretrained ensemble."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from mortorch._utils.description import digest_of
from mortorch.errors import MortorchError, check_choice, counted, listing, warn
from mortorch.evaluation.outside import OutsideForecast
from mortorch.evaluation.ranking.table import Comparison
from mortorch.evaluation.scores.metrics import cell_errors
from mortorch.evaluation.splitting import DEFAULT_BACKTEST_HORIZON, Split
from mortorch.forecast.checks import unchecked
from mortorch.training.fitted import Fitted
from mortorch.training.options import Options

_OUTSIDE_OPTIONS = ("level", "underlying")


def outside_entry(source: Any, options: Mapping[str, Any], level: float) -> OutsideForecast:
    """Unless the file or the options state a level, its bounds have that of the comparison."""
    for name in options:
        check_choice("an option of an outside forecast", name, _OUTSIDE_OPTIONS)
    if not isinstance(source, OutsideForecast):
        return OutsideForecast.read(source, **{"level": level, **options})
    if options:
        raise MortorchError(f"{source} is already read; give {listing(options)} to OutsideForecast.read")
    return source


def outside_fingerprint(outside: OutsideForecast) -> dict[str, str]:
    """Its entry among the data of an `Identity`."""
    rows = [pd.util.hash_pandas_object(table).to_numpy().tobytes() for table in (outside.cells, outside.quantiles)]
    return {"outside forecast": digest_of(b"".join([*rows, repr([*outside.quantiles, outside.underlying]).encode()]))}


def outside_errors(outside: OutsideForecast, split: Split, level: float) -> pd.DataFrame:
    """The errors in the test years, from the latest origin within the training years, or else those of the backtest."""
    if split.test:
        last = split.origin.years[-1]
        origin = max((year for year in outside.origins if year <= last), default=None)
        if outside.origins and origin is None:
            raise MortorchError(f"{outside.name} has the origins {listing(outside.origins)}, but needs {last}")
        cells = outside.errors(split.test, origin, level).drop(columns="origin", errors="ignore")
    else:
        origins = split.task.origins or ()
        if len(origins) > 1 and not outside.origins:
            raise MortorchError(f"{outside.name} needs a column origin, for a backtest from {listing(origins)}")
        parts = [outside.errors(split.past, origin, level) for origin in origins]
        cells = pd.concat([part for part in parts if len(part)] or parts).merge(scored_cells_of(split))
    if cells.empty:
        raise MortorchError(f"{outside.name} forecasts none of the scored cells; check its origins, years and ages")
    if lacking := len(scored_cells_of(split)) - len(cells):
        warn(f"{outside.name} has no forecast for {counted(lacking, 'observed cell')}")
    return cells


def scored_cells_of(split: Split) -> pd.DataFrame:
    """The labels of the observed cells in the test years, or else in the years of the backtest."""
    if split.test:
        return split.test.grid.to_frame(split.test.mask)
    data = split.past.select(split.origin.populations, ages=split.task.test_ages)
    cells, reach = data.grid.to_frame(data.mask), _horizon_of(split) * data.grid.year_step
    origins = split.task.origins or ()
    return pd.concat(
        cells[cells["year"].between(origin + 1, origin + reach)].assign(origin=origin) for origin in origins
    )


def backtest_unchanged(fitted: Fitted, split: Split, options: Options) -> pd.DataFrame:
    """The errors of a network that forecasts from the years up to each origin, without further training."""
    data, parts = split.past.select(split.origin.populations), []
    for origin in split.task.origins or ():
        known = data.select(years=(data.years[0], origin))
        known = known.select(known.observed_populations)
        with unchecked():
            forecast = fitted.forecast(_horizon_of(split), known, options.intervals, options.seed)
        parts.append(cell_errors(forecast, data).assign(origin=origin))
    return pd.concat(parts).merge(scored_cells_of(split))


def _horizon_of(split: Split) -> int:
    return split.task.horizon or DEFAULT_BACKTEST_HORIZON


def saw_scored_years(trained_until: int | None, cells: pd.DataFrame) -> bool:
    return trained_until is not None and bool(cells["year"].min() <= trained_until)


def mark_seen(table: Comparison, seen: Mapping[str, bool]) -> None:
    """Adds the column `saw_test_years` to a leaderboard, if some entry has learned from years that it is scored on."""
    if any(seen.values()):
        table["saw_test_years"] = pd.Series({table.groups.get(label, label): saw for label, saw in seen.items()})
