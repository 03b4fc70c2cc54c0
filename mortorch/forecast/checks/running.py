"""Runs the checks that apply to a forecast, unless it is only a step towards another result."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mortorch.forecast.checks import causes, symptoms
from mortorch.forecast.checks.bounds import absurd_bounds
from mortorch.forecast.checks.evidence import Basis, Evidence, Fault
from mortorch.forecast.checks.failure import FailedCheck
from mortorch.forecast.checks.remedies import remedy
from mortorch.forecast.forecast import Forecast

_SYMPTOMS = (
    symptoms.inhuman_rates,
    symptoms.jump_off_gap,
    symptoms.falling_life_expectancy,
    symptoms.runaway_rates,
    symptoms.sex_crossover,
)
# One cause of death has no life expectancy, and may rise for decades or pass from men to women.
_OF_ALL_CAUSES = (symptoms.inhuman_rates, symptoms.falling_life_expectancy, symptoms.sex_crossover)
_wanted = ContextVar("checks_wanted", default=True)


@contextmanager
def unchecked() -> Iterator[None]:
    """Forecasts that are made inside are not checked, and their `checks` is empty."""
    token = _wanted.set(False)
    try:
        yield
    finally:
        _wanted.reset(token)


def checks_wanted() -> bool:
    return _wanted.get()


def failed_checks(forecast: Forecast, basis: Basis) -> tuple[FailedCheck, ...]:
    """The failures of a forecast, by population. Data after a population's jump-off is not read.

    Args:
        forecast: The forecast.
        basis: What the forecast rests on.
    """
    if max(forecast.jump_off) >= forecast.years[-1]:
        return ()  # an average of fits that end far apart can be left without a projected year
    evidence = Evidence(forecast, basis.data)
    checks = [causes.age_range] * basis.smooth_in_age + [causes.long_history] * basis.one_trend
    faults: defaultdict[int, dict[str, Fault]] = defaultdict(dict)
    cause_of = forecast.grid.cause_of
    for check in (*checks, *_SYMPTOMS):
        for fault in check(evidence):
            if check not in _OF_ALL_CAUSES or forecast.populations[fault.row] not in cause_of:
                faults[fault.row][check.__name__] = fault
    horizons: defaultdict[int, int] = defaultdict(int)
    for fault, sound_horizon in absurd_bounds(forecast, evidence):
        faults[fault.row][absurd_bounds.__name__], horizons[fault.row] = fault, sound_horizon
    return tuple(
        FailedCheck(
            name,
            forecast.populations[row],
            float(fault.figure),
            fault.detail,
            remedy(name, found, basis, evidence, horizons[row]),
        )
        for row, found in sorted(faults.items())
        for name, fault in found.items()
    )
