"""model=auto as its users meet it."""

import json
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
import torch

import mortorch
from mortorch import MortalityData, MortorchError, MortorchWarning, actuarial
from mortorch._utils.randomness import poisson, stream
from mortorch.evaluation import cell_errors
from mortorch.models import Auto
from mortorch.procedures.auto.wholes import wholes_of
from mortorch.training.storage.shipped_weights import AUTO_V2_BY_LAST_YEAR
from tests.helpers import EVALUATION, ROOT, close, same_forecast

PENSION = actuarial.Annuity(65, 25, interest=0.02, due=True)


@pytest.fixture(scope="module")
def country(example):
    return example.select(countries=["simulated_A"], ages=(0, 100), years=(1980, 2019))


def steady(last_year, shock=1.0, shock_years=(2020, 2022)):
    """Two large populations that improve by 1.5% a year. `shock` multiplies the rates of some years."""
    years, ages = torch.arange(1990, last_year + 1), torch.arange(40, 91)[:, None]
    rates = torch.exp(-10.5 + 0.095 * ages - 0.015 * (years - 1990)) * torch.tensor([1, 1.6])[:, None, None]
    rates = rates.double() * torch.where((years >= shock_years[0]) & (years <= shock_years[1]), shock, 1)
    deaths = poisson(1e6 * rates, stream("steady"))
    return MortalityData.from_arrays(deaths, 1e6 + 0 * rates, ["A_female", "A_male"], range(40, 91), years.tolist())


def regions_of(nation, count):
    """Equal parts of a nation's men that differ by chance alone."""
    men = nation.select(sexes=["male"])
    exposure = (men.exposure / count).expand(count, -1, -1)
    grid = replace(men.grid, populations=tuple(f"R{number}_male" for number in range(count)))
    return MortalityData(grid, poisson(exposure * men.rates, stream("regions")), exposure, exposure > 0)


def appended(data, rate):
    parts = (data.deaths, rate * data.exposure_at_end), (data.exposure, data.exposure_at_end)
    deaths, exposure = (torch.cat(part, -1) for part in parts)
    return MortalityData(data.grid.extended(1), deaths, exposure, exposure > 0)


def test_shipped_weights_are_small_and_hold_no_data():
    assert sum(file.stat().st_size for file in ROOT.glob("checkpoints/auto_*")) < 15e6
    for year, name in AUTO_V2_BY_LAST_YEAR.items():
        fitted = mortorch.load(name)
        assert (fitted.last_training_year, int(fitted.module.year), fitted.holds_data) == (year, year, False)


@pytest.mark.parametrize(("last", "year"), [(1988, 1979), (1989, 1989), (2018, 2009), (2019, 2019)])
def test_it_takes_no_weights_that_have_seen_later_years(country, last, year):
    fitted = mortorch.fit("auto", country.select(ages=(60, 70), years=(1980, last)))
    assert fitted.summary["weights"].startswith(f"auto_v2_{year}")
    assert fitted.module.year <= last


def test_many_regions_start_no_training(small):
    assert mortorch.fit("auto", regions_of(small.select(countries=["simulated_A"]), 25)).is_pretrained


def test_it_trains_if_asked_or_if_no_weights_are_early_enough(small):
    early = replace(small, grid=replace(small.grid, years=tuple(range(1931, 1961))))
    with pytest.raises(MortorchError, match="earliest shipped weights have seen 1969"):
        mortorch.fit(Auto("shipped"), early)
    fitted = mortorch.fit("auto", early, trainer={"max_epochs": 1, "progress": False})
    assert (fitted.summary["weights"], fitted.summary["epochs"]) == ("trained on this data, up to 1960", 1)
    close(fitted.forecast(1).rate.log().mean(), small.log_rates[..., -1].mean(), 0.01)
    with pytest.warns(MortorchWarning, match="too few years to learn from"):
        mortorch.fit(Auto("train"), small.select(years=(2005, 2009))).forecast(2)


@pytest.mark.slow
def test_a_model_that_trains_keeps_to_its_declared_settings(monkeypatch):
    monkeypatch.setattr("mortorch.procedures.auto.training._STEPS_PER_EPOCH", 2)
    monkeypatch.setattr("mortorch.procedures.auto.simulated_panels.WINDOW_YEARS", 8)
    monkeypatch.setattr("mortorch.procedures.auto.simulated_panels._COUNTRIES_IN_PANELS", ())
    (verdict,) = mortorch.check_model(Auto("train"), checks=["settings"]).itertuples()
    assert verdict.passed, verdict.detail


@pytest.mark.parametrize("last", [2014, 2018, 2019, 2020, 2022])
def test_its_own_forecast_leaves_a_pension_alone_and_fewer_deaths_never_lower_it(last):
    data, pension = steady(last, shock=1.1), replace(PENSION, year=last + 2)
    forecast = mortorch.fit("auto", data).forecast(26)
    later = [mortorch.fit("auto", appended(data, factor * forecast.rate[..., :1])) for factor in (0.9, 1, 1.1, 1.5)]
    values = torch.stack([actuarial.value(pension, fitted.forecast(25)) for fitted in later])
    assert (values[1] / actuarial.value(pension, forecast) - 1).abs().max() < 0.004
    assert (values.diff(dim=0) < 0).all()


