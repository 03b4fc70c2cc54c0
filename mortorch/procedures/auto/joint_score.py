"""What training minimises: the CRPS of single cells, and of the sums and differences that show how they move together.

All are scored as normal, on the log scale, with the noise of counting deaths added to their variance.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from mortorch.evaluation.scores.crps import normal_crps
from mortorch.models.neural.panel_filter.kalman import Gaussian
from mortorch.models.neural.panel_filter.knots import hats
from mortorch.models.neural.panel_filter.laws import Fine, State
from mortorch.models.neural.panel_filter.outlook import Moments, Outlook
from mortorch.models.neural.panel_filter.series import TINY, Counts

_ORIGIN_YEARS = (0, 2, 4, 6)  # after the last studied one
# Each lead is the sum of the two before it, so that its transition takes one product.
_LEAD_WEIGHTS = {1: 1.0, 2: 1.0, 3: 1.2, 5: 1.5, 8: 0.7, 13: 0.35, 21: 0.15, 34: 0.08}
_LONGEST_LEAD_YEARS = 40
_HALF_A_DEATH = 0.5
_LEAST_CELL_DEATHS, _LEAST_BAND_DEATHS = 1.5, 15.0  # with fewer, the log of a count is too far from normal
_BAND_KNOTS, _MOST_CELL_WEIGHT = (10, 45, 80), 300
_BAND_WEIGHT, _SEXES_WEIGHT, _SIBLINGS_WEIGHT = 0.15, 0.05, 0.15
_LEAST_SIBLINGS = 3
_LEAST_VARIANCE = 1e-8


def origins_of(year_step: int) -> list[int]:
    """The periods after the last studied one from which forecasts are scored."""
    return sorted({years // year_step for years in _ORIGIN_YEARS})


def leads_of(year_step: int) -> list[int]:
    return [lead for lead in _LEAD_WEIGHTS if lead <= 2 or lead * year_step <= _LONGEST_LEAD_YEARS]


def _at_targets(values: Tensor, counts: Counts) -> Tensor:
    """From [population, age, period] to [origin, lead, population, age]."""
    origins, leads = (counts.whole.new_tensor(of(counts.year_step)) for of in (origins_of, leads_of))
    return values[..., counts.studied - 1 + origins[:, None] + leads].permute(2, 3, 0, 1)


class Outcomes(NamedTuple):
    """The targets of a batch: `deaths` and `exposure` [origin, lead, population, age], with 0 where there is none.

    `partner` [population] is the row of the other sex, or else the population's own.
    """

    deaths: Tensor
    exposure: Tensor
    partner: Tensor

    @classmethod
    def of(cls, counts: Counts, deaths: Tensor, exposure: Tensor, partner: Tensor) -> Self:
        """From counts [population, age, period] that go on beyond those which the network reads."""
        at_origins = exposure[..., [counts.studied - 1 + origin for origin in origins_of(counts.year_step)]]
        has_start = (at_origins.sum(1) > 0).T[:, None, :, None]
        return cls(_at_targets(deaths, counts) * has_start, _at_targets(exposure, counts) * has_start, partner)


def forecasts_of(outlook: Outlook) -> tuple[Tensor, list[Moments]]:
    """The log rates [origin, lead, population, age] of the targets, and the moments at each lead."""
    counts, step = outlook.counts, outlook.laws.step
    later = outlook.states(counts.studied - 1)
    smooth, fine = zip(*(later[origin] for origin in origins_of(counts.year_step)), strict=True)
    state = State(
        Gaussian(*map(torch.stack, zip(*smooth, strict=True))), Fine(*map(torch.stack, zip(*fine, strict=True)))
    )
    leads, steps = leads_of(counts.year_step), [step, step.then(step)]
    while len(steps) < len(leads):
        steps.append(steps[-1].then(steps[-2]))
    moments = [outlook.moments(state, step, lead) for step, lead in zip(steps, leads, strict=True)]
    means = torch.stack([outlook.of_populations(at_lead.mean) for at_lead in moments], 1)
    return means + _at_targets(counts.prior, counts), moments


def joint_score(outlook: Outlook, outcomes: Outcomes) -> Tensor:
    """The scalar loss of a batch. The log of a count is linearised at the forecast."""
    log_rates, moments = forecasts_of(outlook)
    weights = log_rates.new_tensor(list(_LEAD_WEIGHTS.values()))[: len(moments), None, None]

    def mean_crps(error: Tensor, variance: Tensor, counted: Tensor, among: Tensor | None = None) -> Tensor:
        scores = normal_crps(error * counted, (variance + _LEAST_VARIANCE).sqrt()) * counted * weights
        return scores.sum() / ((counted if among is None else among) * weights).sum().clamp(min=1)

    change, expected = log_rates - log_rates.detach(), outcomes.exposure * log_rates.detach().exp()
    padded = expected + _HALF_A_DEATH
    error = ((outcomes.deaths + _HALF_A_DEATH) / padded).log() - expected / padded * change
    variance = (expected / padded) ** 2 * torch.stack(
        [outlook.variance(at_lead) for at_lead in moments], 1
    ) + 1 / padded
    of_cells = mean_crps(error, variance, expected > _LEAST_CELL_DEATHS, expected > 0)

    bands = _Bands.of(outlook, moments, outcomes.deaths, expected, change)
    return (
        of_cells
        + _BAND_WEIGHT * mean_crps(bands.error, bands.variance, bands.counted)
        + _SEXES_WEIGHT * mean_crps(*bands.between_sexes(outcomes.partner, outlook.between_sexes))
        + _SIBLINGS_WEIGHT * mean_crps(*bands.among_siblings(outlook.counts))
    )


class _Bands(NamedTuple):
    """The errors of broad bands of ages, and the parts of their variance, all [origin, lead, population, band]."""

    error: Tensor
    of_whole: Tensor
    of_deviation: Tensor
    of_counting: Tensor
    counted: Tensor

    @classmethod
    def of(cls, outlook: Outlook, moments: list[Moments], deaths: Tensor, expected: Tensor, change: Tensor) -> Self:
        counts = outlook.counts
        weights = (expected / (1 + expected / _MOST_CELL_WEIGHT))[..., None, :]
        weights = weights * hats(counts.ages, counts.ages.new_tensor(_BAND_KNOTS)).T
        total, inverse = weights.sum(-1), ((expected > 0) / (expected + TINY))[..., None]
        shares = weights / (total[..., None] + TINY)
        ratio = (shares @ (deaths[..., None] * inverse))[..., 0] + _HALF_A_DEATH / (total + 1)
        at_knots, covariance = shares @ outlook.laws.basis, torch.stack([each.knots.covariance for each in moments], 1)
        of_whole, of_deviation = (
            (at_knots @ part * at_knots).sum(-1)
            for part in (covariance[:, :, counts.whole], covariance[:, :, counts.wholes :])
        )
        return cls(
            ratio.log() - (shares @ change[..., None])[..., 0],
            of_whole + _LEAST_VARIANCE,
            of_deviation * outlook.split.scale[:, None] ** 2 + _LEAST_VARIANCE,
            (shares**2 @ inverse)[..., 0],
            total > _LEAST_BAND_DEATHS,
        )

    @property
    def variance(self) -> Tensor:
        return self.of_whole + self.of_deviation + self.of_counting

    def between_sexes(self, partner: Tensor, correlations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The difference of the two sexes' errors, its variance, and where it counts."""
        other = _Bands(*(values[:, :, partner] for values in self))
        covariance = correlations[0] * (self.of_whole * other.of_whole).sqrt()
        covariance = covariance + correlations[1] * (self.of_deviation * other.of_deviation).sqrt()
        is_first = (partner > torch.arange(len(partner), device=partner.device))[:, None]
        return (
            self.error - other.error,
            self.variance + other.variance - 2 * covariance,
            self.counted & other.counted & is_first,
        )

    def among_siblings(self, counts: Counts) -> tuple[Tensor, Tensor, Tensor]:
        """Each error less the mean of its whole's parts, its variance, and where it counts."""
        total, siblings = (
            counts.summed((values * self.counted).movedim(2, 0))[counts.whole].movedim(0, 2)
            for values in (self.error, torch.ones_like(self.error))
        )
        error = self.error - total / siblings.clamp(min=1)
        return error, self.of_deviation + self.of_counting, self.counted & (siblings >= _LEAST_SIBLINGS)
