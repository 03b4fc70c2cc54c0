"""Gradient-boosted trees that predict the change from the smoothed trend's level."""

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import torch
from torch import Tensor

from mortorch._utils.arguments import (
    AtLeast,
    Count,
    Share,
    checked,
)
from mortorch._utils.randomness import derive_seed, stream
from mortorch.data import MortalityData
from mortorch.data.history import History
from mortorch.errors import warn
from mortorch.models.declaration import Declaration
from mortorch.procedures.baselines.boosted.features import features_of
from mortorch.procedures.baselines.boosted.trees import Trees
from mortorch.procedures.baselines.extrapolation import Extrapolation, Rule, hindcast_of
from mortorch.procedures.baselines.trend import Trend, TrendLines
from mortorch.uncertainty.past_errors import Hindcast

_LEAD_OFFSET = 2  # changes are divided by lead + 2, so that all leads have about the same scale
_ORIGIN_YEARS = 45
_YEARS_BEFORE_AN_ORIGIN = 10
_ORIGINS_AT_ONCE = 8
_HELD_OUT_YEARS, _HELD_OUT_ORIGINS = 10, 3
_LEAST_EXPECTED_DEATHS = 2  # with fewer, the median count is mostly 0 or 1 and says little of the rate
_LEAST_ROWS = 200
_ROWS_PER_TREE = 500  # little data gets fewer trees
_LEAST_TREES = 40
_ROWS_PER_LEAF = 100
_SEEDS = 2**32


@dataclass(frozen=True, eq=False)
class BoostedRule(Rule):
    """log m[T + h] = level + (h + 2) trees(features, h). After `longest_lead` it follows the trend's slope."""

    trees: Trees
    longest_lead: int
    other_populations: bool

    def log_rates(self, history: History, origins: Tensor, leads: int) -> Tensor:
        lines, features = _lines_and_features(history, origins, self.other_populations)
        step, changes = history.grid.year_step, []
        for lead in range(1, min(leads, self.longest_lead) + 1):
            years = torch.full_like(features[..., :1], lead * step)
            changes.append((lead * step + _LEAD_OFFSET) * self.trees.predict(torch.cat([features, years], -1)))
        while len(changes) < leads:
            changes.append(changes[-1] + step * lines.slope)
        return lines.levels.level[..., None] + torch.stack(changes, -1)


class Examples(NamedTuple):
    """Features [population, age, origin, feature], with targets and their usability [population, age, origin, lead]."""

    origins: Tensor
    features: Tensor
    target: Tensor
    usable: Tensor

    @classmethod
    def of(cls, data: MortalityData, origins: Tensor, leads: int, other_populations: bool) -> Self:
        history, step, parts = History.of(data), data.grid.year_step, []
        scale = data.deaths.new_tensor(range(1, leads + 1)) * step + _LEAD_OFFSET
        for some in origins.split(_ORIGINS_AT_ONCE):
            lines, features = _lines_and_features(history, some, other_populations)
            level = lines.levels.level[..., None]
            observed, exposure = (history.ahead(values, some, leads) for values in (data.log_rates, history.exposure))
            earlier = (some + 1 - history.periods(_YEARS_BEFORE_AN_ORIGIN)).clamp(min=0)
            established = (history.exposure[..., some] > 0) & history.has_data(earlier)
            usable = (exposure * level.exp() >= _LEAST_EXPECTED_DEATHS) & established[..., None]
            parts.append((features.float(), ((observed - level) / scale).float(), usable))
        return cls(origins, *(torch.cat(pieces, 2) for pieces in zip(*parts, strict=True)))

    def cells_until(self, last: int) -> Tensor:
        """The flat positions of the usable targets that lie no later than the year at position `last`."""
        leads = torch.arange(1, self.target.shape[-1] + 1, device=self.origins.device)
        return (self.usable & (self.origins[:, None] + leads <= last)).flatten().nonzero()[:, 0]


@checked("model")
class Boosted(Extrapolation):
    """scikit-learn's histogram gradient boosting of changes from the level of `Trend`, with absolute error.

        log m[x, T + h] = level[x] + (h + 2) trees(features, h)

    The features are age, sex, deaths, and slopes over 5 to 35 years, also of the other sex and of younger
    ages. The intervals come from a second model that has not seen the last ten training years.

    Args:
        other_populations: Whether the gaps to the other populations and their median slopes are features too.
        horizon: The longest lead that the trees learn, in years. After it, forecasts follow the slope of `Trend`.
        trees: The most trees; little data gets fewer.
        learning_rate: The factor on each tree's contribution.
        rows: The most examples, drawn at random.
    """

    def __init__(
        self,
        other_populations: bool = True,
        horizon: Count = 15,
        trees: Count = 150,
        learning_rate: Share = 0.1,
        rows: Annotated[int, AtLeast(_LEAST_ROWS)] = 200_000,
    ) -> None:
        self.other_populations, self.horizon, self.trees = other_populations, horizon, trees
        self.learning_rate, self.rows = learning_rate, rows

    def declaration(self) -> Declaration:
        return replace(super().declaration(), losses=("mae",), solver="gradient boosting")

    def rule_and_hindcast(self, data: MortalityData, seed: int) -> tuple[Rule, Hindcast | None]:
        history, last = History.of(data), len(data.years) - 1
        first = max(history.periods(_YEARS_BEFORE_AN_ORIGIN, least=2) - 1, last - history.periods(_ORIGIN_YEARS))
        if first < last:
            origins = torch.arange(first, last, device=data.deaths.device)
            leads = min(history.periods(self.horizon), last - first)
            examples = Examples.of(data, origins, leads, self.other_populations)
            if rule := self._learn(examples, last, history, seed):
                cut = last - min(history.periods(_HELD_OUT_YEARS), (last - first + 1) // 2)
                earlier = self._learn(examples, cut, history, seed) or Trend()
                return rule, hindcast_of(earlier, history, cut, _HELD_OUT_ORIGINS)
        warn("the data has too few years or deaths to train trees, so this forecast is that of model=trend")
        return Trend().rule_and_hindcast(data, seed)

    def _learn(self, examples: Examples, last: int, history: History, seed: int) -> BoostedRule | None:
        """From the targets up to the year at position `last`; None if they are too few."""
        cells, leads = examples.cells_until(last), examples.target.shape[-1]
        if len(cells) < _LEAST_ROWS:
            return None
        order = torch.randperm(len(cells), generator=stream(seed, "rows"), device="cpu")
        cells = cells[order[: self.rows].to(cells.device)]
        lead = cells % leads + 1
        years = (lead * history.grid.year_step).to(examples.features)
        rows = torch.cat([examples.features.flatten(0, 2)[cells // leads], years[:, None]], 1)
        from sklearn.ensemble import HistGradientBoostingRegressor  # slow to import

        regressor = HistGradientBoostingRegressor(
            loss="absolute_error",
            learning_rate=self.learning_rate,
            max_iter=min(self.trees, max(len(cells) // _ROWS_PER_TREE, _LEAST_TREES)),
            min_samples_leaf=_ROWS_PER_LEAF,
            early_stopping=False,
            random_state=derive_seed(seed, "trees") % _SEEDS,
        ).fit(rows.cpu().numpy(), examples.target.flatten()[cells].cpu().numpy())
        return BoostedRule(Trees.of(regressor), int(lead.max()), self.other_populations)


def _lines_and_features(history: History, origins: Tensor, other_populations: bool) -> tuple[TrendLines, Tensor]:
    lines = TrendLines.of(history, origins)
    return lines, torch.stack(list(features_of(history, origins, lines, other_populations).values()), -1)
