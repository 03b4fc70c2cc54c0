"""Models that fit themselves, by a procedure over other models."""

from typing import Any

from torch import nn

from mortorch._utils.catalog import ARGUMENTS_FOR_MODELS, named
from mortorch.data import MortalityData
from mortorch.models.declaration import Model
from mortorch.training.fitted import Fitted, no_module
from mortorch.training.options import Options


class Procedure(Model):
    """A model whose fit is a procedure over other models, such as a search for clusters."""

    def _stored_arguments(self) -> dict[str, Any]:
        """With the model in place of the name "auto", which meant its version 1 in earlier releases."""

        def resolved(part: Any) -> Any:
            if isinstance(part, list | tuple) and "auto" in part:
                return [resolved(entry) for entry in part]
            return named("model", part) if isinstance(part, str) and part == "auto" else part

        given = super()._stored_arguments()
        return {name: resolved(value) if name in ARGUMENTS_FOR_MODELS else value for name, value in given.items()}

    def fit(self, data: MortalityData, options: Options) -> Fitted:
        """The predictor for this training data.

        Args:
            data: The training data.
            options: The keywords of `mortorch.fit`.
        """
        raise NotImplementedError

    def trainable(self, data: MortalityData, options: Options) -> nn.Module:
        """What it chooses on this data, as a `TrainableModule`, if it declares `gives_module`.

        Args:
            data: The training data.
            options: The keywords of `mortorch.to_module`.
        """
        raise no_module(self)


def made_by(procedure: Procedure, fitted: Fitted) -> Fitted:
    """Notes for `refits` which procedure gave the predictor, unless one within it has. No checkpoint holds that."""
    if isinstance(fitted, Fitted):
        vars(fitted).setdefault("_procedure", procedure)
    return fitted
