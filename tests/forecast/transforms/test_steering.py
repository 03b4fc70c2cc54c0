"""Stresses, long-term rates and scenarios, against closed forms."""

import math
import warnings
from dataclasses import replace

import pandas as pd
import pytest
import torch

from mortorch import actuarial
from mortorch.data import Grid
from mortorch.errors import MortorchError, MortorchWarning
from mortorch.forecast import Forecast
from tests.actuarial.known_forecasts import YEARLY_FALL, falling, observed_like

FORECAST = falling(range(60, 101), range(2020, 2060), is_open=False, paths=400)


def improvements(forecast):
    return 1 - forecast.rate[..., 1:] / forecast.rate[..., :-1]


def factors(forecast):
    return forecast.rate / FORECAST.rate


def test_a_stress_on_a_constant_rate_gives_the_geometric_annuity():
    grid = Grid(("A",), tuple(range(65, 95)), tuple(range(2020, 2050)), 94)
    constant = Forecast(grid, torch.full(grid.shape, 0.05, dtype=torch.float64), (2019,))
    factor = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    value = actuarial.value(actuarial.Annuity(age=65, term=30, interest=0.02), constant.scaled(factor))
    ratio = math.exp(-0.8 * 0.05) / 1.02
    assert value.item() == pytest.approx(ratio * (1 - ratio**30) / (1 - ratio), rel=1e-12)
    slope = -0.05 * sum(year * ratio**year for year in range(1, 31))
    assert torch.autograd.grad(value, factor)[0].item() == pytest.approx(slope, rel=1e-12)


def test_a_stress_moves_centre_bounds_and_paths_alike():
    stressed = FORECAST.scaled(0.8)
    for name in ("rate", "lower", "upper"):
        torch.testing.assert_close(getattr(stressed, name), 0.8 * getattr(FORECAST, name))
    torch.testing.assert_close(stressed.sample(7, 3), 0.8 * FORECAST.sample(7, 3))
    assert stressed.transforms[0].description == "The death rates are multiplied by 0.8."


def test_the_past_is_not_stressed():
    whole = actuarial.with_history(FORECAST, observed_like(FORECAST, 2015))
    ratio = whole.scaled(0.8).rate / whole.rate
    assert ratio[0, 0, :7].tolist() == pytest.approx([1] * 5 + [0.8] * 2)


@pytest.mark.parametrize("form", ["long", "wide", "file"])
def test_a_table_holds_from_each_age_and_year_up_to_the_next(form, tmp_path):
    table = pd.DataFrame({"age": [70, 70, 90, 90], "year": [2025, 2030] * 2, "factor": [0.9, 0.8, 0.7, 0.6]})
    table.to_csv(tmp_path / "stress.csv", index=False, sep=";", decimal=",")
    wide = pd.DataFrame({2025: [0.9, 0.7], 2030: [0.8, 0.6]}, index=[70, 90])
    found = factors(FORECAST.scaled({"long": table, "wide": wide, "file": tmp_path / "stress.csv"}[form]))[1]
    cells = {(69, 2040): 1, (80, 2024): 1, (70, 2025): 0.9, (89, 2059): 0.8, (90, 2029): 0.7, (100, 2030): 0.6}
    assert [found[age - 60, year - 2020].item() for age, year in cells] == pytest.approx(list(cells.values()))


@pytest.mark.parametrize("by_age", [{60: 0.8, 90: 0.9}, [0.8] * 30 + [0.9] * 11])
def test_factors_by_age_may_be_a_mapping_or_a_list(by_age):
    assert factors(FORECAST.scaled(by_age))[0, [29, 30], 5].tolist() == pytest.approx([0.8, 0.9])


def test_a_table_may_name_a_sex():
    found = factors(FORECAST.scaled(pd.DataFrame({"Sex": ["M"], "factor": [1.1]})))
    assert found[:, 5, 5].tolist() == pytest.approx([1, 1.1])


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (0, "must be above 0"),
        (torch.tensor(float("nan")), "finite"),
        (torch.ones(39), r"values by age need the shape \(41, 1\)"),
        (pd.DataFrame({"age": [70, 70], "factor": [0.9, 0.8]}), "row 1: a second value"),
        (pd.DataFrame({"country": ["B"], "factor": [0.9]}), "'B' is none of the forecast's populations"),
        (pd.DataFrame({"year": [2070], "factor": [0.9]}), "would change nothing"),
        (pd.DataFrame({"age": [70, 80], "factor": [0.9, None]}), "row 1: the column 'factor' is empty"),
        (pd.DataFrame({"age": [70, 80], "year": [2020, 2030], "factor": 0.9}), "no value for age 70 in 2030"),
        (pd.DataFrame({"age": [70], "low": [0.9], "high": [1.1]}), "one column of values"),
    ],
)
def test_a_factor_that_cannot_be_meant_is_refused(factor, message):
    with pytest.raises(MortorchError, match=message):
        FORECAST.scaled(factor)


