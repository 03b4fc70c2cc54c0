"""The years of COVID-19, which both versions of `auto` treat apart."""

from mortorch.data import MortalityData

FIRST_YEAR, LAST_YEAR = 2020, 2022
_LEAST_YEARS_BEFORE = 10


def before_the_pandemic(data: MortalityData) -> MortalityData:
    """The years to train on. Nothing before the pandemic tells of it, so it would only teach a bias."""
    if data.grid.simulated or data.years[0] > FIRST_YEAR - _LEAST_YEARS_BEFORE:
        return data
    before = data.select(years=(data.years[0], FIRST_YEAR - data.grid.year_step))
    return before.select(before.observed_populations)
