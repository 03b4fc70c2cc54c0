"""The one-year view against plain loops over the public API, and the standard stress against closed forms."""

import math
from dataclasses import replace
from statistics import NormalDist

import pytest
import torch
from torch.nn.functional import pad

import mortorch
from mortorch import actuarial, models
from mortorch.actuarial import Annuity, Assurance, Holding, Portfolio
from mortorch.data import MortalityData, cell_weights
from mortorch.errors import MortorchError, MortorchWarning
from mortorch.forecast import Forecast
from mortorch.training.fit import fit_with
from mortorch.training.refits import NextYears

pytestmark = pytest.mark.filterwarnings("ignore::mortorch.errors.MortorchWarning")
ANNUITY = Annuity(age=65, term=10, interest=0.01)


@pytest.fixture(scope="module")
def both():
    return mortorch.simulate().select(countries=["simulated_A"], ages=(65, 76), years=(2000, 2014))


@pytest.fixture(scope="module")
def men(both):
    return both.select(sexes="male")


def with_year(data, deaths):
    """`deaths` [population, age] come in each population's next year, at its last exposure."""
    counts, exposure = (pad(cells.where(data.recorded, torch.nan), (0, 1), value=torch.nan)
                        for cells in (data.deaths, data.exposure))  # fmt: skip
    for row, last in enumerate(data.last_observed.tolist()):
        counts[row, :, last + 1], exposure[row, :, last + 1] = deaths[row], exposure[row, :, last]
    return MortalityData.from_arrays(counts, exposure, data.populations, data.ages, [*data.years, data.years[-1] + 1])


def revalued(model, data, rates, deaths, **options):
    """ANNUITY's first payment, and then a new annuity for the survivors."""
    later = mortorch.fit(model, with_year(data, deaths), **options).forecast(9)
    rest = actuarial.value(Annuity(age=66, term=9, interest=0.01), later)
    return float((torch.exp(-rates[:, 0]) * (1 + rest) / 1.01).sum())


def test_lee_carter_agrees_with_a_brute_force_loop_on_other_random_numbers(men):
    fitted, generator = mortorch.fit("lc", men, dynamics="rwd"), torch.Generator().manual_seed(1)
    drawn = fitted.forecast(1).sample(200, seed=7)[..., 0]
    deaths = torch.poisson(drawn * men.exposure[..., -1], generator)
    loop = torch.tensor([revalued("lc", men, *year, dynamics="rwd") for year in zip(drawn, deaths, strict=True)])
    found = actuarial.one_year_capital(ANNUITY, fitted, 600, 0.95)
    best = float(actuarial.value(ANNUITY, fitted.forecast(10)))
    assert found.best_estimate == pytest.approx(best)
    # Three standard errors of 200 and 600 draws.
    assert float(found.values.mean()) == pytest.approx(float(loop.mean()), abs=0.25 * float(loop.std()))
    assert float(found.values.std()) == pytest.approx(float(loop.std()), rel=0.18)
    assert found.capital == pytest.approx(float(loop.quantile(0.95)) - best, abs=0.52 * float(loop.std()))
    normal = NormalDist()
    of_a_normal = math.sqrt(0.95 * 0.05 / 600) / normal.pdf(normal.inv_cdf(0.95)) * float(loop.std())
    assert 0.5 < found.standard_error / of_a_normal < 2
    assert found.capital < actuarial.capital(ANNUITY, fitted.forecast(10), level=0.95).scr
    assert (found.not_converged, found.level, found.paths) == (0, 0.95, 600)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("lc", {}),
        ("lc", {"jump_off": "observed", "intervals": {"bootstrap": "semiparametric", "replicates": 5}}),
        ("lc", {"loss": "negative_binomial"}),
        ("lc_svd", {}),
        ("apc", {}),
        ("li_lee", {}),
        ("lee_miller", {}),
        ("auto", {}),
        (models.Average(["lc", "cbd"]), {}),
        (models.Calibrated("lc", horizon=2, origins=1), {}),
        (models.Relative("lc"), {}),
    ],
)
def test_each_path_is_a_plain_refit(both, model, options):
    fitted = mortorch.fit(model, both, **options)
    years = NextYears.drawn_from(fitted.forecast(30), 3, 0)
    loop = [revalued(model, both, *year, **options) for year in zip(years.rates, years.deaths, strict=True)]
    assert actuarial.one_year_capital(ANNUITY, fitted, 3, 0.5).values.tolist() == pytest.approx(loop, rel=1e-6)


