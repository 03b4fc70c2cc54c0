"""Losses: how far log rates are from the observations, cell by cell."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor

from mortorch._utils.arguments import Positive, checked
from mortorch._utils.storable import Storable
from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.data.probabilities import dying_within
from mortorch.errors import MortorchError
from mortorch.models.factor.structure import predictor_of

Scale = Literal["log", "rate", "logit"]

_LOG_DISPERSION_RANGE = (-3.0, 16.0)
_LEAST_GAIN_OF_DISPERSION = 1e-4  # in the log-likelihood; it ends the turns with the solver


@dataclass(frozen=True)
class Loss(Storable):
    """Subclasses give the unweighted loss of each cell. Derivatives default to autograd."""

    needs_exposure: ClassVar[bool] = False
    is_least_squares: ClassVar[bool] = False
    takes_heads: ClassVar[bool] = False  # whether quantiles or a distribution may stand in for the log rates
    tolerance: ClassVar[float] = 1e-6  # a gain in the summed loss that is not worth another Newton step

    def __call__(self, log_rate: Tensor, observed: Observations) -> Tensor:
        """The unweighted loss of each cell, in the shape of `log_rate`."""
        raise NotImplementedError

    def derivatives(self, log_rate: Tensor, observed: Observations) -> tuple[Tensor, Tensor, Tensor]:
        """The loss, its slope in the log rate, and a non-negative curvature for Newton steps."""
        # The solver runs in inference mode, whose tensors autograd takes only as copies.
        with torch.inference_mode(False), torch.enable_grad():
            point = log_rate.detach().clone().requires_grad_()
            loss = self(point, observed.map(torch.clone))
            (slope,) = torch.autograd.grad(loss.sum(), point, create_graph=True)
            curvature = torch.zeros_like(slope)
            if slope.requires_grad:  # the slope of a piecewise linear loss has no graph
                (curvature,) = torch.autograd.grad(slope.sum(), point, materialize_grads=True)
        return loss.detach(), slope.detach(), curvature.clamp(min=0)

    def log_likelihood(self, log_rate: Tensor, observed: Observations) -> Tensor | None:
        """The full log-likelihood of each cell, if the loss is one."""
        return None

    def weights(self, data: MortalityData) -> Tensor:
        """Cell weights that belong to the loss; they broadcast to [population, age, year]."""
        return data.deaths.new_ones(())

    def on_scale(self, scale: str) -> Self:
        """The loss for a model whose natural output is on this scale."""
        return self

    def for_members(self) -> Self:
        """The loss for log rates whose first axis holds the members of an ensemble."""
        return self

    def refined(self, log_rate: Tensor, observed: Observations) -> Self:
        """The loss with its own parameters, if it has any, fitted to these rates."""
        return self

    @property
    def n_parameters(self) -> int:
        return 0


@dataclass(frozen=True)
class Poisson(Loss):
    """Half the deviance of D ~ Poisson(E m). Deaths may be fractional."""

    needs_exposure: ClassVar[bool] = True

    def __call__(self, log_rate: Tensor, observed: Observations) -> Tensor:
        return self.derivatives(log_rate, observed)[0]

    def derivatives(self, log_rate: Tensor, observed: Observations) -> tuple[Tensor, Tensor, Tensor]:
        expected = observed.exposure * log_rate.clamp(max=50).exp()
        slope = expected - observed.deaths
        return torch.addcmul(slope, observed.deaths, observed.log_rate - log_rate), slope, expected

    def log_likelihood(self, log_rate: Tensor, observed: Observations) -> Tensor:
        deaths = observed.deaths
        return deaths.xlogy(deaths) - deaths - torch.lgamma(deaths + 1) - self(log_rate, observed)


@checked("loss")
@dataclass(frozen=True)
class RobustPoisson(Loss):
    """A Poisson loss for forecasts, whose errors are those of the trend as much as those of the counts.

    It is sqrt(1 + deviance / (1 + deaths x trend^2)): like the likelihood where deaths are
    few, and like the absolute error of the log rate, in units of `trend`, where they are many.

    Args:
        trend: The typical error of a log rate that is not due to chance in the counts.
    """

    needs_exposure: ClassVar[bool] = True
    trend: Positive = 0.03

    def __call__(self, log_rate: Tensor, observed: Observations) -> Tensor:
        return self._loss_and_dispersion(Poisson()(log_rate, observed), observed)[0]

    def derivatives(self, log_rate: Tensor, observed: Observations) -> tuple[Tensor, Tensor, Tensor]:
        # Reweighted Poisson steps: the true curvature vanishes for large errors, and stalls the solver.
        half_deviance, slope, expected = Poisson().derivatives(log_rate, observed)
        loss, dispersion = self._loss_and_dispersion(half_deviance, observed)
        divisor = loss * dispersion
        return loss, slope / divisor, expected / divisor

    def _loss_and_dispersion(self, half_deviance: Tensor, observed: Observations) -> tuple[Tensor, Tensor]:
        dispersion = 1 + observed.deaths * self.trend**2
        return (1 + 2 * half_deviance.clamp(min=0) / dispersion).sqrt(), dispersion


@checked("loss")
@dataclass(frozen=True)
class NegativeBinomial(Loss):
    """Half the deviance of deaths with mean E m and variance mean + mean^2 / dispersion.

    Args:
        dispersion: The size parameter; the larger, the closer to Poisson.
        estimate: Whether a factor model fits the dispersion too, starting from the one given.
    """

    needs_exposure: ClassVar[bool] = True
    dispersion: Positive = 1000.0
    estimate: bool = True

    def __call__(self, log_rate: Tensor, observed: Observations) -> Tensor:
        return self.derivatives(log_rate, observed)[0]

    def derivatives(self, log_rate: Tensor, observed: Observations) -> tuple[Tensor, Tensor, Tensor]:
        deaths, size = observed.deaths, self.dispersion
        mean = observed.exposure * log_rate.clamp(max=50).exp()
        excess = (mean - deaths) / (deaths + size)
        loss = deaths * (observed.log_rate - log_rate) + (deaths + size) * excess.log1p()
        share = size / (mean + size)
        return loss, share * (mean - deaths), share * mean / (1 + excess)

    def log_likelihood(self, log_rate: Tensor, observed: Observations) -> Tensor:
        deaths, size = observed.deaths, self.dispersion
        ways = torch.lgamma(deaths + size) - math.lgamma(size) - torch.lgamma(deaths + 1)
        saturated = ways + deaths.xlogy(deaths / (deaths + size)) - size * (deaths / size).log1p()
        return saturated - self(log_rate, observed)

    def refined(self, log_rate: Tensor, observed: Observations) -> Self:
        if not self.estimate:
            return self
        best = replace(self, dispersion=_likeliest_dispersion(log_rate, observed))
        gain = (best.log_likelihood(log_rate, observed) - self.log_likelihood(log_rate, observed)) * observed.weight
        return self if gain.sum() < _LEAST_GAIN_OF_DISPERSION else best

    @property
    def n_parameters(self) -> int:
        return int(self.estimate)


def _likeliest_dispersion(log_rate: Tensor, observed: Observations) -> float:
    """The root of the likelihood's slope. Its values are so flat at the top that rounding would pick the maximum."""
    from scipy.optimize import brentq  # slow to import

    deaths, mean = observed.deaths.double(), observed.exposure * log_rate.double().clamp(max=50).exp()

    def slope(log_size: float) -> float:
        size = deaths.new_tensor(math.exp(log_size))
        cells = (deaths + size).digamma() - size.digamma() - (mean / size).log1p() + (mean - deaths) / (mean + size)
        return float((cells * observed.weight).sum() * size)

    low, high = _LOG_DISPERSION_RANGE
    if not slope(high) < 0:  # no more variance than Poisson's, or rates that are not finite
        return math.exp(high)
    return math.exp(low if slope(low) <= 0 else brentq(slope, low, high))


