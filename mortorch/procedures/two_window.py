"""The two-window calibration of shock models (Schnürch 2022, section 5.4.3)."""

from dataclasses import replace

from mortorch.data import MortalityData
from mortorch.dynamics.shocks.base import ShockDynamics, ShockProcess
from mortorch.errors import MortorchError, check_count
from mortorch.procedures.search import for_trials
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.fit import Model, fit_with, restricted
from mortorch.training.fitted import Fitted, Procedure
from mortorch.training.options import Options


class TwoWindow(Procedure):
    """Takes the shock parameters from a fit to all years, and all others from the last `recent_years`.

    Shocks are rare, so they need a long history, over which age effects and drift are not constant.
    """

    def __init__(self, model: Model, recent_years: int = 30) -> None:
        check_count("two_window", recent_years)
        self.model, self.recent_years = model, recent_years

    def fit(self, data: MortalityData, options: Options) -> Fitted:
        dynamics = options.dynamics
        if not isinstance(dynamics, ShockDynamics) or not dynamics.shock_parameters:
            raise MortorchError("the two-window calibration is for dynamics=pot, jump or regime_switching")
        long = fit_with(self.model, data, for_trials(options))
        processes = list(long.processes.values()) if isinstance(long, FittedFactorModel) else []
        process = next((own for own in processes if isinstance(own, ShockProcess)), None)
        if process is None:
            raise MortorchError("the two-window calibration needs a factor model with a period index")
        shocks = {
            name: {key: fit.parameters[key] for key in dynamics.shock_parameters}
            for name, fit in zip(process.series.names, process.fits, strict=True)
        }
        years = data.years[-1] - self.recent_years + 1, data.years[-1]
        return fit_with(
            self.model, *restricted(data, replace(options, dynamics=replace(dynamics, shocks=shocks)), years=years)
        )
