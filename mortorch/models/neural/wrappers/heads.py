"""What a user's module may return: log rates, their quantiles or their distribution."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from mortorch.errors import MortorchError
from mortorch.forecast.quantile_curve import QuantileCurve, normal_scores
from mortorch.models.neural.parts.device_and_precision import constants
from mortorch.models.neural.wrappers.distributions import quantiles_of


class Quantiles(NamedTuple):
    """Quantiles of the observed log rates, as a module may return them.

    Args:
        values: The quantiles, [example, age, horizon, level].
        levels: At least two increasing probabilities between 0 and 1.
    """

    values: Tensor
    levels: Sequence[float]


@dataclass(frozen=True, eq=False)
class QuantileHead:
    """Checked `Quantiles`. Forecasts use the values in sorted order, so that they never cross."""

    values: Tensor
    levels: tuple[float, ...]

    @property
    def median(self) -> Tensor:
        return self.quantiles([0.0])[0]

    def quantiles(self, scores: Sequence[float]) -> Tensor:
        """Log rates [score, example, age, horizon] at normal scores, interpolated between the levels."""
        knots = constants(tuple(normal_scores(self.levels)), self.values)
        return QuantileCurve(knots, self.values.sort(-1).values.movedim(-1, 0)).at_each(scores)

    def loss(self, log_rate: Tensor) -> Tensor:
        """The pinball loss max(p e, (p - 1) e) of the errors e, averaged over the levels p."""
        errors, levels = log_rate[..., None] - self.values, constants(self.levels, self.values)
        return torch.maximum(levels * errors, (levels - 1) * errors).mean(-1)


@dataclass(frozen=True, eq=False)
class DistributionHead:
    """A checked distribution of the observed log rates. That of a single year may lack the horizon axis."""

    distribution: Distribution
    device: torch.device
    leading_axes: int = 1

    @property
    def median(self) -> Tensor:
        return self.quantiles([0.0])[0]

    def quantiles(self, scores: Sequence[float]) -> Tensor:
        """Log rates [score, example, age, horizon] at normal scores."""
        shape = self.distribution.batch_shape
        probabilities = torch.tensor([NormalDist().cdf(score) for score in scores], device=self.device)
        values = quantiles_of(self.distribution, probabilities.view(-1, *[1] * len(shape)))
        return values.reshape(len(scores), *shape[: self.leading_axes + 1], -1)

    def loss(self, log_rate: Tensor) -> Tensor:
        """The negative log density."""
        return -self.distribution.log_prob(log_rate.reshape(self.distribution.batch_shape)).reshape(log_rate.shape)


Head = QuantileHead | DistributionHead


def head_of(output: object, ages: int, horizon: int, examples: int | Sequence[int] | None = None) -> Tensor | Head:
    """Checks a module's output, and returns log rates [example, age, horizon] or a head.

    For a panel, `examples` holds the sizes of the example and the population axis.
    """
    leading = list(examples) if isinstance(examples, Sequence) else [examples or -1]

    def check(what: str, shape: Sequence[int], *levels: int) -> None:
        wanted = [ages, horizon, *levels]
        allowed = [wanted, [ages, *levels]] if horizon == 1 else [wanted]
        if list(shape[len(leading) :]) not in allowed or leading not in ([-1], list(shape[: len(leading)])):
            axes = ", ".join([*["example", "population"][: len(leading)], "age", "horizon", *["level"] * len(levels)])
            sizes = ", ".join(map(str, [*(leading if examples else ["any"]), *wanted]))
            raise MortorchError(f"the module must return {what} [{axes}] = [{sizes}], not {list(shape)}")

    if isinstance(output, Tensor) and output.is_floating_point():
        check("log rates of shape", output.shape)
        return _at_least_single(output).reshape(*leading, ages, horizon)
    if isinstance(output, Quantiles) and isinstance(output.values, Tensor):
        levels = _checked_levels(output.levels)
        check("quantiles of shape", output.values.shape, len(levels))
        return QuantileHead(_at_least_single(output.values).reshape(*leading, ages, horizon, len(levels)), levels)
    if isinstance(output, Distribution):
        while isinstance(output, Independent):
            output = output.base_dist
        assert isinstance(output, Distribution)
        if output.event_shape or getattr(output.support, "is_discrete", False):
            raise MortorchError(
                f"the module must return a continuous distribution of each single log rate, "
                f"such as Normal or StudentT, not a {type(output).__name__}"
            )
        check("a distribution of batch shape", output.batch_shape)
        return DistributionHead(output, _device_of(output) or torch.device("cpu"), len(leading))
    found = f"a tensor of {output.dtype}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
    raise MortorchError(
        f"the module must return a tensor of log rates, mortorch.Quantiles or a torch Distribution, not {found}"
    )


def median_of(head: Tensor | Head) -> Tensor:
    """The central log rates [example, age, horizon] of any checked output."""
    return head if isinstance(head, Tensor) else head.median


def _at_least_single(values: Tensor) -> Tensor:
    """Half precision, as mixed-precision training gives it, is too coarse for a loss of log rates."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _checked_levels(given: Sequence[float]) -> tuple[float, ...]:
    try:
        # Rounding restores the levels that a single-precision tensor was meant to hold.
        levels = tuple(round(float(level), 7) for level in given)
    except (TypeError, ValueError):
        levels = ()
    if len(levels) < 2 or not all(low < high for low, high in pairwise((0, *levels, 1))):
        raise MortorchError(f"Quantiles needs at least two increasing levels between 0 and 1, not {given!r:.80}")
    return levels


def _device_of(distribution: Distribution) -> torch.device | None:
    """Where a distribution keeps its parameters; torch has no attribute for it."""
    for part in vars(distribution).values():
        if isinstance(part, Tensor):
            return part.device
        if isinstance(part, Distribution) and (device := _device_of(part)):
            return device
    return None
