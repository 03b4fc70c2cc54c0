"""The check of the intervals: whether a bound of life expectancy is absurd."""

from collections.abc import Iterable
from itertools import islice

import numpy as np
import torch

from mortorch.forecast.checks.evidence import RECENT_PERIODS, Evidence, Fault, as_array
from mortorch.forecast.checks.symptoms import age_widths, life_expectancy_label, years_lived
from mortorch.forecast.forecast import Forecast
from mortorch.forecast.path_batches import affordable_paths, path_batches
from mortorch.forecast.paths import sample_quantiles
from mortorch.forecast.quantile_curve import normal_scores

SUDDEN_CHANGE = 0.5
"""In the log rates of all ages: about what Russia's crisis of the 1990s added within three years."""

LASTING_RISE = 1 / 60
"""Yearly, in the log rates of all ages. With the sudden change, it multiplies them by 2.7 in 30 years."""

LASTING_FALL = 0.04
"""Yearly, in the log rates of all ages: about twice the usual improvement."""

YEARS_PER_LOG_RATE = 10
"""What a rise of all log rates by 1 costs a newborn today. No population is allowed to lose more for it."""

LEAST_MARGIN = 1.0
"""In years. Within a range of young ages, even a manifold change of the rates moves life expectancy by less."""

HIGHEST_LEVEL = 0.95
"""A wider interval may rightly hold a catastrophe, so only this part of it is judged."""

_YEARS_BETWEEN_LOOKS = 5
_PRIOR_DEATHS = 10  # in a cell with fewer, the first forecast tells more of the present rate than the observed one
_WIDEST_OFFSET = 50  # of a log rate; far beyond absurd, and short of an overflow, which would clear the population
_TRIAL_PATHS, _TRIAL_STRETCH = 24, 2  # the extremes of so many paths lie near the 95% bounds
_LARGEST_LOG_RATE = 10


def absurd_bounds(forecast: Forecast, evidence: Evidence) -> list[tuple[Fault, int]]:
    """A bound of life expectancy lies beyond its limit. The figure is the distance from the limit, in years.

    Each fault comes with the longest horizon that passes, or 0.
    Paths are costly, so populations are first cleared by their cells' quantiles, and then by a few paths.
    """
    grid, cause_of = forecast.grid, forecast.grid.cause_of
    rows = np.flatnonzero([name not in cause_of for name in grid.populations])
    if forecast.sampler is None or not len(rows):
        return []
    level, widths, positions = min(forecast.level, HIGHEST_LEVEL), age_widths(grid), _positions(forecast)
    tails, years = [(1 - level) / 2, (1 + level) / 2], np.array(grid.years)[positions]
    last, limits = _limits(evidence, years - evidence.jump_off[:, None], widths)

    def excess(bounds: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Like `bounds`, it is [side, row, position], with the lower side first."""
        return np.stack([limits[0, rows] - bounds[0], bounds[1] - limits[1, rows]])

    def in_doubt(bounds: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.asarray(rows[(excess(bounds, rows) > 0).any((0, 2))])

    central = as_array(forecast.rate[..., positions])
    if forecast.quantile_curve is not None or forecast.log_std is not None:
        # Life expectancy varies most if all ages err together.
        offsets = forecast.curve.select((..., positions)).at_each(normal_scores(tails[::-1]))
        offsets = offsets.clamp(-_WIDEST_OFFSET, _WIDEST_OFFSET)
        extremes = [_expectancy((central * np.exp(offset))[rows], widths) for offset in as_array(offsets)]
        rows = in_doubt(np.stack(extremes), rows)
    if len(rows):
        trial = _on_paths(forecast, [(_TRIAL_PATHS, forecast.seed)], rows, positions, widths)
        centre = _expectancy(central[rows], widths)
        reach = np.stack([(trial - centre).min(0, initial=0), (trial - centre).max(0, initial=0)])
        rows = in_doubt(centre + _TRIAL_STRETCH * reach, rows)
    if not len(rows):
        return []
    sampled = _on_paths(forecast, path_batches(forecast, affordable_paths(forecast)), rows, positions, widths)
    bounds = sample_quantiles(torch.from_numpy(sampled), tails).numpy()

    faults = []
    for row, ends, beyond in zip(rows, bounds.swapaxes(0, 1), excess(bounds, rows).swapaxes(0, 1), strict=True):
        if beyond.max() > 0:
            side, worst = divmod(int(beyond.argmax()), len(positions))
            detail = (
                f"{life_expectancy_label(grid)} is {last[row]:.1f} in {evidence.jump_off[row]}, and its "
                f"{('lower', 'upper')[side]} {level:.0%} bound is {ends[side, worst]:.1f} in {years[worst]}"
            )
            sound_years = years[: (beyond > 0).any(0).argmax()]
            periods = (max(sound_years, default=0) - evidence.jump_off.max()) // grid.year_step
            faults.append((Fault(int(row), beyond.max(), detail), max(int(periods), 0)))
    return faults


def _positions(forecast: Forecast) -> list[int]:
    """Of the years that are looked at: the first that all populations have, every fifth, and the last."""
    grid, count = forecast.grid, len(forecast.years)
    first = (max(forecast.jump_off) - grid.years[0]) // grid.year_step + 1
    stride = max(_YEARS_BETWEEN_LOOKS // grid.year_step, 1)
    return sorted({first, *range(first + stride - 1, count, stride), count - 1})


def _limits(evidence: Evidence, leads: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The last life expectancy [population], and the limits [side, population, lead] for `leads` in years.

    The upper limit starts from the best recent period, since the last may be one of a pandemic.
    """
    deaths, exposure = evidence.deaths[..., -RECENT_PERIODS:], evidence.exposure[..., -RECENT_PERIODS:]
    rates = (deaths + _PRIOR_DEATHS) / (exposure + _PRIOR_DEATHS / evidence.rate[..., :1])
    recent = _expectancy(rates, widths)
    last, best_rates = recent[:, -1:], np.take_along_axis(rates, recent.argmax(1)[:, None, None], 2)
    rise, fall = SUDDEN_CHANGE + LASTING_RISE * leads, SUDDEN_CHANGE + LASTING_FALL * leads
    lowest = np.maximum(_expectancy(rates[..., -1:] * np.exp(rise)[:, None], widths), last - YEARS_PER_LOG_RATE * rise)
    highest = _expectancy(best_rates * np.exp(-fall)[:, None], widths)
    return last[:, 0], np.stack([np.minimum(lowest, last - LEAST_MARGIN), np.maximum(highest, last + LEAST_MARGIN)])


def _expectancy(rate: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """At the first age, from [population, age, any] to [population, any]."""
    return np.asarray(years_lived(rate, widths).sum(1))


@torch.no_grad()
def _on_paths(
    forecast: Forecast, batches: Iterable[tuple[int, int]], rows: np.ndarray, positions: list[int], widths: np.ndarray
) -> np.ndarray:
    """Life expectancies [path, row, position]."""
    parts = []
    for paths, seed in batches:
        years = enumerate(islice(forecast.simulate_logs(paths, seed), positions[-1] + 1))
        wanted = (log_rate[:, rows.tolist()] for position, log_rate in years if position in positions)
        rates = (as_array(log_rate.clamp(max=_LARGEST_LOG_RATE).exp().movedim(0, -1)) for log_rate in wanted)
        parts.append(np.stack([_expectancy(rate, widths).T for rate in rates], -1))
    return np.concatenate(parts)
