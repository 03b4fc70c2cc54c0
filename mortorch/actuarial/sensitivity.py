"""Gradients of a value: which rates, parameters and observed deaths drive it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.arguments import Count, NonNegative, checked
from mortorch.actuarial.history import past_rates, with_history, with_parts
from mortorch.actuarial.quantity import Quantity
from mortorch.actuarial.valuation import value, years_needed
from mortorch.data import MortalityData
from mortorch.data.grid import Range
from mortorch.errors import MortorchError, warn
from mortorch.forecast import Forecast
from mortorch.training.fitted import Fitted, tracked_part


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """The derivatives of a value.

    Args:
        value: The value.
        forecast: The central forecast on which it was taken.
        rates: The gradient in the forecast's rates, [population, age, year].
        parameters: The gradient in each of the model's parameters.
        deaths: The gradient in the observed deaths. For a factor model that minimises a smooth loss, it goes through
            the fit. For a network, it goes through the years that the forecast reads, with the weights held fixed.
            Other models have none, nor has a network that reads no observed year.
        data: The data that `deaths` belongs to.
    """

    value: float
    forecast: Forecast
    rates: Tensor
    parameters: dict[str, Tensor]
    deaths: Tensor | None = None
    data: MortalityData | None = None

    @checked()
    def if_deaths_were(
        self,
        factor: NonNegative,
        years: Range | None = None,
        ages: Range | None = None,
        populations: str | Sequence[str] | None = None,
    ) -> float:
        """The change of the value, to first order, had there been more or fewer deaths in some cells.

        Args:
            factor: The multiple of the observed deaths, such as 1.1.
            years: The first and the last year of the cells; by default all.
            ages: Their first and last age; by default all.
            populations: Their populations; by default all.
        """
        if self.deaths is None or self.data is None:
            raise MortorchError(
                "only a factor model that minimises a smooth loss has a gradient in the deaths, "
                "or a network that reads observed years"
            )
        return (factor - 1) * float(
            (self.deaths * self.data.deaths)[self.data.grid.locate(populations, ages=ages, years=years)[1]].sum()
        )

    def to_frame(self) -> pd.DataFrame:
        """For observed and forecast cells: the gradient, and the change of the value for 1% more deaths or rate."""
        rate, grid = self.forecast.rate.detach(), self.forecast.grid
        parts = {
            "forecast rate": grid.to_frame(
                self.forecast.projected, gradient=self.rates, per_percent=self.rates * rate / 100
            )
        }
        if self.deaths is not None and self.data is not None:
            effect = self.deaths * self.data.deaths / 100
            parts = {
                "observed deaths": self.data.grid.to_frame(self.data.mask, gradient=self.deaths, per_percent=effect)
            } | parts
        return pd.concat(parts, names=["of"]).reset_index(0).reset_index(drop=True)


@checked()
def sensitivity(
    fitted: Fitted,
    target: Quantity | Callable[[Forecast], Tensor],
    horizon: Count = 30,
    data: MortalityData | None = None,
    first_year: int | None = None,
) -> Sensitivity:
    """The gradients of a value in the rates, parameters and observed deaths, without a refit.

    A quantity that starts before the forecast runs over the `past_rates` first. The gradients pass
    through fitted rates too. A network is not trained again: its weights are held fixed.

    Args:
        fitted: The predictor.
        target: A quantity, or any function of the forecast. Its values are summed.
        horizon: The periods of the forecast.
        data: What the forecast continues, as in `Fitted.forecast`.
        first_year: For a function, the year from which it gets the `past_rates` in front of the forecast.
    """
    live, parameters = fitted.tracking_parameters()
    if not all(process.exact_gradient for part in with_parts(fitted) for process in part.index_processes()):
        warn("the gradients hold the dynamics' parameters fixed, unlike a refit; dynamics=rwd is exact")
    central = replace(fitted.options.intervals, bootstrap=None)
    with torch.enable_grad():
        forecast = live.forecast(horizon, data, central, differentiable=bool(parameters))
        forecast = replace(forecast, rate=forecast.rate if parameters else forecast.rate.detach().requires_grad_())
        result = total_of(target, forecast, live, data, first_year)
        rates, *rest = torch.autograd.grad(result, [forecast.rate, *parameters.values()], materialize_grads=True)
        plain = replace(forecast, rate=forecast.rate.detach(), log_std=None, quantile_curve=None, sampler=None)
        found = Sensitivity(result.item(), plain, rates, dict(zip(parameters, rest, strict=True)))

    def total(twin: Fitted, given: MortalityData | None) -> Tensor:
        return total_of(target, twin.forecast(horizon, given, central, differentiable=True), twin, given, first_year)

    if (in_deaths := gradient_in_deaths(fitted, data, total)) is None:
        return found
    gradient, observed = in_deaths
    if not gradient.isfinite().all():
        warn(f"the gradient in the deaths is left out: it is not finite for {observed.place(~gradient.isfinite())}")
        return found
    return replace(found, deaths=gradient, data=observed)


@torch.enable_grad()
def gradient_in_deaths(
    fitted: Fitted, data: MortalityData | None, total: Callable[[Fitted, MortalityData | None], Tensor]
) -> tuple[Tensor, MortalityData] | None:
    """The gradient of a function of a predictor and its data, and the data that it belongs to; None if it has none."""
    holdings = fitted.holdings()
    if (observed := (data if holdings.periods_read else None) or holdings.history) is None:
        return None
    deaths = observed.deaths.detach().requires_grad_()
    if (following := _following(fitted, replace(observed, deaths=deaths), data)) is None:
        return None
    (gradient,) = torch.autograd.grad(total(*following), deaths, materialize_grads=True)
    return gradient, observed


def total_of(
    target: Quantity | Callable[[Forecast], Tensor],
    forecast: Forecast,
    fitted: Fitted,
    data: MortalityData | None,
    first_year: int | None = None,
) -> Tensor:
    """The sum of the target's values, with the `past_rates` in front of the forecast where it needs them."""
    start = years_needed(target, forecast)[0] if isinstance(target, Quantity) else first_year
    if start is not None and start < forecast.years[0]:
        forecast = with_history(forecast, past_rates(fitted, data), start)
    return (value(target, forecast) if isinstance(target, Quantity) else target(forecast)).sum()


def _following(
    fitted: Fitted, tracked: MortalityData, data: MortalityData | None
) -> tuple[Fitted, MortalityData | None] | None:
    """A predictor, and the data to give it, whose forecast is a function of the deaths of `tracked`."""
    if data is not None and fitted.holdings().periods_read:
        return fitted, tracked
    if (twin := fitted.tracking_deaths(tracked.deaths)) is None:
        return None
    if data is None or not any(part.holdings().periods_read for part in with_parts(fitted)):
        return twin, data
    given = tracked_part(data, tracked)  # a network among the parts reads this, and not its own years
    return None if given is None else (twin, given)
