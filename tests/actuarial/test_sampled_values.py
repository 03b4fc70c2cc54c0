"""Values on paths from only the cells that they need, against plain evaluation of whole paths."""

from dataclasses import dataclass, replace

import pytest
import torch
from torch.testing import assert_close

from mortorch import actuarial
from mortorch._utils.randomness import derive_seed, stream
from mortorch.actuarial import Annuity, Assurance, ByAge, LifeExpectancy, sampled_values
from mortorch.actuarial.valuation import cell_positions
from tests.actuarial.known_forecasts import falling

PATHS = 6
FORECAST = falling(ages=range(70, 98), years=range(2020, 2065), paths=PATHS)


@dataclass(frozen=True)
class Capped(Annuity):
    def evaluate(self, rates, grid):
        return super().evaluate(rates, grid).clamp(max=3)


def plain_values(quantity, forecast):
    ages, years = cell_positions(quantity, forecast)
    rates = forecast.sample(PATHS, derive_seed(forecast.seed, 0))[..., ages, years]
    return quantity.evaluate_paths(rates, forecast.grid, stream(forecast.seed, "lives", 0))


def in_groups(forecast):
    """Five years of age in a row, and two calendar years in a column."""
    grid = replace(forecast.grid, ages=tuple(range(0, 140, 5)), last_age=None)
    grid = replace(grid, years=tuple(range(2021, 2111, 2)), year_step=2)
    return replace(forecast, grid=grid)


@pytest.mark.parametrize("prepare", [actuarial.close_old_ages, in_groups, lambda forecast: forecast])
@pytest.mark.parametrize(
    "quantity",
    [
        ByAge(Annuity(70, None, interest=0.01, due=True), (70, 112)),
        ByAge(Annuity(70, 6, 2024, 0.02, deferral=2, frequency=12, indexation=0.01), (75, 85)),
        ByAge(Assurance(70, None, interest=0.03, cohort=False), (90, 99)),
        Assurance(72, 1, interest=[0.01]),
        Annuity(85, 9, lives=20),
        ByAge(Capped(70, 5), (70, 72)),
        LifeExpectancy(80, cohort=True),
    ],
)
def test_values_are_those_of_whole_paths(quantity, prepare):
    forecast = prepare(FORECAST)
    assert_close(actuarial.value_paths(quantity, forecast), plain_values(quantity, forecast), rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("contract", [Annuity(70, None), Assurance(70, 1)])
def test_large_valuations_lose_less_than_a_millionth(contract, monkeypatch):
    monkeypatch.setattr(sampled_values, "_MOST_IN_FULL_PRECISION", 0)
    quantity, forecast = ByAge(contract, (70, 100)), actuarial.close_old_ages(FORECAST)
    values, exact = actuarial.value_paths(quantity, forecast), plain_values(quantity, forecast)
    assert_close(values, exact, rtol=1e-6, atol=0)
    assert not torch.equal(values, exact)


@pytest.mark.parametrize("in_interest", [False, True])
@pytest.mark.parametrize("prepare", [actuarial.close_old_ages, in_groups])
def test_gradients_are_those_of_whole_paths(prepare, in_interest):
    shift = torch.zeros(len(FORECAST.ages), dtype=torch.float64, requires_grad=True)
    interest = torch.tensor(0.02, dtype=torch.float64, requires_grad=in_interest)
    forecast = prepare(replace(FORECAST, sampler=lambda *given: (year + shift for year in FORECAST.sampler(*given))))
    quantity, inputs = ByAge(Annuity(70, None, interest=interest), (88, 92)), [shift, interest][: 1 + in_interest]
    fast, plain = (
        torch.autograd.grad(values(quantity, forecast).sum(), inputs)
        for values in (actuarial.value_paths, plain_values)
    )
    assert_close(fast, plain)
    assert all(gradient.any() for gradient in fast)


@pytest.mark.parametrize(("progress", "delay", "shown"), [(True, 0, True), (False, 0, False), (True, 600, False)])
def test_only_long_work_shows_its_progress_and_only_if_asked(progress, delay, shown, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr("mortorch.training.progress._SECONDS_WITHOUT_BAR", delay)
    actuarial.value_table(Annuity(70, 5), FORECAST, progress=progress)
    actuarial.write_workbook(tmp_path / "a.xlsx", FORECAST.select(ages=(70, 73), years=(2020, 2024)), progress=progress)
    printed = capsys.readouterr().err
    assert [label in printed for label in ("valuation", "life expectancy", "workbook")] == [shown] * 3


def test_life_expectancies_at_an_age_do_not_depend_on_lower_ones():
    both, alone = (actuarial.life_expectancy_table(FORECAST, ages=ages) for ages in ([70, 85], [85]))
    columns = ["value", "lower", "upper"]
    assert alone[columns].to_numpy() == pytest.approx(both.loc[both["age"] == 85, columns].to_numpy(), rel=1e-6)
