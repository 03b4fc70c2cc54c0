from dataclasses import replace
from math import log

import pytest
import torch
from scipy import stats
from statsmodels.stats.multitest import multipletests

import mortorch
from mortorch import actuarial, models
from mortorch.evaluation import holm, normality_tests
from mortorch.training.losses import SquaredError
from tests.helpers import close, from_log_rates, randn


def with_shift(log_rates, excess=0.1):
    shifted = log_rates.clone()
    shifted[..., -1] += log(1 + excess)
    return from_log_rates(log_rates), from_log_rates(shifted)


@pytest.mark.parametrize(("tilt", "tolerance"), [(0.0, 1e-9), (0.1, 5e-3)])
def test_proposition_5_1_and_corollary_5_2(tilt, tolerance):
    """They are exact for a flat age effect, and approximate otherwise."""
    effect = (1 + tilt * torch.linspace(-1, 1, 12, dtype=torch.float64)) / 12
    baseline = torch.linspace(-6, -2, 12)[:, None] + effect[:, None] * (randn(30) / 10 - 0.3).cumsum(0)
    plain, shocked = (
        mortorch.fit(models.LeeCarter("svd"), data, constraints=models.Constraints("first"))
        for data in with_shift(baseline[None])
    )
    close(shocked.values["level"], plain.values["level"], tolerance)
    close(shocked.values["age_effect"], plain.values["age_effect"], tolerance)
    close(
        shocked.values["period_index"] - plain.values["period_index"],
        12 * log(1.1) * (torch.arange(30) == 29).double(),
        tolerance,
    )
    factor = (effect[:, None] * 12 * log(1.1) * (1 + torch.arange(1, 11).double() / 29)).exp()
    close(shocked.forecast(10).rate / plain.forecast(10).rate, factor, tolerance)


def test_proposition_5_7(small):
    plain, shocked = (
        mortorch.fit(models.CBD(), data, loss=SquaredError()).values for data in with_shift(small.log_rates)
    )
    close(shocked["period_index_1"] - plain["period_index_1"], log(1.1) * (torch.arange(30) == 29).double(), 1e-7)
    close(shocked["period_index_2"], plain["period_index_2"], 1e-7)


@pytest.mark.parametrize("method", ["svd", "likelihood"])
def test_proposition_5_8(small, method):
    earlier = mortorch.fit(models.LeeCarter(method), small.select(years=(1980, 2008)))
    again = actuarial.shock_impact(models.LeeCarter(method), small, 2009).counterfactual
    close(again.log_rates[..., :-1], earlier.log_rates, 1e-5)
    close(again.forecast(5).rate, earlier.forecast(6).rate[..., 1:], 1e-7)


def test_the_impact_of_2020(real_data):
    data = mortorch.read(real_data / "hmd_2025", ["POL", "ITA"], "male").group_ages(range(35, 95, 5))
    changes = []
    for after in (0, 1):
        real, other = (
            fitted.forecast(30) for fitted in actuarial.shock_impact(models.LeeCarter("svd"), data, 2020, after)
        )
        contracts = actuarial.Annuity(65, 30, interest=0.005), actuarial.Assurance(35, 30, interest=0.005)
        changes.append(
            [
                float((actuarial.value(contract, real) / actuarial.value(contract, other))[row] - 1)
                for row, contract in enumerate(contracts)
            ]
        )
    assert changes[0] == pytest.approx([-0.082, 0.298], abs=5e-4)
    assert changes[1] == pytest.approx([0, 0], abs=0.05)


def test_standardised_rates_and_improvements(example):
    grouped = example.group_ages([0, 65])
    found = actuarial.standardised_rates(grouped).rate
    close(found.to_numpy(), (0.805 * grouped.rates[:, 0] + 0.195 * grouped.rates[:, 1]).flatten())
    weighted = actuarial.improvement_rates(grouped, [0, 5]).improvement
    close(weighted.to_numpy(), (1 - grouped.rates[:, 1, 1:] / grouped.rates[:, 1, :-1]).flatten())


def test_worst_years_and_progress_lost():
    data = from_log_rates(
        torch.tensor([[[10, 9, 9.1, 8, 7, 8.5], [10, 9, 8, 7, 6, 5], [9, 8, 7, 6, 5, 9.5]]])
        .transpose(0, 1)
        .double()
        .div(100)
        .log()
    )
    assert actuarial.worst_years(data, 2).query("population == 'P0'").year.tolist() == [1985, 1982]
    lost = actuarial.years_lost(data, 1985)
    assert (lost.years_lost.tolist(), lost.at_least.tolist()) == ([3, 0, 5], [False, False, True])


def test_the_scenarios_have_the_properties_that_the_thesis_states():
    log_rates = (randn(1, 3, 33) / 100 - 0.02).cumsum(-1) - 3
    log_rates[..., -1] += 0.15
    data = from_log_rates(log_rates, first_year=1988)
    rates, futures = data.rates[0], {name: future.rates[0] for name, future in actuarial.thesis_scenarios(data).items()}
    improvement = 1 - rates[:, 2:-1] / rates[:, 1:-2]  # 1990 to 2019
    close(futures["second wave"][:, :2], rates[:, [-1, -2]])
    close(futures["second wave"][:, 2:] / futures["second wave"][:, 1:-1], 1 - improvement[:, 2:])
    close(futures["short-term impairments"][:, 0], (1.04 - improvement[:, 0]) * rates[:, -2])
    pandemic = futures["pandemic in 2034"]
    close(pandemic[:, 15], pandemic[:, 12])
    close(pandemic[:, 13] / pandemic[:, 12] - 1, 2 * (rates[:, -1] / rates[:, -2] - 1))
    close(futures["pandemic in 2048"][:, -1], futures["pandemic in 2048"][:, -4])
    persistent = futures["persistent reduction"]
    close((1 - persistent[:, 1:] / persistent[:, :-1]).mean(1), 0)


def test_normality_tests(small):
    fitted = mortorch.fit(
        models.LeeCarter(), replace(small, deaths=small.deaths * (1 + 0.3 * (torch.arange(30) == 29)))
    )
    table = normality_tests(fitted)
    assert table.p_value[0] == pytest.approx(stats.shapiro(fitted.values["period_index"][0].diff()).pvalue)
    assert table.holm_p_value.max() < 0.01
    p_values = [0.04, 0.001, 0.03, 0.5, 0.012]
    assert holm(p_values) == pytest.approx(multipletests(p_values, method="holm")[1])
