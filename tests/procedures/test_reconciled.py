"""Reconciled models, against sums of expected deaths and separate fits to the summed data."""

import json
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
import torch

import mortorch
from mortorch import actuarial, models
from mortorch.data import MortalityData
from mortorch.data.simulated import simulate_causes
from mortorch.errors import MortorchError, MortorchWarning
from mortorch.training.fit import fit_with
from mortorch.training.refits import NextYears

MEN = ["simulated_A_male", "simulated_B_male", "simulated_C_male"]
QUICK = "intervals.paths=100 life_expectancy.paths=20 report=false trainer.progress=false data.ages=[60,69]"


@pytest.fixture(scope="module")
def men(example):
    return example.select(MEN, ages=(60, 69), years=(1990, 2009))


@pytest.fixture(scope="module")
def fitted(men):
    return mortorch.fit(models.Reconciled("lc"), men)


def nation_of(data):
    deaths, exposure = (counts.sum(0, keepdim=True) for counts in (data.deaths, data.exposure))
    return MortalityData(replace(data.grid, populations=("all_male",)), deaths, exposure, data.recorded[:1])


def assert_sums(parts, whole, exposure, people=None, seed=3):
    """The parts' expected deaths at `exposure` [part, age, 1] are the whole's, in the centre and in every path."""
    people = exposure.sum(0) if people is None else people
    for of_parts, of_whole in ((parts.rate, whole.rate), (parts.sample(8, seed), whole.sample(8, seed))):
        torch.testing.assert_close((of_parts * exposure).sum(-3), of_whole[..., 0, :, :] * people, rtol=1e-5, atol=0)


def test_regions_sum_to_a_fit_to_their_nation(men, fitted):
    nation, exposure = mortorch.fit("lc", nation_of(men)).forecast(5), men.exposure[..., -1:]
    assert_sums(fitted.forecast(5), nation, exposure)
    with pytest.raises(AssertionError):
        assert_sums(mortorch.fit("lc", men).forecast(5), nation, exposure)


def test_the_whole_has_a_model_of_its_own_and_the_weights_of_its_parts(men):
    weights = torch.linspace(0.1, 1, 20, dtype=torch.float64)
    forecast = mortorch.fit(models.Reconciled("trend", whole="lc"), men, weights=weights).forecast(5)
    assert_sums(forecast, mortorch.fit("lc", nation_of(men), weights=weights).forecast(5), men.exposure[..., -1:])


@pytest.mark.parametrize("name", ["all_male", "nation_male"])
def test_a_total_beside_its_parts_is_no_part_and_gets_the_whole(men, name):
    data = men.pool({name: MEN} | {part: [part] for part in MEN})
    forecast = mortorch.fit(models.Reconciled("lc"), data).forecast(5)
    nation = mortorch.fit("lc", data.select(name)).forecast(5)
    assert_sums(forecast.select(MEN), nation, men.exposure[..., -1:])
    torch.testing.assert_close(forecast.select(name).sample(8), nation.sample(8))


def test_some_causes_are_not_stretched_to_all_causes():
    causes = simulate_causes().select(countries="simulated_A", sexes="male", ages=(60, 79), years=(1990, 2009))
    grid = replace(causes.grid, populations=(*causes.populations, "simulated_A_male"))
    deaths = torch.cat([causes.deaths, 2 * causes.deaths.sum(0, keepdim=True)])
    data = MortalityData(grid, deaths, causes.exposure[[0, 0, 0]], causes.recorded[[0, 0, 0]])
    with pytest.warns(MortorchWarning, match="simulated_A_male is not the sum of"):
        rate = mortorch.fit(models.Reconciled("lc"), data).forecast(5).rate
    torch.testing.assert_close(2 * rate[:2].sum(0), rate[2], rtol=1e-4, atol=0)


def test_calibrated_paths_still_sum(men):
    calibrated = models.Calibrated(models.Reconciled("lc"), horizon=3, origins=2, step=2)
    nation = mortorch.fit(calibrated.with_arguments(model="lc"), nation_of(men)).forecast(5)
    forecast = mortorch.fit(calibrated, men).forecast(5)
    assert_sums(forecast, nation, men.exposure[..., -1:])
    assert forecast.observed


def test_a_checkpoint_continues_from_new_data(example, men, tmp_path):
    mortorch.fit(models.Reconciled("auto"), men).save(tmp_path / "fit.safetensors")
    loaded, newer = mortorch.load(tmp_path / "fit.safetensors"), example.select(MEN, ages=(60, 69), years=(1990, 2012))
    nation = mortorch.fit("auto", nation_of(men)).forecast(3, nation_of(newer))
    assert_sums(loaded.forecast(3, newer), nation, newer.exposure[..., -1:])
    assert torch.equal(loaded.forecast(3, men.select(MEN[1])).rate, loaded.forecast(3).rate[1:2])
    with pytest.raises(MortorchError, match="needs all parts of a sum, but the data lacks simulated_C_male"):
        loaded.forecast(3, newer.select(MEN[:2]))


def test_years_in_which_a_part_has_data_stay_as_they_are(men):
    hidden = torch.zeros_like(men.mask)
    hidden[0, :, -2:] = True
    ragged = men.masked(hidden)
    with pytest.warns(MortorchWarning, match=r"last year that all its parts have.*all_male \(2007\)"):
        forecast = mortorch.fit(models.Reconciled("lc"), ragged).forecast(3)
    torch.testing.assert_close(forecast.rate[..., :2], mortorch.fit("lc", ragged).forecast(3).rate[..., :2])
    nation = mortorch.fit("lc", nation_of(men).select(years=(1990, 2007))).forecast(5)
    assert_sums(*(one.select(years=(2010, 2012)) for one in (forecast, nation)), ragged.exposure_at_end)


