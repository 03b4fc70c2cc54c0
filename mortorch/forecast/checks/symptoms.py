"""Checks of the central forecast itself."""

import numpy as np

from mortorch.data import Grid
from mortorch.data.grid import population_name
from mortorch.data.human_rates import human_rates
from mortorch.forecast.checks.evidence import NOISE_DEVIATIONS, RECENT_PERIODS, TINY, Evidence, Fault

LARGEST_GAP = 0.10
"""In log rates: about five years of usual improvement, and more than a severe influenza winter."""

BRISK_IMPROVEMENT = 0.03
"""So much may log rates fall each year between the jump-off and the first forecast without being a gap."""

LARGEST_FALL = 0.25
"""In years of life expectancy: about what an ordinary bad year costs."""

END_OF_LIFE_TABLE = 110
"""The age at which an open group is taken to end."""

FASTEST_RISE = 0.02
"""Yearly, in log rates. It doubles a rate in 35 years, which only a lasting crisis has done."""

FASTEST_FALL = 0.08
"""Yearly, in log rates. It leaves a tenth after 30 years, which even child mortality has seldom done."""

PASSING_CHANGE = 0.4
"""In log rates: what an unusual cohort or the end of a shock may add to a short forecast."""

LARGEST_CROSSOVER = 0.10
"""In log rates. The sexes are this close among children and the oldest, where their order means little."""

OLD_FROM = 65
"""From this age on, no population has had rates near the lowest that the readers pass."""


def inhuman_rates(evidence: Evidence) -> list[Fault]:
    """Most of the first forecasts for the old lie below all that is known. The figure is the median factor."""
    old = np.array(evidence.grid.ages) >= OLD_FROM
    if not old.any():
        return []
    lowest = human_rates(np.array(evidence.grid.mid_ages)[old], "low")[:, 0]
    factors = np.median(lowest / evidence.rate[:, old, 0].clip(min=TINY), axis=1)
    return [
        Fault(
            row,
            factors[row],
            f"from age {OLD_FROM} on, rates in {evidence.year(row, 0)} are below "
            f"the lowest plausible ones by a factor of {factors[row]:.3g}",
        )
        for row in np.flatnonzero(factors > 1).tolist()
    ]


def jump_off_gap(evidence: Evidence) -> list[Fault]:
    """The first forecast of an age band lies above, or below, each of the recent periods.

    The figure is the factor between it and the nearest of them. The root of a Poisson count has a
    standard deviation of 1/2 whatever its mean, which gives the room for counting noise.
    """
    deaths = evidence.by_band(evidence.deaths[..., -RECENT_PERIODS:])
    expected = evidence.by_band(evidence.exposure[..., -RECENT_PERIODS:] * evidence.rate[..., :1])
    known, noise = expected > 0, NOISE_DEVIATIONS / 2
    improvement = BRISK_IMPROVEMENT * evidence.grid.year_step
    above = np.sqrt(expected * np.exp(-LARGEST_GAP)) - np.sqrt(deaths) > noise
    below = np.sqrt(deaths) - np.sqrt(expected * np.exp(LARGEST_GAP + improvement)) > noise
    apart = known.any(2) & ((above | ~known).all(2) | (below | ~known).all(2))
    ratio = np.log(expected.clip(min=TINY) / np.where(deaths > 0, deaths, 0.5))
    gap = np.where(known, abs(ratio), np.inf).min(2)
    faults = []
    for row in np.flatnonzero(apart.any(1)).tolist():
        band = int(np.where(apart[row], gap[row], -1).argmax())
        factor, side = np.exp(gap[row, band]), "above" if above[row, band].any() else "below"
        detail = (
            f"at {evidence.band_label(band)}, rates in {evidence.year(row, 0)} lie {side} "
            f"the last observed ones by a factor of {factor:.2f}"
        )
        faults.append(Fault(row, factor, detail))
    return faults


def falling_life_expectancy(evidence: Evidence) -> list[Fault]:
    """Life expectancy ends below an earlier forecast, or below each recent period. The figure is the fall in years."""
    grid, exposure = evidence.grid, evidence.exposure[..., -RECENT_PERIODS:]
    widths = age_widths(grid)
    future = years_lived(evidence.rate, widths).sum(1)

    known, first = exposure > 0, evidence.rate[..., :1]
    lived = years_lived(
        np.where(known, evidence.deaths[..., -RECENT_PERIODS:] / exposure.clip(min=TINY), first), widths
    )
    # By the delta method: a higher rate in one group costs its width times the years lived from there on.
    slope = widths * (lived[:, ::-1].cumsum(1)[:, ::-1] - lived / 2)
    noise = np.sqrt((slope**2 * known * first / exposure.clip(min=TINY)).sum(1))
    past, observed = lived.sum(1), known.any(1)
    surely_reached = np.where(observed, past - NOISE_DEVIATIONS * noise, np.inf).min(1)
    below_past = observed.any(1) & (surely_reached - future[:, -1] > LARGEST_FALL)

    faults = []
    for row in np.flatnonzero(below_past | (future.max(1) - future[:, -1] > LARGEST_FALL)).tolist():
        start, position = future[row].max(), int(future[row].argmax())
        lowest = int(np.where(observed[row], past[row], np.inf).argmin())
        if below_past[row] and past[row, lowest] > start:
            start, position = past[row, lowest], lowest - past.shape[1]
        detail = (
            f"{life_expectancy_label(grid)} goes from {start:.2f} in {evidence.year(row, position)} "
            f"to {future[row, -1]:.2f} in {evidence.year(row, future.shape[1] - 1)}"
        )
        faults.append(Fault(row, start - future[row, -1], detail))
    return faults


