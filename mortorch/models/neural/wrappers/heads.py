"""What a user's module may return, and the heads that say how each kind of output trains and gives intervals.

Cells are [example, age, horizon], or have more leading axes, such as [example, population, age, horizon].
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import NormalDist
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from mortorch.data.observations import Observations
from mortorch.errors import MortorchError
from mortorch.forecast.quantile_curve import QuantileCurve, normal_scores
from mortorch.models.neural.parts.device_and_precision import constants
from mortorch.models.neural.wrappers.distributions import death_losses, log_gamma_quantiles, quantiles_of
from mortorch.models.neural.wrappers.sample_scores import energy_score, fair_crps
from mortorch.uncertainty.spread import sampling_variance

_FEW_DRAWS = 256
_DISPERSION_RANGE = 0.1, 1e8  # below it the quantiles underflow, and above it the counts are Poisson's


class Quantiles(NamedTuple):
    """Quantiles of the observed log rates, as a module may return them.

    Args:
        values: The quantiles, [example, age, horizon, level].
        levels: At least two increasing probabilities between 0 and 1.
    """

    values: Tensor
    levels: Sequence[float]


class Deaths(NamedTuple):
    """The distribution of the deaths D at any exposure E, as a module may return it.

    D has the mean mu = E exp(log_rates) and the variance mu + mu^2 / dispersion. That is the negative binomial
    distribution: Poisson counts at an underlying rate that is gamma distributed. mortorch supplies E.

    Args:
        log_rates: The logarithms of the mean rates, [example, age, horizon].
        dispersion: Positive values that broadcast to that shape. None makes the deaths Poisson.
    """

    log_rates: Tensor
    dispersion: Tensor | float | None = None


class Paths(NamedTuple):
    """Sampled futures of the underlying log rates, as a module may return them. They become the forecast's paths.

    Args:
        log_rates: The draws, [example, age, horizon, sample].
        score: What trains them: the fair "crps" of each cell, or the fair "energy" score of all cells of an example,
            which also rewards the right dependence between them.
    """

    log_rates: Tensor
    score: Literal["crps", "energy"] = "crps"


class WithLoss(NamedTuple):
    """Any output of a module, with a term that training adds to the loss of each cell.

    Args:
        output: Log rates, `Quantiles`, a distribution, `Deaths` or `Paths`.
        term: One number, or one for each example, or a tensor with more of the cells' leading axes.
    """

    output: Any
    term: Tensor


class Head:
    """A checked output.

    `intervals` names their source: the "members" and a noise network, the head's "quantiles", or its "paths".
    `is_observed` is whether the head describes observed rates, and so holds the noise of counting deaths.
    """

    intervals: ClassVar[Literal["members", "quantiles", "paths"]]
    is_observed: ClassVar[bool]

    @property
    def median(self) -> Tensor:
        return self.quantiles([0.0])[0]

    def quantiles(self, scores: Sequence[float]) -> Tensor:
        """Log rates [score, cell...] at normal scores."""
        raise NotImplementedError

    def cell_losses(self, observed: Observations) -> Tensor:
        """The unweighted loss of each cell."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class QuantileHead(Head):
    """Checked `Quantiles`. Forecasts use the values in sorted order, so that they never cross."""

    intervals = "quantiles"
    is_observed = True
    values: Tensor
    levels: tuple[float, ...]

    def quantiles(self, scores: Sequence[float]) -> Tensor:
        """Log rates [score, cell...] at normal scores, interpolated between the levels."""
        knots = constants(tuple(normal_scores(self.levels)), self.values)
        return QuantileCurve(knots, self.values.sort(-1).values.movedim(-1, 0)).at_each(scores)

    def loss(self, log_rate: Tensor) -> Tensor:
        """The pinball loss max(p e, (p - 1) e) of the errors e, averaged over the levels p."""
        errors, levels = log_rate[..., None] - self.values, constants(self.levels, self.values)
        return torch.maximum(levels * errors, (levels - 1) * errors).mean(-1)

    def cell_losses(self, observed: Observations) -> Tensor:
        return self.loss(observed.log_rate)


@dataclass(frozen=True, eq=False)
class DistributionHead(Head):
    """A checked distribution of the observed log rates. That of a single year may lack the horizon axis."""

    intervals = "quantiles"
    is_observed = True
    distribution: Distribution
    device: torch.device
    axes_before_horizon: int = 2

    def quantiles(self, scores: Sequence[float]) -> Tensor:
        shape = self.distribution.batch_shape
        values = quantiles_of(self.distribution, _probabilities(scores, len(shape), self.device))
        return values.reshape(len(scores), *shape[: self.axes_before_horizon], -1)

    def loss(self, log_rate: Tensor) -> Tensor:
        """The negative log density."""
        return -self.distribution.log_prob(log_rate.reshape(self.distribution.batch_shape)).reshape(log_rate.shape)

    def cell_losses(self, observed: Observations) -> Tensor:
        return self.loss(observed.log_rate)


