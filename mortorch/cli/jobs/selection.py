"""The populations, ages and years of a checkpoint's forecast that a run shows."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd
import torch
from omegaconf import DictConfig

from mortorch.actuarial.history import with_parts
from mortorch.api import CHECKPOINT
from mortorch.cli.config.settings import plain
from mortorch.data import Grid, MortalityData
from mortorch.errors import MortorchError, during
from mortorch.evaluation.splitting import within
from mortorch.forecast import Forecast
from mortorch.forecast.checks import Basis
from mortorch.training.fitted import Fitted
from mortorch.training.options import Intervals
from mortorch.training.storage.shipped_weights import is_shipped
from mortorch.training.wrapping import Wrapping


@dataclass(frozen=True, eq=False, repr=False)
class _Selected(Wrapping):
    """A predictor whose forecasts are those of `base`, cut to the populations and ages of `shown`."""

    base: Fitted
    shown: Grid

    def basis(self, given: MortalityData | None) -> Basis | None:
        whole = self.base.basis(given)
        return whole and replace(whole, data=whole.data.select(ages=self._ages))

    def projected_tables(self, horizon: int, intervals: Intervals, seed: int) -> dict[str, pd.DataFrame]:
        hidden = [name for name in self.base.grid.populations if name not in self.shown.populations]
        tables = self.base.projected_tables(horizon, intervals, seed)
        return {
            name: table[~table.filter(["population", "owner"]).isin(hidden).any(axis=1)]
            for name, table in tables.items()
        }

    @property
    def _ages(self) -> tuple[int, int]:
        return self.shown.ages[0], self.shown.ages[-1]

    def _forecast(self, horizon: int, data: MortalityData | None, intervals: Intervals, seed: int) -> Forecast:
        whole = self.base.forecast(horizon, data, intervals, seed, differentiable=torch.is_grad_enabled())
        return whole.select([name for name in self.shown.populations if name in whole.populations], ages=self._ages)


def selected(fitted: Fitted, shown: Grid) -> Fitted:
    """The predictor for these populations and ages. It still forecasts all of its own, so the numbers stay."""
    grid = fitted.grid
    if (
        set(grid.populations) <= set(shown.populations)
        and shown.ages[0] <= grid.ages[0] <= grid.ages[-1] <= shown.ages[-1]
    ):
        return fitted
    return _Selected(grid, fitted.options, fitted.summary, fitted, shown)


def unselected(fitted: Fitted) -> Fitted:
    """The predictor that `selected` was given."""
    return fitted.base if isinstance(fitted, _Selected) else fitted


@dataclass(frozen=True)
class SavedForecast:
    """The extent of the forecast that the checkpoint's run has written. `selection` is for `MortalityData.select`."""

    horizon: int | None
    selection: dict[str, Any]

    @classmethod
    def of(cls, config: DictConfig, fitted: Fitted) -> Self:
        """Empty for a checkpoint that is no run's folder."""
        first = next(iter(paths), "") if isinstance(paths := plain(config.checkpoint), list) else paths
        folder = Path(str(first))
        if is_shipped(first) or not (folder / "forecast.csv").is_file() or not (folder / "metrics.json").is_file():
            return cls(None, {})
        try:
            cells = pd.read_csv(
                folder / "forecast.csv", usecols=["population", "age", "year"], converters={"population": str}
            )
            metrics = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
            last_year, ages = int(cells["year"].max()), (int(cells["age"].min()), int(cells["age"].max()))
            jump_off = max(metrics["jump_off"].values())
        except (ValueError, KeyError) as error:
            raise MortorchError(
                f"{folder}: forecast.csv or metrics.json is not as the run wrote it ({error}); "
                f"to do without them, set checkpoint={folder / CHECKPOINT}"
            ) from error
        if any(part.holdings().continues == "fit" for part in with_parts(fitted)):
            jump_off = fitted.grid.years[-1]
        populations = list(cells["population"].unique())
        is_part = "adjustment" not in metrics and set(populations) <= set(fitted.grid.populations)
        horizon = max((last_year - jump_off) // fitted.grid.year_step, 1)
        return cls(horizon, {"populations": populations, "ages": ages} if is_part else {})


def part_to_show(config: DictConfig, held: MortalityData, saved: SavedForecast) -> MortalityData:
    """What `data` selects of the data that a checkpoint holds, and otherwise what its run has shown."""
    given = plain(config.data)
    countries = None if given["countries"] in ("all", ["all"]) else given["countries"]
    names_populations = given["countries"] or given["sexes"] or given["test_countries"]
    with during(f"checkpoint={config.checkpoint}, which without data.path knows only its own populations and ages"):
        part = held.select(None if names_populations else saved.selection.get("populations"), countries, given["sexes"])
        part = part.select(countries=given["test_countries"])
        return within(part, "ages", given["ages"]) if given["ages"] else part.select(ages=saved.selection.get("ages"))
