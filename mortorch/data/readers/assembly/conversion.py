"""Derives deaths and central exposures from whichever quantities a population has."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from mortorch.data.grid import Grid
from mortorch.data.probabilities import dying_within, hazard_of
from mortorch.data.readers.assembly.age_year_arrays import Sheets
from mortorch.data.readers.config_group import key_of
from mortorch.data.readers.labelled_values import Array
from mortorch.data.reading import Log
from mortorch.errors import MortorchError

_ROUNDED_TO_ZERO_FROM_AGE = 100  # official tables round the tiny exposures of these ages to zero
# Rounding explains a difference of one death or of a tenth, and larger ones in cells with few of all deaths.
_ROUNDING_SHARE = 0.1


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


def rates_from_probabilities(sheets: Sheets, log: Log) -> Array:
    """m = -log(1 - q) / n, for the probability q of dying within a group of n years of age; [age, year].

    The force of mortality is taken as constant within the group. No finite rate belongs to q = 1,
    with which life tables close. Any other q of an open group can only be that of one year.
    """
    probability = sheets.values["probability"]
    if (above_one := probability > 1).any():
        raise MortorchError(
            f"{sheets.place(above_one, 'probability')} has a death probability of {probability[above_one][0]:g}, "
            f"which is above 1; state the unit with {key_of('unit')}, "
            f"or the quantity with {key_of('columns')} or {key_of('quantity')}"
        )
    widths = np.array([width or 1 for width in sheets.grid.age_widths])[:, None]
    formula = "m = -log(1 - q)" + " / n, with q for the whole of a group of n ages" * bool(widths.max() > 1)
    log.note(f"death probabilities are turned into rates by {formula}; this assumes a constant force of mortality")
    if (probability == 1).any():
        log.note("a death probability of 1 gives no finite rate, so such cells count as missing")
    if sheets.grid.last_age is None and (probability[-1] < 1).any():
        log.note("the death probability of the open age group is taken as that of one year")
    return constant_rates(probability, widths)


def constant_rates(probability: Array, widths: NDArray[np.integer]) -> Array:
    """The rates in groups of so many ages; NaN where all die."""
    return np.asarray(hazard_of(torch.from_numpy(np.where(probability < 1, probability, np.nan))).numpy() / widths)


def central_exposure(initial: Array, rate: Array) -> Array:
    """The years lived within one year by `initial` people under a constant force m: (1 - exp(-m)) / m each."""
    return initial * np.divide(
        dying_within(torch.from_numpy(rate)).numpy(), rate, out=np.ones_like(rate), where=rate != 0
    )


@dataclass(frozen=True)
class Converted:
    """Arrays [age, year] with NaN for missing. Without exposures, `deaths` holds rates and `exposure` is 1.

    `estimated` counts the exposures that were taken from neighbours. `disagreement` is the typical
    ratio of the given rates to deaths / exposure, if the three contradict each other.
    """

    deaths: Array
    exposure: Array
    estimated: int = 0
    disagreement: float | None = None


def as_rates(sheets: Sheets, log: Log) -> Converted:
    rate = _given_rate(sheets, log)
    if rate is None:
        counts = as_counts(sheets, log)
        rate = counts.deaths / np.where(counts.exposure > 0, counts.exposure, np.nan)
    return Converted(rate, np.ones_like(rate))


def as_counts(sheets: Sheets, log: Log) -> Converted:
    """For a population with at least two of deaths, an exposure of some kind, and rates or probabilities."""
    given = sheets.values
    deaths, rate = given.get("deaths"), _given_rate(sheets, log)
    exposure = given.get("exposure", given.get("counted_exposure"))
    if exposure is None and "initial_exposure" in given:
        exposure = _from_initial_exposure(given, rate, log)
    if deaths is None:
        assert exposure is not None
        assert rate is not None
        return Converted(np.where(exposure == 0, 0, rate * exposure), exposure)
    if exposure is None:
        assert rate is not None
        return _from_deaths_and_rates(deaths, rate, sheets)
    if "counted_exposure" not in given:  # a count can miss the few who die, but an exposure cannot
        below = (np.array(sheets.grid.ages) < _ROUNDED_TO_ZERO_FROM_AGE)[:, None]
        if (stranded := (deaths > 0) & (exposure <= 0) & below).any():
            raise MortorchError(f"{sheets.place(stranded, 'deaths')} has deaths but no exposure")
    disagreement = None if rate is None else _disagreement(deaths, exposure, rate)
    return Converted(deaths, exposure.clip(0), disagreement=disagreement)


def _given_rate(sheets: Sheets, log: Log) -> Array | None:
    given = sheets.values
    if "rate" in given:
        return np.where(np.isinf(given["rate"]), np.nan, given["rate"])
    if "probability" not in given:
        return None
    # Beside deaths and exposures, probabilities are only compared with them, which needs no note.
    compared_only = "deaths" in given and len(given) > 2
    return rates_from_probabilities(sheets, Log() if compared_only else log)


def _from_initial_exposure(given: dict[str, Array], rate: Array | None, log: Log) -> Array:
    initial = given["initial_exposure"]
    if "deaths" not in given and "rate" not in given:
        assert rate is not None
        log.note("initial exposures are turned into central ones under a constant force of mortality")
        return central_exposure(initial, rate)
    log.note("initial exposures are turned into central ones by taking off half of the deaths")
    return initial - given["deaths"] / 2 if "deaths" in given else initial / (1 + given["rate"] / 2)


def _from_deaths_and_rates(deaths: Array, rate: Array, sheets: Sheets) -> Converted:
    # No deaths and no rate is how the HMD writes a cell without people.
    exposure = np.where((deaths == 0) & np.isnan(rate), 0, deaths / np.where(rate > 0, rate, np.nan))
    unknown = (deaths == 0) & (rate == 0)
    if unknown.any():
        exposure = np.where(unknown, exposure_of_neighbours(exposure, sheets.grid), exposure)
    return Converted(deaths, exposure, estimated=int((unknown & (exposure > 0)).sum()))


def _disagreement(deaths: Array, exposure: Array, rate: Array) -> float | None:
    usable = (deaths > 0) & (exposure > 0) & (rate > 0)
    observed, implied = deaths[usable], (rate * exposure)[usable]
    differs = np.abs(implied - observed) > np.maximum(_ROUNDING_SHARE * observed, 1)
    if observed[differs].sum() <= _ROUNDING_SHARE * observed.sum():
        return None
    return float(np.median(implied[differs] / observed[differs]))
