from dataclasses import replace

import numpy as np
import pytest
import scoringrules
import torch
from scipy import stats

import mortorch
from mortorch.actuarial import Annuity, LifeExpectancy, value
from mortorch.data import Grid, MortalityData
from mortorch.evaluation import cell_errors, pit_histogram, summarise, summarise_by, summarise_values, value_errors
from mortorch.evaluation.scores.crps import crps_of_curve, crps_of_deaths
from mortorch.forecast import Forecast
from mortorch.forecast.counted_deaths import DeathDistribution
from mortorch.forecast.quantile_curve import QuantileCurve

DRAWS = 200_000
SCORES = stats.norm.ppf((np.arange(DRAWS) + 0.5) / DRAWS)
SHAPES = {"normal": ([-1, 1], [-1, 1]), "skewed": ([-1.96, -0.67, 0, 0.67, 1.96], [-1.5, -0.55, 0, 0.8, 2.8])}


def curve_of(shape, spread, cells):
    scores, offsets = (torch.tensor(values, dtype=torch.float64) for values in SHAPES[shape])
    return QuantileCurve(scores, spread * offsets[:, None].expand(-1, cells))


def ensemble_crps(outcomes, draws):
    draws = np.sort(draws)
    return [
        float(scoringrules.crps_ensemble(outcome, draws, sorted_ensemble=True, backend="numpy")) for outcome in outcomes
    ]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("spread", [0.0, 0.05, 0.3, 1.5])
@pytest.mark.parametrize("expected", [0.2, 4.0, 40.0, 180.0, 30_000.0])
def test_crps_of_deaths_agrees_with_scoringrules(shape, spread, expected):
    offsets = curve_of(shape, spread, 1).at(torch.tensor(SCORES)[:, None]).numpy().ravel()
    draws = np.random.default_rng(0).poisson(expected * np.exp(offsets))
    deaths = np.array([0, *np.quantile(draws, [0.05, 0.5, 0.8]), np.median(draws) + 0.37, 3.0 * draws.max()])
    distribution = DeathDistribution(torch.full((6,), expected, dtype=torch.float64), curve_of(shape, spread, 6))
    ours = crps_of_deaths(distribution, torch.tensor(deaths))
    assert ours.tolist() == pytest.approx(ensemble_crps(np.log(deaths + 0.5), np.log(draws + 0.5)), rel=0.015)


def test_crps_of_log_rates_agrees_with_scoringrules():
    outcomes = np.array([-9, -0.3, 0, 0.1, 0.7])
    normal, skewed = (crps_of_curve(curve_of(shape, 0.2, 5), torch.tensor(outcomes)).tolist() for shape in SHAPES)
    assert normal == pytest.approx(scoringrules.crps_normal(outcomes, 0.0, 0.2, backend="numpy"), rel=1e-5)
    draws = curve_of("skewed", 0.2, 1).at(torch.tensor(SCORES)[:, None]).numpy().ravel()
    assert skewed == pytest.approx(ensemble_crps(outcomes, draws), rel=1e-4)


@pytest.fixture(scope="module")
def truth():
    """A forecast, and data that is drawn from it at exposures that it does not know."""
    grid = Grid(tuple(f"P{row}_male" for row in range(8)), tuple(range(100)), tuple(range(2000, 2010)), 99)
    random = np.random.default_rng(1)
    rate = torch.tensor(np.exp(-9 + 0.08 * np.arange(100)))[None, :, None].expand(grid.shape)
    exposure = np.exp(random.uniform(5, 13, grid.shape))
    deaths = random.poisson(rate.numpy() * exposure * np.exp(0.1 * random.normal(size=grid.shape)))
    data = MortalityData.from_arrays(deaths, exposure, populations=grid.populations, ages=grid.ages, years=grid.years)
    forecast = Forecast(grid, rate, (1999,) * 8, log_std=torch.full_like(rate, 0.1), exposure=torch.ones_like(rate))
    return forecast, data


