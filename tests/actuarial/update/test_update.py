from dataclasses import replace

import pytest
import torch

import mortorch
from mortorch import MortorchError, MortorchWarning, actuarial, models
from mortorch.actuarial import Annuity, explain_update
from tests.helpers import fit_named, randn

ANNUITY = Annuity(62, 10, interest=0.01)
EACH_KIND = pytest.mark.parametrize("model", ["lc", "auto", "trend"])


@pytest.fixture(scope="module")
def new(example):
    return example.select(countries="simulated_A", ages=(60, 79), years=(1975, 2017))


@pytest.fixture(scope="module")
def old(new):
    return until(new, 2015)


def until(data, year):
    return data.select(years=(0, year))


def scaled(data, factor, years):
    deaths = data.deaths.clone()
    deaths[data.grid.locate(years=years)[1]] *= factor
    return replace(data, deaths=deaths)


def valued(fitted, quantity=ANNUITY, basis=lambda forecast: forecast):
    return pytest.approx(actuarial.value(quantity, basis(fitted.forecast(60))).tolist(), rel=1e-9)


def amounts(update, step):
    return update.steps[update.steps["step"] == step]["amount"].tolist()


def moved(update):
    changes = update.steps[~update.steps["part"].str.endswith("value")]
    return list(changes[changes["amount"] != 0]["step"].unique())


def check_sum(update, last, fitted):
    parts = update.by_part().set_index("population")
    assert parts["last value"].tolist() == valued(last)
    assert parts.drop(columns="new value").sum(axis=1).tolist() == valued(fitted)
    assert parts["new value"].tolist() == valued(fitted)


@EACH_KIND
def test_the_parts_sum_to_the_whole_change(old, new, model):
    last = mortorch.fit(model, old)
    data = scaled(scaled(new, 1.02, (2013, 2015)), 1.2, (2016, 2017)).select(years=(1977, 2017))
    update = explain_update(ANNUITY, last, model, data)
    check_sum(update, last, mortorch.fit(model, data))
    parts = update.by_part()
    assert (parts[["revisions", "experience"]] < 0).all(axis=None)
    assert (update.deaths["ratio"] > 1.05).all()
    assert update.deaths["actual"].tolist() == pytest.approx(data.deaths[..., -2:].sum(1).flatten().tolist())


@EACH_KIND
def test_a_year_that_comes_as_forecast_explains_nothing(old, new, model):
    last, data = mortorch.fit(model, old), until(new, 2016)
    deaths = torch.cat([old.deaths, last.forecast(1).rate * data.exposure[..., -1:]], -1)
    update = explain_update(ANNUITY, last, model, replace(data, deaths=deaths))
    parts = update.by_part()
    assert parts[["revisions", "experience"]].abs().max(axis=None) < 1e-9
    assert update.deaths["ratio"].tolist() == pytest.approx([1, 1])
    # The liability stays as it was, while the same age a year later is worth more.
    assert (parts.get("model", 0 * parts["time"]).abs() < 1e-3 * parts["last value"]).all()
    assert (parts["time"] > 0).all()


@pytest.mark.parametrize("year", [None, 2016])
def test_the_years_that_have_passed_keep_their_scale(old, new, year):
    # Constant rates come as the naive rule forecasts them, so no refit changes anything.
    new = replace(new, deaths=new.exposure * old.rates[..., -1:])
    last, annuity = mortorch.fit("naive", until(new, 2015)), replace(ANNUITY, year=year)
    update = explain_update(annuity, last, "naive", new, basis=lambda forecast: forecast.scaled(0.5))
    changes = update.by_step().drop(columns=["population", "last value", "time", "new value"], errors="ignore")
    assert changes.abs().max(axis=None) < 1e-7


@EACH_KIND
def test_revised_data_alone_gives_a_revision_alone(old, model):
    last, data = mortorch.fit(model, old), scaled(old, 1.03, (2014, 2015))
    update = explain_update(ANNUITY, last, model, data)
    assert moved(update) == ["revisions"]
    assert update.deaths.empty
    check_sum(update, last, mortorch.fit(model, data))


@pytest.mark.parametrize(("before", "now"), [("lc", "auto"), ("auto", "trend"), ("trend", "lc")])
def test_another_model_alone_gives_a_model_part_alone(old, before, now):
    last = mortorch.fit(before, old)
    update = explain_update(ANNUITY, last, now, old, last_model=before)
    assert moved(update) == ["model"]
    check_sum(update, last, mortorch.fit(now, old))
    assert moved(explain_update(ANNUITY, last, now, old, last_data=old)) == ["refit"]


def test_window_basis_and_terms_have_steps_of_their_own(old):
    last, window = mortorch.fit("lc", old), old.select(years=(1985, 2015))
    pension, cheaper = Annuity(62, None, interest=0.01), Annuity(62, None, interest=0.03)

    def closed_from(age):
        return lambda forecast: actuarial.close_old_ages(forecast, (age, 79))

    update = explain_update(
        cheaper, last, "lc", window, basis=closed_from(65), last_basis=closed_from(74), last_quantity=pension
    )
    assert moved(update) == ["window", "basis", "terms"]
    reached, refit = update.steps.groupby("population")["amount"].cumsum(), mortorch.fit("lc", window)
    for step, quantity, age in [("window", pension, 74), ("basis", pension, 65)]:
        assert reached[update.steps["step"] == step].tolist() == valued(refit, quantity, closed_from(age))
    assert update.by_part()["new value"].tolist() == valued(refit, cheaper, closed_from(65))


