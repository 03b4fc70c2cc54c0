"""Messages agree in number with what they count."""

import pytest
import torch

import mortorch
from mortorch import MortorchError, MortorchWarning, actuarial, models
from mortorch.errors import counted, listed
from mortorch.training.empty_cells import report_empty_cells
from tests.helpers import from_log_rates, randn


def data_with_empty_cells(count=0, populations=1, years=20):
    log_rates = -4 + 0.1 * torch.arange(5)[:, None] - 0.02 * torch.arange(years) + 0.01 * randn(populations, 5, years)
    log_rates[0, :count, 3] = -torch.inf
    return from_log_rates(log_rates)


def test_words_agree_with_a_count():
    assert [counted(count, "cell") for count in (0, 1, 2000)] == ["0 cells", "1 cell", "2,000 cells"]
    assert [counted(count, "loss is", "losses are") for count in (1, 2)] == ["1 loss is", "2 losses are"]
    assert [listed(names, "has", "have") for names in (["A"], ["A", "B"])] == ["A has", "A, B have"]


@pytest.mark.parametrize(
    ("count", "of_a_baseline", "of_a_factor_model"),
    [
        (1, "^1 cell has no deaths.* it counts half", r"^1 cell \(.*\) has no deaths and counts half a death;"),
        (2, "^2 cells have no deaths.* they count half", r"^2 cells \(.*\) have no deaths and count half a death each"),
    ],
)
def test_cells_without_deaths(count, of_a_baseline, of_a_factor_model):
    data = data_with_empty_cells(count)
    with pytest.warns(MortorchWarning, match=of_a_baseline):
        report_empty_cells(data)
    with pytest.warns(MortorchWarning, match=of_a_factor_model):
        mortorch.fit(models.LeeCarter(method="svd"), data)


@pytest.mark.parametrize(
    ("count", "message"),
    [
        (1, "^1 cell of the portfolio, with 1 death, does not count, because it lies outside"),
        (2, "^2 cells of the portfolio, with 2 deaths, do not count, because they lie outside"),
    ],
)
def test_cells_of_a_portfolio_that_do_not_count(count, message):
    past = data_with_empty_cells()
    forecast = mortorch.fit(models.LeeCarter(), past).forecast(3)
    one_death_a_cell = torch.full((1, 1, len(past.years) + count), 0.02, dtype=torch.float64).log()
    with pytest.warns(MortorchWarning, match=message):
        actuarial.credibility_table(forecast, from_log_rates(one_death_a_cell, exposure=50), past)


@pytest.mark.parametrize(("populations", "words"), [(1, "(1 population, "), (2, "(2 populations, ")])
def test_populations_in_a_repr(populations, words):
    data = data_with_empty_cells(populations=populations)
    assert words in repr(data)
    assert words in repr(mortorch.fit(models.LeeCarter(), data).forecast(2))


def test_a_population_without_data():
    data = data_with_empty_cells(populations=2)
    with pytest.raises(MortorchError, match=r"P1 has no data in 1980-1999; leave it out"):
        mortorch.fit(models.LeeCarter(), data.masked(torch.tensor([False, True])[:, None, None]))
