"""From the deaths of a panel to series with normal noise: one for each whole, and one for each part's deviation."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from mortorch.models.neural.anchored.level import age_kernel, kernel_of

# The point of linearisation is found from ever narrower kernels over the ages: first for all years, then for each.
# Each step has a width and prior deaths; the yearly ones also have the weight of a year against the next one.
_PROFILE_STEPS = ((1e3, 1.0), (20.0, 2.0), (8.0, 5.0), (4.0, 15.0), (2.0, 40.0), (0.3, 100.0))
_YEARLY_STEPS = ((15.0, 20.0, 0.7), (3.0, 60.0, 0.0), (0.3, 100.0, 0.0))
_OFFSET_WIDTH, _OFFSET_MEMORY = 3.0, 0.7
_LEAST_SHARE_APART = 1e-6
TINY = 1e-12


class Counts(NamedTuple):
    """What the network reads.

    Args:
        deaths: [population, age, period]; 0 in missing cells.
        exposure: Likewise.
        prior: The log rates of the `Prior`, [population, age, period], for these periods and those to forecast.
        ages: The middle of each age group.
        year_step: The years in a period.
        sex: -1 for females, 1 for males and else 0, [population].
        country: A number from 0 that the sexes of one country share, [population].
        whole: The number of the whole that each population is a part of, from 0, [population].
        kin: A number from 0 that the wholes of one panel and cause share, such as its sexes, [whole].
        in_crisis: 1 in the periods that are known to hold a pandemic, and else 0, [whole, period].
        studied: The number of first periods from which the network sets its variances. Training scores forecasts
            from several later ones in one pass.
    """

    deaths: Tensor
    exposure: Tensor
    prior: Tensor
    ages: Tensor
    year_step: int
    sex: Tensor
    country: Tensor
    whole: Tensor
    kin: Tensor
    in_crisis: Tensor
    studied: int

    @property
    def wholes(self) -> int:
        return len(self.kin)

    @property
    def periods(self) -> int:
        return self.deaths.shape[-1]

    def by_row(self, of_wholes: Tensor) -> Tensor:
        """From [whole, ...] to the rows, which are the wholes and after them the populations."""
        return torch.cat([of_wholes, of_wholes[self.whole]])

    def summed(self, values: Tensor) -> Tensor:
        """From [population, ...] to [whole, ...]."""
        return values.new_zeros(self.wholes, *values.shape[1:]).index_add(0, self.whole, values)

    def memory(self, yearly_weight: float) -> Tensor:
        """Weights [period, later period] that fall with the years between the two, and are 0 for the future."""
        periods = torch.arange(self.periods, device=self.ages.device).to(self.ages)
        back = periods - periods[:, None]
        return yearly_weight ** (back.clamp(min=0) * self.year_step) * (back >= 0)


class Series(NamedTuple):
    """`values` [row, age, period] with the `precision` of their counting noise, which is 0 in missing cells."""

    values: Tensor
    precision: Tensor

    @classmethod
    def of(cls, counts: Counts) -> Self:
        """Log rates less their prior, with the Poisson likelihood linearised near the truth.

        Unlike the log of a count, this has hardly any bias where deaths are few or none.
        """
        deaths, by_prior = counts.deaths, counts.exposure * counts.prior[..., : counts.periods].exp()
        all_deaths, all_by_prior = (part[..., : counts.studied].sum(-1, keepdim=True) for part in (deaths, by_prior))
        ratio = torch.ones_like(all_deaths)
        for width, added in _PROFILE_STEPS:
            kernel = kernel_of(counts.ages, width)
            ratio = ratio * (kernel @ all_deaths + added) / (kernel @ (all_by_prior * ratio) + added)
        for width, added, yearly_weight in _YEARLY_STEPS:
            kernel, memory = age_kernel(counts.ages, width), counts.memory(yearly_weight)
            ratio = ratio * (kernel @ deaths @ memory + added) / (kernel @ (by_prior * ratio) @ memory + added)
        expected = by_prior * ratio
        return cls((ratio.log() + (deaths - expected) / (expected + TINY)) * (expected > 0), expected)

    def weights(self, variance: Tensor | float) -> Tensor:
        """The precision with a further `variance`, which keeps large populations from deciding alone."""
        return self.precision / (1 + self.precision * variance)


class Split(NamedTuple):
    """The `series` of the wholes, and after them those of the populations' deviations over their `scale`.

    The scale [population] is near 1 in a large panel, and near 0 for a population that is its whole.
    """

    series: Series
    scale: Tensor

    @classmethod
    def of(cls, populations: Series, counts: Counts, unrest: Tensor) -> Self:
        """A whole is the weighted mean of its parts. A part counts less, the more `unrest` [population] it has."""
        values, precision = populations
        weights = populations.weights(unrest[:, None, None] ** 2)
        shares = weights / (counts.summed(weights) + TINY)[counts.whole]
        mean = _linked_mean(values, weights, shares, counts)
        noise = counts.summed(shares**2 / (precision + TINY))
        whole = Series(mean * (noise > 0), (noise > 0) / (noise + TINY))

        studied = weights * (torch.arange(values.shape[-1], device=values.device) < counts.studied)
        apart = 1 - 2 * shares + counts.summed(shares**2)[counts.whole]
        scale = ((studied * apart).sum((1, 2)) / (studied.sum((1, 2)) + TINY)).clamp(min=_LEAST_SHARE_APART).sqrt()
        deviations = (values - mean[counts.whole]) * (precision > 0) / scale[:, None, None]
        return cls(Series(torch.cat([whole.values, deviations]), torch.cat([whole.precision, precision])), scale)


def _linked_mean(values: Tensor, weights: Tensor, shares: Tensor, counts: Counts) -> Tensor:
    """The means [whole, age, period], linked like a chain index, so that a part that joins or leaves makes no jump."""
    kernel, memory = age_kernel(counts.ages, _OFFSET_WIDTH), counts.memory(_OFFSET_MEMORY)
    plain, earlier = counts.summed(shares * values), memory - memory.diag().diag()
    known, linked = kernel @ weights @ earlier, plain
    staying = shares * (known > 0)
    staying = staying / (counts.summed(staying)[counts.whole] + TINY)
    any_stays = counts.summed(staying)[counts.whole]
    for _ in range(2):  # the second pass measures the offsets from a mean without the earlier jumps
        offsets = kernel @ (weights * (values - linked[counts.whole])) @ earlier / (known + TINY)
        # A part without earlier years is set against those that have some.
        gaps = (values - counts.summed(staying * (values - offsets))[counts.whole]) * any_stays
        offsets = torch.where(known > 0, offsets, kernel @ (weights * gaps) / (kernel @ weights + TINY))
        linked = plain - counts.summed(shares.diff(dim=-1, prepend=shares[..., :1]) * offsets).cumsum(-1)
    return linked