@dataclass(frozen=True)
class Binomial(Loss):
    """Half the deviance of D ~ Binomial(E + D / 2, q), for q = 1 - exp(-m). At least D are at risk."""

    needs_exposure: ClassVar[bool] = True

    def __call__(self, log_rate: Tensor, observed: Observations) -> Tensor:
        return self.derivatives(log_rate, observed)[0]

    def derivatives(self, log_rate: Tensor, observed: Observations) -> tuple[Tensor, Tensor, Tensor]:
        deaths, survivors, saturated = self._counts(observed)
        rate = log_rate.clamp(-80, 4).exp()
        loss = saturated - deaths * dying_within(rate).log() + survivors * rate
        return loss, rate * (survivors - deaths / rate.expm1()), (deaths + survivors) * rate**2 / rate.expm1()

    def log_likelihood(self, log_rate: Tensor, observed: Observations) -> Tensor:
        deaths, survivors, saturated = self._counts(observed)
        ways = torch.lgamma(deaths + survivors + 1) - torch.lgamma(deaths + 1) - torch.lgamma(survivors + 1)
        return ways + saturated - self(log_rate, observed)

    @staticmethod
    def _counts(observed: Observations) -> tuple[Tensor, Tensor, Tensor]:
        deaths, survivors = observed.deaths, (observed.exposure - observed.deaths / 2).clamp(min=0)
        at_risk = (deaths + survivors).clamp(min=1e-30)
        died, lived = (count * (count / at_risk).clamp(min=1e-30).log() for count in (deaths, survivors))
        return deaths, survivors, died + lived


