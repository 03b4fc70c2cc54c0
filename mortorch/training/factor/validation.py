"""The validation loss of a factor model: that of its central forecast on later years."""

from dataclasses import dataclass
from typing import Self

import torch

from mortorch.data import MortalityData
from mortorch.data.observations import Observations
from mortorch.errors import MortorchError, counted, warn
from mortorch.training.factor.fitted import FittedFactorModel
from mortorch.training.options import Options

_LEAST_YEARS = 3


@dataclass(frozen=True, eq=False)
class Validation:
    """The validation cells, laid on the [population, age, year] grid of a forecast from the training data."""

    observed: Observations

    @classmethod
    def of(cls, data: MortalityData, options: Options) -> Self | None:
        """None without validation data. A procedure may fit a part of the data, so only shared cells count."""
        later = options.validation
        if not isinstance(later, MortalityData):
            return None
        assert options.loss is not None
        if options.loss.needs_exposure:
            later.require_exposure("the validation loss")
        step = data.grid.year_step
        ahead = range(data.years[-1] + step, later.years[-1] + 1, step)
        rows = _positions(data.populations, later.populations)
        ages = _positions(data.grid.age_labels, later.grid.age_labels)
        years = _positions(tuple(ahead), later.years if later.grid.year_step == step else ())
        if rows and ages and years:
            cells = Observations.of(later, options.loss.weights(later)).map(lambda values: values.to(data.deaths))
            for axis, positions in enumerate((rows, ages, years)):
                cells = _picked(cells, axis, positions)
            if cells.weight.any():
                return cls(cells)
        warn(
            f"there is no validation loss, since {later} has no cell in the forecast of {data}; "
            "give later years of the same populations and ages"
        )
        return None

    def loss(self, fitted: FittedFactorModel) -> float:
        """The weighted mean over the cells."""
        assert fitted.options.loss is not None
        observed = self.observed
        with torch.no_grad():
            cells = fitted.options.loss(fitted.central_log_rates(observed.weight.shape[-1]), observed)
        return float(torch.where(observed.weight > 0, cells * observed.weight, 0).sum() / observed.weight.sum())


def _positions(wanted: tuple[object, ...], held: tuple[object, ...]) -> list[int]:
    """Where each wanted label is held, or -1; empty if none is."""
    found = [held.index(label) if label in held else -1 for label in wanted]
    return found if max(found, default=-1) >= 0 else []


def _picked(cells: Observations, axis: int, positions: list[int]) -> Observations:
    index = torch.tensor(positions, device=cells.weight.device)
    picked = cells.map(lambda values: values.index_select(axis, index.clamp(min=0)))
    held = (index >= 0).view([-1 if dimension == axis else 1 for dimension in range(3)])
    return picked._replace(weight=picked.weight * held)


def held_out(data: MortalityData, options: Options, count: int) -> tuple[MortalityData, Options]:
    """The data without its last `count` years, and options with those years as validation data."""
    if len(data.years) - count < _LEAST_YEARS:
        raise MortorchError(
            f"validation={count} leaves fewer than {_LEAST_YEARS} of the {counted(len(data.years), 'year')} to fit; "
            "lower it"
        )
    weights = None if options.weights is None else options.weights.expand(data.grid.shape)[..., :-count]
    later = data.select(years=(data.years[-count], data.years[-1]))
    early = data.select(years=(data.years[0], data.years[-count - 1]))
    return early, options.with_arguments(weights=weights, validation=later)
