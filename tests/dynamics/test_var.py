import numpy as np
import pytest
import torch
from statsmodels.tsa.api import VAR as Reference

from mortorch import MortorchWarning
from mortorch._utils.randomness import stream
from mortorch.dynamics import VAR, Series
from tests.helpers import close, randn


def simulated(matrix, years):
    steps = randn(len(matrix), years)
    for year in range(1, years):
        steps[:, year] += torch.tensor(matrix, dtype=torch.float64) @ steps[:, year - 1]
    return (steps - 1).cumsum(1)


def test_without_a_penalty_it_is_the_least_squares_var():
    values = simulated([[0.5, 0.3], [-0.2, 0.1]], 1500) * torch.tensor([[1], [3]])
    ours, theirs = VAR(2, penalty=1e-9).fit(Series.of(values)), Reference(values.diff().T.numpy()).fit(2)
    close(ours.matrices, np.hstack(theirs.coefs), 1e-4)
    close(ours.central(4)[0] - values[:, -1:], theirs.forecast(values.diff().T.numpy()[-2:], 4).cumsum(0).T, 0.01)
    steps = ours.sample(4, 100_000, stream(0), drift=False)[:, 0].diff()[..., -1]
    close(steps.T.cov(), theirs.mse(4)[-1], 0.02)


def test_cross_validation_finds_a_sparse_cause_among_more_series_than_years():
    matrix = np.zeros((30, 30))
    matrix[range(1, 30, 2), range(0, 30, 2)] = 2.0
    process = VAR(1, folds=5).fit(Series.of(simulated(matrix, 26)))
    strongest = process.matrices.abs().argmax(1)
    assert strongest[1::2].tolist() == list(range(0, 30, 2))
    assert (process.matrices == 0).float().mean() > 0.8
    assert process.sample(5, 10, stream(0)).isfinite().all()
    granger = process.tables()["granger"].set_index(["cause", "effect"]).coefficient
    assert granger["series 1", "series 2"] > 1


def test_explosive_dynamics_are_reported():
    with pytest.warns(MortorchWarning, match="explosive"):
        VAR(1, penalty=1e-6).fit(Series.of(simulated([[-1.3]], 25)))


def test_a_series_that_ends_early_is_continued_from_its_own_end():
    values = simulated([[0.0, 0], [0, 0]], 30)
    values[0, -3:] = torch.nan
    central = VAR(0).fit(Series.of(values)).central(2)[0]
    close(central[0], values[0, -4] + values[0, :-3].diff().mean() * torch.arange(1, 6))
    close(central[1, :3], values[1, -3:])
