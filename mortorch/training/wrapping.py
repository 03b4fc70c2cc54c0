"""Predictors that keep the centre of another one, and change only its intervals or what is shown of it."""

from dataclasses import replace
from typing import Any, Self

from torch import Tensor, nn

from mortorch.data import MortalityData
from mortorch.training.fitted import Fitted, Holdings


class Wrapping(Fitted):
    """Its fitted rates, its module and its gradients are those of `base`, which a subclass holds as a field."""

    base: Fitted

    def holdings(self) -> Holdings:
        return Holdings.of_parts(self.base, keeps_centre=True)

    def in_sample(self, data: MortalityData) -> tuple[Tensor, Tensor]:
        return self.base.in_sample(data)

    @property
    def module(self) -> nn.Module:
        """That of `base`."""
        return self.base.module

    def tracking_parameters(self) -> tuple[Self, dict[str, Tensor]]:
        base, parameters = self.base.tracking_parameters()
        return self._around(base), parameters

    def tracking_deaths(self, deaths: Tensor) -> Self | None:
        base = self.base.tracking_deaths(deaths)
        return None if base is None else self._around(base)

    def _around(self, base: Fitted) -> Self:
        changes: dict[str, Any] = {"base": base}
        return replace(self, **changes)
