"""Quantiles of torch distributions, also of those for which torch has no `icdf`."""

from contextlib import suppress

import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily, StudentT, TransformedDistribution

from mortorch.errors import MortorchError

_LOWEST_LOG_RATE, _HIGHEST_LOG_RATE = -48.0, 16.0
_BISECTIONS = 30  # they narrow that range to the resolution of single precision
_RELATIVE_STEP = 1e-4
_LEAST_DENSITY = 1e-12


def quantiles_of(distribution: Distribution, probabilities: Tensor) -> Tensor:
    """Quantiles [probability, cell...] at `probabilities` [probability, 1...], with gradients."""
    if isinstance(distribution, StudentT):
        standard = _of_degrees("stdtrit", distribution.df, probabilities)
        return distribution.loc + distribution.scale * standard
    with suppress(NotImplementedError):
        return distribution.icdf(probabilities)
    try:
        return _inverted(distribution, probabilities)
    except NotImplementedError:
        raise MortorchError(
            f"the quantiles of a {type(distribution).__name__} are unknown; give its class a cdf or an icdf method"
        ) from None


def _inverted(distribution: Distribution, probabilities: Tensor) -> Tensor:
    """Solves F(x) = p by bisection. The gradient is that of an implicit function, -dF / density."""
    with torch.no_grad():
        point = probabilities.new_full((len(probabilities), *distribution.batch_shape), _LOWEST_LOG_RATE)
        step = _HIGHEST_LOG_RATE - _LOWEST_LOG_RATE
        for _ in range(_BISECTIONS):
            step /= 2
            point = point + step * (_cdf(distribution, point + step) < probabilities)
    reached = _cdf(distribution, point)
    density = distribution.log_prob(point).detach().exp().clamp(min=_LEAST_DENSITY)
    # The product passes on a NaN, which bisection alone would turn into its lower bound.
    return point - (reached - reached.detach()) / density


def _cdf(distribution: Distribution, values: Tensor) -> Tensor:
    if isinstance(distribution, MixtureSameFamily):
        parts = _cdf(distribution.component_distribution, values[..., None])
        return (parts * distribution.mixture_distribution.probs).sum(-1)
    if isinstance(distribution, TransformedDistribution):
        direction: Tensor | int = 1
        for transform in reversed(distribution.transforms):
            values, direction = transform.inv(values), direction * transform.sign
        return 0.5 + direction * (_cdf(distribution.base_dist, values) - 0.5)
    if isinstance(distribution, StudentT):
        standard = (values - distribution.loc) / distribution.scale
        density = StudentT(distribution.df.detach(), validate_args=False).log_prob(standard.detach()).exp()
        return _of_degrees("stdtr", distribution.df, standard) + density * (standard - standard.detach())
    return distribution.cdf(values)


def _of_degrees(name: str, degrees: Tensor, argument: Tensor) -> Tensor:
    """A SciPy function of Student's t, with a central difference as its gradient in the degrees of freedom."""
    from scipy import special  # slow to import

    function = getattr(special, name)

    def at(factor: float) -> Tensor:
        values = function(degrees.detach().cpu().double().numpy() * factor, argument.detach().cpu().double().numpy())
        return torch.from_numpy(values)

    result = at(1.0).to(degrees)
    if not (torch.is_grad_enabled() and degrees.requires_grad):
        return result
    slope_in_log = ((at(1 + _RELATIVE_STEP) - at(1 - _RELATIVE_STEP)) / (2 * _RELATIVE_STEP)).to(degrees)
    return result + slope_in_log * (degrees.log() - degrees.log().detach())
