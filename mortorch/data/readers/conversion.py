"""Derives deaths and central exposures from whichever quantities a population has."""

from dataclasses import dataclass

import numpy as np

from mortorch.data.readers.cells import Array
from mortorch.data.readers.neighbours import exposure_of_neighbours
from mortorch.data.readers.probabilities import central_exposure, rates_from_probabilities
from mortorch.data.readers.sheets import Sheets
from mortorch.data.reading import Log
from mortorch.errors import MortorchError

_ROUNDED_TO_ZERO_FROM_AGE = 100  # official tables round the tiny exposures of these ages to zero
# Rounding explains a difference of one death or of a tenth, and larger ones in cells with few of all deaths.
_ROUNDING_SHARE = 0.1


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
