"""A forecast that is computed from another."""

from dataclasses import replace

from torch import Tensor

from mortorch.data import Grid
from mortorch.forecast import Forecast, Sampler


def derived_forecast(source: Forecast, grid: Grid, rows: list[int], rate: Tensor, sampler: Sampler) -> Forecast:
    """Its populations follow those at `rows` of the source. Its bounds come from its paths, if the source has any."""
    followed = {source.populations[row] for row in rows}
    return replace(
        source,
        grid=grid,
        rate=rate,
        jump_off=tuple(source.jump_off[row] for row in rows),
        sampler=sampler if source.sampler else None,
        log_std=None,
        quantile_curve=None,
        variances={},
        exposure=None,
        observed=False,
        checks=tuple(check for check in source.checks if check.population in followed),
    )
