"""The result of every model: its centre, quantiles and paths, its transforms, and the checks on it."""

from mortorch.forecast.forecast import Forecast
from mortorch.forecast.paths import Sampler, sample_quantiles
from mortorch.forecast.transforms.transform import Transform

__all__ = ["Forecast", "Sampler", "Transform", "sample_quantiles"]
