"""Holds one forecast against the years that followed it. The results are rows of plain numbers."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from mortorch._utils.randomness import poisson, stream
from mortorch.actuarial import Annuity, LifeExpectancy
from mortorch.data import Grid, MortalityData
from mortorch.evaluation.scores.metrics import cell_errors
from mortorch.forecast import Forecast, sample_quantiles
from mortorch.training.fitted import Findings
from mortorch.uncertainty import age_bands

PENSION_AGE = 65
SIZES = {"under 1 million": 0.0, "1 to 10 million": 1e6, "over 10 million": 1e7}
_INTEREST = 0.01


def audit_scores(forecast: Forecast, data: MortalityData, paths: int, seed: int) -> Findings:
    """The tables "cells", "values" and "correlations"."""
    later = data.select(forecast.populations, years=(forecast.years[0], forecast.years[-1]))
    return {"cells": _cell_rows(forecast.for_observed(), later)} | _value_rows(forecast, later, paths, seed)


def _cell_rows(forecast: Forecast, later: MortalityData) -> list[dict[str, Any]]:
    cells = cell_errors(forecast, later)
    bands = [age_bands.LABELS[band] for band in age_bands.bands_of(later.grid, later.mask.device).tolist()]
    people = pd.cut(later.exposure[..., 0].sum(1).tolist(), [*SIZES.values(), float("inf")], labels=list(SIZES))
    groups = {
        "ages": cells["age"].map(dict(zip(later.ages, bands, strict=True))),
        "size": cells["population"].map(dict(zip(later.populations, people, strict=True))),
    }
    return [
        {
            "by": by,
            "group": group,
            "count": len(part),
            "coverage": part["covered"].mean(),
            "width": (part["width"] / part["rate"]).median(),
        }
        for by, labels in groups.items()
        for group, part in cells.groupby(labels, sort=False)
    ]


def _value_rows(forecast: Forecast, later: MortalityData, paths: int, seed: int) -> Findings:
    """Deaths are drawn on each path at the real exposures, so that both sides hold the same counting noise."""
    grid, generator, horizon = later.grid, stream(seed, "audit"), len(later.years)
    pension, complete = grid.ages.index(PENSION_AGE), later.mask.any(1).all(1)
    at_birth, at_pension, cohort = [], [], []
    for year, rate in enumerate(forecast.simulate(paths, seed)):
        exposure = later.exposure[..., year].float()
        counted = poisson(rate.float() * exposure, generator) / torch.where(exposure > 0, exposure, 1)
        # The real rates go first, and so through the same arithmetic as the paths.
        rates = torch.cat([later.rates[None, ..., year].float(), counted])
        at_pension.append(_life_expectancy(rates, grid, PENSION_AGE))
        cohort.append(rates[..., pension + year].double())
        if year in (0, horizon // 2 - 1, horizon - 1):
            at_birth.append((year, _life_expectancy(rates, grid, 0)))

    rows = []
    for year, values in at_birth:
        seen = later.mask[..., year].any(1)
        rows += _compared("life expectancy at 0", year + 1, values[:, seen], forecast.level)
        rows += _compared(f"life expectancy at {PENSION_AGE}", year + 1, at_pension[year][:, seen], forecast.level)
    if not complete.any():
        return {"values": rows, "correlations": []}
    annuities = Annuity(PENSION_AGE, horizon, interest=_INTEREST).evaluate(torch.stack(cohort, -1), grid)[:, complete]
    rows += _compared("annuity", horizon, annuities, forecast.level)
    rows += _compared("portfolio", horizon, annuities.sum(1, keepdim=True), forecast.level)
    countries = [name for name, kept in zip(grid.countries, complete.tolist(), strict=True) if kept]
    return {"values": rows, "correlations": _correlations(torch.stack(at_pension, -1)[:, complete].diff(), countries)}


def _life_expectancy(rates: Tensor, grid: Grid, age: int) -> Tensor:
    """The years lived before the last age of the grid, so that no rule for closing the table enters."""
    opened = Grid(grid.populations, grid.ages, grid.years, None, from_probabilities=grid.from_probabilities)
    return LifeExpectancy(age).columns(rates[..., grid.ages.index(age) :], opened)["Lx"][..., :-1].sum(-1)


def _compared(quantity: str, lead: int, values: Tensor, level: float) -> list[dict[str, Any]]:
    """`values` is [1 + path, value], with the real ones first."""
    real, drawn = values[0], values[1:]
    lower, upper = sample_quantiles(drawn, [(1 - level) / 2, (1 + level) / 2])
    columns = (lower <= real) & (real <= upper), upper - lower, (real - drawn.mean(0)) / drawn.std(0)
    return [
        {"quantity": quantity, "lead": lead, "covered": covered, "width": width, "z": z}
        for covered, width, z in zip(*(column.tolist() for column in columns), strict=True)
    ]


def _correlations(changes: Tensor, countries: list[str]) -> list[dict[str, Any]]:
    """Mean correlations over the years of the errors in `changes` [1 + path, population, year]."""
    errors = changes - changes[1:].mean(0)
    errors = torch.nn.functional.normalize(errors - errors.mean(-1, keepdim=True), dim=-1)
    matrices = errors @ errors.mT
    country = torch.tensor([countries.index(name) for name in countries], device=changes.device)
    same = country[:, None] == country
    pairs = {"sexes": same & ~torch.eye(len(same), dtype=torch.bool, device=same.device), "countries": ~same}
    return [
        {"between": name, "paths": float(matrices[1:, chosen].mean()), "real": float(matrices[0, chosen].mean())}
        for name, chosen in pairs.items()
        if chosen.any()
    ]
