"""Forecasts that other tools have made, scored like our own."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.arguments import Key, Share, checked
from mortorch.data import MortalityData
from mortorch.data.readers.config_group import without_settings
from mortorch.data.readers.files.formats import BINARY, TEXT, UNREADABLE_WORKBOOKS
from mortorch.data.spelling import respelled
from mortorch.errors import MortorchError, counted, listing, warn
from mortorch.evaluation.outside_table import forecasts_in, table_of, tails_of
from mortorch.evaluation.scores.metrics import errors_of, with_observations
from mortorch.evaluation.scores.proper import pit_stream, proper_scores
from mortorch.evaluation.scores.rounded_deaths import RoundedDeaths
from mortorch.evaluation.scores.values import values_of
from mortorch.forecast.quantile_curve import QuantileCurve, normal_scores

_SUFFIXES = (*TEXT, *BINARY, *UNREADABLE_WORKBOOKS, ".gz", ".bz2", ".xz", ".zip")
_ZERO_BOUND = 1e-3  # the share of the central rate that stands in for a bound of 0 on the log scale


def is_outside(entry: Any) -> bool:
    """Whether an entry of a comparison is a table of forecasts, or the path of one."""
    if isinstance(entry, str):
        return entry.lower().endswith(_SUFFIXES)
    return isinstance(entry, OutsideForecast | Path | pd.DataFrame)


@dataclass(frozen=True, eq=False, repr=False)
class OutsideForecast:
    """Forecasts that another tool has made. `OutsideForecast.read` makes one from a file or a table.

    Args:
        name: What messages call it.
        cells: The columns population, age, year, rate and perhaps origin.
        quantiles: A row for each cell and a column for each probability.
        underlying: Whether the quantiles are of the rates without the chance in the number of deaths, and not of those
            that will be observed.
    """

    name: str
    cells: pd.DataFrame
    quantiles: pd.DataFrame
    underlying: bool = False

    @classmethod
    @checked()
    def read(
        cls,
        path: str | Path | pd.DataFrame,
        level: Annotated[Share, Key("the level of an outside forecast")] = 0.95,
        underlying: bool = False,
    ) -> Self:
        """From a file or a table with the columns population, age, year, rate and optionally origin.

        Uncertainty comes as lower and upper, which span `level` unless a column level says otherwise,
        as columns such as q0.025 and q0.5, or as a column quantile with one row for each.

        Args:
            path: The file or the table.
            level: The probability between the columns lower and upper.
            underlying: Whether the quantiles are of the rates without the chance in the number of deaths, and not of
                those that will be observed.
        """
        with without_settings():
            table = table_of(path)
            return cls(table.source, *forecasts_in(table, level), underlying)

    def __repr__(self) -> str:
        return f"OutsideForecast({self.name}, {counted(len(self.cells), 'cell')})"

    @property
    def origins(self) -> tuple[int, ...]:
        """The last years known to its forecasts; empty without a column origin."""
        return tuple(sorted(self.cells["origin"].unique().tolist())) if "origin" in self.cells else ()

    @checked()
    def errors(self, data: MortalityData, origin: int | None = None, level: Share = 0.95) -> pd.DataFrame:
        """The `cell_errors` of the forecasts from one origin or from all, with intervals of `level`.

        The table has a column origin if one is known. It is empty if no observed cell is forecast.

        Args:
            data: What was observed.
            origin: The only origin to score; by default all.
            level: The probability that the intervals cover.
        """
        cells = self._observed_cells(data, origin)
        quantiles = self.quantiles.iloc[cells.pop("position")]
        if cells.empty or quantiles.columns.empty:
            return errors_of(cells).assign(**(proper_scores(cells, None) if len(cells) else {}))
        rate = torch.tensor(cells["rate"].to_numpy(), device="cpu")
        scores, rates = _with_median(quantiles, rate)
        tails = rate.new_tensor(normal_scores(tails_of(level)))[:, None]
        if data.has_exposure and not self.underlying:
            deaths, exposure = (rate.new_tensor(cells[name].to_numpy()) for name in ("deaths", "exposure"))
            counts = RoundedDeaths.through(scores, rates * exposure)
            bounds = (counts.curve.at(tails).exp() - 0.5).clamp(min=0) / exposure
            pit = counts.pit(deaths, pit_stream(cells))
            found = {"crps": counts.crps(deaths), "log_score": -counts.log_prob(deaths), "pit": pit}
            proper = {name: scored.numpy() for name, scored in found.items()}
        else:
            ratios = (rates / rate).where(rates > 0, _ZERO_BOUND).sort(0).values
            curve = QuantileCurve(scores, ratios.log())
            bounds, proper = rate * curve.at(tails).exp(), proper_scores(cells, curve)
        for name, probability, derived in zip(("lower", "upper"), tails_of(level), bounds, strict=True):
            cells[name] = quantiles[probability].to_numpy() if probability in quantiles else derived.numpy()
        return errors_of(cells, level).assign(**proper)

    @checked()
    def value_errors(self, data: MortalityData, origin: int | None = None) -> pd.DataFrame:
        """The errors of life expectancies and annuities, as `value_errors` gives them.

        Args:
            data: What was observed.
            origin: The only origin to score; by default all.
        """
        return values_of(self._observed_cells(data, origin), data.grid)

    def _observed_cells(self, data: MortalityData, origin: int | None) -> pd.DataFrame:
        spelled = respelled(self.cells["population"].unique(), data.populations)
        self._check_labels(data, list(spelled.values()))
        cells, step = self.cells.assign(position=np.arange(len(self.cells))), data.grid.year_step
        if any(label != name for label, name in spelled.items()):
            cells["population"] = cells["population"].map(spelled)
        if origin is not None:
            cells = cells[cells["origin"] == origin if self.origins else cells["year"] > origin].assign(origin=origin)
        start = cells["origin"] if "origin" in cells else cells.groupby("population")["year"].transform("min") - step
        cells.insert(3, "lead", (cells["year"] - start) // step)
        return with_observations(cells, data)

    def _check_labels(self, data: MortalityData, names: list[str]) -> None:
        """A finer table would otherwise be scored by the first age or year of each group."""
        grid = data.grid
        if not set(names) & set(grid.populations):
            raise MortorchError(
                f"{self.name} has the populations {listing(names)}, but the data has {listing(grid.populations)}; "
                "use the names of the data"
            )
        ends = {"age": grid.last_age or grid.ages[-1], "year": grid.last_year}
        for axis, labels in (("age", grid.ages), ("year", grid.years)):
            forecast_labels = self.cells[axis]
            if len(
                inside := forecast_labels[
                    forecast_labels.between(labels[0], ends[axis]) & ~forecast_labels.isin(labels)
                ]
            ):
                raise MortorchError(
                    f"{self.name}: the {axis} {inside.iloc[0]} lies inside a group of the data; "
                    f"forecast the groups that begin at {listing(labels)}"
                )
        if grid.last_age is None and self.cells["age"].max() > grid.ages[-1]:
            warn(f"{self.name}: age {grid.ages[-1]} is scored as the data's open group, and higher ages are not scored")


def _with_median(quantiles: pd.DataFrame, rate: Tensor) -> tuple[Tensor, Tensor]:
    """Normal scores [knot] and rates [knot, cell]. The central rate stands in for a median that is not given."""
    probabilities, rates = list(quantiles), rate.new_tensor(quantiles.to_numpy().T.copy())
    if 0.5 not in probabilities:
        middle = int(np.searchsorted(probabilities, 0.5))
        probabilities.insert(middle, 0.5)
        rates = torch.cat([rates[:middle], rate.clamp(rates[middle - 1], rates[middle])[None], rates[middle:]])
    return rate.new_tensor(normal_scores(probabilities)), rates
