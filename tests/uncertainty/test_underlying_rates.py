"""Paths are of underlying rates, and deaths are counted on top of them."""

import warnings
from dataclasses import replace

import pytest
import torch
from scipy import stats

import mortorch
from mortorch import Forecast, Intervals, MortorchError, MortorchWarning, actuarial
from mortorch.data import Grid
from mortorch.evaluation import cell_errors
from tests.helpers import close, fit_named

WESTERN = "AUS AUT BEL CAN CHE CZE DEUTW DNK ESP FIN FRATNP GBRTENW IRL ITA JPN NLD NOR PRT SWE USA".split()


def certain(rate=0.02, years=10):
    grid = Grid(("A",), tuple(range(60, 70)), tuple(range(2001, 2001 + years)), 69)
    rates = torch.full(grid.shape, rate, dtype=torch.float64)

    def sampler(paths, seed):
        return (year.log().expand(paths, -1, -1) for year in rates.unbind(-1))

    return Forecast(grid, rates, (2000,), log_std=torch.zeros_like(rates), sampler=sampler)


@pytest.mark.parametrize("exposure", [50, 2000])
def test_without_model_error_observed_bounds_are_those_of_poisson(exposure):
    observed = certain().for_observed(exposure)
    for bound, level in ((observed.lower, 0.025), (observed.upper, 0.975)):
        close(bound, stats.poisson.ppf(level, 0.02 * exposure) / exposure)
    close(observed.for_underlying().upper, 0.02)
    close(observed.select(ages=(62, 63)).upper, observed.upper[:, 2:4])
    with pytest.raises(MortorchError, match="give the exposure"):
        certain().deaths()


@pytest.mark.parametrize("settings", ["model=lc", "model=lc dynamics=jump", "model=cmt_cbd", "model=cnn"])
def test_the_setting_widens_the_bounds_as_counted_deaths_do_and_leaves_the_paths(small, settings):
    fitted = fit_named(settings.split()[0][6:], small, *settings.split()[1:])
    plain = fitted.forecast(2, intervals=Intervals(paths=4000)).for_underlying()
    observed = fitted.forecast(2, intervals=Intervals(poisson=True, paths=4000))
    assert torch.equal(plain.sample(5), observed.sample(5))
    assert (observed.upper - observed.lower).mean() > (plain.upper - plain.lower).mean()
    deaths = observed.sample_deaths(4000, seed=5)
    inside = (deaths >= observed.lower * observed.exposure - 1e-6) & (
        deaths <= observed.upper * observed.exposure + 1e-6
    )
    close(inside.double().mean(), 0.952, 0.004)


def test_chance_deaths_of_a_finite_portfolio_have_the_variance_of_the_closed_form():
    years = torch.arange(11, dtype=torch.float64)
    alive = torch.exp(-0.02 * years)
    chances = torch.cat([-alive.diff(), alive[-1:]])  # of so many payments
    mean = chances @ years
    annuity = actuarial.Annuity(60, 10, lives=25)
    values = actuarial.value_paths(annuity, certain(), 20_000)
    close(values.mean(), mean, 1e-3)
    close(values.var() / (chances @ (years - mean) ** 2 / 25), 1, 0.02)
    close(actuarial.value_paths(replace(annuity, lives=None), certain(), 10), mean)
    book = actuarial.portfolio_of([{"kind": "assurance", "age": 60, "term": 10, "amount": 7, "lives": 1}])
    assert actuarial.value_paths(book, certain(), 200).unique().tolist() == pytest.approx([0, 7])


@pytest.mark.parametrize(
    ("name", "settings", "remedy"),
    [
        ("lc", [], "dynamics=rwd_correlated"),
        ("lc", ["dynamics=rwd_correlated"], None),
        ("li_lee", [], None),
        ("cnn", ["intervals.noise=false"], "intervals.noise=true"),
        ("anchored", [], None),
    ],
)
def test_capital_warns_of_independent_populations(small, name, settings, remedy):
    forecast, annuity = fit_named(name, small, *settings).forecast(3), actuarial.Annuity(60, 3)
    with warnings.catch_warnings(record=True, action="always", category=MortorchWarning) as caught:
        actuarial.capital(actuarial.Portfolio([actuarial.Holding(annuity, 1, small.populations[0])]), forecast)
        assert not caught
        actuarial.capital(annuity, forecast)
    assert [remedy in str(warning.message) for warning in caught] == ([True] if remedy else [])


def test_icelandic_provisions_are_near_their_central_values(hmd):
    forecast = mortorch.load("pretrained").forecast(
        25, hmd.select(countries=["ISL"], ages=(0, 100), years=(1990, 2019))
    )
    for age, term in ((40, 25), (20, 10)):
        table = actuarial.value_table(actuarial.Assurance(age, term, interest=0.01), forecast, paths=2000)
        assert ((table["mean"] / table["value"] - 1).abs() < 0.03).all()


def test_intervals_of_small_populations_hold_zero_deaths(hmd):
    data = hmd.select(countries=["ISL", "LUX", "EST", "GBR_NIR"], ages=(0, 100))
    forecast = mortorch.load("pretrained").forecast(10, data.select(years=(1990, 2009)))
    young = cell_errors(forecast, data).query("1 <= age <= 39")
    assert young.query("deaths == 0")["covered"].mean() > 0.9
    assert 0.93 < young["covered"].mean() < 0.99


def correlations(changes):
    """The means between the sexes of a country and between countries, for rows [female, male, female, ...]."""
    matrix, country = changes.corrcoef(), torch.arange(len(changes)) // 2
    return torch.stack([matrix.diagonal(1)[::2].mean(), matrix[country[:, None] != country].mean()])


@pytest.mark.parametrize("origin", [1999, 2009])
def test_pretrained_paths_move_together_as_real_errors_do(hmd, origin):
    data = hmd.select(countries=WESTERN, ages=(0, 100))
    forecast = mortorch.load("pretrained").forecast(10, data.select(years=(origin - 19, origin))).select(ages=(65, 100))
    real = data.select(ages=(65, 100), years=(origin + 1, origin + 10)).rates
    paths = forecast.sample(300)
    expectancy = [(-rates.cumsum(-2)).exp().sum(-2) for rates in (real, paths, forecast.rate)]
    errors, drawn = ((values - expectancy[2]).diff() for values in expectancy[:2])
    ours = correlations(drawn.transpose(0, 1).flatten(1))
    assert (ours - correlations(errors)).abs().max() < 0.2
    assert (ours - torch.tensor([0.83, 0.42])).abs().max() < 0.2
    actual, totals = ((-rates.diagonal(0, -2, -1).cumsum(-1)).exp().sum((-2, -1)) for rates in (real, paths))
    assert abs(actual - totals.mean()) < 3 * totals.std()