@dataclass(frozen=True)
class _Distance(Loss):
    """A distance between fitted and observed rates."""

    scale: Scale | None = None
    age_weighted: bool = False

    def on_scale(self, scale: str) -> Self:
        return self if self.scale else self.with_arguments(scale=scale)

    def weights(self, data: MortalityData) -> Tensor:
        if not self.age_weighted:
            return super().weights(data)
        mean = (data.log_rates.exp() * data.mask).sum((0, 2)) / data.mask.sum((0, 2)).clamp(min=1)
        return torch.where(mean > 0, mean[mean > 0][0] / mean, 0)[:, None]

    def residual(self, log_rate: Tensor, observed: Observations) -> tuple[Tensor, Tensor | float]:
        """Fitted less observed on the scale, and its derivative in the log rate."""
        if self.scale == "rate":
            rate = log_rate.exp()
            return rate - observed.deaths / observed.exposure.clamp(min=1e-30), rate
        if self.scale == "logit":
            rate = log_rate.exp()
            residual = predictor_of(log_rate, "logit") - predictor_of(observed.log_rate, "logit")
            return residual, rate / dying_within(rate)
        return log_rate - observed.log_rate, 1.0


@checked("loss")
@dataclass(frozen=True)
class SquaredError(_Distance):
    """Half the squared error (MSE).

    Args:
        scale: Where the error is measured: in the "log" rate, the "rate", or the "logit" of q = 1 - exp(-m). None takes
            the model's scale.
        age_weighted: Whether age x has the weight mean rate at the lowest age / mean rate at x (Schnürch 2022, appendix
            4.A).
    """

    tolerance: ClassVar[float] = 1e-12

    is_least_squares: ClassVar[bool] = True

    def __call__(self, log_rate: Tensor, observed: Observations) -> Tensor:
        return self.residual(log_rate, observed)[0] ** 2 / 2

    def derivatives(self, log_rate: Tensor, observed: Observations) -> tuple[Tensor, Tensor, Tensor]:
        residual, gain = self.residual(log_rate, observed)
        return residual**2 / 2, residual * gain, torch.ones_like(residual) * gain**2


@checked("loss")
@dataclass(frozen=True)
class AbsoluteError(_Distance):
    """The absolute error (MAE).

    Args:
        scale: Where the error is measured: in the "log" rate, the "rate", or the "logit" of q = 1 - exp(-m). None takes
            the model's scale.
        age_weighted: Whether age x has the weight mean rate at the lowest age / mean rate at x (Schnürch 2022, appendix
            4.A).
    """

    def __call__(self, log_rate: Tensor, observed: Observations) -> Tensor:
        return self.residual(log_rate, observed)[0].abs()

    def derivatives(self, log_rate: Tensor, observed: Observations) -> tuple[Tensor, Tensor, Tensor]:
        # Reweighted least squares, with the kink rounded off at a thousandth of the rate.
        residual, gain = self.residual(log_rate, observed)
        rounding = 1e-3 * (observed.log_rate.exp() if self.scale == "rate" else 1.0)
        size = (residual**2 + rounding**2).sqrt()
        return size, residual * gain / size, gain**2 / size


@dataclass(frozen=True)
class GaussianVariance(Loss):
    """Schnürch (2022), equation 4.20: the model gives a log variance, and `log_rate` holds squared residuals."""

    def __call__(self, log_rate: Tensor, observed: Observations) -> Tensor:
        return (math.log(2 * math.pi) + log_rate + observed.log_rate * torch.exp(-log_rate)) / 2


@dataclass(frozen=True)
class HeadLoss(Loss):
    """A head's own loss: the pinball loss of quantiles, a negative log-likelihood, or a score of sampled paths."""

    takes_heads: ClassVar[bool] = True

    def __call__(self, log_rate: Any, observed: Observations) -> Tensor:
        if isinstance(log_rate, Tensor):
            raise MortorchError(
                "the loss HeadLoss needs quantiles or a distribution, but the model returns plain log rates"
            )
        cells: Tensor = log_rate.cell_losses(observed)
        return cells


LOSSES: dict[str, type[Loss]] = {
    "head": HeadLoss,
    "poisson": Poisson,
    "robust_poisson": RobustPoisson,
    "mae": AbsoluteError,
    "mse": SquaredError,
}