@pytest.mark.parametrize("model", ["lc", "auto", "trend"])
def test_populations_that_end_apart_each_get_their_next_year(both, model):
    hidden = torch.zeros_like(both.mask)
    hidden[0, :, -2:] = True
    data = both.masked(hidden)
    fitted = mortorch.fit(model, data)
    years = NextYears.drawn_from(fitted.forecast(5), 2, 0)
    for deaths, refit in zip(years.deaths, fitted.refits(years, 4, None, fit_with).results, strict=True):
        plain = mortorch.fit(model, with_year(data, deaths)).forecast(4)
        assert refit.forecast.jump_off == plain.jump_off == (2013, 2015)
        torch.testing.assert_close(refit.forecast.rate[plain.projected], plain.rate[plain.projected], rtol=1e-5, atol=0)
    found = actuarial.one_year_capital(ANNUITY, fitted, 4, 0.5)
    assert found.value_at_risk == pytest.approx(found.best_estimate, rel=0.01)


def test_a_network_keeps_its_weights_and_says_so(men):
    fitted = mortorch.fit("lstm", men, ensemble={"size": 2}, trainer={"max_epochs": 1})
    years = NextYears.drawn_from(fitted.forecast(3), 2, 0)
    refits = fitted.refits(years, 2, None, fit_with)
    assert "keeps its weights" in refits.method
    torch.testing.assert_close(
        next(refits.results).forecast.rate, fitted.forecast(2, with_year(men, years.deaths[0])).rate
    )


@pytest.mark.parametrize("version", [1, 2])
def test_auto_does_not_take_a_simulated_2020_for_the_pandemic(men, version):
    data = MortalityData.from_arrays(men.deaths, men.exposure, ["A_male"], men.ages, range(2005, 2020))
    fits = (mortorch.fit(models.Auto(pandemic=pandemic, version=version), data) for pandemic in (True, False))
    torch.testing.assert_close(*(actuarial.one_year_capital(ANNUITY, fitted, 2, 0.5).values for fitted in fits))


def test_excluded_years_stay_out_of_the_refits(men):
    fitted = mortorch.fit("lc", men, weights=cell_weights(men, [2005]))
    years = NextYears.drawn_from(fitted.forecast(30), 2, 0)
    weights = cell_weights(with_year(men, years.deaths[0]), [2005])
    plain = revalued("lc", men, years.rates[0], years.deaths[0], weights=weights)
    assert float(actuarial.one_year_capital(ANNUITY, fitted, 2, 0.5).values[0]) == pytest.approx(plain, rel=1e-6)


def test_the_basis_reaches_today_and_every_refit(men):
    def certain(forecast):
        return Forecast(forecast.grid, torch.full_like(forecast.rate, 0.02), forecast.jump_off)

    found = actuarial.one_year_capital(ANNUITY, mortorch.fit("lc", men), 4, 0.5, basis=certain)
    assert found.best_estimate == pytest.approx(sum((math.exp(-0.02) / 1.01) ** year for year in range(1, 11)))
    assert (found.capital, found.standard_error) == pytest.approx((0, 0), abs=1e-12)


def test_a_scenario_starts_from_the_refitted_level_and_not_from_the_noise_of_the_year(men):
    fitted = mortorch.fit("trend", men)
    today = fitted.forecast(30)
    years, slope = NextYears.drawn_from(today, 2, 0), (today.rate[0, :, 1] / today.rate[0, :, 0])
    level = mortorch.fit("trend", with_year(men, years.deaths[0])).forecast(1).rate[0, :, 0] / slope**2
    rates = [years.rates[0, 0, 0] / slope[0] * 0.98, *(level[lead] * 0.98 ** (lead + 1) for lead in range(1, 10))]
    plain = (torch.exp(-torch.stack(rates).cumsum(0)) / 1.01 ** torch.arange(1.0, 11, dtype=torch.float64)).sum()
    found = actuarial.one_year_capital(ANNUITY, fitted, 2, 0.5, basis=lambda ahead: ahead.with_improvements(0.02))
    assert float(found.values[0]) == pytest.approx(float(plain), rel=1e-9)


@pytest.mark.parametrize("cohort", [True, False])
def test_lives_die_by_chance_in_the_first_year_only(men, cohort):
    def certain(forecast):
        return Forecast(forecast.grid, torch.full_like(forecast.rate, 0.1), forecast.jump_off)

    book = Portfolio([Holding(replace(ANNUITY, lives=50, cohort=cohort), 3)])
    found = actuarial.one_year_capital(book, mortorch.fit("trend", men), 200, basis=certain)
    survivors = found.values / found.best_estimate * math.exp(-0.1) * 50
    torch.testing.assert_close(survivors, survivors.round())
    assert float(survivors.var()) == pytest.approx(50 * math.exp(-0.1) * -math.expm1(-0.1), rel=0.3)


