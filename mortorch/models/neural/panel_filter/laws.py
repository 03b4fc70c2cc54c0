"""How the state of each row starts, moves and shows itself, and the filter that follows it through the data.

    row[age, t] = level + year + crisis + age effect + cohort effect + noise of the cell + noise of counting
    level[t + 1] = level[t] + turn[t] + trend[t] + a shock

The first three are smooth in age, and are filtered jointly. The effects of single ages and cohorts are small, so
each is filtered alone, from what the smooth parts leave.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from mortorch.models.neural.panel_filter.kalman import Gaussian, Transition
from mortorch.models.neural.panel_filter.knots import padding_of
from mortorch.models.neural.panel_filter.series import Series

_USUAL_SURPRISE, _SURPRISE_SHARPNESS, _SURPRISE_PRIOR_DEATHS = 0.04, 60, 100


class Fine(NamedTuple):
    """The effects of single ages and cohorts, all [..., row, age]. `cohort_known` is a share of the variance."""

    age: Tensor
    age_variance: Tensor
    cohort: Tensor
    cohort_known: Tensor


class State(NamedTuple):
    """What is known of the rows in one period."""

    smooth: Gaussian
    fine: Fine


class FineLaws(NamedTuple):
    """The laws of the effects of single ages and cohorts. Variances are [row, age].

    Args:
        start: The variance of an age's effect at first.
        walk: What a period adds to it.
        cohort: The variance of a cohort's effect.
        cell: That of a cell's noise, beyond counting.
        ageing: Takes values by age to those of a period later, [age, later age].
        memory: The share of a cohort's effect that is left after a period, [row, 1].
    """

    start: Tensor
    walk: Tensor
    cohort: Tensor
    cell: Tensor
    ageing: Tensor
    memory: Tensor

    def later(self, fine: Fine, periods: int = 1) -> Fine:
        ageing, memory = torch.linalg.matrix_power(self.ageing, periods), self.memory**periods
        cohort, known = memory * fine.cohort @ ageing, memory**2 * fine.cohort_known @ ageing
        return Fine(fine.age, fine.age_variance + periods * self.walk, cohort, known)

    def lasting_variance(self, fine: Fine) -> Tensor:
        return fine.age_variance + self.cohort * (1 - fine.cohort_known)

    def updated(self, fine: Fine, residuals: Tensor, weights: Tensor) -> Fine:
        """`weights` are the inverse variances of the residuals."""
        age_gain, cohort_gain = fine.age_variance * weights, self.cohort * (1 - fine.cohort_known) * weights
        return Fine(
            fine.age + age_gain * residuals,
            fine.age_variance * (1 - age_gain),
            fine.cohort + cohort_gain * residuals,
            fine.cohort_known + cohort_gain * (1 - fine.cohort_known),
        )


class CrisisLaws(NamedTuple):
    """The variance of a crisis grows with the surprise, so that a large one passes, and yet never has less effect.

    Args:
        covariance: That of a crisis of variance 1, [row, state, state].
        per_surprise: Its variance for each unit by which the log rates lie unusually high.
        known: Its variance in the periods that are known to hold one, [row, period].
        doubt: The variance of what remains of it, relative to its square. Without that, a crisis that ends at once
            would be read as a lasting improvement.
    """

    covariance: Tensor
    per_surprise: Tensor
    known: Tensor
    doubt: Tensor

    def allowed_for(self, smooth: Gaussian, surprise: Tensor, period: int) -> Gaussian:
        variance = self.per_surprise * softplus(surprise - _USUAL_SURPRISE, _SURPRISE_SHARPNESS) + self.known[:, period]
        return Gaussian(smooth.mean, torch.addcmul(smooth.covariance, variance[:, None, None], self.covariance))

    def doubted(self, smooth: Gaussian) -> Gaussian:
        crisis = crisis_part(smooth.mean)
        return Gaussian(smooth.mean, smooth.covariance + self.doubt * crisis[..., :, None] * crisis[..., None, :])


def crisis_part(mean: Tensor) -> Tensor:
    """A state with 0 in all its other parts."""
    return mean * (torch.arange(mean.shape[-1], device=mean.device) >= padding_of("crisis")[0])


class Laws(NamedTuple):
    """The state-space model of each row.

    Args:
        start: The smooth state in the first period.
        step: Takes it a period further.
        readout: Takes it to the log rates at the knots of the level, [knot, state].
        basis: Takes those to the ages, [age, knot].
        fine: The laws of single ages and cohorts.
        crisis: Those of crises.
    """

    start: Gaussian
    step: Transition
    readout: Tensor
    basis: Tensor
    fine: FineLaws
    crisis: CrisisLaws

    @property
    def basis_products(self) -> Tensor:
        """[age, knot x knot], which turns the work on every row's matrix into one matrix product."""
        return (self.basis[:, :, None] * self.basis[:, None]).flatten(1)

    def filtered(self, series: Series) -> Iterator[State]:
        """The state after each period, from the data up to it, as forecasts start from it."""
        zeros, products, to_ages = torch.zeros_like(self.fine.start), self.basis_products, (self.basis @ self.readout).T
        smooth, fine = self.start, Fine(zeros, self.fine.start, zeros, zeros)
        for period, (values, precision) in enumerate(zip(*(part.unbind(-1) for part in series), strict=True)):
            if period:
                smooth, fine = self.step.of(smooth), self.fine.later(fine)
            weights = precision / (1 + precision * (self.fine.cell + self.fine.lasting_variance(fine)))
            values = values - fine.age - fine.cohort
            scores = weights * (values - smooth.mean @ to_ages)
            if period:
                surprise = scores.sum(-1) / (weights.sum(-1) + _SURPRISE_PRIOR_DEATHS)
                smooth = self.crisis.allowed_for(smooth, surprise, period)
            information = (weights @ products).unflatten(1, (len(self.readout), -1))
            smooth = smooth.updated(self.readout, scores @ self.basis, information)
            fine = self.fine.updated(fine, values - smooth.mean @ to_ages, weights)
            smooth = self.crisis.doubted(smooth)
            yield State(smooth, fine)
