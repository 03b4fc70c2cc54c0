"""The distributions of heads: quantiles, also where torch has no `icdf`, and the likelihood of deaths."""

from contextlib import suppress

import torch
from torch import Tensor
from torch.distributions import Distribution, MixtureSameFamily, StudentT, TransformedDistribution

from mortorch.data.observations import Observations
from mortorch.errors import MortorchError

_LOWEST_LOG_RATE, _HIGHEST_LOG_RATE = -48.0, 16.0
_BISECTIONS = 30  # they narrow that range to the resolution of single precision
_RELATIVE_STEP = 1e-4
_LEAST_DENSITY = 1e-12
_LEAST_EXPOSURE = 1e-30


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


def log_gamma_quantiles(shape: Tensor, probabilities: Tensor) -> Tensor:
    """The logarithms of the quantiles of a gamma distribution with the mean 1, with gradients."""
    return (_of_degrees("gammaincinv", _widest(shape), probabilities) / shape).log().to(shape)


def death_losses(log_rates: Tensor, dispersion: Tensor | None, observed: Observations, has_exposure: Tensor) -> Tensor:
    """The negative log-likelihood of Poisson or negative binomial deaths, which may be fractional.

    Rates without exposures count as underlying. Their loss is then the negative log density of the gamma rate's
    logarithm or, without a dispersion, the absolute error.
    """
    deaths, error = _widest(observed.deaths), _widest(observed.log_rate - log_rates).clamp(max=50)
    log_mean = _widest(log_rates).clamp(max=50) + _widest(observed.exposure).clamp(min=_LEAST_EXPOSURE).log()
    counted = torch.lgamma(deaths + 1) - deaths * log_mean
    if dispersion is None:
        return torch.where(has_exposure, counted + log_mean.exp(), error.abs()).to(log_rates)
    size = _widest(dispersion)
    counted = counted + size.lgamma() - (deaths + size).lgamma() + deaths * size.log()
    counted = counted + (deaths + size) * (log_mean.exp() / size).log1p()
    uncounted = size.lgamma() - size * (size.log() + error - error.exp())
    return torch.where(has_exposure, counted, uncounted).to(log_rates)


def _widest(values: Tensor) -> Tensor:
    """The terms of these likelihoods are large and nearly cancel. Apple's GPUs lack double precision."""
    return values if values.device.type == "mps" else values.double()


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
    """A SciPy function of degrees of freedom or of a shape, with a central difference as its gradient in those."""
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
