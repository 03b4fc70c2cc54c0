"""Keeps long forecasts in a plausible shape: rates that rise with age, and men above women."""

import torch
from torch import Tensor

from mortorch.data import MortalityData
from mortorch.data.history import History
from mortorch.models.neural.anchored.level import age_kernel
from mortorch.procedures.baselines.boosted.features import other_sex

RISING_FROM_AGE = 40
ORDERED_AGES = (20, 89)
_LEAST_RISE = 0.005  # of the log rate, per year of age
_LEAST_GAP = 0.01  # between the sexes' log rates
_EVIDENCE_YEARS, _EVIDENCE_WIDTH, _CLEAR_EVIDENCE = 5, 4.0, 4.0


def in_order(log_rate: Tensor, history: History, data: MortalityData) -> Tensor:
    """Both rules for log rates [population, age, year]. Single causes of death need follow neither."""
    exempt = women_clearly_above(history, data.last_observed)
    ordered = with_sexes_in_order(rising_with_age(log_rate, history.ages), history, exempt)
    causes = data.grid.cause_of
    return torch.where(
        exempt.new_tensor([name in causes for name in data.populations])[:, None, None], log_rate, ordered
    )


def rising_with_age(log_rate: Tensor, ages: Tensor) -> Tensor:
    """From age 40, the middle between the nearest rising curves above and below. A rising curve stays as it is."""
    first = int((ages < RISING_FROM_AGE).sum())
    if first == len(ages):
        return log_rate
    rise = _LEAST_RISE * ages[first:, None]
    old = log_rate[:, first:] - rise
    middle = (old.cummax(1).values + old.flip(1).cummin(1).values.flip(1)) / 2
    return torch.cat([log_rate[:, :first], middle + rise], 1)


def with_sexes_in_order(log_rate: Tensor, history: History, exempt: Tensor) -> Tensor:
    """From age 20, sexes that cross or touch move apart from their mean. Rising curves stay rising."""
    partner, sign = other_sex(history), _signs(history)
    shortfall = (_LEAST_GAP - sign * (log_rate - log_rate[partner])).clamp(min=0)
    return log_rate + sign * shortfall / 2 * (history.ages >= ORDERED_AGES[0])[:, None] * ~exempt[:, None, None]


def women_clearly_above(history: History, ends: Tensor) -> Tensor:
    """[population]: in its country's last years, female rates exceed male ones near some adult age, beyond chance."""
    back = ends[:, None, None] - torch.arange(len(history.grid.years), device=ends.device)
    partner, ages = other_sex(history), history.ages
    recent = (back >= 0) & (back < history.periods(_EVIDENCE_YEARS))
    recent = recent & recent[partner] & (history.exposure > 0) & (history.exposure[partner] > 0)
    deaths, exposure = ((counts * recent).sum(-1) for counts in (history.deaths, history.exposure))
    # Given their sum, a sex's deaths are binomial if both have the same rate.
    both, share = deaths + deaths[partner], (exposure / (exposure + exposure[partner])).nan_to_num()
    adult = (ages >= ORDERED_AGES[0]) & (ages <= ORDERED_AGES[1])
    kernel = age_kernel(ages, _EVIDENCE_WIDTH) * adult[:, None]
    score = (deaths - both * share) @ kernel / ((both * share * (1 - share)) @ kernel**2 + 1).sqrt()
    return (_signs(history)[..., 0] * score < -_CLEAR_EVIDENCE).any(1)


def _signs(history: History) -> Tensor:
    """[population, 1, 1]: 1 for males and -1 for females, but 0 without the other sex."""
    pairs = enumerate(zip(history.grid.sexes, other_sex(history), strict=True))
    signs = [0 if row == other else 1 if sex == "male" else -1 for row, (sex, other) in pairs]
    return history.deaths.new_tensor(signs)[:, None, None]
