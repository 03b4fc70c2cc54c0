"""The flow field of Clark (2026): how fast mortality falls, and at which ages, depends on its level."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from mortorch._utils.arguments import Count, checked
from mortorch.data import MortalityData
from mortorch.data.history import History
from mortorch.errors import warn
from mortorch.procedures.baselines.extrapolation import FixedRule, Rule
from mortorch.procedures.baselines.levels_and_slopes import whittaker
from mortorch.uncertainty.past_errors import Hindcast

_SMOOTHING_YEARS = 3.0  # the standard deviation of the weights that smooth a country's level in time
_SPAN = 0.2
_LEAST_NEIGHBOURS = 10
_KNOTS = 60
_FRONTIER_SHARE = 0.1
_LEADERS = 3
_LEADERS_WEIGHT = 0.7
_RECENT_YEARS = 50
_ENOUGH_COUNTRIES = 5
_RIDGE = 1e-9


def local_lines(positions: Tensor, values: Tensor, weights: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
    """The heights and slopes [..., place, series] of weighted least-squares lines.

    Args:
        positions: Where the values lie, [point].
        values: [..., point, series].
        weights: The weight of each point in each line, [..., place, point].
        places: Where each line's height is taken, [place].
    """
    weights = weights / weights.sum(-1, keepdim=True).clamp(min=torch.finfo(weights.dtype).tiny)
    centre = (weights @ positions)[..., None]
    offsets = positions - centre
    slopes = (weights * offsets) @ values / ((weights * offsets**2).sum(-1, keepdim=True) + _RIDGE)
    return weights @ values + slopes * (places[:, None] - centre), slopes


def lowess(positions: Tensor, values: Tensor, places: Tensor, span: float = _SPAN) -> tuple[Tensor, Tensor]:
    """`local_lines` with tricube weights on the nearest share `span` of the points (Cleveland 1979)."""
    distance = (places[:, None] - positions).abs()
    neighbours = min(max(int(span * len(positions)), _LEAST_NEIGHBOURS), len(positions))
    reach = distance.kthvalue(neighbours).values[:, None] + _RIDGE
    return local_lines(positions, values, (1 - (distance / reach).clamp(max=1) ** 3) ** 3, places)


class Field(NamedTuple):
    """The pace and the age pattern at each level. The level is the first principal component's score.

    Args:
        mean: The mean log rates [rate], where a country's rates are those of all its sexes and ages.
        components: The principal components [rate, component]; a higher level means higher mortality.
        knots: Evenly spaced levels [knot], from the frontier upwards.
        paces: The yearly fall of the level at each knot.
        frontier_pace: That beyond the frontier.
        scores: All components' scores at each knot, [knot, component].
        frontier_slopes: Their change with the level beyond the frontier, [component].
    """

    mean: Tensor
    components: Tensor
    knots: Tensor
    paces: Tensor
    frontier_pace: Tensor
    scores: Tensor
    frontier_slopes: Tensor

    @classmethod
    def of(cls, log_rates: Tensor, known: Tensor, years: Tensor, components: int) -> Self:
        """From log rates [country, year, rate], in the years that `known` [country, year] marks."""
        mean = log_rates[known].mean(0)
        centred = log_rates[known] - mean
        vectors = torch.linalg.eigh(centred.T @ centred).eigenvectors.flip(1)[:, :components]
        vectors = torch.where(vectors.sum(0) < 0, -vectors, vectors)
        scores = (log_rates - mean) @ vectors
        near = (-(((years[:, None] - years) / _SMOOTHING_YEARS) ** 2) / 2).exp() * known[:, None]
        levels, changes = (line[..., 0] for line in local_lines(years, scores[..., :1], near, years))

        frontier = levels[known].quantile(_FRONTIER_SHARE / 2)
        knots = torch.lerp(frontier, levels[known].max(), torch.linspace(0, 1, _KNOTS, device=years.device).to(years))
        paces = lowess(levels[known], -changes[known][:, None], knots)[0][:, 0].clamp(min=0)
        recent = known & (years > years[known.any(0)][-1] - _RECENT_YEARS)
        leading = recent & (levels.masked_fill(~known, torch.inf).argsort(0).argsort(0) < _LEADERS)
        frontier_pace = torch.lerp(paces[0], -changes[leading].mean().clamp(max=0), _LEADERS_WEIGHT)
        at_knots, slopes = lowess(scores[recent][:, 0], scores[recent], knots)
        return cls(mean, vectors, knots, paces, frontier_pace, at_knots, slopes[0])

    def changes(self, log_rates: Tensor, leads: int, year_step: int) -> Tensor:
        """How far log rates [country, rate] move along the field, [country, rate, lead]."""
        levels = [(log_rates - self.mean) @ self.components[:, 0]]
        for _ in range(leads * year_step):
            pace = self._interpolated(self.paces[:, None], levels[-1])[:, 0]
            levels.append(levels[-1] - torch.where(levels[-1] < self.knots[0], self.frontier_pace, pace))
        level = torch.stack(levels[::year_step], 1)
        beyond = (level - self.knots[0]).clamp(max=0)[..., None]
        scores = self._interpolated(self.scores, level) + beyond * self.frontier_slopes
        scores = torch.cat([level[..., None], scores[..., 1:]], -1)
        return self.components @ (scores[:, 1:] - scores[:, :1]).mT

    def _interpolated(self, table: Tensor, level: Tensor) -> Tensor:
        """The rows of a table [knot, column] at these levels; constant outside the knots."""
        place = ((level - self.knots[0]) / (self.knots[1] - self.knots[0]).clamp(min=_RIDGE)).clamp(0, _KNOTS - 1)
        below = place.long().clamp(max=_KNOTS - 2)
        return torch.lerp(table[below], table[below + 1], (place - below)[..., None])


@checked("model")
class Flow(FixedRule):
    """Moves each country along the path that all countries have taken from its level of mortality (Clark 2026).

        log m[T + h] = log m[T], smoothed in age, + components x (scores(level[T + h]) - scores(level[T]))
        level[t + 1] = level[t] - pace(level[t])

    The level is the first principal component of all countries' log rates, with the sexes side by side. The pace
    and the other scores are LOWESS functions of it. At the lowest levels, the pace is mostly that of the three
    leading countries. The years of the two world wars are left out.

    Args:
        components: The number of principal components.
    """

    def __init__(self, components: Count = 5) -> None:
        self.components = components

    def rule_and_hindcast(self, data: MortalityData, seed: int) -> tuple[Rule, Hindcast | None]:
        if (countries := len(set(data.grid.countries))) < _ENOUGH_COUNTRIES:
            warn(
                f"flow learns from the paths of many countries, but the data has only {countries}; "
                "fit it to more, and choose yours by data.test_countries"
            )
        return super().rule_and_hindcast(data, seed)

    def log_rates(self, history: History, origins: Tensor, leads: int) -> Tensor:
        grid, graduated = history.grid, whittaker(history.deaths.mT, history.exposure.mT, history.ages)
        starts = graduated[:, origins].mT
        years, observed = starts.new_tensor(grid.years), (history.in_peace().exposure > 0).any(1)
        changes = starts.new_zeros(*starts.shape, leads)
        for rows in _alike_countries(history):
            log_rates = graduated[rows].transpose(1, 2).flatten(2)
            for place, origin in enumerate(origins.tolist()):
                if (known := observed[rows].all(1) & (years <= grid.years[origin])).any():
                    field = Field.of(log_rates, known, years, self.components)
                    moves = field.changes(starts[rows, :, place].flatten(1), leads, grid.year_step)
                    changes[rows, :, place] = moves.unflatten(1, (rows.shape[1], -1))
        return starts[..., None] + changes


def _alike_countries(history: History) -> list[Tensor]:
    """The rows [country, sex] of each set of countries that have the same sexes. Each set has a field of its own."""
    by_country: dict[str, dict[str, int]] = {}
    for row, (country, sex) in enumerate(zip(history.grid.countries, history.grid.sexes, strict=True)):
        by_country.setdefault(country, {})[sex or ""] = row
    by_sexes: dict[tuple[str, ...], list[list[int]]] = {}
    for rows in by_country.values():
        by_sexes.setdefault(tuple(sorted(rows)), []).append([rows[sex] for sex in sorted(rows)])
    return [torch.tensor(rows, device=history.deaths.device) for rows in by_sexes.values()]
