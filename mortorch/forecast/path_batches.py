"""The sampled paths behind the bounds of life expectancy, which a table shows and a check judges."""

from mortorch._utils.randomness import derive_seed
from mortorch.forecast.forecast import Forecast

_FEWEST_PATHS, _MOST_PATHS = 120, 1000
_SAMPLED_CELLS = 6_000_000  # paths times cells; about a tenth of a second
_CELLS_AT_ONCE = 2_000_000  # paths times populations times ages


def affordable_paths(forecast: Forecast) -> int:
    """The larger the forecast, the fewer."""
    return min(max(_SAMPLED_CELLS // forecast.rate.numel(), _FEWEST_PATHS), _MOST_PATHS, forecast.paths)


def path_batches(forecast: Forecast, paths: int) -> list[tuple[int, int]]:
    """The size and the seed of each batch in which so many paths are sampled, to bound memory."""
    size = max(_CELLS_AT_ONCE // forecast.rate[..., 0].numel(), _FEWEST_PATHS)
    return [(min(size, paths - first), derive_seed(forecast.seed, first)) for first in range(0, paths, size)]
