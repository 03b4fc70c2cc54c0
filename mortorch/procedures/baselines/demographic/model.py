"""What Lee-Miller, BMS, Hyndman-Ullah and the product-ratio model do before and after their own fit."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mortorch._utils.arguments import (
    Natural,
    checked,
)
from mortorch.data import MortalityData
from mortorch.dynamics.base import Dynamics
from mortorch.dynamics.fitting import runs_foreign_code
from mortorch.dynamics.random_walk import RandomWalk
from mortorch.errors import MortorchError, by_number, counted, listed, warn
from mortorch.models.declaration import FORECASTING, Declaration, projected_indices, uses
from mortorch.procedures.baselines.demographic.components import Components
from mortorch.procedures.baselines.demographic.fitted import ComponentPart, FittedComponents
from mortorch.training.empty_cells import report_empty_cells
from mortorch.training.fitted import Findings
from mortorch.training.options import Options
from mortorch.training.procedure import Procedure

FEWEST_PERIODS = 3


@checked("model")
class ComponentModel(Procedure):
    """A model of principal components.

    Args:
        first_year: The first year to fit; None takes all.
    """

    def __init__(self, first_year: Natural | None = None) -> None:
        self.first_year = first_year

    def declaration(self) -> Declaration:
        settings = FORECASTING | projected_indices(("dynamics", RandomWalk())) | uses("jump_off")
        return Declaration(settings, losses=("mse",), solver="closed form (svd)", intervals="dynamics")

    def usable(self, data: MortalityData, options: Options) -> MortalityData:
        """The data without the years that the model leaves out."""
        name = type(self).__name__
        ignored = options.dynamics.ignored_years if options.dynamics else ()
        data = data.masked(
            data.mask.new_tensor([year < (self.first_year or 0) or year in ignored for year in data.years])
        )
        counts = data.mask.any(1).sum(1).tolist()
        if short := [
            population for population, count in zip(data.populations, counts, strict=True) if count < FEWEST_PERIODS
        ]:
            since = "" if self.first_year is None else f" from {self.first_year} on (model.first_year)"
            raise MortorchError(
                f"{name} needs at least {FEWEST_PERIODS} periods{since}, but {listed(short, 'has', 'have')} fewer; "
                f"fit more years or leave {by_number(len(short), 'it', 'them')} out"
            )
        if (unseen := ~data.mask.any(2, keepdim=True)).any():
            row, age, _ = unseen.nonzero()[0].tolist()
            first = f"{data.populations[row]}, age {data.ages[age]}"
            count = int(unseen.sum())
            ages, follow = counted(count, "age has", "ages have"), by_number(count, "follows", "follow")
            warn(f"{ages} no data (first: {first}), and {follow} the nearest age that has some")
        return data

    def predictor(
        self,
        data: MortalityData,
        options: Options,
        *parts: ComponentPart,
        model_error: Tensor | None = None,
        findings: Findings | None = None,
    ) -> FittedComponents:
        summary: dict[str, Any] = {"model": type(self).__name__, "cells": int(data.mask.sum())}
        summary |= report_empty_cells(data)
        parts = tuple(replace(part, seed=options.seed) if runs_foreign_code(part.dynamics) else part for part in parts)
        for part in parts:
            with torch.no_grad():
                part.process.central(1)  # dynamics that do not suit the scores fail here, and not in a later forecast
        options = replace(options.detached(), loss=None, validation=None)
        return FittedComponents(data.grid, options, summary, data, parts, model_error, findings=findings or {})


def individual_part(data: MortalityData, components: Components, dynamics: Dynamics, name: str = "") -> ComponentPart:
    """The part in which each population has components of its own."""
    return ComponentPart(name, components, dynamics, data.populations, list(range(len(data.populations))), data.years)
