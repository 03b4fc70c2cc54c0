"""A fitted factor model with a neural correction."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import pandas as pd
from torch import Tensor, nn

from mortorch.models.factor.structure import Values
from mortorch.models.hybrid import Correction, Hybrid
from mortorch.training.factor.fitted import FittedFactorModel


@dataclass(frozen=True, eq=False, repr=False)
class FittedHybrid(FittedFactorModel):
    """`model` and `values` are those of the factor model; `weights` and `scale` those of the correction.

    The forecast projects the indices by the dynamics, and adds the correction of the last year.
    """

    hybrid: Hybrid
    weights: Values
    scale: Tensor

    _follows_module: ClassVar[frozenset[str]] = FittedFactorModel._follows_module | {"weights"}

    @cached_property
    def _network(self) -> Correction:
        """The correction as a function, to be called with the present weights."""
        return Correction(self.data, self.weights, self.scale)

    @property
    def correction(self) -> Tensor:
        """What the network adds to the fitted log rates [population, age, year]."""
        return self._network.forward(self.weights)

    @property
    def log_rates(self) -> Tensor:
        return super().log_rates + self.correction

    def count_parameters(self) -> float:
        return super().count_parameters() + sum(weight.numel() for weight in self.weights.values())

    def tracking_parameters(self) -> tuple[Self, dict[str, Tensor]]:
        twin, values = super().tracking_parameters()
        weights = {name: weight.detach().requires_grad_() for name, weight in self.weights.items()}
        named = {f"correction.{name}": weight for name, weight in weights.items()}
        return replace(twin, weights=weights), values | named

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {"correction": self.grid.to_frame(self.data.mask, value=self.correction)}

    def verdict(self) -> dict[str, bool]:
        """A network trains for a number of epochs, and has no maximum to be judged by."""
        return {}

    def _whole_model(self) -> Hybrid:
        return self.hybrid

    def _lasting_correction(self) -> Tensor:
        return self._network.forward(self.weights, last_year_only=True)

    def _new_module(self) -> nn.Module:
        return self.hybrid.bind(self.structure, self.values, Correction(self.data, self.weights, self.scale))

    def _fields_from_module(self) -> dict[str, Any]:
        parts = {"values": self.module.factor_model.effects, "weights": self.module.correction.weights}
        return {field: {name: part[name].clone() for name in vars(self)[field]} for field, part in parts.items()}