def test_a_pandemic_passes_and_so_does_most_of_a_shock_in_any_other_year():
    def lasting_share(last, model="auto", **shock):
        usual, shocked = (mortorch.fit(model, steady(last, size, **shock)).forecast(10).rate for size in (1, 1.2))
        return (shocked / usual)[..., -1].log().mean() / torch.tensor(1.2).log()

    assert abs(lasting_share(2020)) < 0.2
    assert abs(lasting_share(2023)) < 0.1
    assert abs(lasting_share(2024)) < 0.1
    assert abs(lasting_share(2018, shock_years=(2017, 2017))) < 0.2
    assert lasting_share(2022) < 0.5 * lasting_share(2022, Auto(pandemic=False))
    assert lasting_share(2017, shock_years=(2017, 2017)) < 0.3


def test_regions_borrow_from_each_other_and_move_together(country):
    nation = country.select(ages=(60, 90), sexes=["male"])
    regions = regions_of(nation, 20)
    whole, together = (mortorch.fit("auto", data).forecast(25) for data in (nation, regions))
    alone = torch.cat(
        [mortorch.fit("auto", regions.select([name])).forecast(25).rate for name in regions.populations[:5]]
    )
    errors = [(rate / whole.rate).log().abs().mean() for rate in (together.rate[:5], alone)]
    assert errors[0] < 0.6 * errors[1]
    spreads = [actuarial.value_paths(PENSION, forecast, 1000).mean(1).std() for forecast in (together, whole)]
    close(spreads[0] / spreads[1], 1, 0.075)


def test_an_unlike_population_leaves_a_calm_one_alone(country):
    calm = country.select(ages=(60, 80), sexes=["male"])
    swings = (0.15 * torch.randn(40, generator=stream("swings")).cumsum(0)).exp()
    grid = replace(calm.grid, populations=("A_male", "B_male"))
    both = MortalityData(
        grid,
        torch.cat([calm.deaths, calm.deaths * swings]),
        *(part.repeat(2, 1, 1) for part in (calm.exposure, calm.mask)),
    )
    alone, beside = (mortorch.fit("auto", data).forecast(10) for data in (calm, both))
    assert (beside.rate[0] / alone.rate[0]).log().abs().mean() < 0.03
    assert beside.log_std[0].mean() < 0.5 * beside.log_std[1].mean()


@pytest.mark.parametrize("last_year", [1983, 1995])
def test_a_portfolio_that_ended_long_ago_keeps_its_level_beside_a_nation(country, last_year):
    """Up to 1983, it has no year in common with the 36 that are read of the nation."""
    nation = country.select(ages=(60, 70), sexes=["male"])
    both = MortalityData(
        replace(nation.grid, populations=("nation_male", "portfolio_male")),
        torch.cat([nation.deaths, 0.4 * nation.deaths]),
        nation.exposure.repeat(2, 1, 1),
        torch.cat([nation.mask, nation.mask & (torch.tensor(nation.years) <= last_year)]),
    )
    fitted = mortorch.fit("auto", both)
    rate = fitted.forecast(1).rate[..., -1]
    close((rate[1] / rate[0]).mean(), 0.4, 0.1)
    assert ("panel" in set(fitted.tables()["reasons"].subject)) == (last_year == 1995)


def test_a_chain_of_common_cells_makes_a_whole(small):
    data = regions_of(small.select(countries=["simulated_A"], years=(2000, 2004)), 4)
    observed = torch.tensor([[1, 0, 0, 0, 0], [0, 0, 0, 1, 1], [0, 1, 1, 0, 0], [1, 1, 0, 0, 0]]).bool()
    assert [whole.number for whole in wholes_of(data.masked(~observed[:, None]))] == [0, 1, 0, 0]


def test_cells_without_deaths_need_no_substitute(small):
    town = replace(small, deaths=(small.deaths / 1e4).floor(), exposure=small.exposure / 1e4)
    assert "substituted_cells" in mortorch.fit(Auto(version=1), town).summary
    assert "substituted_cells" not in mortorch.fit("auto", town).summary


def test_paths_have_the_stated_quantiles_and_persist(example):
    data = example.select(countries=["simulated_A", "simulated_B"], ages=(70, 75), years=(1990, 2019))
    data = data.masked((torch.arange(4) == 3)[:, None, None] & (torch.arange(30) >= 28))
    forecast = mortorch.fit("auto", data, intervals={"noise": False}).forecast(40)
    paths = forecast.sample(2000, seed=0)
    for level, bound in zip((0.025, 0.25, 0.975), forecast.quantiles([0.025, 0.25, 0.975]), strict=True):
        close((paths < bound)[:, forecast.projected].double().mean(), level, 0.012)
    close(paths[:, 0, :, :2], data.rates[0, :, -2:])
    cells = [(0, 21), (0, 41), (1, 21), (2, 21)]
    leads, sexes, countries = torch.stack([paths[:, row, :, year].log().mean(1) for row, year in cells]).corrcoef()[
        0, 1:
    ]
    assert leads > 0.7
    assert 0.05 < countries < 0.97
    assert 0.5 < sexes < 0.97


