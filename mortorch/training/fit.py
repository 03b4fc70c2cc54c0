"""Fits any model."""

from dataclasses import replace
from typing import Any

import torch

from mortorch.data import MortalityData
from mortorch.errors import MortorchError, listing
from mortorch.models.factor.model import FactorModel
from mortorch.models.neural.network import Network
from mortorch.training.factor.fitting import fit_factor_model
from mortorch.training.fitted import Fitted, Procedure
from mortorch.training.neural.fitting import fine_tune, fit_ensemble
from mortorch.training.options import Options

Model = FactorModel | Network | Procedure


def prepared(data: MortalityData, options: Options) -> tuple[MortalityData, Options]:
    """Masks the cells of weight 0 and cuts off years without data."""
    weights = options.weights
    if weights is not None:
        try:
            weights = weights.to(data.deaths).expand(data.grid.shape)
        except RuntimeError:
            raise MortorchError(
                f"weights of shape {tuple(weights.shape)} do not fit data of shape {data.grid.shape}"
            ) from None
        data = data.masked(weights == 0)
    trimmed = data.trimmed()
    if empty := [name for name, cells in zip(data.populations, data.mask, strict=True) if not torch.any(cells)]:
        raise MortorchError(
            f"{listing(empty)} have no data in {data.years[0]}-{data.years[-1]}; leave them out (data.countries)"
        )
    return restricted(data, replace(options, weights=weights), years=(trimmed.years[0], trimmed.years[-1]))


def restricted(data: MortalityData, options: Options, **selection: Any) -> tuple[MortalityData, Options]:
    """A selection of the data, with the cell weights that go with it."""
    if options.weights is not None:
        options = replace(options, weights=options.weights.expand(data.grid.shape)[data.grid.locate(**selection)[1]])
    return data.select(**selection), options


def fit_with(model: Model | Fitted, data: MortalityData, options: Options) -> Fitted:
    counted, options = prepared(data, options)
    if isinstance(model, FactorModel):
        return fit_factor_model(model, counted, options)
    if isinstance(model, Procedure):
        return model.fit(counted, options)
    unweighted = data.select(years=(counted.years[0], counted.years[-1]))
    if isinstance(model, Network):
        return fit_ensemble(model, counted, options, unweighted)
    if isinstance(model, Fitted):
        return fine_tune(model, counted, options, unweighted)
    raise MortorchError(f"{model!r:.60} is no mortorch model; wrap your own nn.Module in mortorch.models.Custom")