def test_time_is_apart_from_the_liability(old, new):
    last, fitted = mortorch.fit("lc", old), mortorch.fit("lc", new)
    of_2016 = replace(ANNUITY, year=2016)
    same = actuarial.value(of_2016, actuarial.with_history(fitted.forecast(), fitted))
    later = actuarial.value(ANNUITY, fitted.forecast())
    assert amounts(explain_update(ANNUITY, last, "lc", new), "time") == pytest.approx((later - same).tolist())
    assert "time" not in explain_update(of_2016, last, "lc", new).by_part()


@pytest.mark.parametrize("model", ["lc", "auto"])
def test_gradients_find_the_cells_and_leave_little(old, new, model):
    last, data = mortorch.fit(model, old), until(new, 2016)
    expected = last.forecast(1).rate * data.exposure[..., -1:]
    deaths, exposure = torch.cat([old.deaths, expected * (1.01 + 0.002 * randn(2, 20, 1))], -1), data.exposure.clone()
    deaths[0, 5, -2] *= 1.01
    exposure[1, 7, -2] *= 1.01
    update = explain_update(ANNUITY, last, model, replace(data, deaths=deaths, exposure=exposure))
    cells = update.cells.set_index("part")
    revised = cells.loc["revisions"]
    assert revised[["age", "year"]].to_numpy().tolist() == [[65, 2015], [67, 2015]]
    assert set(cells.loc["experience", "year"]) == {2016}
    experience = update.linear.set_index("part").loc["experience"]
    assert experience["change"] == pytest.approx(update.by_part()["experience"].sum())
    assert abs(experience["remainder"]) < 0.05 * abs(experience["change"])
    assert abs(update.linear["remainder"][0]) < 0.05 * revised["effect"].abs().sum()


@EACH_KIND
def test_populations_may_end_in_different_years_and_come_in_another_order(new, model):
    def ending(female, male):
        return new.masked(torch.tensor(new.years) > torch.tensor([female, male])[:, None, None]).trimmed()

    last, data = mortorch.fit(model, ending(2013, 2015)), ending(2017, 2015)
    update = explain_update(ANNUITY, last, model, data)
    check_sum(update, last, mortorch.fit(model, data))
    assert update.deaths["year"].tolist() == [2014, 2015, 2016, 2017]
    assert (update.by_part()["revisions"] == 0).all()
    swapped = explain_update(ANNUITY, last, model, data.select(data.populations[::-1])).by_part()[::-1]
    for part in ("last value", "experience"):
        assert swapped[part].tolist() == pytest.approx(update.by_part()[part].tolist(), abs=1e-5)


def test_periods_age_groups_and_a_moved_open_age(example):
    whole = example.select(countries="simulated_A", ages=(60, 100))
    whole = replace(whole, grid=replace(whole.grid, last_age=None)).group_years(5)
    old, new = until(whole, 2010).group_ages(range(60, 95, 5)), whole.group_ages(range(60, 100, 5))
    last = mortorch.fit("lc", old)
    update = explain_update(actuarial.ByAge(ANNUITY, (62, 63)), last, "lc", new)
    at_62 = update.by_part().query("age == 62")
    assert at_62["last value"].tolist() == valued(last)
    assert at_62["new value"].tolist() == valued(mortorch.fit("lc", new))
    assert update.deaths["year"].tolist() == [2015, 2015]


def test_a_network_asks_for_the_years_that_it_does_not_hold(old):
    def fit(data):
        return fit_named("cnn", data, "ensemble.size=1", "trainer.max_epochs=1", "intervals.noise=false")

    old = old.select(ages=(60, 74), years=(2000, 2015))
    last, data = fit(old), scaled(old, 1.3, (2000, 2002))
    with pytest.warns(MortorchWarning, match="give last year's training data as last_data"):
        explain_update(ANNUITY, last, fit, data)
    assert moved(explain_update(ANNUITY, last, fit, data, last_data=old)) == ["revisions"]


def test_data_that_does_not_match_is_refused(old, new):
    last = mortorch.fit(models.LeeCarter(), old)
    for data, message in [
        (new.select(sexes="male"), "only last year's data has simulated_A_female"),
        (new.select(ages=(60, 75)), "last year's data has 20 from 60 to 79, and the new data 16 from 60 to 75"),
        (until(new, 2014), "ends in 2015, but the new data ends before"),
        (until(new, 2016).group_years(2), "periods like last year's"),
        (replace(new, has_exposure=False), "one has rates only"),
    ]:
        with pytest.raises(MortorchError, match=message):
            explain_update(ANNUITY, last, "lc", data)
    with pytest.raises(MortorchError, match="holds no data; give"):
        explain_update(ANNUITY, mortorch.load("auto_v2_2019"), "auto", new)
    with pytest.raises(MortorchError, match="turns 4 values into 2"):
        explain_update(ANNUITY, last, "lc", old, last_quantity=actuarial.ByAge(ANNUITY, (62, 63)))
