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
from mortorch.training.fitted import Fitted


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """The derivatives of a value.

    Args:
        value: The value.
        forecast: The central forecast on which it was taken.
        rates: The gradient in the forecast's rates, [population, age, year].
        parameters: The gradient in each of the model's parameters.
        deaths: The gradient in the observed deaths. It goes through the fit, and is there for factor models that
            minimise a smooth loss.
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
            raise MortorchError("only a factor model that minimises a smooth loss has a gradient in the deaths")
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
    through fitted rates too.

    Args:
        fitted: The predictor.
        target: A quantity, or any function of the forecast. Its values are summed.
        horizon: The periods of the forecast.
        data: What the forecast continues, as in `Fitted.forecast`.
        first_year: For a function, the year from which it gets the `past_rates` in front of the forecast.
    """

    def total(fit: Fitted, forecast: Forecast) -> Tensor:
        start = years_needed(target, forecast)[0] if isinstance(target, Quantity) else first_year
        if start is not None and start < forecast.years[0]:
            forecast = with_history(forecast, past_rates(fit, data), start)
        return (value(target, forecast) if isinstance(target, Quantity) else target(forecast)).sum()

    live, parameters = fitted.tracking_parameters()
    if not all(process.exact_gradient for part in with_parts(fitted) for process in part.index_processes()):
        warn("the gradients hold the dynamics' parameters fixed, unlike a refit; dynamics=rwd is exact")
    central = replace(fitted.options.intervals, bootstrap=None)
    with torch.enable_grad():
        forecast = live.forecast(horizon, data, central, differentiable=bool(parameters))
        forecast = replace(forecast, rate=forecast.rate if parameters else forecast.rate.detach().requires_grad_())
        result = total(live, forecast)
        rates, *rest = torch.autograd.grad(result, [forecast.rate, *parameters.values()], materialize_grads=True)
        plain = replace(forecast, rate=forecast.rate.detach(), log_std=None, quantile_curve=None, sampler=None)
        found = Sensitivity(result.item(), plain, rates, dict(zip(parameters, rest, strict=True)))
        if (history := fitted.holdings().history) is None:
            return found
        deaths = history.deaths.detach().requires_grad_()
        if (refitted := fitted.tracking_deaths(deaths)) is None:
            return found
        result = total(refitted, refitted.forecast(horizon, data, central, differentiable=True))
        (gradient,) = torch.autograd.grad(result, deaths)
    return replace(found, deaths=gradient, data=history)
