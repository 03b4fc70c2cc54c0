"""What a loss compares a model with."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from mortorch.data.mortality_data import MortalityData


class Observations(NamedTuple):
    """Finite tensors that broadcast against each other. A masked cell has weight 0."""

    deaths: Tensor
    exposure: Tensor
    log_rate: Tensor
    weight: Tensor

    @classmethod
    def of(cls, data: MortalityData, weights: Tensor | None = None) -> "Observations":
        weight = data.mask.to(data.deaths) * (1 if weights is None else weights.to(data.deaths))
        return cls(data.deaths * data.mask, data.exposure, data.log_rates, weight)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Observations":
        return Observations(*map(function, self))