def test_the_long_term_rate_is_reached_after_its_years():
    steered = FORECAST.with_long_term_rate(0.005, years=11)
    yearly = improvements(steered)[0, 10]
    assert yearly[9:].tolist() == pytest.approx([0.005] * 30)  # from 2029 to 2030, the eleventh year, and on
    assert math.log1p(-yearly[4]) == pytest.approx((math.log(0.995) - YEARLY_FALL) / 2)
    assert (yearly[:10].diff() < 0).all()
    # The ten weights of the passage are symmetric about one half, apart from the last, so they sum to 5.5.
    assert factors(steered)[0, 0, -1].item() == pytest.approx((0.995 * math.exp(YEARLY_FALL)) ** (5.5 + 29))
    torch.testing.assert_close(steered.rate[..., 0], FORECAST.rate[..., 0])


def test_a_long_term_rate_equal_to_the_model_s_changes_nothing():
    torch.testing.assert_close(FORECAST.with_long_term_rate(1 - math.exp(-YEARLY_FALL), 20).rate, FORECAST.rate)


def test_the_long_term_rate_tapers_with_age():
    last = improvements(FORECAST.with_long_term_rate(0.02, 10, taper=(85, 95)))[0, :, -1]
    assert last[[0, 25, 30, 35, 40]].tolist() == pytest.approx([0.02, 0.02, 0.01, 0, 0])


def test_the_long_term_rate_is_yearly_in_longer_periods_and_counts_from_each_jump_off():
    periods = falling(range(60, 70), range(2020, 2060, 5)).with_long_term_rate(0.01, 10)
    assert improvements(periods)[0, 0, -1].item() == pytest.approx(1 - 0.99**5)
    ragged = improvements(replace(FORECAST, jump_off=(2019, 2024)).with_long_term_rate(0.005, 11))
    torch.testing.assert_close(ragged[0, :, :-5], ragged[1, :, 5:])


def test_gradients_reach_the_long_term_rate_and_the_model_s_rates():
    small = FORECAST.select(ages=(60, 62), years=(2020, 2025))

    def steered(rate, level):
        return replace(small, rate=small.rate * level, sampler=None).with_long_term_rate(rate, 4).rate

    level = torch.linspace(0.9, 1.1, 6, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(steered, (torch.tensor(0.01, dtype=torch.float64, requires_grad=True), level))


def test_a_doubtful_long_term_rate_is_named():
    with pytest.raises(MortorchError, match=r"0\.015 is a fall of 1\.5%"):
        FORECAST.with_long_term_rate(1.5, 20)
    with pytest.warns(MortorchWarning, match="far beyond experience"):
        FORECAST.with_long_term_rate(0.5, 20)
    with pytest.raises(MortorchError, match="select the years afterwards"):
        FORECAST.select(years=(2030, 2040)).with_long_term_rate(0.01, 20)
    with pytest.raises(MortorchError, match="no row for A_female, age 60"):
        FORECAST.with_long_term_rate(pd.Series({70: -0.01}), 20)


def test_a_scenario_of_a_forecast_has_paths_and_starts_from_the_model_s_level():
    future = actuarial.scenario(FORECAST, 0.03)
    in_2019 = FORECAST.rate[..., :1] * math.exp(YEARLY_FALL)
    torch.testing.assert_close(future.rate, in_2019 * 0.97 ** torch.arange(1, 41, dtype=torch.float64))
    torch.testing.assert_close(future.sample(5) / future.rate, FORECAST.sample(5) / FORECAST.rate)
    assert actuarial.score_scenarios(future, {"itself": future}).loc[0, "mdape"] == pytest.approx(0)


def test_a_scenario_of_observed_rates_has_tables_and_a_workbook(tmp_path):
    past = observed_like(FORECAST, 2015)
    future = actuarial.scenario(past, torch.full((55,), 0.02, dtype=torch.float64))
    assert actuarial.qx_table(future).loc[0, 2021] == pytest.approx(1 - math.exp(-past.rates[0, 0, -1] * 0.98**2))
    actuarial.write_workbook(tmp_path / "scenario.xlsx", future, past)
    sheet = pd.read_excel(tmp_path / "scenario.xlsx", "Period qx")
    assert sheet.iloc[0, 3] == pytest.approx(actuarial.qx_table(future).loc[0, 2021])


def test_replaced_rates_take_the_paths_with_them_and_say_so():
    for source in (FORECAST, actuarial.close_old_ages(FORECAST)):
        with pytest.warns(MortorchWarning, match="paths are moved with them"):
            stressed = replace(source, rate=0.8 * source.rate)
        annuity = actuarial.Annuity(age=65, term=30)
        torch.testing.assert_close(*(actuarial.value_paths(annuity, one) for one in (stressed, source.scaled(0.8))))
    with warnings.catch_warnings(action="error"):
        replace(FORECAST, rate=FORECAST.rate.clone()).sample(100)


def test_rates_that_are_edited_in_place_are_noticed():
    edited = falling(range(60, 70), range(2020, 2030)).scaled(1)
    edited.rate[1, 3, 4] *= 0.7
    with pytest.warns(MortorchWarning, match=r"outside the sampled paths \(first: A_male, age 63, year 2024\)"):
        assert edited.sample(100).shape[-1] == 10


def test_a_closing_that_would_undo_a_taper_says_so():
    with pytest.warns(MortorchWarning, match="close it first"):
        actuarial.close_old_ages(FORECAST.with_long_term_rate(0.015, 20, (85, 110)))
    with warnings.catch_warnings(action="error"):
        actuarial.close_old_ages(FORECAST.scaled(0.8).with_long_term_rate(0.015, 20))
