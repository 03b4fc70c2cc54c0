"""The setting that mends a failed check, for the kind of model that failed it."""

from collections.abc import Mapping

from mortorch.data import Grid
from mortorch.forecast.checks.causes import RECENT_HISTORY, YOUNGEST_SMOOTH_AGE
from mortorch.forecast.checks.evidence import RECENT_PERIODS, Basis, Evidence, Fault

PENSION_AGES = (55, 89)
"""The ages for which the Cairns-Blake-Dowd models and those with cohort terms were made."""

OLDEST_RELIABLE_AGE = 100
"""Beyond it, a few decades hold too few deaths for a trend."""

OLD_AGE = 90
"""A fault from this age on is mended by leaving the oldest ages out."""

FEW_DEATHS = 20
"""With fewer in a period, a rate's noise is above a fifth, and the trend of a single age is unsure."""

SHORTEST_HISTORY = 10
"""No remedy asks for a trend from fewer years."""

_GROUP_WIDTH = 10
_NETWORK = "train the network for longer (trainer.max_epochs) or, from a checkpoint, on these data (fine_tune=true)"
_COHERENT = "set model=li_lee, which keeps the sexes together"
_BEYOND_A_BASELINE = "set model=auto, which corrects the recent trend by what other populations have shown"
_POOLED = "model=li_lee, with data.countries that share a steadier trend"


def remedy(check: str, faults: Mapping[str, Fault], basis: Basis, evidence: Evidence, sound_horizon: int = 0) -> str:
    """`faults` holds all those of one population, by check. A symptom gets the remedy of its cause, if one is known.

    Up to `sound_horizon`, its bounds are not absurd.
    """
    grid, fault = evidence.grid, faults[check]
    if check == "inhuman_rates":
        return "see how the data was read (mortorch describe) and check data.unit; for one cause, add a column cause"
    if "age_range" in faults and check != "long_history":
        return _pension_ages_or(grid, "model=lc, which has a level for each age")
    if "long_history" in faults:
        return _recent_history(basis, grid)
    if check == "runaway_rates" and not basis.has_cohorts and (fewer := _without_thin_ages(fault, basis, evidence)):
        return fewer
    if check == "absurd_bounds":
        shorter = f"horizon={sound_horizon}" if sound_horizon else "larger populations or more years"
        return f"set model=auto model.version=2 or, if that is the model, take {shorter}"
    if basis.baseline:
        return _BEYOND_A_BASELINE
    if not basis.one_trend:
        return _COHERENT if check == "sex_crossover" else _NETWORK
    if "jump_off_gap" in faults and check != "runaway_rates" and basis.can_anchor:
        return "set jump_off=observed"
    if check == "sex_crossover" and faults.keys() <= {check, "absurd_bounds"} and not basis.coherent:
        return _COHERENT
    if basis.has_cohorts:
        plain = "model=lc, which has no cohort term"
        return _pension_ages_or(grid, plain) if grid.ages[0] < YOUNGEST_SMOOTH_AGE else f"set {plain}"
    years = min(int(evidence.spans[fault.row]) // 2, RECENT_HISTORY)
    if years < SHORTEST_HISTORY:
        return "set model=lc jump_off=observed" if check == "jump_off_gap" else f"set {_POOLED}"
    return f"set {_last_years_key(basis)}={years} to follow the recent trend or, if that is no better, {_POOLED}"


def _last_years_key(basis: Basis) -> str:
    """data.last_years would take from a calibration the years that its backtests need."""
    return "intervals.conformal.last_years" if basis.calibrated else "data.last_years"


def _pension_ages_or(grid: Grid, other_model: str) -> str:
    inside = [age for age in grid.ages if PENSION_AGES[0] <= age <= PENSION_AGES[1]]
    if len(inside) < 2:
        return f"set {other_model}"
    return f"set data.ages=[{inside[0]},{inside[-1]}], or {other_model}"


def _recent_history(basis: Basis, grid: Grid) -> str:
    setting = f"set {'two_window' if basis.learns_shocks else _last_years_key(basis)}={RECENT_HISTORY}"
    if grid.ages[0] < OLDEST_RELIABLE_AGE < grid.ages[-1]:
        return f"{setting} data.ages=[{grid.ages[0]},{OLDEST_RELIABLE_AGE}]"
    return setting


def _without_thin_ages(fault: Fault, basis: Basis, evidence: Evidence) -> str | None:
    """For a model that follows each age on its own, and so follows noise where deaths are few."""
    grid = evidence.grid
    if fault.age is None or not basis.one_trend or basis.smooth_in_age:
        return None
    if grid.ages[0] < OLD_AGE <= fault.age:
        oldest = OLDEST_RELIABLE_AGE if fault.age > OLDEST_RELIABLE_AGE else OLD_AGE - 1
        return f"set data.ages=[{grid.ages[0]},{oldest}], as the oldest ages have too few deaths for a trend"
    deaths = evidence.deaths[fault.row, grid.ages.index(fault.age), -RECENT_PERIODS:].mean()
    starts = [age for age in grid.ages if age == grid.ages[0] or age % _GROUP_WIDTH == 0]
    if deaths < FEW_DEATHS and basis.data.has_exposure and 1 < len(starts) < len(grid.ages):
        return f"set data.age_groups=[{','.join(map(str, starts))}], as single ages have too few deaths for a trend"
    return None
