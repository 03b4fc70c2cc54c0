"""The two-window calibration of shock models (Schnürch 2022, section 5.4.3)."""

from dataclasses import replace
from typing import Annotated

from mortorch._utils.arguments import (
    Count,
    Key,
    checked,
)
from mortorch.data import MortalityData
from mortorch.dynamics.shocks.base import ShockDynamics, ShockProcess
from mortorch.errors import warn
from mortorch.models.declaration import Declaration
from mortorch.procedures.search import for_trials
from mortorch.training.fit import ModelOrName, fit_with, restricted
from mortorch.training.fitted import Fitted
from mortorch.training.options import Options
from mortorch.training.procedure import Procedure


@checked()
class TwoWindow(Procedure):
    """Takes the shock parameters from a fit to all years, and all others from a fit to the recent ones.

    Shocks are rare, so they need a long history, over which age effects and drift are not constant
    (Schnürch 2022, section 5.4.3).

    Args:
        model: A factor model, or its name. The fit needs dynamics with shocks.
        recent_years: The length of the recent window.
    """

    def __init__(self, model: ModelOrName, recent_years: Annotated[Count, Key("two_window")] = 30) -> None:
        self.model, self.recent_years = model, recent_years

    def declaration(self) -> Declaration:
        return Declaration({}, (self.model,), solver="that of its model", intervals="those of its model")

    def fit(self, data: MortalityData, options: Options) -> Fitted:
        dynamics, process = options.dynamics, None
        if isinstance(dynamics, ShockDynamics) and dynamics.shock_parameters:
            processes = fit_with(self.model, data, for_trials(options)).index_processes()
            process = next((process for process in processes if isinstance(process, ShockProcess)), None)
        if process is None or not isinstance(dynamics, ShockDynamics):
            warn("two_window has no effect, since it needs a factor model and dynamics=pot, jump or regime_switching")
            return fit_with(self.model, data, options)
        shocks = {
            name: {key: fit.parameters[key] for key in dynamics.shock_parameters}
            for name, fit in zip(process.series.names, process.fits, strict=True)
        }
        years = data.years[-1] - self.recent_years + 1, data.years[-1]
        return fit_with(
            self.model, *restricted(data, replace(options, dynamics=replace(dynamics, shocks=shocks)), years=years)
        )