def test_without_parts_it_warns_and_one_country_has_its_sexes(small):
    with pytest.warns(MortorchWarning, match="reconcile has no effect, since there are no causes"):
        assert not mortorch.fit(models.Reconciled("trend", "causes"), small).forecast(2).transforms
    sexes = mortorch.fit(models.Reconciled("trend"), small.select(countries="simulated_A"))
    assert set(sexes.tables()["sums"]["whole"]) == {"simulated_A_total"}


@pytest.mark.filterwarnings("error:.*independent")
def test_only_the_reconciled_sums_of_independent_paths_have_right_intervals(small):
    forecast = mortorch.fit(models.Reconciled("lc"), small).forecast(2)
    forecast.pool("regions")
    with pytest.warns(MortorchWarning, match="too narrow"):
        forecast.pool("sexes")


def test_bounds_for_observed_rates_are_those_of_counted_paths(men):
    forecast = replace(mortorch.fit(models.Reconciled("lc"), men).forecast(2), paths=4000).for_observed()
    counted = forecast.sample_deaths(4000, seed=1) / men.exposure[..., -1:]
    inside = (forecast.lower <= counted) & (counted <= forecast.upper)
    assert float(inside.double().mean()) == pytest.approx(0.95, abs=0.007)


def test_a_death_moves_a_value_as_a_new_fit_does(men, fitted):
    def value(forecast):
        return forecast.rate[0].sum()

    deaths, step = men.deaths.clone().requires_grad_(), torch.zeros_like(men.deaths)
    (gradient,) = torch.autograd.grad(value(fitted.tracking_deaths(deaths).forecast(3, differentiable=True)), deaths)
    step[1, 4, -1] = 2
    more, fewer = (
        value(mortorch.fit(models.Reconciled("lc"), replace(men, deaths=men.deaths + move)).forecast(3))
        for move in (step, -step)
    )
    assert float(gradient[1, 4, -1]) == pytest.approx(float(more - fewer) / 4, rel=1e-2)


def test_each_next_year_is_a_plain_refit(men, fitted):
    years = NextYears.drawn_from(fitted.forecast(1), 2, 0)
    for refit, data in zip(fitted.refits(years, 3, None, fit_with).results, years.appended_to(men), strict=True):
        plain = mortorch.fit(models.Reconciled("lc"), data).forecast(3)
        torch.testing.assert_close(refit.forecast.rate, plain.rate, rtol=1e-4, atol=0)
    actuarial.one_year_capital(actuarial.Annuity(age=60, term=5), fitted, paths=20, level=0.9)


@pytest.mark.parametrize("checks", [["missing_cells", "holdings"], pytest.param(None, marks=pytest.mark.slow)])
def test_it_keeps_the_contract_of_all_models(checks):
    verdicts = mortorch.check_model(models.Reconciled("lc"), checks=checks)
    assert verdicts["passed"].all(), verdicts[~verdicts["passed"]].to_dict("records")


def test_the_command_says_so_and_its_pooled_run_is_that_of_the_nation(command, men):
    men.to_frame().to_csv("parts.csv", index=False)
    shared = f"{QUICK} horizon=6 valuation=annuity valuation.quantity.age=60 valuation.quantity.term=5"
    printed = command(f"model=lc reconcile=true data.path=parts.csv {shared} output_dir=parts")
    assert "3 populations are reconciled" in " ".join(printed.out.split())
    assert "reconciled" in json.loads(Path("parts/metrics.json").read_text())["transforms"][0]
    command(f"checkpoint=parts transform.pool=regions {shared} output_dir=pooled")
    nation = mortorch.fit("lc", nation_of(men), intervals={"paths": 100}).forecast(6)
    assert pd.read_csv("pooled/forecast.csv")["rate"].tolist() == pytest.approx(nation.rate.flatten().tolist(), 1e-4)


def test_the_swedish_counties_sum_to_the_nation(real_data):
    data = mortorch.read(real_data / "panels/swedish_counties.csv.gz").select(years=(1996, 2015))
    forecast = mortorch.fit(models.Reconciled("auto"), data).forecast(5)
    sexes = {sex: data.select(sexes=sex) for sex in ("female", "male")}
    grid = replace(data.grid, populations=("all_female", "all_male"))
    deaths, exposure = (
        torch.stack([getattr(part, name).sum(0) for part in sexes.values()]) for name in ("deaths", "exposure")
    )
    recorded = torch.stack([part.recorded.all(0) for part in sexes.values()])
    nation = mortorch.fit("auto", MortalityData(grid, deaths, exposure, recorded)).forecast(5)
    for sex, counties in sexes.items():
        assert len(counties.populations) == 21
        assert_sums(forecast.select(sexes=sex), nation.select(sexes=sex), counties.exposure[..., -1:])


def test_real_causes_sum_to_all_causes(real_data):
    data = mortorch.read(real_data / "panels/causes_of_death.csv.gz").select(countries="POL", years=(1995, 2014))
    forecast, people = mortorch.fit(models.Reconciled("lc"), data).forecast(10), data.grid.sums()
    whole = mortorch.fit("lc", data.pool(people)).forecast(10)
    for name, causes in people.items():
        exposure = data.select(causes).exposure[..., -1:]
        assert len(causes) == 5
        assert_sums(forecast.select(causes), whole.select(name), exposure, people=exposure[0])
