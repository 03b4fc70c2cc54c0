"""The capital that covers the whole run-off, and what every value at risk asks of its paths."""

from typing import Annotated, NamedTuple

from mortorch._utils.arguments import Key, Share, check_argument, checked
from mortorch.actuarial.quantity import Quantity
from mortorch.actuarial.valuation import Basis, Draws, unchanged, value_paths
from mortorch.errors import MortorchError, counted, warn
from mortorch.forecast import Forecast, sample_quantiles
from mortorch.forecast.forecast import PathCount

CapitalLevel = Annotated[Share, Key("valuation.capital_level")]
_ROUNDING = 1e-9


class Capital(NamedTuple):
    """The run-off capital: it covers all that can happen until the contracts end, and not one year.

    Args:
        provision: The mean of the value over sampled paths.
        value_at_risk: Its upper quantile.
        scr: The run-off capital: the value at risk less the provision. Despite its name, it is not the one-year
            requirement of Solvency II; see `one_year_capital`.
    """

    provision: float
    value_at_risk: float
    scr: float


@checked()
def capital(
    quantity: Quantity,
    forecast: Forecast,
    paths: PathCount | None = None,
    level: CapitalLevel = 0.995,
    *,
    basis: Basis | None = None,
    progress: bool = False,
) -> Capital:
    """The run-off capital for the sum of the quantity's values.

    It covers the whole run-off, as in Guibert et al. (2020), and not one year, as `one_year_capital` does.

    Args:
        quantity: What is valued, such as an `Annuity`.
        forecast: The forecast.
        paths: The number of sampled paths; by default the forecast's.
        level: The level of the value at risk.
        basis: Is applied to the forecast before it is valued, such as `close_old_ages`.
        progress: Whether long work shows a progress bar.

    Returns:
        The provision, the value at risk, and their difference as `scr`.
    """
    forecast = (basis or unchanged)(forecast)
    return capital_from(
        lambda source: value_paths(quantity, source, paths, progress=progress), quantity, forecast, level
    )


def capital_from(draws: Draws, quantity: Quantity, forecast: Forecast, level: float) -> Capital:
    """The `capital` on these draws."""
    check_argument("valuation.capital_level", level, CapitalLevel)
    warn_of_independence(quantity, forecast)
    totals = draws(forecast).sum(1)
    check_enough_paths(len(totals), level, "intervals.paths")
    provision, at_risk = float(totals.mean()), float(sample_quantiles(totals, [level])[0])
    return Capital(provision, at_risk, at_risk - provision)


def warn_of_independence(quantity: Quantity, forecast: Forecast) -> None:
    if forecast.independence and (count := len(quantity.populations(forecast.grid))) > 1:
        warn(
            f"the {count} populations were simulated independently, though real ones move together, "
            f"so this capital is too low; {forecast.independence}"
        )


def check_enough_paths(paths: int, level: float, key: str) -> None:
    """`key` is the setting that gives more of them."""
    if paths * (1 - level) < 1 - _ROUNDING:
        few = counted(paths, "path is", "paths are")
        raise MortorchError(f"{few} too few for a value at risk at {level}; raise {key}")