def test_the_true_distribution_is_calibrated_and_scores_best(truth):
    forecast, data = truth
    cells = cell_errors(forecast, data)
    right = summarise(cells)
    assert [right[f"coverage_{level}"] for level in (50, 80, 95)] == pytest.approx([0.5, 0.8, 0.95], abs=0.015)
    assert stats.chisquare(pit_histogram(cells)["cells"]).pvalue > 0.01
    for change in ({"log_std": forecast.log_std * 2}, {"log_std": forecast.log_std / 2}, {"rate": forecast.rate * 1.1}):
        wrong = mortorch.score(replace(forecast, **change), data)
        assert wrong["crps"] > right["crps"]
        assert wrong["log_score"] > right["log_score"]


def test_a_certain_rate_has_the_poisson_log_score_and_a_point_its_absolute_error(truth):
    forecast, data = truth
    cells = cell_errors(replace(forecast, log_std=0 * forecast.log_std), data.select(ages=(30, 60)))
    expected = cells.rate * cells.exposure
    assert cells.log_score.tolist() == pytest.approx(-stats.poisson.logpmf(cells.deaths, expected))
    points = cell_errors(replace(forecast, log_std=None), data.select(ages=(30, 60)))
    assert points.crps.tolist() == pytest.approx(np.abs(np.log((expected + 0.5) / (cells.deaths + 0.5))).tolist())
    assert not {"log_score", "pit"} & set(points)


def test_rates_alone_have_a_crps_and_no_log_score(truth):
    forecast, data = truth
    cells = cell_errors(forecast, mortorch.read(data.to_frame()[["population", "age", "year"]].assign(mx=0.01)))
    reference = scoringrules.crps_normal(np.log(0.01), np.log(cells.rate.to_numpy()), 0.1, backend="numpy")
    assert cells.crps.tolist() == pytest.approx(reference, rel=1e-4)
    assert "log_score" not in cells


def test_breakdowns_and_tables_without_the_proper_scores(truth):
    cells = cell_errors(*truth)
    bands = summarise_by(cells, "age_band").set_index("age_band")
    assert bands.cells.to_dict() == {"0": 80, "1-14": 1120, "15-39": 2000, "40-64": 2000, "65-84": 1600, "85+": 1200}
    assert bands.crps["85+"] == pytest.approx(cells.crps[cells.age >= 85].mean())
    assert mortorch.evaluation.score_by(*truth, "origin").origin.tolist() == [1999]
    older = summarise(cells.drop(columns=["crps", "log_score", "pit"]))
    assert set(summarise(cells)) - set(older) == {"crps", "log_score", "coverage_50", "coverage_80", "coverage_95"}


def test_partial_values_under_a_constant_rate(truth):
    forecast, data = truth
    table = value_errors(replace(forecast, rate=torch.full_like(forecast.rate, 0.02)), data.select(ages=(60, 89)))
    values = table.groupby("quantity").value.mean()
    assert values["e65"] == pytest.approx((1 - np.exp(-0.02 * 25)) / 0.02, rel=1e-4)
    assert values["annuity"] == pytest.approx(sum((np.exp(-0.02) / 1.02) ** year for year in range(1, 26)))
    assert set(summarise_values(table)) == {"e65_mae", "annuity_mae"}


def test_values_are_those_of_a_valuation(truth):
    forecast, data = (replace(part, grid=replace(part.grid, last_age=None)) for part in truth)
    table = value_errors(forecast, data).query("year == 2003")
    annuity = Annuity(65, 30, 2003, 0.02, cohort=False)
    for name, quantity in {"e0": LifeExpectancy(0, 2003), "e65": LifeExpectancy(65, 2003), "annuity": annuity}.items():
        assert table.observed[table.quantity == name].tolist() == pytest.approx(value(quantity, data).tolist())
