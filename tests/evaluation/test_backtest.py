import warnings

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import stats

import mortorch
from mortorch import Ensemble, MortorchError, MortorchWarning, Trainer, models
from mortorch.evaluation import (
    backtest,
    compare_forecasts,
    cross_validate,
    diebold_mariano,
    leaderboard,
    summarise,
    surrogate,
)
from mortorch.training.losses import SquaredError
from tests.helpers import from_log_rates, randn


def test_each_origin_is_a_fresh_fit_to_its_window(small):
    cells = backtest(models.LeeCarter(), small, [1999, 2006], 5, last_years=12)
    alone = mortorch.fit(models.LeeCarter(), small.select(years=(1988, 1999))).forecast(5)
    assert summarise(cells[cells.origin == 1999]) == pytest.approx(mortorch.score(alone, small))
    assert cells.groupby("origin").lead.max().tolist() == [5, 3]
    with pytest.raises(MortorchError, match="must lie inside"):
        backtest(models.LeeCarter(), small, [2009], 5)


def test_cross_validation_scores_every_cell_once_and_exposes_overfitting():
    data = from_log_rates(-4 + 0.1 * randn(2, 20, 20) - 0.02 * torch.arange(20))
    plain, rich = (cross_validate(models.LeeCarter("svd", order), data, 5) for order in (1, 3))
    assert plain.cells.sum() == 800
    assert rich.mae.mean() > plain.mae.mean()
    assert mortorch.fit(models.LeeCarter(order=3), data, loss=SquaredError()).summary["mse_log"] < 0.01


@pytest.mark.parametrize(("model", "cells"), [(models.CNN(), 4 * 20 * 15), (models.Anchored(horizon=1), 4 * 25 * 15)])
def test_networks_are_validated_on_held_out_examples(small, model, cells):
    folds = cross_validate(model, small, 3, ensemble=Ensemble(2), trainer=Trainer(max_epochs=1))
    assert folds.cells.sum() == cells


def test_the_surrogate_of_a_log_linear_model_is_that_model(small):
    log_rates = (
        -5
        + 0.1 * torch.arange(15)[:, None]
        - 0.02 * torch.arange(30)
        + torch.tensor([0, 0.5, -0.1, 0.4])[:, None, None]
    )
    data = small.with_arguments(deaths=small.exposure * log_rates.exp())
    table, r_squared = surrogate(mortorch.fit(models.LeeCarter(), data), data)
    found = table.set_index(["term", "level"]).coefficient
    assert r_squared == pytest.approx(1)
    keys = [("intercept", 1980), ("year", ""), ("age", 70), ("sex", "male"), ("country", "simulated_B")]
    assert [found[key] for key in keys] == pytest.approx([-5, -0.02, 1, 0.5, -0.1], abs=1e-5)


def test_diebold_mariano_is_the_paired_t_test_or_its_hac_form():
    first, second = randn(2, 12).numpy()
    assert diebold_mariano(first, second) == pytest.approx(stats.ttest_rel(first, second, alternative="less")[:2])
    first, second = np.cumsum(first), 0 * second
    settings = {"maxlags": 2, "kernel": "uniform", "use_correction": False}
    plain = sm.OLS(first, np.ones(12)).fit(cov_type="HAC", cov_kwds=settings).tvalues[0]
    assert diebold_mariano(first, second, 3).statistic == pytest.approx(plain * np.sqrt((12 + 1 - 6 + 6 / 12) / 12))
    assert diebold_mariano(first, first).p_value == 0.5


def test_the_better_forecast_wins_on_the_common_cells(small):
    train = small.select(years=(1980, 1999))
    good = mortorch.fit(models.LeeCarter(), train).forecast(10)
    frozen = mortorch.fit(models.FactorModel([models.Level()]), train.select(ages=(62, 74))).forecast(10)
    with pytest.warns(mortorch.MortorchWarning, match="come from one origin"):
        assert (compare_forecasts(good, frozen, small).p_value < 0.01).all()
    table = leaderboard(
        {
            name: mortorch.evaluation.cell_errors(forecast, small)
            for name, forecast in (("frozen", frozen), ("good", good))
        }
    )
    assert table.index.tolist() == ["good", "frozen"]
    assert table.dm_p.isna().all()  # one origin supports no test
    assert table.mse["good"] == pytest.approx(mortorch.score(good.select(ages=(62, 74)), small)["mse"])


def test_an_error_in_a_backtest_names_its_years(small):
    with pytest.raises(MortorchError, match=r"backtest that is fitted to 1980-1983: .*five years"):
        backtest(mortorch.selection.CommonTrend(), small, [1983], 5)


def test_cross_validation_runs_no_bootstrap(small, monkeypatch):
    monkeypatch.setattr("mortorch.training.factor.fitted.bootstrap", lambda *_: pytest.fail("a bootstrap ran"))
    folds = cross_validate(models.LeeCarter(), small, intervals=mortorch.Intervals(bootstrap="residual"))
    assert folds.equals(cross_validate(models.LeeCarter(), small))


def test_a_model_without_fitted_rates_points_to_the_backtest(small):
    with pytest.raises(MortorchError, match="judge it by a backtest"):
        cross_validate(mortorch.selection.Average([models.LeeCarter(), models.CBD()]), small)


def test_errors_about_a_part_of_the_data_say_which_part(small):
    with pytest.raises(MortorchError, match=r"without the cells of fold \d: .*no exposure at age"):
        cross_validate(models.LeeCarter(), small.select(years=(1980, 1982)), 2)
    late = torch.zeros_like(small.mask)
    late[0, :, :-4] = True
    with pytest.raises(MortorchError, match="in the lag search, which holds out the last 8 years"):
        mortorch.fit(mortorch.selection.CommonTrend(), small.masked(late))


def test_only_a_number_of_validation_years_that_the_user_gave_is_called_idle(small):
    data, later = small.select(years=(1980, 2004)), small.select(years=(2005, 2009))
    with warnings.catch_warnings():
        warnings.simplefilter("error", MortorchWarning)
        cells = backtest(models.LeeCarter(), data, [1999], 3, validation=later)
    with pytest.warns(MortorchWarning, match="validation has no effect on LeeCarter"):
        assert cells.equals(backtest(models.LeeCarter(), data, [1999], 3, validation=5))
