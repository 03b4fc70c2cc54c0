"""Where the forecast of any predictor starts: its years, its populations and their exposures."""

from dataclasses import replace

from torch import Tensor

from mortorch.data import Grid, MortalityData
from mortorch.errors import MortorchError, by_number, counted, listing, warn
from mortorch.forecast import Forecast


def forecast_frame(data: MortalityData, horizon: int) -> tuple[Grid, tuple[int, ...]]:
    """The grid of a forecast from this data, and each population's jump-off year."""
    ends = data.last_years
    if early := [f"{name} ({end})" for name, end in zip(data.populations, ends, strict=True) if end < data.years[-1]]:
        warn(f"projected from their own last year, before {data.years[-1]}: {listing(early)}")
    return data.grid.extended(horizon, int(data.last_observed.min()) + 1), ends


def with_exposure_of(data: MortalityData, forecast: Forecast) -> Forecast:
    """The forecast of all populations of the data, with their last exposures."""
    return replace(forecast, exposure=data.exposure_at_end if data.has_exposure else None)


def only_populations_of(data: MortalityData | None, forecast: Forecast) -> Forecast:
    """For models that can forecast just the populations that they were fitted to."""
    if data is None:
        return forecast
    fitted = set(forecast.populations)
    if unknown := [name for name in data.populations if name not in fitted]:
        raise MortorchError(f"the model was not fitted to {listing(unknown)}; fit it again with them")
    return forecast.select(populations=data.populations)


def report_fitted_starts(data: MortalityData, usable: Tensor) -> None:
    """Warns of the cells [population, age, 1] that cannot start a forecast from their observed rate."""
    if names := [name for name, ages in zip(data.populations, usable, strict=True) if not ages.all()]:
        count = int((~usable).sum())
        cells, start = counted(count, "jump-off cell"), by_number(count, "starts", "start")
        warn(f"{cells} without deaths or weight {start} from the fitted rate: {listing(names)}")
