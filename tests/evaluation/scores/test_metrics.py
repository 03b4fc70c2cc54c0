from dataclasses import replace
from math import exp, log

import pytest
import torch

import mortorch
from mortorch import Forecast, MortalityData, MortorchError
from mortorch.evaluation import cell_errors
from tests.helpers import randn


@pytest.fixture
def case():
    data = MortalityData.from_arrays([[[10, 40, 0, 5.0]]], [[[100, 100, 100, 0.0]]], ["a"], [70], range(2001, 2005))
    rate = torch.tensor([[[0.12, 0.2, 0.01, 0.5]]], dtype=torch.float64)
    return Forecast(data.grid, rate, (2000,), 0.9, torch.full_like(rate, 0.5 / 1.6448536269514722)), data


def test_metrics_by_hand(case):
    width = 0.33 * (exp(0.5) - exp(-0.5)) / 3
    expected = {
        "bias": -0.17 / 3,
        "mae": 0.23 / 3,
        "mse": 0.0405 / 3,
        "rmse": (0.0405 / 3) ** 0.5,
        "mape": 0.35,
        "mdape": 0.35,
        "deviance": 2 * (10 * log(10 / 12) + 2 + 40 * log(2) - 20 + 1) / 3,
        "picp": 1 / 3,
        "mpiw": width,
        "interval_score": width + 20 * (0.4 - 0.2 * exp(0.5) + 0.01 * exp(-0.5)) / 3,
        "cells": 3,
        "cells_without_deaths": 1,
    }
    log_errors = [log(1.2), log(2), log(2)]
    expected |= {"log_mae": sum(log_errors) / 3, "log_mse": sum(error**2 for error in log_errors) / 3}
    scores = mortorch.score(*case)
    assert set(scores) - set(expected) == {"crps", "log_score", "coverage_50", "coverage_80", "coverage_95"}
    assert {name: scores[name] for name in expected} == pytest.approx(expected)
    assert mortorch.score_by(*case, "year")["bias"].tolist() == pytest.approx([0.02, -0.2, 0.01])


def test_different_grids_are_not_compared(case, small):
    with pytest.raises(MortorchError, match="no cell in common"):
        mortorch.score(case[0], small)
    with pytest.raises(MortorchError, match="group their ages"):
        mortorch.score(case[0], small.group_ages([60, 70]))


@pytest.mark.parametrize(("level", "paths", "passes"), [(0.95, 200, 1), (0.9, 200, 2), (0.95, 99, 2)])
def test_the_bounds_of_sampled_paths_share_the_pass_of_the_curve_where_they_are_its_knots(case, level, paths, passes):
    forecast, data = case
    calls = []

    def sampler(paths, seed):
        calls.append(seed)
        return iter((forecast.rate.log() + 0.1 * randn(paths, *data.grid.shape)).unbind(-1))

    sampled = replace(forecast, log_std=None, sampler=sampler, level=level, paths=paths)
    cells = cell_errors(sampled, data)
    assert len(calls) == passes
    assert cells[["lower", "upper"]].equals(replace(sampled).to_frame()[["lower", "upper"]][:3])
