from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import scoringrules
import torch
from scipy.stats import poisson

import mortorch
from mortorch import Forecast, MortalityData, MortorchError
from mortorch.actuarial import Annuity, value
from mortorch.errors import MortorchWarning
from mortorch.evaluation import outcome_errors, outcome_sums, score_outcomes, summarise_outcomes, value_errors
from mortorch.evaluation.scores.courses import counts_around
from mortorch.evaluation.suites import Suite
from tests.helpers import close, randn

AGES, PAST = (55, 60, 65, 70, 75, 80, 85), 3


def forecast_of(grid, log_rate, draw):
    """`draw` takes a number of paths and a seed, and gives their errors [path, population, age, year]."""
    grid = grid.extended(0, PAST)
    return Forecast(
        grid,
        log_rate.exp().expand(grid.shape),
        (grid.years[0] - 1,) * len(grid.populations),
        sampler=lambda paths, seed: iter((log_rate + draw(paths, seed)).unbind(-1)),
    )


def world(errors, lives):
    """Data that is calm for three years and then has these errors [population, age, year], and its calm log rates."""
    log_rate = (-10 + 0.09 * torch.tensor(AGES, dtype=torch.float64))[:, None]
    rate = (log_rate + torch.nn.functional.pad(errors, (PAST, 0))).exp()
    deaths = torch.poisson(rate * lives, torch.Generator().manual_seed(3))
    names = [f"r{number:03}_{sex}" for number in range(len(errors) // 2) for sex in ("female", "male")]
    years = range(2000, 2000 + rate.shape[-1])
    return MortalityData.from_arrays(deaths, torch.full_like(rate, lives), names, AGES, years), log_rate


def linked_errors(paths, seed, populations, years=5, shared=0.03):
    """Random walks that all ages share: one of all populations, and one of each."""
    steps = shared * randn(paths, 1, 1, years, seed=seed) + 0.01 * randn(paths, populations, 1, years, seed=seed + 1)
    return steps.cumsum(-1).expand(-1, -1, len(AGES), -1)


def unlinked(errors, axes):
    """The same margins, with the paths shuffled anew at each position on these axes."""
    shape = [size if axis in (0, *axes) else 1 for axis, size in enumerate(errors.shape)]
    return errors.gather(0, randn(*shape, seed=9).argsort(0).expand_as(errors))


@pytest.fixture(scope="module")
def case(example):
    data = example.select(countries=example.grid.countries[:3], years=(1980, 2009))
    return mortorch.fit("lc", data.select(years=(1980, 1999))).forecast(10), data


def rows_of(tables, quantity, summed=False):
    return tables["yearly"].query("quantity == @quantity and summed == @summed")


@pytest.mark.parametrize("first_ages", [None, (0, 1, *range(5, 90, 5))])
def test_life_expectancies_are_those_of_value_errors(case, first_ages):
    forecast, data = case
    if first_ages:
        data = data.group_ages(first_ages)
        forecast = mortorch.fit("lc", data.select(years=(1980, 1999))).forecast(10)
    expected = value_errors(forecast, data).query("quantity != 'annuity'")
    both = expected.merge(
        outcome_errors(forecast, data, paths=39)["yearly"], on=["quantity", "population", "year", "lead"]
    )
    assert len(both) == 2 * 4 * 10
    close(both[["value_x", "observed_x"]].to_numpy(), both[["value_y", "observed_y"]].to_numpy())
    assert ((both["lower"] < both["value_y"]) & (both["value_y"] < both["upper"])).all()


def test_cohort_annuities_follow_the_diagonal_as_far_as_the_ages_go(case):
    forecast, data = case
    rows = rows_of(outcome_errors(forecast.select(ages=(60, 71)), data, paths=39), "cohort_annuity")
    assert rows["lead"].max() == 7
    for (name, lead), row in rows.set_index(["population", "lead"]).iterrows():
        contract = Annuity(65, lead, year=2000, interest=0.02)
        close(
            [row["value"], row["observed"]],
            [float(value(contract, source.select(name))) for source in (forecast, data)],
        )


def test_cohort_annuities_in_groups_of_ages_and_years(case):
    data = case[1].group_ages(range(60, 90, 5)).group_years(2)
    future = data.select(years=(2000, 2009))
    rows = rows_of(outcome_errors(Forecast(future.grid, future.rates, (1998,) * 4), data), "cohort_annuity")
    close(rows.query("lead == 4")["observed"].tolist(), value(Annuity(65, 8, year=2000, interest=0.02), future))


def test_actual_against_expected_leaves_out_the_missing_cells(case):
    forecast, data = case
    hidden = torch.zeros_like(data.mask)
    hidden[0, 70, 24], hidden[1, :, 25] = True, True
    gaps = data.masked(hidden)
    tables = outcome_errors(forecast, gaps, paths=39)
    test = gaps.select(ages=(50, 89), years=(2000, 2009))
    actual, expected = test.deaths.sum((1, 2)), (forecast.select(ages=(50, 89)).rate * test.exposure).sum((1, 2))
    table = tables["actual_to_expected"].set_index("population")
    close(table.loc[list(data.populations), "ratio"].tolist(), actual / expected)
    close(table.loc["all_male", "ratio"], actual[1::2].sum() / expected[1::2].sum())
    scores = summarise_outcomes(outcome_sums(tables))
    close(scores.loc["all", "ae_mae"], (actual / expected).log().abs().mean())
    assert len(rows_of(tables, "e0")) == 38
    assert rows_of(tables, "cohort_annuity").groupby("population")["lead"].max().tolist() == [10, 5, 10, 10]
    assert not any(table.isna().any(axis=None) for table in tables.values())


def test_the_sexes_are_averaged_before_the_absolute_value():
    errors = {"a_female": 1.0, "a_male": -3.0, "b_female": 7.0, "b_total": 7.0}
    yearly = pd.DataFrame({"population": list(errors), "error": list(errors.values())})
    scores = summarise_outcomes(outcome_sums({"yearly": yearly.assign(quantity="e0", summed=False, year=2000, lead=1)}))
    assert scores.loc["all"].to_dict() == {"e0_mae": 4.5, "e0_bias": 3.0, "e0_sexes_mae": 1.0}


def test_bands_of_leads_add_up(case):
    tables = outcome_errors(*case, paths=39)
    sums = outcome_sums(tables, (1, 2, 6, 11))
    assert sums["lead_band"].unique().tolist() == ["all", "1", "2-5", "6-10"]
    parts = sums.query("lead_band != 'all'").groupby("score")[["total", "count"]].sum()
    close(
        parts.to_numpy(), sums.query("lead_band == 'all'").set_index("score").loc[parts.index, list(parts)].to_numpy()
    )
    expected = rows_of(tables, "e65").query("2 <= lead <= 5")["error"].abs().mean()
    close(summarise_outcomes(sums).loc["2-5", "e65_mae"], expected)
    with pytest.raises(MortorchError, match="must begin with 1 and increase"):
        outcome_sums(tables, (2, 6))


def test_true_paths_cover_as_they_should_since_deaths_are_counted_on_top():
    def draw(paths, seed):
        return linked_errors(paths, seed, 600, shared=0)

    data, log_rate = world(draw(1, 0)[0], lives=5e3)
    scores = score_outcomes(forecast_of(data.grid, log_rate, draw), data).loc["all"]
    coverages = scores.filter(regex="^(?!summed).*coverage")
    assert len(coverages) == 7
    assert coverages.between(0.925, 0.975).all(), coverages


@pytest.mark.slow
def test_only_sums_show_that_populations_lack_dependence():
    def scores(seed, axes):
        data, log_rate = world(linked_errors(1, 2 * seed, 20)[0], lives=1e6)
        forecast = forecast_of(data.grid, log_rate, lambda paths, seed: unlinked(linked_errors(paths, seed, 20), axes))
        return score_outcomes(replace(forecast, seed=seed), data).loc["all"]

    right, apart = (pd.DataFrame([scores(seed, axes) for seed in range(12)]).mean() for axes in ((), (1,)))
    assert min(right["summed_ae_coverage"], right["ae_coverage"], apart["ae_coverage"]) > 0.8
    assert apart["summed_ae_coverage"] < 0.6


@pytest.mark.parametrize(("axis", "name"), [(1, "populations"), (2, "ages"), (3, "years")])
def test_the_variogram_score_prefers_true_paths_to_the_same_margins_without_dependence(axis, name):
    shared = 0.03 * (name == "populations")
    data, log_rate = world(linked_errors(1, 0, 60, shared=shared)[0], lives=1e7)
    paths = linked_errors(200, 10, 60, shared=shared)
    right, wrong = (
        score_outcomes(forecast_of(data.grid, log_rate, lambda *_, errors=errors: errors), data).loc["all"]
        for errors in (paths, unlinked(paths, [axis]))
    )
    assert wrong["variogram"] > 1.03 * right["variogram"]
    assert wrong[f"variogram_{name}"] > 1.2 * right[f"variogram_{name}"]


def test_the_variogram_score_of_rates_alone_agrees_with_scoringrules():
    counted, log_rate = world(0.1 * randn(4, len(AGES), 4), lives=1e5)
    data = replace(counted, deaths=counted.rates, exposure=torch.ones_like(counted.exposure), has_exposure=False)
    errors = 0.1 * randn(200, 4, len(AGES), 4, seed=1)
    scores = score_outcomes(forecast_of(data.grid, log_rate, lambda *_: errors), data).loc["all"]

    def components(rates):
        bands = [slice(0, 1), slice(1, 3), slice(3, 5), slice(5, 7)]
        known = data.rates[..., :PAST].mean(-1, keepdim=True)
        ratios = [(rates[..., band, :].sum(-2) + 1e-6) / (known[:, band].sum(-2) + 1e-6) for band in bands]
        return torch.stack(ratios, -2).log().flatten(-3).numpy()

    weights, places = np.zeros((64, 64)), np.array(list(product(range(4), repeat=3)))
    for i, j in combinations(range(64), 2):
        weights[i, j] = sorted(abs(places[i] - places[j])) in ([0, 0, 1], [0, 0, 2])
    outcome, paths = components(data.rates[..., PAST:]), components((log_rate + errors).exp())
    expected = scoringrules.vs_ensemble(outcome, paths, weights, backend="numpy") / weights.sum()
    assert scores["variogram"] == pytest.approx(expected, rel=1e-5)
    assert not {"ae_mae", "crps_noise"} & set(scores.index)


def test_the_order_of_the_populations_changes_no_score(case):
    forecast, data = case
    pd.testing.assert_frame_equal(
        score_outcomes(forecast, data), score_outcomes(forecast, data.select(data.populations[::-1]))
    )


@pytest.mark.parametrize("mean", [0.0, 0.5, 10.0, 300.0])
def test_quick_counts_are_poisson(mean):
    counts = counts_around(torch.full((200_000,), mean), torch.Generator().manual_seed(0)).long()
    cdf = counts.bincount().cumsum(0) / len(counts)
    assert np.abs(cdf.numpy() - poisson.cdf(np.arange(len(cdf)), mean)).max() < 0.005


def test_what_cannot_be_scored_is_left_out_or_refused(case):
    forecast, data = case
    point = score_outcomes(replace(forecast, sampler=None), data)
    assert not list(point.filter(regex="coverage|variogram"))
    pd.testing.assert_frame_equal(point, score_outcomes(forecast, data)[list(point)])
    with pytest.warns(MortorchWarning, match="no variogram score, since the data lacks the years before"):
        assert "variogram" not in outcome_errors(forecast, data.select(years=(2000, 2009)), paths=39)
    young = outcome_errors(forecast.select(ages=(20, 40)), data, paths=39)
    assert set(young["yearly"]["quantity"]) == {"deaths"}
    close(young["actual_to_expected"]["actual"][0], data.select(ages=(20, 40), years=(2000, 2009)).deaths[0].sum())
    with pytest.raises(MortorchError, match="none of the ages 60-70"):
        outcome_errors(forecast.select(ages=(20, 40)), data, ages=(60, 70))
    with pytest.raises(MortorchError, match="unknown population 'Atlantis'"):
        outcome_errors(forecast, data, sums={"both": [data.populations[0], "Atlantis"]}, paths=39)
    with pytest.raises(MortorchError, match="not finite in 2000"):
        outcome_errors(
            replace(forecast, sampler=lambda *_: iter([torch.full((39, 4, 101), torch.nan)])), data, paths=39
        )


def test_causes_are_summed_and_have_no_life_expectancy(case):
    forecast, data = case
    causes = tuple((name, "people", f"cause {number}") for number, name in enumerate(data.populations))
    data = replace(data, grid=replace(data.grid, causes=causes))
    tables = outcome_errors(forecast, data, paths=39)
    assert set(tables["yearly"]["quantity"]) == {"deaths"}
    assert tables["actual_to_expected"].query("summed")["population"].tolist() == ["people"]
    assert value_errors(forecast, data).empty


@pytest.mark.slow
def test_the_trend_over_fifty_years(real_data):
    suite, sums = Suite.named("long"), []
    for origin, horizon, train, test in suite.rounds(suite.read(real_data / "hmd")):
        forecast = mortorch.fit("trend", train.select(years=(origin - 49, origin))).forecast(horizon)
        centre = Forecast(forecast.grid, forecast.rate, forecast.jump_off)
        sums.append(outcome_sums(outcome_errors(centre, test), suite.lead_bands))
    errors = summarise_outcomes(pd.concat(sums))["e0_sexes_mae"].drop("all")
    assert errors.tolist() == pytest.approx([0.49, 0.88, 1.33, 1.69, 2.56, 4.47], abs=0.01)


def test_the_trend_on_the_swedish_counties(real_data):
    data = mortorch.read(real_data / "panels/swedish_counties.csv.gz", ages=(0, 94))
    forecast = mortorch.fit("trend", data.select(years=(1969, 1999))).forecast(10)
    assert score_outcomes(replace(forecast, sampler=None), data).loc["all", "ae_mae"] == pytest.approx(0.026, abs=5e-4)


def test_a_comparison_scores_the_outcomes_of_its_entries(small):
    board = mortorch.compare(["lc_svd"], small, test_years=(2007, 2009))
    alone = score_outcomes(board.forecasts["lc_svd"], small, [1, 2])
    pd.testing.assert_frame_equal(board.score_outcomes(small, [1, 2]).loc["lc_svd"], alone)
    backtested = mortorch.compare(["lc_svd"], small, origins=[2006], horizon=3).score_outcomes(small, [1, 2])
    pd.testing.assert_frame_equal(backtested.loc["lc_svd"], alone.filter(regex="_mae|_bias|crps_noise"))