@dataclass(frozen=True, eq=False)
class PoissonHead(Head):
    """Checked `Deaths` without a dispersion. They say nothing of the underlying rate's spread."""

    intervals = "members"
    is_observed = False
    log_rates: Tensor
    has_exposure: Tensor

    def quantiles(self, scores: Sequence[float]) -> Tensor:
        return self.log_rates.expand(len(scores), *self.log_rates.shape)

    def cell_losses(self, observed: Observations) -> Tensor:
        return death_losses(self.log_rates, None, observed, self.has_exposure)


@dataclass(frozen=True, eq=False)
class NegativeBinomialHead(Head):
    """Checked `Deaths` with a dispersion. The underlying rate is gamma distributed, with that shape."""

    intervals = "quantiles"
    is_observed = False
    log_rates: Tensor
    dispersion: Tensor
    has_exposure: Tensor

    def quantiles(self, scores: Sequence[float]) -> Tensor:
        probabilities = _probabilities(scores, self.log_rates.dim(), self.log_rates.device)
        return self.log_rates + log_gamma_quantiles(self.dispersion, probabilities)

    def cell_losses(self, observed: Observations) -> Tensor:
        return death_losses(self.log_rates, self.dispersion, observed, self.has_exposure)


@dataclass(frozen=True, eq=False)
class PathHead(Head):
    """Checked `Paths`. The score adds the noise of counting deaths to the draws, so that they need not learn it."""

    intervals = "paths"
    is_observed = False
    log_rates: Tensor
    score: str
    has_exposure: Tensor

    def quantiles(self, scores: Sequence[float]) -> Tensor:
        """Those of the draws of this one call. A forecast takes many more."""
        return quantiles_of_draws(self.log_rates, scores)

    def cell_losses(self, observed: Observations) -> Tensor:
        if self.log_rates.shape[-1] < 2:
            raise MortorchError("Paths needs at least 2 samples to be scored, unless the module has a training_loss")
        noise = sampling_variance(self.log_rates.clamp(max=10), observed.exposure[..., None]) * self.has_exposure
        if self.score == "crps":
            return fair_crps(self.log_rates, noise, observed.log_rate)
        return energy_score(self.log_rates, noise, observed.log_rate, observed.weight)


HEADS: dict[str, type[Head]] = {
    kind.__name__: kind for kind in (QuantileHead, DistributionHead, PoissonHead, NegativeBinomialHead, PathHead)
}
"""By the names under which checkpoints know them."""


def head_of(
    output: object,
    ages: int,
    horizon: int,
    examples: int | Sequence[int] | None = None,
    has_exposure: Tensor | None = None,
) -> Tensor | Head:
    """Checks a module's output, and returns the cells' log rates or a head. A loss term is left aside.

    `examples` gives the sizes of the axes before the ages. `has_exposure` is the batch's field.
    """
    leading: list[int | None] = [*examples] if isinstance(examples, Sequence) else [examples]

    def check(what: str, shape: Sequence[int], **last: int | None) -> list[int]:
        """The shape with its horizon axis."""
        wanted = [*leading, ages, horizon, *last.values()]
        full = list(shape)
        if horizon == 1 and len(full) == len(wanted) - 1:
            full.insert(len(leading) + 1, 1)
        if len(full) != len(wanted) or any(
            size not in (None, found) or not found for size, found in zip(wanted, full, strict=True)
        ):
            axes = ", ".join([*("example", "population")[: len(leading)], "age", "horizon", *last])
            sizes = ", ".join(str(size or "any") for size in wanted)
            raise MortorchError(f"the module must return {what} [{axes}] = [{sizes}], not {list(shape)}")
        return full

    def checked(what: str, values: object, **last: int | None) -> Tensor:
        if not (isinstance(values, Tensor) and values.is_floating_point()):
            raise MortorchError(f"the module must return {what} as a tensor of real numbers, not {_kind_of(values)}")
        return _at_least_single(values).reshape(check(f"{what} of shape", values.shape, **last))

    def counts(like: Tensor) -> Tensor:
        return like.new_ones((), dtype=torch.bool) if has_exposure is None else has_exposure.any()

    while isinstance(output, WithLoss):
        output = output.output
    if isinstance(output, Tensor) and output.is_floating_point():
        return checked("log rates", output)
    if isinstance(output, Quantiles):
        levels = _checked_levels(output.levels)
        return QuantileHead(checked("quantiles", output.values, level=len(levels)), levels)
    if isinstance(output, Deaths):
        log_rates = checked("Deaths with log rates", output.log_rates)
        if output.dispersion is None:
            return PoissonHead(log_rates, counts(log_rates))
        dispersion = _checked_dispersion(output)
        if dispersion.dim() < log_rates.dim():
            dispersion = dispersion[..., None]
        return NegativeBinomialHead(log_rates, dispersion, counts(log_rates))
    if isinstance(output, Paths):
        if output.score not in ("crps", "energy"):
            raise MortorchError(f'the score of Paths must be "crps" or "energy", not {output.score!r:.60}')
        draws = checked("Paths with log rates", output.log_rates, sample=None)
        return PathHead(draws, output.score, counts(draws))
    if isinstance(output, Distribution):
        while isinstance(output, Independent):
            output = output.base_dist
        assert isinstance(output, Distribution)
        if output.event_shape or getattr(output.support, "is_discrete", False):
            remedy = "return its samples as mortorch.Paths" if output.event_shape else "for counts, use mortorch.Deaths"
            raise MortorchError(
                f"the module must return a continuous distribution of each single log rate, "
                f"such as Normal or StudentT, not a {type(output).__name__}; {remedy}"
            )
        check("a distribution of batch shape", output.batch_shape)
        return DistributionHead(output, _device_of(output) or torch.device("cpu"), len(leading) + 1)
    raise MortorchError(
        "the module must return a tensor of log rates, mortorch.Quantiles, Deaths or Paths, or a torch Distribution, "
        f"not {_kind_of(output)}"
    )


