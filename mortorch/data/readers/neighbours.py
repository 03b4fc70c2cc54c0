"""Estimates the exposure of cells without deaths, for which deaths / rate is 0 / 0."""

import numpy as np

from mortorch.data.grid import Grid
from mortorch.data.readers.cells import Array


def exposure_of_neighbours(exposure: Array, grid: Grid) -> Array:
    """An estimate for every cell of [age, year], from the cells with a positive exposure.

    Logarithms are interpolated within the birth cohort, whose size changes slowly. Where that is
    not known on both sides, the same age in other years serves, and at last other ages of the year.
    """
    widths = np.array([width or 1 for width in grid.age_widths])[:, None]
    logs = np.log(np.where(exposure > 0, exposure, np.nan) / widths)
    if grid.year_step == 1 and widths.max() == 1:
        closed = len(grid.ages) - (grid.last_age is None)  # an open group holds many cohorts
        logs[:closed] = _within_cohorts(logs[:closed])
    return np.asarray(np.exp(_interpolated(_interpolated(logs.T, extend=True).T, extend=True)) * widths)


def _within_cohorts(logs: Array) -> Array:
    age, year = np.indices(logs.shape)
    cohort = year - age + len(logs)
    by_cohort = np.full((len(logs), sum(logs.shape)), np.nan)
    by_cohort[age, cohort] = logs
    return np.asarray(_interpolated(by_cohort, extend=False)[age, cohort])


def _interpolated(values: Array, extend: bool) -> Array:
    """Fills the NaN of each column linearly; with `extend`, those at its ends take the nearest value."""
    known, row = ~np.isnan(values), np.arange(len(values))[:, None]
    before = np.maximum.accumulate(np.where(known, row, 0))
    after = np.minimum.accumulate(np.where(known, row, len(values) - 1)[::-1])[::-1]
    low, high = np.take_along_axis(values, before, 0), np.take_along_axis(values, after, 0)
    between = low + (high - low) * (row - before) / np.maximum(after - before, 1)
    return np.where(np.isnan(between), np.fmax(low, high), between) if extend else np.asarray(between)
