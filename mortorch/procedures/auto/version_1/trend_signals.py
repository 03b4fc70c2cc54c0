"""The evidence on a cell's future, at many jump-off years at once.

A signal is a correction of the smoothed trend that may prove right: a steeper recent slope, a gap to other
populations, a cohort that is on its way. The context says how far each can be trusted. Nothing depends on
the width of the ages or on the calendar year, so the same weights serve any grid.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mortorch.data.history import History
from mortorch.models.neural.anchored.level import age_kernel, kernel_of
from mortorch.procedures.auto.version_1.peer_populations import SLOPE_YEARS, Peers, along_age
from mortorch.procedures.baselines.boosted.features import other_sex
from mortorch.procedures.baselines.levels_and_slopes import (
    TREND_YEARS,
    Slopes,
    population_slopes,
    shrunk_to,
    smoothed_levels,
)

LEVEL_SIGNALS = ("roughness", "peers' age pattern", "last year", "year before", "other sex's last year", "cohort")
SLOPE_SIGNALS = (
    *(f"{span} years, {reach} ages" for reach in ("near", "many") for span in SLOPE_YEARS),
    *(f"other sex, {span} years" for span in (10, 25)),
    *(f"peers, {span} years" for span in (5, 10, 25)),
    "gap to peers",
)
COHORT_SIGNALS = ("effect", "gap to peers", "improvement")
CONTEXT_SIZE = 21

_NEAR, _BROAD, _COHORT_WIDTH, _PATTERN_WIDTH = 4.0, 12.0, 3.0, 7.0  # of kernels along age
_PRIOR_DEATHS = 10  # they draw a ratio of few deaths towards 1
_SHOCK_PRIOR_DEATHS = 100
_COHORT_PRIOR_DEATHS = 600
_COHORT_YEARS = 12
_COHORT_MEMORY = 0.9  # per year back
_FIRST_COHORT_AGE = 25  # younger ages say little of how a cohort will fare
_SLOPE_LAG = 5  # a slope over ten years describes the time five years ago
_YEARLY_PULL = 0.02  # the unit of a gap, as a slope
_WIDEST_GAP = 1.5
_AGE_KNOTS = (0, 4, 12, 20, 30, 45, 60, 72, 84, 96)
_TYPICAL_SLOPE, _TYPICAL_GAP, _LEAST_VOLATILITY = 0.02, 0.4, 0.01


class Signals(NamedTuple):
    """`level` and `slope` [population, age, origin] are those of the smoothed trend.

    `context`, `level_signals` and `slope_signals` have one more axis, and `cohort_signals` is
    [population, age, origin, signal, lead].
    """

    level: Tensor
    slope: Tensor
    context: Tensor
    level_signals: Tensor
    slope_signals: Tensor
    cohort_signals: Tensor

    def trend(self, years: Tensor) -> Tensor:
        """Log rates [..., lead], so many `years` ahead."""
        return self.level[..., None] + self.slope[..., None] * years


def signals_of(history: History, peers: Peers, origins: Tensor, years: Tensor) -> Signals:
    """For forecasts of so many `years` [lead] ahead."""
    ages, view, partner = history.ages, peers.view(history, origins), other_sex(history)
    slopes = {span: population_slopes(history, origins, span) for span in SLOPE_YEARS}
    slope = shrunk_to(view.slopes[TREND_YEARS], slopes[TREND_YEARS])
    level, deaths, exposure = smoothed_levels(history, origins, slope)
    paired = ages.new_tensor([row != other for row, other in enumerate(partner)])[:, None, None]
    paired = paired * history.has_data(origins)[partner]

    against_peers = deaths * view.known[:, None], exposure * view.median.exp() * view.known[:, None]
    pattern = log_ratio(*against_peers, ages, _PATTERN_WIDTH)
    gap = log_ratio(*against_peers, ages, _NEAR).clamp(-_WIDEST_GAP, _WIDEST_GAP)
    shocks, volatility = _shocks(history, origins, level, slope)
    cohorts = _cohort_effects(history, origins, level, slope)

    level_signals = [
        ((deaths + _PRIOR_DEATHS) / (exposure * level.exp() + _PRIOR_DEATHS)).log(),
        (view.median + pattern - level).clamp(-1, 1) * view.known[:, None],
        *shocks,
        shocks[0][partner] * paired,
        cohorts,
    ]
    local = {span: shrunk_to(view.slopes[span], slopes[span], most=1.0) - view.slopes[span] for span in SLOPE_YEARS}
    broad = {span: _broad_excess(slopes[span], view.slopes[span], ages) for span in SLOPE_YEARS}
    slope_signals = [
        *local.values(),
        *broad.values(),
        *(broad[span][partner] * paired for span in (10, 25)),
        *(view.slopes[span] - view.slopes[TREND_YEARS] for span in (5, 10, 25)),
        _YEARLY_PULL * gap,
    ]
    recent = view.slopes[10] + local[10]
    cohort_signals = _cohort_signals(ages, years, cohorts, gap, recent)
    context = _context(history, origins, deaths, gap, volatility, broad, paired)
    return Signals(level, slope, _stacked(context), _stacked(level_signals), _stacked(slope_signals), cohort_signals)


def _stacked(parts: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*parts), -1).float()


def log_ratio(deaths: Tensor, expected: Tensor, ages: Tensor, width: float, prior: float = _PRIOR_DEATHS) -> Tensor:
    """The log of deaths over expected deaths near each age. With few deaths it leans on that of all ages."""
    kernel = age_kernel(ages, width)
    overall = (deaths.sum(1, keepdim=True) + prior) / (expected.sum(1, keepdim=True) + prior)
    return ((kernel @ deaths + prior * overall) / (kernel @ expected + prior)).log()


def _broad_excess(slopes: Slopes, peers: Tensor, ages: Tensor) -> Tensor:
    """By how much the slopes of many ages exceed those of the peers. Uncertain ages count less."""
    weight = slopes.information / (slopes.information + _LEAST_VOLATILITY**-2)
    kernel = kernel_of(ages, _BROAD)
    kernel = kernel / kernel.sum(1, keepdim=True)
    return kernel @ (weight * (slopes.slope - peers)) / (kernel @ weight + 0.1)


def _against_trend(history: History, origins: Tensor, level: Tensor, slope: Tensor, span: int) -> tuple[Tensor, Tensor]:
    """Deaths, and those on the trend's line, [population, age, origin, period]."""
    deaths, exposure, time = history.windows(origins, history.periods(span, least=2))
    return deaths, exposure * (level[..., None] + slope[..., None] * time).exp()


