"""The result of every model: its centre, quantiles and paths, and the checks on it."""

from mortorch.forecast.forecast import Forecast, Sampler, sample_quantiles

__all__ = ["Forecast", "Sampler", "sample_quantiles"]