def test_rates_alone_have_no_counting_noise(men):
    rates = MortalityData(men.grid, men.rates, torch.ones_like(men.rates), men.recorded, has_exposure=False)
    found = actuarial.one_year_capital(ANNUITY, mortorch.fit("lc_svd", rates), 20, 0.9)
    assert "no counting noise" in found.method
    assert found.capital > 0


def test_refits_that_do_not_converge_are_counted(men, monkeypatch):
    fitted = mortorch.fit("lc", men)
    whole, refits = actuarial.one_year_capital(ANNUITY, fitted, 6, 0.5), type(fitted).refits

    def every_third_fails(*arguments):
        method, results = refits(*arguments)
        return type(refits(*arguments))(method, (r._replace(converged=n % 3 < 2) for n, r in enumerate(results)))

    with monkeypatch.context() as patch:
        patch.setattr(type(fitted), "refits", every_third_fails)
        with pytest.warns(MortorchWarning, match="2 of 6 refits did not converge"):
            found = actuarial.one_year_capital(ANNUITY, fitted, 6, 0.5)
    assert found.not_converged == 2
    assert found.values.tolist() == whole.values[[0, 1, 3, 4]].tolist()
    stopped = mortorch.fit("lc", men, trainer={"max_iterations": 1, "tolerance": 1e-300})
    with pytest.raises(MortorchError, match="4 of 4 refits did not converge"):
        actuarial.one_year_capital(ANNUITY, stopped, 4, 0.5)


def test_what_has_no_one_year_view_says_why(men, tmp_path):
    with pytest.raises(MortorchError, match=r"100 paths are too few .* raise valuation\.one_year_paths"):
        actuarial.one_year_capital(ANNUITY, mortorch.fit("lc", men), 100)
    with pytest.raises(MortorchError, match="needs single years"):
        actuarial.one_year_capital(ANNUITY, mortorch.fit("lc", men.group_years(3)))
    mortorch.fit("lee_miller", men).save(tmp_path / "saved")
    with pytest.raises(MortorchError, match="checkpoint does not hold its model"):
        actuarial.one_year_capital(ANNUITY, mortorch.load(tmp_path / "saved"))


def test_each_contract_gets_the_stress_that_hurts_it(men):
    grid = men.grid.extended(10, len(men.years))
    forecast = Forecast(grid, torch.full(grid.shape, -math.log(0.9), dtype=torch.float64), (2014,))

    def annuity(q):
        return sum((1 - q) ** year for year in range(1, 11))

    def assurance(q):
        return 1 - (1 - q) ** 10

    pension, cover = Annuity(age=65, term=10), Assurance(age=65, term=10)
    longevity, mortality = annuity(0.08) - annuity(0.1), assurance(0.115) - assurance(0.1)
    assert actuarial.stress_capital(pension, forecast) == pytest.approx((annuity(0.1), longevity, 0, longevity))
    assert actuarial.stress_capital(cover, forecast) == pytest.approx((assurance(0.1), 0, mortality, mortality))
    book = Portfolio([Holding(pension, 2), Holding(cover, 30), Holding(cover, -5)])
    found = actuarial.stress_capital(book, forecast)
    falling, rising = 2 * longevity + 5 * (assurance(0.1) - assurance(0.08)), 30 * mortality
    assert found[1:] == pytest.approx((falling, rising, math.sqrt(falling**2 + rising**2 - falling * rising / 2)))


def test_past_years_are_not_stressed(men):
    fitted = mortorch.fit("lc", men)
    ended = Annuity(age=65, term=5, year=2005)
    found = actuarial.stress_capital(
        ended, fitted.forecast(5), basis=lambda ahead: actuarial.with_history(ahead, fitted)
    )
    assert found.capital == 0


def test_a_reconciled_model_refits_its_parts_and_their_whole():
    data = mortorch.simulate().select(sexes="male", ages=(65, 76), years=(2000, 2014))
    model = models.Reconciled("lc")
    fitted = mortorch.fit(model, data)
    years = NextYears.drawn_from(fitted.forecast(30), 2, 0)
    loop = [revalued(model, data, *year) for year in zip(years.rates, years.deaths, strict=True)]
    assert actuarial.one_year_capital(ANNUITY, fitted, 2, 0.5).values.tolist() == pytest.approx(loop, rel=1e-6)
