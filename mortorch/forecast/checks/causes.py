"""Checks of whether a model suits its data."""

import numpy as np

from mortorch.forecast.checks.evidence import NOISE_DEVIATIONS, TINY, Evidence, Fault

YOUNGEST_SMOOTH_AGE = 40
"""Below it, infant mortality and accidents bend log rates away from any line or parabola in age."""

LONGEST_HISTORY = 100
"""More years than this reach back to when infections set the trend, whatever the data shows."""

LONG_HISTORY = 60
"""A history of more years is compared with its recent part."""

RECENT_HISTORY = 30
"""The years of that part: enough for a steady trend, and few enough for one pattern by age."""

CHANGE_OF_PACE = 0.01
"""A yearly improvement that is off by this much puts a rate off by a third within 30 years."""

YOUNGEST_AGE_FOR_PACE = 45
"""Most deaths come later, and the pace at younger ages swings even within a short history."""


def age_range(evidence: Evidence) -> list[Fault]:
    """For a model that is smooth in age. The figure is the number of years of age that are too young."""
    first = evidence.grid.ages[0]
    if first >= YOUNGEST_SMOOTH_AGE:
        return []
    detail = f"its log rates are a line or parabola in age, which holds from {YOUNGEST_SMOOTH_AGE} on, not from {first}"
    return [Fault(row, YOUNGEST_SMOOTH_AGE - first, detail) for row in range(len(evidence.rate))]


def long_history(evidence: Evidence) -> list[Fault]:
    """For a model with one trend. The figure is the number of years."""
    spans = evidence.spans
    if spans.max() <= LONG_HISTORY:
        return []
    whole, _ = _pace(evidence, evidence.deaths.shape[2])
    recent, noise = _pace(evidence, max(RECENT_HISTORY // evidence.grid.year_step, 2))
    counts = np.array(evidence.grid.ages)[evidence.band_starts] >= YOUNGEST_AGE_FOR_PACE
    change = (abs(recent - whole) - NOISE_DEVIATIONS * noise) * counts
    pace_changed = (spans > LONG_HISTORY) & (change.max(1) > CHANGE_OF_PACE)
    faults = []
    for row in np.flatnonzero((spans > LONGEST_HISTORY) | pace_changed).tolist():
        band, detail = int(change[row].argmax()), f"the fit spans {spans[row]} years"
        if change[row, band] > CHANGE_OF_PACE:
            detail += (
                f", in which rates at {evidence.band_label(band)} changed by {whole[row, band]:+.1%} a year, "
                f"against {recent[row, band]:+.1%} in the last {RECENT_HISTORY}"
            )
        faults.append(Fault(row, spans[row], detail))
    return faults


def _pace(evidence: Evidence, periods: int) -> tuple[np.ndarray, np.ndarray]:
    """The yearly slope [population, band] of the log rates in the last periods, and its counting noise.

    Deaths are taken relative to those that fixed rates would give, so that ageing is no trend.
    """
    deaths = evidence.by_band(evidence.deaths[..., -periods:])
    expected = evidence.by_band(evidence.exposure[..., -periods:] * evidence.rate[..., :1])
    known = deaths > 0
    years = np.arange(known.shape[2]) * evidence.grid.year_step
    centred = (years - (years * known).sum(2, keepdims=True) / known.sum(2, keepdims=True).clip(min=1)) * known
    weights = centred / (centred**2).sum(2, keepdims=True).clip(min=TINY)
    deaths = deaths.clip(min=TINY)
    slope = (weights * np.log(deaths / expected.clip(min=TINY))).sum(2)
    return slope, np.where(known.sum(2) > 1, np.sqrt((weights**2 / deaths).sum(2)), 1)
