"""Any factor model plus a small neural correction."""

import math
from dataclasses import replace
from typing import Annotated, Self

import torch
from torch import Tensor, nn

from mortorch._utils.arguments import (
    Count,
    Positive,
    Wanted,
    checked,
)
from mortorch._utils.randomness import normal, stream, uniform
from mortorch.data import MortalityData
from mortorch.models.declaration import GRADIENT_METHOD, Declaration, Model, losses_with_default, uses
from mortorch.models.factor.lee_carter import LeeCarter
from mortorch.models.factor.model import FactorModel, unbound
from mortorch.models.factor.structure import Structure, Values

# A unit's tanh starts out turning over about a tenth of the ages or years, whichever are more.
_SHARPNESS = 8.0


class Correction(nn.Module):
    """c[p, x, t] = scale[p] sum_j output[p, j] tanh(age[p, j] x + year[p, j] t + bias[p, j]) / sqrt(units).

    Each population has a network of its own. Ages x and years t share one scale, so that a unit
    can follow a cohort. After a population's last year t stands still, so the correction keeps its
    last value and cannot run away. `weights` are [population, unit], and `scale` is [population].
    """

    scale: Tensor
    ages: Tensor
    years: Tensor

    def __init__(self, data: MortalityData, weights: Values, scale: Tensor) -> None:
        super().__init__()
        self.weights = nn.ParameterDict(
            {name: nn.Parameter(values.detach().clone()) for name, values in weights.items()}
        )
        for name, values in zip(("scale", "ages", "years"), (scale.clone(), *_coordinates(data)), strict=True):
            self.register_buffer(name, values)

    def forward(self, weights: Values | None = None, last_year_only: bool = False) -> Tensor:
        """The correction of the log rates [population, age, year], with its own weights or with others."""
        weights = weights or dict(self.weights.items())
        years = self.years[:, -1:] if last_year_only else self.years
        by_age = self.ages[:, None] * weights["age"][:, None] + weights["bias"][:, None]
        by_year = years[..., None] * weights["year"][:, None]
        hidden = ((_SHARPNESS * by_age)[:, :, None] + (_SHARPNESS * by_year)[:, None]).tanh()
        output = weights["output"] * self.scale[:, None] / math.sqrt(hidden.shape[-1])
        return torch.einsum("pxtj,pj->pxt", hidden, output)


def _coordinates(data: MortalityData) -> tuple[Tensor, Tensor]:
    """Ages [age] and years [population, year] within -1 and 1."""
    ages, years = (data.deaths.new_tensor(labels) for labels in (data.grid.mid_ages, data.years))
    ages, years = ages - ages.mean(), years - years.mean()
    reach = torch.cat([ages, years]).abs().max().clamp(min=1)
    return ages / reach, torch.minimum(years, years[data.last_observed, None]) / reach


@checked("model")
class Hybrid(Model, nn.Module):
    """A factor model with a neural correction c, a network of age and year; see `Correction`.

        log m[p, x, t] = the factor model's log rate + c[p, x, t]

    Args:
        factor_model: The model to correct; by default Lee-Carter.
        hidden: The units of each population's network.
        shrinkage: Training adds shrinkage / 2 times the sum of c^2, weighted by each cell's information, to the loss.
            That leaves the trend to the factor model, and a correction of 1 / (1 + shrinkage) of what that model
            misses.
    """

    correction: Correction
    is_bound = False  # whether `bind` has given it parameters

    def __init__(
        self,
        factor_model: Annotated[FactorModel | None, Wanted("a factor model such as LeeCarter() or APC()")] = None,
        hidden: Count = 32,
        shrinkage: Positive = 0.1,
    ) -> None:
        super().__init__()
        self.factor_model = LeeCarter() if factor_model is None else factor_model
        self.hidden, self.shrinkage = hidden, shrinkage

    def declaration(self) -> Declaration:
        trained = self.factor_model.declaration().using(GRADIENT_METHOD | uses("loss validation"))
        return replace(trained, losses=losses_with_default("poisson"), solver="Adam", family="hybrid")

    def first_weights(self, data: MortalityData, seed: int) -> Values:
        """Units that turn at random cells in random directions, and a correction of 0.

        Args:
            data: The training data.
            seed: The seed of the fit.
        """
        ages, years = _coordinates(data)
        rows = []
        for name, population_years in zip(data.populations, years, strict=True):
            generator = stream(seed, "correction", name)
            age, year = normal((2, self.hidden), generator, ages)
            at_age, at_year = (
                torch.lerp(axis[0], axis[-1], uniform((self.hidden,), generator, ages))
                for axis in (ages, population_years)
            )
            rows.append(torch.stack([age, year, -age * at_age - year * at_year, torch.zeros_like(age)]))
        return dict(zip(("age", "year", "bias", "output"), torch.stack(rows, 1), strict=True))

    def bind(self, structure: Structure, values: Values, correction: Correction) -> Self:
        """A copy of the model with these parameters.

        Args:
            structure: The factor model laid on the data's grid.
            values: Its effects by name.
            correction: The network.
        """
        bound = self.with_arguments()
        bound.factor_model, bound.correction = self.factor_model.bind(structure, values), correction
        bound.is_bound = True
        return bound

    def forward(self) -> Tensor:
        """Log rates [population, age, year]."""
        if not self.is_bound:
            raise unbound(self)
        log_rates: Tensor = self.factor_model() + self.correction()
        return log_rates
