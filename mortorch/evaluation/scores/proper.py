"""Scores of a whole forecast distribution against what was observed, and the calibration that they show."""

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor
from torch.special import ndtr

from mortorch._utils.arguments import Count, checked
from mortorch._utils.randomness import stream
from mortorch.errors import MortorchError
from mortorch.evaluation.scores.crps import crps_of_curve, crps_of_deaths, log_count
from mortorch.forecast.counted_deaths import DeathDistribution
from mortorch.forecast.quantile_curve import QuantileCurve

COVERAGE_LEVELS = (50, 80, 95)


def proper_scores(cells: pd.DataFrame, curve: QuantileCurve | None) -> dict[str, np.ndarray]:
    """The columns crps, log_score and pit for a table of errors, as far as they exist.

    `curve` has offsets [knot, row]. If the table has exposures, it describes the underlying log
    rates, and else the observed ones. Without a curve, the forecast is a single point.
    """
    counted = "exposure" in cells
    like = torch.zeros((), dtype=torch.float64, device="cpu" if curve is None else curve.offsets.device)

    def column(name: str) -> Tensor:
        return like.new_tensor(cells[name].to_numpy())

    if curve is not None:
        curve = QuantileCurve(curve.scores.to(like), curve.offsets.detach().to(like))
    if counted:
        scores = _of_deaths(column("rate") * column("exposure"), curve, column("deaths"), pit_stream(cells))
    else:
        scores = _of_log_rates(curve, -column("log_error"))
    return {name: column.cpu().numpy() for name, column in scores.items()}


def pit_stream(cells: pd.DataFrame) -> Generator:
    """The draws that randomise the PIT. They are the same for all models, and differ between origins."""
    return stream("pit", int(cells["year"].min()))


def _of_deaths(expected: Tensor, curve: QuantileCurve | None, deaths: Tensor, draws: Generator) -> dict[str, Tensor]:
    if curve is None:
        return {"crps": (log_count(expected) - log_count(deaths)).abs()}
    distribution = DeathDistribution(expected, curve)
    return {
        "crps": crps_of_deaths(distribution, deaths),
        "log_score": -distribution.log_prob(deaths),
        "pit": distribution.pit(deaths, draws),
    }


def _of_log_rates(curve: QuantileCurve | None, offset: Tensor) -> dict[str, Tensor]:
    if curve is None:
        return {"crps": offset.abs()}
    return {"crps": crps_of_curve(curve, offset), "pit": ndtr(curve.score_of(offset[None])[0])}


def coverages(pit: pd.Series) -> dict[str, float]:
    """The shares of outcomes inside the central intervals of each level."""
    return {f"coverage_{level}": float(inside_central(pit, level).mean()) for level in COVERAGE_LEVELS}


def inside_central(pit: pd.Series, percent: int) -> pd.Series:
    """Whether each outcome lies in the central interval of this level."""
    return (pit - 0.5).abs() <= percent / 200


@checked()
def pit_histogram(cells: pd.DataFrame, bins: Count = 20) -> pd.DataFrame:
    """The `cells` and their `share` whose PIT lies between `lower` and `upper`. Right forecasts give equal shares.

    Args:
        cells: A table from `cell_errors` or `backtest`.
        bins: The number of bins, which are equally wide.
    """
    if "pit" not in cells or cells["pit"].isna().any():
        raise MortorchError("a PIT histogram needs the errors of a forecast with intervals")
    counts, edges = np.histogram(cells["pit"], np.arange(bins + 1) / bins)
    return pd.DataFrame({"lower": edges[:-1], "upper": edges[1:], "cells": counts, "share": counts / len(cells)})
