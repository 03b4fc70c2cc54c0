"""Each check on simulated data with and without its fault, and the ways in which failures reach the user."""

import json
import math
import warnings
from dataclasses import replace
from pathlib import Path

import pytest
import torch

import mortorch
from mortorch import MortalityData, models, procedures
from mortorch.forecast.checks import Basis, failed_checks, unchecked

AGES = torch.arange(60, 90, dtype=torch.float64)


def gompertz(female, male=None, exposure=1e6):
    """Poisson deaths at ages 60-89 up to 2019, for these yearly changes of the log rates."""
    trends = torch.tensor([female, male or female], dtype=torch.float64).cumsum(1)
    levels = torch.tensor([-5.3, -5.0])[:, None, None] + 0.1 * (AGES[:, None] - 60)
    rate = (levels + (trends - trends[:, -1:])[:, None]).exp()
    deaths = torch.poisson(rate * exposure, torch.Generator().manual_seed(0))
    years = range(2020 - len(female), 2020)
    return MortalityData.from_arrays(deaths, torch.full_like(rate, exposure), ["A_female", "A_male"], AGES, years)


def rates_alone(data):
    return replace(data, deaths=data.rates, exposure=data.mask.double(), has_exposure=False)


def ragged(data):
    hidden = torch.zeros_like(data.mask)
    hidden[0, :, -2:] = hidden[1, :, :3] = hidden[1, 2, -1] = True
    return data.masked(hidden)


def names(failures):
    return {failure.check for failure in failures}


def checks_of(data, model="lc", **options):
    return mortorch.fit(model, data, **options).forecast(30).checks