def _shocks(history: History, origins: Tensor, level: Tensor, slope: Tensor) -> tuple[list[Tensor], Tensor]:
    """How far the last year and the one before lie off the trend, and the usual size of a year's change."""
    deaths, expected = _against_trend(history, origins, level, slope, _COHORT_YEARS)
    kernel = age_kernel(history.ages, _BROAD)
    deaths, expected = ((kernel @ counts.flatten(2)).view(counts.shape) for counts in (deaths, expected))
    off = ((deaths + _SHOCK_PRIOR_DEATHS) / (expected + _SHOCK_PRIOR_DEATHS)).log()
    both = (expected[..., 1:] > 0) & (expected[..., :-1] > 0)
    volatility = ((off.diff() ** 2 * both).sum(-1) / both.sum(-1).clamp(min=1) + _LEAST_VOLATILITY**2).sqrt()
    return [off[..., -1], off[..., -2]], volatility


def _cohort_effects(history: History, origins: Tensor, level: Tensor, slope: Tensor) -> Tensor:
    """How the cohort that is now of each age has differed from its neighbours. Wider groups blur that away."""
    if history.grid.year_step > 1 or set(history.grid.age_widths[:-1]) != {1}:
        return torch.zeros_like(level)
    deaths, expected = _against_trend(history, origins, level, slope, _COHORT_YEARS)
    kernel = age_kernel(history.ages, _COHORT_WIDTH)
    near_deaths, near_expected = ((kernel @ counts.flatten(2)).view(counts.shape) for counts in (deaths, expected))
    expected = expected * (near_deaths + 1) / (near_expected + 1)
    adult = (history.ages >= _FIRST_COHORT_AGE)[:, None]
    adult[-1] &= history.grid.last_age is not None
    totals = []
    for counts in (deaths, expected):
        aged = [
            pad(counts[..., -1 - back] * adult, (0, 0, back, 0))[:, : len(adult)] for back in range(counts.shape[-1])
        ]
        totals.append(sum(part * _COHORT_MEMORY**back for back, part in enumerate(aged)) + _COHORT_PRIOR_DEATHS)
    return torch.log(torch.as_tensor(totals[0] / totals[1], device=level.device))


def _cohort_signals(ages: Tensor, years: Tensor, effects: Tensor, gap: Tensor, slope: Tensor) -> Tensor:
    """What the cohort that will be of an age brings along: its own effect, its gap, and its improvements."""
    effects, gap, slope = effects.float(), gap.float(), slope.float()
    now = ages[:, None] - years
    arriving = along_age(effects, ages, now) * (now >= ages[0])[..., None]
    floor = ages.clamp(max=_FIRST_COHORT_AGE)[:, None]
    carried = along_age(gap, ages, now.maximum(floor)) - gap[:, :, None]
    steps = years.diff(prepend=years.new_zeros(1)).float()[:, None]
    improving = ((along_age(slope, ages, (now - _SLOPE_LAG).maximum(floor)) - slope[:, :, None]) * steps).cumsum(2)
    return torch.stack([arriving, carried, improving], -1).permute(0, 1, 3, 4, 2)


def _context(
    history: History,
    origins: Tensor,
    deaths: Tensor,
    gap: Tensor,
    volatility: Tensor,
    broad: dict[int, Tensor],
    paired: Tensor,
) -> list[Tensor]:
    ages, grid = history.ages, history.grid
    knots = ages.new_tensor(_AGE_KNOTS)
    hats = along_age(torch.eye(len(knots), dtype=ages.dtype, device=ages.device), knots, ages).T
    widths = ages.new_tensor([width or 5 for width in grid.age_widths])
    seen = (history.windows(origins, history.periods(max(SLOPE_YEARS)))[1].sum(1, keepdim=True) > 0).double().mean(-1)
    near_deaths = age_kernel(ages, _NEAR) @ deaths
    return [
        *(2 * hats[..., None]),
        ages.new_tensor([{"female": -1.0, "male": 1.0}.get(sex or "", 0.0) for sex in grid.sexes])[:, None, None],
        widths.log()[:, None],
        paired,
        4 * (1 - seen).clamp(min=0.2) - 0.8,
        (deaths.clamp(max=2e4) + 1).log() / 2 - 2.5,
        (near_deaths.clamp(max=2e5) + 1).log() / 2 - 3.5,
        (gap / _TYPICAL_GAP).asinh(),
        (volatility / (3 * _LEAST_VOLATILITY)).log(),
        *((broad[span] / (_TYPICAL_SLOPE / 2)).asinh() for span in (5, 10, 25)),
    ]
