"""Linear Gaussian processes: what random walks, autoregressions and ARIMA models share."""

from dataclasses import dataclass, field, replace
from typing import Literal, Self, cast

import torch
from torch import Generator, Tensor

from mortorch._utils.randomness import normal
from mortorch.dynamics.base import Process, Series
from mortorch.dynamics.block_correlation import BlockCorrelation

Correlation = Literal["independent", "population", "full"]


def less_drift(change: Tensor, gaps: Tensor, drift: Tensor) -> Tensor:
    """What the drift leaves of `Series.increments`, scaled so that a step over a gap has one period's variance."""
    return (change - drift[..., None] * gaps) / gaps.clamp(min=1).sqrt()


def sigma_of(residuals: Tensor, freedom: Tensor) -> Tensor:
    """The standard deviation [batch, series]. It is never 0, where its root would have no gradient."""
    return (residuals.square().sum(-1).clamp(min=1e-300) / freedom).sqrt()


def rescaled(sigma: Tensor, original: Tensor) -> Tensor:
    """The `sigma` of bootstrap replicates [replicate, series], with the root mean square of the original fit's."""
    return sigma * original / sigma.square().mean(0).sqrt()


def blocks_of(residuals: Tensor, series: Series, kind: Correlation) -> BlockCorrelation:
    """The correlations of residuals that are 0 where unobserved."""
    labels = {"independent": series.names, "population": series.owners, "full": ("",) * len(series.names)}
    return BlockCorrelation.of(residuals, labels[kind])


def correlation_of(residuals: Tensor, series: Series, kind: Correlation) -> Tensor:
    """[batch, series, series] from residuals that are 0 where unobserved."""
    return blocks_of(residuals, series, kind).matrix()


def correlated(noise: Tensor, correlation: Tensor) -> Tensor:
    """From independent noise [path, batch, series, step]."""
    return BlockCorrelation.whole(correlation).mixed(noise)


class _HeldInBlocks:
    """A field that takes a matrix or its blocks, keeps the blocks, and builds the matrix only when it is read."""

    def __get__(self, process: "GaussianProcess | None", owner: type) -> Tensor:
        if process is None:
            raise AttributeError("the field has no default")
        return process.blocks.matrix()

    def __set__(self, process: "GaussianProcess", given: Tensor | BlockCorrelation) -> None:
        vars(process)["_blocks"] = BlockCorrelation.whole(given) if isinstance(given, Tensor) else given


@dataclass(frozen=True, eq=False)
class GaussianProcess(Process):
    """y[t] = constant + sum_i ar[i] y[t-i] + e[t] + sum_j ma[j] e[t-j], with differences in `ar`.

    `state` [batch, series, n] is what the past adds to the next n values, and `constant_error` the
    standard error of the constant in units of `sigma`. The rest is [batch, series(, lag)].
    """

    series: Series
    constant: Tensor
    ar: Tensor
    ma: Tensor
    state: Tensor
    sigma: Tensor
    correlation: Tensor | BlockCorrelation  # type: ignore[assignment]  # always read as a tensor
    constant_error: Tensor
    statistics: dict[str, Tensor] = field(default_factory=dict)

    @property
    def blocks(self) -> BlockCorrelation:
        """The `correlation`, without the zeros between its blocks."""
        return cast(BlockCorrelation, vars(self)["_blocks"])

    @property
    def links_owners(self) -> bool:
        return self.blocks.links_different(self.series.owners)

    def estimates(self) -> dict[str, Tensor]:
        return self.statistics | {"sigma": self.sigma}

    @property
    def exact_gradient(self) -> bool:
        return not any(self.statistics[order].any() for order in "pq" if order in self.statistics)

    def with_spread_of(self, original: Self) -> Self:
        return replace(self, sigma=rescaled(self.sigma, original.sigma), correlation=self.blocks)

    def central(self, steps: int) -> Tensor:
        length = self.series.lead(steps).shape[1]
        state = torch.nn.functional.pad(self.state, (0, length - self.state.shape[-1]))
        return self.series.continued(self._recur(self.constant[..., None] + state), steps)

    def sample(self, steps: int, paths: int, generator: Generator, process: bool = True, drift: bool = True) -> Tensor:
        future = self.series.lead(steps) > 0
        noise = normal((paths, *self.sigma.shape, future.shape[1] + 1), generator, self.sigma)
        noise = self.blocks.mixed(noise) * self.sigma[..., None]
        forcing = self._average(noise[..., 1:] * (future & process))
        if drift:
            forcing = forcing + noise[..., :1] * self.constant_error[..., None] * future
        return self.central(steps) + self._recur(forcing)

    def covariance(self, steps: int, first: Tensor, second: Tensor, process: bool, drift: bool) -> Tensor:
        lead = self.series.lead(steps)
        pulse = self.sigma.new_zeros(*self.sigma.shape, lead.shape[1])
        pulse[..., 0] = 1
        response = self._recur(self._average(pulse))
        shared = torch.minimum(lead[first], lead[second]).expand(len(pulse), -1, -1)
        summed = (response[:, first] * response[:, second]).cumsum(-1)
        noise = summed.gather(-1, (shared - 1).clamp(min=0)) * (shared > 0)
        shift = self._recur(self.constant_error[..., None] * (lead > 0))
        scale = self.sigma[:, first] * self.sigma[:, second] * self.blocks.between(first, second)
        return scale[..., None] * (noise * process + shift[:, first] * shift[:, second] * drift)

    def _average(self, noise: Tensor) -> Tensor:
        total = noise
        for lag, weight in enumerate(self.ma.unbind(-1), 1):
            total = total + weight[..., None] * torch.nn.functional.pad(noise, (lag, 0))[..., :-lag]
        return total

    def _recur(self, forcing: Tensor) -> Tensor:
        values: list[Tensor] = []
        for value in forcing.unbind(-1):
            for weight, earlier in zip(self.ar.unbind(-1), reversed(values), strict=False):
                value = torch.addcmul(value, weight, earlier)
            values.append(value)
        return torch.stack(values, -1)


# Set afterwards, since in the class's body it would read as the field's default.
GaussianProcess.correlation = _HeldInBlocks()  # type: ignore[assignment]
