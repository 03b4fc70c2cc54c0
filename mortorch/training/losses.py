"""Losses: how far log rates are from the observations, cell by cell."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.errors import check_choice
from mortorch.storable import Storable


@dataclass(frozen=True)
class Loss(Storable):
    """Subclasses give the unweighted loss of each cell. Derivatives default to autograd."""

    needs_exposure: ClassVar[bool] = False
    tolerance: ClassVar[float] = 1e-6  # a gain in the summed loss that is not worth another Newton step

    def __call__(self, log_rate: Tensor, observed: Observations) -> Tensor:
        raise NotImplementedError

    def derivatives(self, log_rate: Tensor, observed: Observations) -> tuple[Tensor, Tensor, Tensor]:
        """The loss, its slope in the log rate, and a non-negative curvature for Newton steps."""
        with torch.enable_grad():
            point = log_rate.detach().requires_grad_()
            loss = self(point, observed)
            (slope,) = torch.autograd.grad(loss.sum(), point, create_graph=True)
            (curvature,) = torch.autograd.grad(slope.sum(), point)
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


@dataclass(frozen=True)
class _Distance(Loss):
    """A distance between fitted and observed rates.

    `scale` is "log", "rate" or "logit" (of q = 1 - exp(-m)); None takes the model's own.
    `age_weighted` weights age x by mean rate at the lowest age / mean rate at x (thesis 4.A).
    """

    scale: str | None = None
    age_weighted: bool = False

    def __post_init__(self) -> None:
        check_choice("loss.scale", self.scale, (None, "log", "rate", "logit"))

    def on_scale(self, scale: str) -> Self:
        return self if self.scale else replace(self, scale=scale)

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
            return logit_of_rate(rate) - logit_of_rate(observed.log_rate.exp()), -rate / torch.expm1(-rate)
        return log_rate - observed.log_rate, 1.0


def logit_of_rate(rate: Tensor) -> Tensor:
    return rate + torch.log(-torch.expm1(-rate))


@dataclass(frozen=True)
class SquaredError(_Distance):
    """Half the squared error (MSE)."""

    tolerance: ClassVar[float] = 1e-12

    def __call__(self, log_rate: Tensor, observed: Observations) -> Tensor:
        return self.residual(log_rate, observed)[0] ** 2 / 2

    def derivatives(self, log_rate: Tensor, observed: Observations) -> tuple[Tensor, Tensor, Tensor]:
        residual, gain = self.residual(log_rate, observed)
        return residual**2 / 2, residual * gain, torch.ones_like(residual) * gain**2


@dataclass(frozen=True)
class AbsoluteError(_Distance):
    """The absolute error (MAE)."""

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
    """Thesis (4.20): the model gives a log variance, and `log_rate` holds squared residuals."""

    def __call__(self, log_rate: Tensor, observed: Observations) -> Tensor:
        return (math.log(2 * math.pi) + log_rate + observed.log_rate * torch.exp(-log_rate)) / 2


LOSSES: dict[str, type[Loss]] = {"poisson": Poisson, "mae": AbsoluteError, "mse": SquaredError}