STEADY = [-0.015] * 30
FAULTS = {
    "long_history": ([0.0] * 50 + [-0.025] * 30, None),
    "falling_life_expectancy": ([0.01] * 30, None),
    "runaway_rates": ([-0.12] * 15, None),
    "sex_crossover": ([-0.005] * 30, [-0.03] * 30),
}
FORMS = {
    "counts": lambda data: data,
    "rates": rates_alone,
    "ragged": ragged,
    "age groups": lambda data: data.group_ages(range(60, 90, 5)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("check", FAULTS)
def test_a_fault_fails_its_check_alone(check, form):
    expected = {check, "absurd_bounds"} if check == "runaway_rates" else {check}  # the interval runs away with them
    assert names(checks_of(FORMS[form](gompertz(*FAULTS[check])), "lc_svd")) == expected


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("years", [30, 80])
def test_a_steady_trend_passes(form, years):
    assert checks_of(FORMS[form](gompertz(STEADY[:1] * years)), "lc_svd") == ()


def test_rates_in_a_wrong_unit_fail_but_those_of_a_cause_do_not():
    data = rates_alone(gompertz(STEADY))
    rare = replace(data, deaths=data.deaths / 100)
    assert names(checks_of(rare, "lc_svd")) == {"inhuman_rates"}
    assert checks_of(mortorch.read(rare.to_frame().assign(cause="falls")), "lc_svd") == ()


def test_periods_of_five_years_are_judged_by_their_yearly_pace():
    assert checks_of(gompertz([-0.03] * 30).group_years(5)) == ()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("factor", [0.7, 1.3])
def test_a_gap_fails_only_beyond_counting_noise(form, factor):
    large, tiny = (FORMS[form](gompertz(STEADY, exposure=exposure)) for exposure in (1e6, 20))
    sound = mortorch.fit("lc_svd", large).forecast(30)
    shifted = replace(sound, rate=sound.rate * factor)
    gaps = [failure for failure in failed_checks(shifted, Basis(large)) if failure.check == "jump_off_gap"]
    assert [failure.population for failure in gaps] == ["A_female", "A_male"]
    assert all("jump_off" not in failure.remedy for failure in gaps)  # it would do nothing for a network
    assert "jump_off_gap" not in names(failed_checks(shifted, Basis(tiny)))


def test_the_observed_jump_off_mends_a_gap():
    data = gompertz(STEADY)
    deaths = data.deaths.clone()
    deaths[:, :5, -4:] *= 1.5
    data = replace(data, deaths=deaths)
    assert {(failure.check, failure.remedy) for failure in checks_of(data, "cbd")} == {
        ("jump_off_gap", "set jump_off=observed")
    }
    assert checks_of(data, "cbd", jump_off="observed") == ()


def test_li_lee_mends_a_crossover():
    data = gompertz(*FAULTS["sex_crossover"])
    (failure,) = checks_of(data)
    assert failure.population == "A_male"
    assert failure.figure == pytest.approx(math.exp(0.025 * 30 - 0.3), rel=0.03)
    assert "model=li_lee" in failure.remedy
    assert checks_of(data, "li_lee") == ()


def test_life_expectancy_is_compared_with_observed_years_up_to_the_jump_off():
    data = gompertz([0.0] * 30, exposure=1e9)
    sound = mortorch.fit("lc", data.select(years=(1990, 2009))).forecast(10)
    flat = replace(sound, rate=torch.full_like(sound.rate, 0.05))
    past = torch.tensor(data.years) <= 2009
    constant = replace(data, deaths=data.exposure * torch.where(past, 0.04, 0.5))
    falls = [
        failure.figure for failure in failed_checks(flat, Basis(constant)) if failure.check == "falling_life_expectancy"
    ]
    expected = (1 - math.exp(-30 * 0.04)) / 0.04 - (1 - math.exp(-30 * 0.05)) / 0.05
    assert falls == pytest.approx([expected] * 2)


def test_rising_rates_run_away():
    assert "runaway_rates" in names(checks_of(gompertz([0.03] * 30)))


@pytest.fixture(scope="module")
def all_ages(example):
    return example.select(countries=["simulated_A"], ages=(0, 79), years=(1995, 2019))


@pytest.mark.parametrize(
    ("model", "fails"),
    [
        (models.CBD(), True),
        (models.LeeCarter(), False),
        (procedures.CommonTrend("cbd", max_lag=0), True),
        (procedures.CommonTrend("acf", max_lag=0), False),
        (procedures.Average([models.LeeCarter(), models.CBD()]), True),
    ],
)
def test_the_age_range_follows_from_the_model(all_ages, model, fails):
    assert ("age_range" in names(checks_of(all_ages, model, dynamics="rwd"))) == fails
    assert "age_range" not in names(checks_of(all_ages.select(ages=(55, 79)), model, dynamics="rwd"))


def test_one_warning_for_each_kind_even_from_a_wrapper_or_checkpoint(all_ages, tmp_path):
    mortorch.fit(procedures.Average([models.CBD(), models.CBD("logit")]), all_ages).save(tmp_path / "fit")
    fitted = mortorch.load(tmp_path / "fit")
    with warnings.catch_warnings(record=True, action="always") as caught:
        forecast = fitted.forecast(30, differentiable=True)
        with unchecked():
            assert fitted.forecast(30).checks == ()
    assert len(forecast.checks) > len(names(forecast.checks))
    assert sorted(str(warning.message).split()[1] for warning in caught) == sorted(names(forecast.checks))
    assert {failure.population for failure in forecast.select(sexes=["male"]).checks} == {"simulated_A_male"}


def test_the_default_run_passes(command):
    assert "all passed" in command("output_dir=out report=false").out
    assert json.loads(Path("out/metrics.json").read_text())["checks"] == []


SHORT_RUN = "data.countries=[simulated_A] data.ages=[20,79] data.last_years=20 data.test_years=[2015,2019]"


def test_the_command_reports_failures_once(command):
    printed = command(f"model=cbd {SHORT_RUN} data.origins=[2004] output_dir=out")
    assert printed.err.count("check age_range failed") == 1
    assert "age_range failed for 2 of 2 populations" in printed.out
    first = json.loads(Path("out/metrics.json").read_text())["checks"][0]
    assert (first["check"], first["population"]) == ("age_range", "simulated_A_female")
    page = Path("out/report.html").read_text()
    assert page.index(first["remedy"]) < page.index("<h2>The forecast")


def test_comparisons_show_which_entries_failed(command):
    def row(printed, label):
        return next(line for line in printed.out.splitlines() if line.split()[0] == label)

    printed = command(f"compare=[lc,cbd] {SHORT_RUN} output_dir=out report=false")
    assert "age_range (2)" in row(printed, "cbd")
    assert row(printed, "lc").endswith("none")
    assert {failure["model"] for failure in json.loads(Path("out/metrics.json").read_text())["checks"]} == {"cbd"}

    file = Path("out/lc/metrics.json")
    file.write_text(json.dumps({key: entry for key, entry in json.loads(file.read_text()).items() if key != "checks"}))
    assert row(command("gather=out output_dir=all"), "lc").endswith("not checked")
    assert "Failed plausibility checks" in Path("all/report.html").read_text()


def test_a_comparison_in_python_shows_failures_and_its_backtests_are_silent(all_ages):
    with warnings.catch_warnings(record=True, action="always") as caught:
        board = mortorch.compare(["lc", "cbd"], all_ages, origins=[2009, 2014], horizon=5)
    assert "age_range (2)" in board["failed_checks"]["cbd"]
    assert sum("check age_range" in str(warning.message) for warning in caught) == 1