def age_widths(grid: Grid) -> np.ndarray:
    """The years [age, 1] of each age group."""
    return np.array([width or max(END_OF_LIFE_TABLE - grid.ages[-1], 1) for width in grid.age_widths])[:, None]


def years_lived(rate: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """In each age group [population, age, period], by one alive at the first age, at a constant rate in a group."""
    hazard = rate.clip(min=TINY) * widths
    return np.asarray(np.exp(hazard - hazard.cumsum(1)) * -np.expm1(-hazard) / hazard * widths)


def life_expectancy_label(grid: Grid) -> str:
    if grid.last_age is None:
        return f"life expectancy at {grid.ages[0]}"
    return f"partial life expectancy at ages {grid.ages[0]}-{grid.last_age}"


def runaway_rates(evidence: Evidence) -> list[Fault]:
    """The rate at some age moves from its first forecast faster than rates do. The figure is the factor of change."""
    rate = evidence.rate
    change, years = np.log(rate / rate[..., :1]), np.arange(rate.shape[2]) * evidence.grid.year_step
    rise, fall = np.maximum(FASTEST_RISE * years, PASSING_CHANGE), FASTEST_FALL * years + PASSING_CHANGE
    excess = np.maximum(change - rise, -change - fall)
    faults = []
    for row in np.flatnonzero(excess.max((1, 2)) > 0).tolist():
        age, end = divmod(int(excess[row].argmax()), rate.shape[2])
        detail = (
            f"the rate at age {evidence.grid.age_labels[age]} goes from {rate[row, age, 0]:.3g} in "
            f"{evidence.year(row, 0)} to {rate[row, age, end]:.3g} in {evidence.year(row, end)}"
        )
        faults.append(Fault(row, np.exp(abs(change[row, age, end])), detail, evidence.grid.ages[age]))
    return faults


def sex_crossover(evidence: Evidence) -> list[Fault]:
    """Male rates fall below female ones in an age band in which they were clearly higher of late.

    The fault is the male population's. The figure is the largest ratio of female to male rates.
    """
    grid, sexes, faults = evidence.grid, evidence.grid.sexes, []
    rows = {name: row for row, name in enumerate(grid.populations)}
    partners = (rows.get(population_name(country, "female")) for country in grid.countries)
    pairs = [(row, other) for row, other in enumerate(partners) if sexes[row] == "male" and other is not None]
    if not pairs:
        return []
    men, women = np.array(pairs).T
    deaths, exposure = (counts[..., -RECENT_PERIODS:].sum(2) for counts in (evidence.deaths, evidence.exposure))
    both = (exposure[men] > 0) & (exposure[women] > 0)
    male_deaths, female_deaths = (evidence.by_band(deaths[sex_rows] * both) for sex_rows in (men, women))
    at_female_rates = evidence.by_band(exposure[men] * deaths[women] / exposure[women].clip(min=TINY) * both)
    noise = np.sqrt(1 / male_deaths.clip(min=TINY) + 1 / female_deaths.clip(min=TINY))
    were_higher = np.log(male_deaths.clip(min=TINY) / at_female_rates.clip(min=TINY)) > NOISE_DEVIATIONS * noise

    for pair, (male, female) in enumerate(pairs):
        # The sexes may have different jump-offs, and are compared in the same calendar years.
        later = max(evidence.jump_off[male], evidence.jump_off[female])
        skipped = [(later - evidence.jump_off[row]) // grid.year_step for row in (male, female)]
        if (shared := evidence.rate.shape[2] - max(skipped)) < 1:
            continue
        rates = [evidence.rate[row, :, skip : skip + shared] for row, skip in zip((male, female), skipped, strict=True)]
        male_rate, female_rate = evidence.by_band(np.stack(rates) * exposure[male, :, None]).clip(min=TINY)
        ratio = female_rate / male_rate * were_higher[pair, :, None]
        band, end = divmod(int(ratio.argmax()), shared)
        if ratio[band, end] > np.exp(LARGEST_CROSSOVER):
            detail = (
                f"at {evidence.band_label(band)}, female rates are {ratio[band, end]:.2f} times "
                f"the male ones in {evidence.year(male, skipped[0] + end)}"
            )
            faults.append(Fault(male, ratio[band, end], detail))
    return faults