def test_the_table_of_members_adds_up_to_the_forecast():
    fitted = mortorch.fit(Auto(coherent=False), steady(2021, shock=1.2))
    table = {name: torch.tensor(column.to_numpy()) for name, column in fitted.tables()["members"].iloc[:, 3:].items()}
    corrections = sum(table[f"{kind}_correction"] for kind in ("level", "slope", "cohort")) + table["pandemic_excess"]
    close(table["trend"].log() + corrections, fitted.forecast(10).rate.log().flatten())
    assert table["pandemic_excess"].view(-1, 10)[:, 0].mean() > 0.04
    assert set(fitted.tables()["members"]) >= set(mortorch.fit(Auto(version=1), steady(2021)).tables()["members"])


def test_age_groups_agree_with_single_ages(country):
    starts = [0, 1, *range(5, 101, 5)]
    single, grouped = (mortorch.fit("auto", data).forecast(10) for data in (country, country.group_ages(starts)))
    deaths = single.rate * single.exposure
    summed = torch.stack([deaths[:, part].sum(1) for part in country.grid.age_parts(starts)], 1)
    assert (grouped.rate * grouped.exposure / summed).log().abs().median() < 0.03


def test_an_annuitys_gradient_in_the_deaths_agrees_with_finite_differences(country):
    data = country.select(ages=(60, 90), years=(2000, 2019))
    fitted, deaths = mortorch.fit("auto", data), data.deaths.clone().requires_grad_()

    def annuity(given):
        return actuarial.value(PENSION, fitted.forecast(25, replace(data, deaths=given), differentiable=True)).sum()

    annuity(deaths).backward()
    direction = 1e-5 * data.deaths * torch.randn(data.grid.shape, generator=stream("direction"))
    difference = (annuity(data.deaths + direction) - annuity(data.deaths - direction)) / 2
    close((deaths.grad * direction).sum() / difference.detach(), 1, 1e-5)


def test_it_trains_in_a_plain_loop_and_leaves_the_shipped_weights_alone(small, tmp_path):
    module = mortorch.to_module("auto", small)
    before, optimizer = mortorch.to_predictor(module).forecast(5), torch.optim.Adam(module.parameters(), 0.01)
    counts, outcomes = batch = next(iter(module.train_dataloader()))
    assert module(counts).shape == outcomes.deaths.shape
    losses = []
    for _ in range(3):
        optimizer.zero_grad()
        losses.append(module.loss(batch))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0]
    assert all(values.grad.abs().sum() > 0 for values in module.parameters())
    mortorch.to_predictor(module).save(tmp_path / "tuned.safetensors")
    assert not same_forecast(mortorch.load(tmp_path / "tuned.safetensors").forecast(5), before)
    close(mortorch.fit("auto", small).forecast(5).rate, before.rate, 1e-6)


def test_the_command_backtests_shipped_weights_and_marks_those_that_saw_the_test_years(command):
    data = "data.countries=[simulated_A] data.ages=[60,69] data.test_years=[2010,2014]"
    command(f"compare=[auto,auto_v2_2009,auto_v2_2019] {data} report=false output_dir=out")
    board = pd.read_csv("out/leaderboard.csv").set_index("model")
    assert board.saw_test_years.to_dict() == {"auto": False, "auto_v2_2009": False, "auto_v2_2019": True}
    assert board.mse["auto"] == board.mse["auto_v2_2009"]
    assert json.loads(Path("out/auto/metrics.json").read_text())["fit"]["weights"].startswith("auto_v2_2009")


@pytest.mark.parametrize("name", ["auto", "trend"])
def test_the_commands_defaults_give_no_warning(command, name):
    printed = command(f"model={name} data.countries=[simulated_A] data.ages=[60,69] report=false")
    assert "no effect" not in printed.out + printed.err


def test_real_forecasts_stay_coherent_for_a_century(hmd):
    forecast = mortorch.fit("auto", hmd.select(ages=(0, 100), years=(1980, 2019))).forecast(100)
    rate, projected = forecast.rate, forecast.projected
    assert (rate[:, 40:].diff(dim=1) > 0)[projected[:, 41:]].all()
    assert (rate[1::2] > rate[::2])[:, 20:90][projected[::2, 20:90]].all()


def test_it_beats_the_trend_on_real_years_that_it_never_saw_and_at_age_0_too(hmd):
    data = hmd.select(countries=EVALUATION, ages=(0, 100), years=(1970, 2019))
    pasts = [data.select(years=(1970, origin)) for origin in (1999, 2009)]
    auto, trend = (
        pd.concat(cell_errors(mortorch.fit(name, past).forecast(10), data) for past in pasts)
        for name in ("auto", "trend")
    )
    assert auto.crps.mean() < 0.97 * trend.crps.mean()
    assert auto.query("age == 0").crps.mean() < trend.query("age == 0").crps.mean()