def median_of(head: Tensor | Head) -> Tensor:
    """The cells' central log rates, of any checked output."""
    return head if isinstance(head, Tensor) else head.median


def name_of(head: Tensor | Head) -> str | None:
    """The key of a head in `HEADS`, or None for plain log rates."""
    return None if isinstance(head, Tensor) else type(head).__name__


def term_of(output: object, cells: Tensor) -> Tensor:
    """The loss terms of a module's output, summed and shaped like `cells`."""
    if not isinstance(output, WithLoss):
        return torch.zeros_like(cells)
    return over_cells(output.term, cells, "the term of WithLoss") + term_of(output.output, cells)


def over_cells(loss: object, cells: Tensor, what: str) -> Tensor:
    """A loss that has some of the leading axes of `cells`, repeated along the others."""
    if not isinstance(loss, Tensor) or not loss.is_floating_point() or loss.shape != cells.shape[: loss.dim()]:
        found = list(loss.shape) if isinstance(loss, Tensor) and loss.is_floating_point() else _kind_of(loss)
        raise MortorchError(
            f"{what} must be a tensor with one number, one for each example, [{len(cells)}], "
            f"or one for each cell, {list(cells.shape)}, not {found}"
        )
    return _at_least_single(loss).reshape((*loss.shape, *[1] * (cells.dim() - loss.dim()))).expand(cells.shape)


def quantiles_of_draws(draws: Tensor, scores: Sequence[float]) -> Tensor:
    """Quantiles [score, cell...] of `draws` [cell..., draw] at normal scores, interpolated between the draws."""
    if draws.device.type == "cpu" and not draws.requires_grad and draws.shape[-1] > _FEW_DRAWS:
        ordered = torch.from_numpy(np.sort(draws.numpy()))  # its vectorised sort is many times faster
    else:
        ordered = draws.sort(-1).values
    last = draws.shape[-1] - 1
    places = [NormalDist().cdf(score) * last for score in scores]
    return torch.stack([ordered[..., int(at)].lerp(ordered[..., min(int(at) + 1, last)], at % 1) for at in places])


def _probabilities(scores: Sequence[float], cell_axes: int, device: torch.device) -> Tensor:
    return torch.tensor([NormalDist().cdf(score) for score in scores], device=device).view(-1, *[1] * cell_axes)


def _kind_of(value: object) -> str:
    return f"a tensor of {value.dtype}" if isinstance(value, Tensor) else f"a {type(value).__name__}"


def _checked_dispersion(deaths: Deaths) -> Tensor:
    """With as many axes as the log rates. A value that is not positive gives NaN, which its callers refuse."""
    given, shape = deaths.dispersion, deaths.log_rates.shape
    if isinstance(given, int | float):
        given = torch.full((), float(given), device=deaths.log_rates.device)
    if not isinstance(given, Tensor):
        raise MortorchError(f"the dispersion of Deaths must be a tensor, a number or None, not {_kind_of(given)}")
    sizes = [*[1] * (len(shape) - given.dim()), *given.shape]
    if len(sizes) != len(shape) or any(size not in (1, wanted) for size, wanted in zip(sizes, shape, strict=True)):
        raise MortorchError(
            f"the dispersion of Deaths must broadcast to its log rates, {list(shape)}, but is {list(given.shape)}"
        )
    dispersion = _at_least_single(given).reshape(sizes)
    return torch.where(dispersion > 0, dispersion.clamp(*_DISPERSION_RANGE), torch.nan)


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
